"""Mass balance, inactive cells, pockets and zero storage."""

import numpy as np
import pytest
from core_helpers import CELL_TYPES, WORLD, ZERO, by_position, flow_problem, rough, unit_mesh

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation import Run
from gmsfem_dolfinx.simulation.compare import errors_over_time

pytestmark = pytest.mark.parallel
TIMES = {"end": 0.0205, "step": 0.002}
BASES = [
    {"modes": 4, "end": 0.02},
    {"modes": 4, "method": "gmsfem"},
    {"modes": 3, "end": 0.02, "snapshots": "global"},
]


def imbalance(solution):
    """The worst step's |storage change − sources − inflow|, relative to the largest of them."""
    terms = np.array(
        [
            np.diff(solution.stored) / np.diff(solution.times),
            -solution.source[1:],
            *(-rate[1:] for rate in solution.inflow.values()),
        ]
    )
    return abs(terms.sum(axis=0)).max() / abs(terms).max()


def test_fine_solve_balances_mass_and_knows_its_sources():
    solution = gms.solve_fine(flow_problem(), **TIMES)
    assert imbalance(solution) < 1e-10
    assert solution.source == pytest.approx((1 + solution.times) * 1.5**2 / 2 - 8)
    assert solution.inflow["ymax"] == pytest.approx(3 * 1.5**2 / 2)


@pytest.mark.parametrize(
    "settings", [*BASES, {"modes": 4, "method": "gmsfem", "boundary_nodes": False}, {"end": 0.02}]
)
def test_unsplit_solve_balances_mass_however_poor_its_basis(settings):
    problem = flow_problem()
    assert (
        imbalance(gms.solve(problem, gms.build_basis(problem, (5, 4), **settings), **TIMES)) < 1e-8
    )


@pytest.mark.parametrize("method", ["transient", "gmsfem"])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_balance_on_every_cell_type_with_sides_that_meet(cell_type, method):
    mesh = unit_mesh(cell_type, 12 if cell_type in CELL_TYPES[:2] else 6, warp=0.05)
    boundary = {"xmin": gms.Dirichlet(1.0), "ymin": gms.Dirichlet("t"), "all": gms.Robin(2.0, 0.5)}
    problem = gms.Problem(mesh, "exp(3*sin(9*x*y))", 1.0, 0.0, boundary)
    basis = gms.build_basis(problem, (2,) * mesh.geometry.dim, 4, method=method)
    assert imbalance(gms.solve(problem, basis, **TIMES, estimate=False)) < 1e-8


@pytest.mark.parametrize(
    "transfer",
    ["1e5 * t * x", "50 + 50 * sin(300*t + 3*x)", gms.Table([0, 0.01], [1e3, 0], "step")],
)
@pytest.mark.parametrize("scheme", ["euler", "bdf2", "corrected"])
def test_a_transfer_that_varies_in_time(transfer, scheme):
    problem = flow_problem(
        boundary={"xmin": gms.Dirichlet("1 + t"), "ymin": gms.Robin(transfer, "2 - 30*t")}
    )
    fine = gms.solve_fine(problem, **TIMES, scheme=scheme.replace("corrected", "euler"))
    solution = gms.solve(problem, gms.build_basis(problem, end=0.0205), **TIMES, scheme=scheme)
    error = solution.errors(fine)["energy"]
    assert error < 0.02
    assert solution.estimate.basis == pytest.approx(error, rel=0.4)
    alone = gms.solve(problem, gms.build_basis(problem, method="global"), **TIMES, scheme=scheme)
    assert alone.errors(fine)["energy"] < alone.estimate.energy < 0.02
    if scheme == "euler":
        assert max(imbalance(fine), imbalance(solution), imbalance(alone)) < 1e-8
        with pytest.raises(gms.InputError, match="transfer varies in time"):
            gms.solve(problem, solution.basis, **TIMES, scheme=gms.Split((1, 2)))


def test_split_runs_balance_only_as_well_as_they_are_accurate():
    problem = flow_problem()
    basis = gms.build_basis(problem, (5, 4), 4, end=0.02)
    plain, corrected = (
        imbalance(gms.solve(problem, basis, **TIMES, scheme=scheme, tolerance=1e-6, estimate=False))
        for scheme in (gms.Split((1, 3)), "corrected")
    )
    assert corrected < 1e-4 < plain


def porous(seed=0, shape=(24, 36)):
    """Empty coarse cells, coarse cells in pieces, and pockets."""
    kappa = rough(shape, 100, seed) * (np.random.default_rng(seed).random(shape) > 0.25)
    kappa[4:16, 10:24] = 0
    kappa[8:11, 13:17] = 5
    kappa[13, 20] = 2
    return kappa


@pytest.mark.parametrize("method", ["transient", "gmsfem", "global"])
@pytest.mark.parametrize("times", [{}, {"end": 0.1, "step": 0.02}])
def test_inactive_cells_and_pockets(method, times):
    kappa = porous()
    boundary = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}
    problem = gms.Problem(
        gms.box_mesh(WORLD, (3, 2), (36, 24)),
        kappa,
        0.0,
        0.3,
        boundary,
        probes={"pocket": (1.25, 0.8)},
    )
    fine = gms.solve_fine(problem, **times)
    coarse = None if method == "global" else (7, 5)
    basis = gms.build_basis(problem, coarse, method=method, tolerance=0.01, end=times.get("end"))
    solution = gms.solve(problem, basis, **times)
    padded = np.pad(kappa > 0, 1)
    a, b, c, d = padded[1:, 1:], padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1]
    # A node between two cells that touch only there counts twice.
    assert fine.fine_dofs == (a | b | c | d).sum() + ((a == b) & (c == d) & (a != c)).sum()
    assert fine.probes["pocket"] == pytest.approx(0.3)
    assert solution.probes["pocket"][-1] == pytest.approx(0.3, abs=3e-3)
    assert solution.errors(fine)["energy"] < 0.01
    assert solution.errors(fine)["l2"] < 0.01


def test_an_inactive_half_is_as_if_it_were_not_there():
    kappa, sides = rough((8, 12)), {"xmin": gms.Dirichlet(1.0), "ymin": gms.Robin(2.0)}
    half = gms.Problem(gms.box_mesh(WORLD, (1, 1), (6, 8)), kappa[:, :6], "x", 0.0, sides)
    kappa[:, 6:] = np.nan
    whole = gms.Problem(
        gms.box_mesh(WORLD, (2, 1), (12, 8)), kappa, "x", 0.0, sides, active="x < 1"
    )
    a, b = (gms.solve_fine(problem, **TIMES) for problem in (half, whole))
    x, values = by_position(b.u)
    assert values[x[0] < 1.01] == pytest.approx(by_position(a.u)[1], abs=1e-12)
    assert (b.fine_dofs, b.l2_norm) == (a.fine_dofs, pytest.approx(a.l2_norm))


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "corrected", gms.Split((2, 6), startup=3)])
def test_zero_storage_in_places(scheme):
    storage = 1.0 * (np.random.default_rng(3).random((18, 30)) > 0.3)
    storage[:9, :12] = 0
    problem = flow_problem(storage=storage)
    times = {"end": 0.1, "step": 0.001}
    fine = gms.solve_fine(problem, **times, scheme="bdf2" if scheme == "bdf2" else "euler")
    solution = gms.solve(
        problem, gms.build_basis(problem, (5, 3), 8, end=0.1), **times, scheme=scheme
    )
    error = solution.errors(fine)["energy"]
    runs = (
        Run(problem, solution.basis, **times, scheme=scheme),
        Run(problem, None, **times, scheme=fine.scheme),
    )
    worst = max(errors_over_time(*runs).energy[0], error)
    assert worst == pytest.approx(solution.estimate.energy, rel=0.3)
    assert error < (0.5 if isinstance(scheme, gms.Split) else 0.05)


@pytest.mark.parametrize("method", ["auto", "global", "transient"])
def test_no_storage_at_all_follows_the_steady_state(method):
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (20, 20)), rough((20, 20)), "1", 5.0, ZERO, storage=0
    )
    solution = gms.solve(problem, gms.build_basis(problem, method=method, end=1), end=1, step=0.5)
    assert solution.errors(gms.solve_fine(problem))["energy"] < 0.02


@pytest.mark.parametrize("method", ["auto", "global", "transient"])
def test_a_closed_steady_domain_keeps_its_mean_if_its_wells_balance(method):
    wells = [gms.Well("in", (0.1, 0.1), 1.0), gms.Well("out", (0.9, 0.8), -1.0)]
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (24, 24)), rough((24, 24)), initial=7.0, wells=wells
    )
    late, steady, multiscale = (
        gms.solve_fine(problem, end=1e3, step=1e2),
        gms.solve_fine(problem),
        gms.solve(problem, gms.build_basis(problem, method=method)),
    )
    assert steady.errors(late)["l2"] < 1e-7
    assert multiscale.errors(steady)["energy"] < 0.02
    assert multiscale.stored == pytest.approx([7.0])


@pytest.mark.parametrize("solver", [gms.solve, gms.solve_fine])
def test_a_closed_steady_domain_with_a_net_source_is_refused(solver):
    with pytest.raises(gms.InputError, match="net source of 2"):
        solver(gms.Problem(gms.box_mesh(WORLD, (1, 1), (8, 8)), source=2.0))


@pytest.mark.parametrize("transfer", [1e3, "1e5 * t * x", gms.Table([0, 0.01], [1e3, 0], "step")])
def test_corrected_holds_its_tolerance_beside_a_strong_transfer(transfer):
    """The transfer and the lifting make Z's energy many times that of u. The last step is short."""
    problem = flow_problem(
        boundary={"xmin": gms.Dirichlet("1 + t"), "ymin": gms.Robin(transfer, "2 - 30*t")}
    )
    basis = gms.build_basis(problem, (5, 3), 6)
    unsplit, corrected = (
        gms.solve(problem, basis, **TIMES, scheme=scheme, estimate=False)
        for scheme in ("euler", "corrected")
    )
    assert max(corrected.errors(unsplit).values()) < 1e-3
