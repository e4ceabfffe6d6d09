"""Start times and dates, steady and earlier states, the range of u, and the grid's own error."""

from datetime import date, datetime

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from time_tools import WORLD

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.problem.halving import halved

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]
CELL_TYPES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
METHODS = ["fine", "global", "transient", "gmsfem"]


def unit_mesh(cell_type, n):
    create = (
        dolfinx.mesh.create_unit_square
        if cell_type in CELL_TYPES[:2]
        else dolfinx.mesh.create_unit_cube
    )
    return create(
        WORLD,
        *[n] * (2 if cell_type in CELL_TYPES[:2] else 3),
        getattr(dolfinx.mesh.CellType, cell_type),
    )


def aquifer(cells=(20, 10), **data):
    sides = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}
    given = {"source": 0.01, "boundary": sides, "probes": {"p": (25, 10)}} | data
    return gms.Problem(gms.box_mesh(WORLD, (100, 50), cells), 10.0, **given)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_later_start_is_the_same_run_shifted(method):
    def solved(start):
        t = f"(t - {start})"
        sides = {"xmin": gms.Dirichlet(f"sin({t})"), "xmax": gms.Robin(f"1 + {t}", 2.0)}
        well = gms.Well("w", (60, 20), gms.Table(np.add(start, [0, 2.5]), [0, -3], "step"))
        problem = aquifer(source=f"cos(x - {t})", boundary=sides, wells=[well], start=start)
        basis = gms.build_basis(problem, method=method, end=start + 5)
        return gms.solve(problem, basis, end=start + 5, step=0.25, scheme="bdf2")

    first, *others = map(solved, (0, 1000, -5))
    for other in others:
        assert other.probes["p"] == pytest.approx(first.probes["p"], abs=1e-7)
        assert other.estimate.time == pytest.approx(first.estimate.time, rel=1e-3)
    assert other.times[[0, -1]].tolist() == [-5, 0] and other.steps == 20


def test_dates_in_python(tmp_path):
    rates = gms.Table([date(2020, 2, 1), datetime(2020, 3, 1, 12)], [-100, 0], "step")
    problem = aquifer(
        source=0, boundary={}, wells=[gms.Well("w", (50, 20), rates)],
        start=date(2020, 2, 1), time_unit="hour",
    )  # fmt: skip
    solution = gms.solve(problem, end=date(2020, 4, 1), output_times=[date(2020, 2, 11)])
    assert solution.stored[-1] == pytest.approx(-100 * 29.5 * 24) and 240 in solution.times
    assert solution.dates[-1] == np.datetime64("2020-04-01")
    assert np.array_equal(solution.at(date(2020, 2, 11)).x.array, solution.at(240).x.array)
    with pytest.raises(gms.InputError, match="time.start must be a date"):
        gms.solve(problem.replace(start=0), end=5)
    with pytest.raises(gms.InputError, match="time.unit must say"):
        problem.replace(time_unit=None)


@pytest.mark.parametrize("method", METHODS)
def test_a_steady_start_stays_until_the_well_opens(method):
    well = gms.Well("w", (25, 10), gms.Table([0, 5], [0, -30], "step"))
    problem = aquifer(initial="steady", wells=[well])
    basis = gms.build_basis(problem, method=method, end=10)
    found = gms.solve_scenarios(
        problem, basis, [gms.Scenario("a"), gms.Scenario("dry", source=0.0)], end=10, step=1
    )
    for name, value in (("a", 1.6875), ("dry", 0.75)):
        probe = found[name].probes["p"]
        assert probe[0] == pytest.approx(value) and probe[-1] < value - 0.5
        assert probe[:6] == pytest.approx(value, abs=1e-9 if method == "fine" else 0.02)
    with pytest.raises(gms.InputError, match='For initial = "steady": .*closed part'):
        gms.solve(problem.replace(boundary={}), end=10)


def test_a_run_goes_on_from_a_solution_and_from_its_files(tmp_path):
    folder, problem = WORLD.bcast(tmp_path), aquifer(source="0.01 * y * sin(t)")
    whole = gms.solve_fine(problem, end=6, step=0.25)
    first = gms.solve_fine(problem, end=4, step=0.25)
    first.write(folder, pictures=False)
    result = gms.load_result(folder)
    starts = {4: first, 2: first.as_initial(2), 4.0001: result, 1: result.as_initial(1)}
    for start, initial in starts.items():
        rest = gms.solve_fine(problem.replace(initial=initial), end=6, step=0.25)
        assert rest.times[0] == round(start)
        assert rest.probes["p"] == pytest.approx(whole.probes["p"][4 * round(start) :], abs=1e-10)
    assert gms.solve_fine(problem.replace(initial=result, start=0), end=1).times[0] == 0
    with pytest.raises(gms.InputError, match="after the start, at t = 4"):
        gms.solve(problem.replace(initial=result), end=3)

    finer = gms.solve_fine(aquifer((60, 20), initial=result), end=4.25, step=0.25)
    assert finer.stored[0] == pytest.approx(first.stored[-1])
    larger = gms.Problem(gms.box_mesh(WORLD, (120, 50), (6, 5)), initial=result)
    with pytest.raises(gms.InputError, match=r"no active cell at \(120"):
        gms.solve(larger, end=5)


def extremes(problem, basis, **times):
    found = []
    solution = gms.solve(
        problem, basis, **times, every=1, callback=lambda t, u: found.extend(u.x.array)
    )
    return WORLD.allreduce(min(found), MPI.MIN), WORLD.allreduce(max(found), MPI.MAX), solution


@pytest.mark.parametrize("method", ["fine", "auto", "transient"])
def test_a_shock_undershoots_with_a_warning_unless_it_is_monotone(method):
    kappa = 1 / gms.inclusions((96, 96), contrast=1e6, count=25, radius=0.04)
    mesh = gms.box_mesh(WORLD, (1, 1), (96, 96))
    problem = gms.Problem(mesh, kappa, initial=20.0, boundary={"xmin": gms.Dirichlet(100)})
    for one in (problem, problem.replace(monotone=True)):
        low, high, solution = extremes(
            one, gms.build_basis(one, method=method, end=1), end=1, step=0.01
        )
        if not one.monotone:
            assert low < -40 and any("Set equation.monotone = true" in w for w in solution.warnings)
    slack = 1e-9 if method == "fine" else 0.02 * 80
    assert 20 - slack <= low and high <= 100 + slack and not solution.warnings


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("steps", [{"step": 1e-6}, {}], ids=["given", "automatic"])
def test_a_face_heated_to_1000_stays_in_range(cell_type, steps):
    sides = {"xmin": gms.Dirichlet(1000.0), "ymax": gms.Robin(1e4, 500.0)}
    problem = gms.Problem(unit_mesh(cell_type, 8), boundary=sides, monotone=True)
    low, high, solution = extremes(
        problem, gms.build_basis(problem, method="fine"), end=2e-5, **steps
    )
    assert low >= -1e-9 and high <= 1000 + 1e-9 and solution.scheme == "euler"
    assert not any("no guarantee" in note for note in solution.notes)


def test_monotone_is_still_second_order_and_says_where_it_cannot_hold():
    def error(n):
        sides = {"all": gms.Dirichlet(0.0)}
        problem = gms.Problem(
            unit_mesh("quadrilateral", n),
            source="2*pi^2*sin(pi*x)*sin(pi*y)",
            boundary=sides,
            probes={"p": (0.5, 0.5)},
            monotone=True,
        )
        return gms.solve_fine(problem).probes["p"][0] - 1

    assert error(8) / error(16) == pytest.approx(4, rel=0.02)
    skew = gms.Problem(unit_mesh("triangle", 4), [[1, -0.9], [-0.9, 1]], monotone=True)
    assert "no guarantee" in gms.solve(skew, end=1, step=1).notes[-1]
    with pytest.raises(gms.InputError, match="another setting of monotone"):
        gms.solve(skew.replace(monotone=False), gms.build_basis(skew, (2, 2), 2))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_halving_carries_functions_and_tags_over(cell_type):
    mesh = unit_mesh(cell_type, 4)
    dim = mesh.topology.dim
    x, t = ufl.SpatialCoordinate(mesh), dolfinx.fem.Constant(mesh, 0.0)

    def tags(dim, where, value):
        found = np.sort(dolfinx.mesh.locate_entities(mesh, dim, where))
        return dolfinx.mesh.meshtags(mesh, dim, found, value(found).astype(np.int32))

    left = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
    problem = gms.Problem(
        mesh,
        {1: 1.0, 2: 3.0},
        t * x[1],
        2 * x[0],
        storage=ufl.conditional(x[1] < 0.25, 5, 1),
        time=t,
        boundary={7: gms.Flux(2.0)},
        cell_tags=tags(dim, lambda x: x[0] > -1, lambda found: 2 - np.isin(found, left)),
        facet_tags=tags(
            dim - 1, lambda x: (x[0] < 0.01) & (x[1] < 0.76), lambda found: 0 * found + 7
        ),
    )
    finer = halved(problem, [])[0]
    solution = gms.solve_fine(finer, end=1, step=1)
    assert solution.fine_dofs == 9**dim and solution.inflow["7"][-1] == pytest.approx(1.5)
    assert solution.stored == pytest.approx([2, 2 + 0.5 + 1.5])
    sides = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}
    assert gms.solve_fine(finer.replace(boundary=sides, source=0)).inflow["xmin"] == pytest.approx(
        1.5
    )


def test_the_grid_error_of_a_smooth_problem():
    sides = {"xmin": gms.Dirichlet(0.0), "xmax": gms.Dirichlet(0.0)}
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (8, 2)),
        initial="sin(pi*x)",
        boundary=sides,
        probes={"p": (0.5, 0)},
    )
    solution = gms.solve(problem, end=0.1, tolerance=1e-5, compare_grid=True)
    exact = np.exp(-0.1 * np.pi**2)
    parts, inflow = solution.estimate.grid_parts, solution.inflow["xmin"][-1]
    assert parts["probes"]["p"] == pytest.approx(abs(solution.probes["p"][-1] - exact), rel=0.3)
    assert parts["inflow"]["xmin"] == pytest.approx(abs(1 + np.pi * exact / inflow), rel=0.3)
    assert (
        "estimated error, grid" in repr(solution) and solution.estimate.grid >= parts["probes"]["p"]
    )
    assert "not included; compare_grid=True" in repr(gms.solve(problem, end=0.1))
