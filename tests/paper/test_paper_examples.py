"""The bundled examples. Example 1's figures come from a separate NumPy and SciPy calculation."""

from functools import cache, partial

import pytest
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import basis_arguments, build_problem, load_case


def solver(problem, case, **changes):
    basis = gms.build_basis(problem, **basis_arguments(case) | changes)
    return partial(
        gms.solve, problem, basis, end=case.time.end, step=case.time.step, estimate=False
    )


@pytest.fixture(scope="module")
def example1():
    case = load_case("example1")
    problem = build_problem(case, MPI.COMM_SELF)
    return problem, cache(lambda nodes: solver(problem, case, boundary_nodes=nodes))


@pytest.fixture(scope="module")
def fine(example1):
    return gms.solve_fine(example1[0], end=0.25, step=1e-3)


def test_example1_on_the_fine_grid(fine):
    assert fine.l2_norm == pytest.approx(0.0308702275459, rel=1e-8)
    assert fine.energy_norm == pytest.approx(0.172570578958, rel=1e-8)


@pytest.mark.parametrize(
    ("boundary_nodes", "size", "norms", "errors"),
    [
        (False, 1350, (0.0307163, 0.171975), {"l2": 6.17e-3, "energy": 8.06e-2}),
        (True, 1734, (0.0308482, 0.172511), {"l2": 1.08e-3, "energy": 2.44e-2}),
    ],
)
def test_example1_unsplit(example1, fine, boundary_nodes, size, norms, errors):
    solution = example1[1](boundary_nodes)(scheme="euler")
    assert solution.coarse_dofs == size
    assert (solution.l2_norm, solution.energy_norm) == pytest.approx(norms, rel=5e-6)
    assert solution.errors(fine) == pytest.approx(errors, rel=5e-3)


@pytest.mark.parametrize(
    ("blocks", "l2", "energy"),
    [
        ((1, 5), 7.28e-5, 8.63e-5),
        ((2, 4), 3.30e-4, 8.74e-3),
        ((3, 3), 5.73e-5, 6.25e-4),
        ((4, 2), 2.62e-5, 5.56e-4),
        ((5, 1), 7.67e-6, 3.43e-5),
    ],
)
def test_example1_split(example1, blocks, l2, energy):
    solve = example1[1](False)
    errors = solve(scheme=gms.Split(blocks)).errors(solve(scheme="euler"))
    assert errors == pytest.approx({"l2": l2, "energy": energy}, rel=5e-3)


def test_example1_refuses_the_papers_bound_and_runs_three_blocks(example1):
    solve = example1[1](False)
    with pytest.raises(gms.InputError, match="unstable"):
        solve(scheme=gms.Split((3, 3), mu=1, sigma=0.51))
    assert solve(scheme=gms.Split((2, 2, 2))).errors(solve(scheme="euler"))["l2"] < 0.01


@pytest.mark.parametrize("name", ["example1", "example2", "example3"])
def test_corrected_holds_the_tolerance_that_the_plain_scheme_misses(name):
    """On smaller grids and in fewer steps; demos/paper/corrected.py runs the full examples."""
    case = load_case(name, ["domain.cells=[64,64]", "basis.coarse=[4,4]", "time.step=0.0125"])
    solve = solver(build_problem(case, MPI.COMM_SELF), case)
    unsplit, modes = solve(scheme="euler"), case.basis.modes

    def worst(kind):
        splits = [kind((first, modes - first)) for first in range(1, modes)]
        solutions = (solve(scheme=split, tolerance=1e-3) for split in splits)
        return max(max(solution.errors(unsplit).values()) for solution in solutions)

    assert worst(gms.Corrected) <= 1e-3 < worst(gms.Split)
