"""Fields at any time, fluxes, files, plots, callbacks and summaries, from Python."""

import numpy as np
import pytest
from core_helpers import CELL_TYPES, WORLD, by_position, flow_problem, unit_mesh

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.parallel
TIMES = {"end": 0.0405, "step": 0.001}


def values(function):
    return by_position(function)[1]


@pytest.mark.parametrize("kept", [1e6, 0], ids=["all states", "few states"])
@pytest.mark.parametrize("scheme", ["fine", "bdf2", gms.Split((2, 2)), "corrected"], ids=str)
def test_the_field_at_a_time_is_that_of_the_run_then(monkeypatch, scheme, kept):
    monkeypatch.setattr("gmsfem_dolfinx.simulation.playback._NUMBERS_KEPT", kept)
    problem, seen = flow_problem(), {}
    options = TIMES | {"every": 1, "callback": lambda t, u: seen.update({t: values(u)})}
    if scheme == "fine":
        solution = gms.solve_fine(problem, scheme="bdf2", **options)
    else:
        basis = gms.build_basis(problem, (3, 2), 4, end=0.04)
        solution = gms.solve(problem, basis, scheme=scheme, estimate=False, **options)
    assert list(seen) == solution.times.tolist()
    for level in (17, 3, 0, 41, 29, 30, 1):
        t = solution.times[level]
        assert values(solution.at(t)) == pytest.approx(seen[t], abs=1e-9)
    between = 0.75 * seen[solution.times[6]] + 0.25 * seen[solution.times[7]]
    assert values(solution.at(0.00625)) == pytest.approx(between, abs=1e-9)
    for outside in (-0.001, 0.05, np.nan):
        with pytest.raises(gms.InputError, match="outside the run"):
            solution.at(outside)


def test_a_cooling_slab_is_right_between_its_ends():
    mesh = gms.box_mesh(WORLD, (1, 0.1), (100, 2))
    sides = {"xmin": gms.Dirichlet(0.0), "xmax": gms.Dirichlet(0.0)}
    problem = gms.Problem(mesh, 2.0, initial="sin(pi*x)", boundary=sides)
    solution = gms.solve(problem, end=0.1, step=5e-4, scheme="bdf2")
    x, u = by_position(solution.at(0.0333))
    decay = np.exp(-2 * np.pi**2 * 0.0333)
    assert u == pytest.approx(decay * np.sin(np.pi * x[0]), abs=3e-4)
    flux = solution.flux(0.0333)
    x = flux.function_space.tabulate_dof_coordinates()[:, 0]
    assert flux.x.array[::2] == pytest.approx(-2 * np.pi * decay * np.cos(np.pi * x), abs=3e-3)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_flux_of_a_linear_field_under_a_tensor(cell_type):
    mesh = unit_mesh(cell_type, 3, warp=0.05)
    dim = mesh.geometry.dim
    tensor = np.array([[3, 1, 0.5], [1, 2, 0], [0.5, 0, 4]])[:dim, :dim]
    slope, side = np.array([1, -2, 3])[:dim], gms.Dirichlet("x - 2*y" + " + 3*z" * (dim == 3))
    flux = gms.solve_fine(gms.Problem(mesh, tensor.tolist(), boundary={"all": side})).flux()
    assert abs(flux.x.array.reshape(-1, dim) + tensor @ slope).max() < 1e-8


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_what_is_written_loads_again_in_its_place(shared_path, cell_type):
    mesh = unit_mesh(cell_type, 4)
    point = (0.3,) * mesh.geometry.dim
    problem = gms.Problem(mesh, 1e-12, 1.0, "x + 3*y*y", active="x < 0.75", probes={"=p": point})
    solution = gms.solve_fine(problem, end=2, step=0.5)
    solution.write(shared_path, pictures=False)
    result = gms.load_result(shared_path)
    x, u = by_position(result.at(1.5))
    assert u == pytest.approx(x[0] + 3 * x[1] ** 2 + 1.5) and x[0].max() < 0.76
    assert result.probes["=p"].tolist() == solution.probes["=p"].tolist()
    assert result.summary["final"]["l2_norm"] == solution.l2_norm


def test_plots_are_figures_on_rank_0(shared_path):
    solution = gms.solve(flow_problem(), **TIMES)
    solution.write(shared_path, pictures=False)
    for source in (solution, gms.load_result(shared_path)):
        figures = source.plot(0.012), source.plot(kind="error"), source.plot(kind="history")
        if WORLD.rank:
            assert figures == (None, None, None)
            continue
        [field] = [axes for axes in figures[0].axes if axes.get_title() == "u at t = 0.012"]
        assert figures[2].axes[0].lines[0].get_ydata().tolist() == solution.probes["a"].tolist()
        assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)
    u = values(solution.at(0.012))
    if WORLD.rank == 0:
        assert field.images[0].get_clim() == pytest.approx((u.min(), u.max()), abs=0.05 * np.ptp(u))
    with pytest.raises(gms.InputError, match="Did you mean 'history'"):
        solution.plot(kind="histroy")


def test_a_callback_gets_scenarios_by_name_and_its_error_reaches_all_ranks():
    problem, seen = flow_problem(), []
    scenarios = [gms.Scenario("a"), gms.Scenario("b", initial=7.0)]
    callback = lambda t, u: seen.append((t, values(u["b"]).min()))  # noqa: E731
    gms.solve_scenarios(problem, None, scenarios, **TIMES, every=20, callback=callback)
    assert [t for t, _ in seen] == [0, 0.02, 0.04, 0.0405] and seen[0][1] == 7

    with pytest.raises(ZeroDivisionError if WORLD.rank == 0 else gms.RunError):
        gms.solve(problem, **TIMES, callback=lambda t, u: 1 / WORLD.rank)


def test_progress_is_shown_on_request_only(capfd):
    problem = flow_problem()
    gms.solve_fine(problem, **TIMES)
    assert capfd.readouterr().err == ""
    gms.solve(problem, gms.build_basis(problem, (3, 2), 2, progress=True), **TIMES, progress=True)
    shown = capfd.readouterr().err
    assert ("Local spaces" in shown and "Time steps" in shown) == (WORLD.rank == 0)


@pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
def test_summaries_are_short_and_keep_names_as_text():
    problem = flow_problem(probes={"<b>": (1, 0.5)})
    solution = gms.solve(problem, gms.build_basis(problem, (3, 2), 2), **TIMES)
    assert f"u at <b> {solution.probes['<b>'][-1]:.6g}" in " ".join(repr(solution).split())
    assert "&lt;b&gt;" in solution._repr_html_() and "<b>" not in solution._repr_html_()
    assert "24: 24 local and 0 global" in repr(solution.basis) and "3 x 2" in repr(solution.basis)
    assert len(repr(solution).splitlines()) < 20 and "<table" in solution.basis._repr_html_()
