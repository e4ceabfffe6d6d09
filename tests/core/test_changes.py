"""No change to a problem and no argument is ignored in silence."""

import contextlib
import math

import dolfinx
import numpy as np
import pytest
import ufl
from core_helpers import WORLD, by_position, distance, flow_problem, rough, unit_mesh
from dolfinx import fem
from mpi4py import MPI

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.parallel
TIMES = {"end": 0.02, "step": 1e-3}
SIDES = {"xmin": gms.Dirichlet(1.0)}
CHANGES = {
    "kappa": 100.0,
    "storage": "1 + x",
    "active": "y < 0.8",
    "source": 50.0,
    "initial": 2.0,
    "boundary": SIDES | {"ymin": gms.Robin(3.0, 2.0)},
    "wells": [gms.Well("w", (0.3, 0.4), 5.0)],
    "probes": {"p": (0.2, 0.2)},
}


def warns(match):
    """On rank 0 only."""
    return (
        pytest.warns(gms.AccuracyWarning, match=match)
        if WORLD.rank == 0
        else contextlib.nullcontext()
    )


def assert_same(found, wanted):
    assert distance(found, wanted) < 1e-10
    assert list(found.probes) == list(wanted.probes) and list(found.inflow) == list(wanted.inflow)


@pytest.mark.parametrize("name", CHANGES)
def test_an_assignment_and_a_variant_equal_a_new_problem(name):
    mesh = unit_mesh("triangle", 12)
    problem = gms.Problem(mesh, boundary=SIDES)
    before = gms.solve(problem, **TIMES)
    wanted = gms.solve(gms.Problem(mesh, **{"boundary": SIDES, name: CHANGES[name]}), **TIMES)
    assert name == "probes" or distance(before, wanted) > 1e-3
    assert_same(gms.solve(problem.replace(**{name: CHANGES[name]}), **TIMES), wanted)
    assert_same(gms.solve(problem, **TIMES), before)
    setattr(problem, name, CHANGES[name])
    assert_same(gms.solve(problem, **TIMES), wanted)


def test_edits_in_place_take_effect():
    mesh = unit_mesh("quadrilateral", 8)
    kappa = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    kappa.x.array[:], factor, at = 1, fem.Constant(mesh, 1.0), [0.2, 0.2]
    problem = gms.Problem(mesh, factor * kappa, boundary=SIDES, probes={"p": at})
    basis = gms.build_basis(problem, (2, 2), 2)
    kappa.x.array[:], factor.value, at[0] = 3, 2, 0.7
    problem.boundary["ymin"] = gms.Dirichlet(3.0)
    problem.boundary["xmin"] = gms.Flux(1.0)
    fresh = gms.Problem(mesh, 6.0, boundary=dict(problem.boundary), probes={"p": (0.7, 0.2)})
    found, wanted = (gms.solve_fine(one, **TIMES) for one in (problem, fresh))
    assert_same(found, wanted)
    assert found.probes["p"] == pytest.approx(wanted.probes["p"])
    with pytest.raises(gms.InputError, match="built for another kappa and boundary"):
        gms.solve(problem, basis, **TIMES)


def test_an_array_of_the_medium_cannot_change_unnoticed():
    kappa = rough((18, 30))
    problem = flow_problem(kappa=kappa)
    before = gms.solve_fine(problem, **TIMES)
    with pytest.raises(ValueError, match="read-only"):
        problem.kappa[0] = 5
    kappa[:] = kappa[::-1].copy()
    with warns("assign the array again"):
        assert_same(gms.solve_fine(problem, **TIMES), before)
    problem.kappa = kappa
    assert_same(
        gms.solve_fine(problem, **TIMES), gms.solve_fine(flow_problem(kappa=kappa), **TIMES)
    )


def test_bad_changes_are_refused():
    problem = flow_problem()
    with pytest.raises(AttributeError, match="Did you mean 'kappa'"):
        problem.kapa = 2
    with pytest.raises(gms.InputError, match="Did you mean 'source'"):
        problem.replace(sorce=2)
    problem.boundary["left"] = gms.Flux(1.0)
    with pytest.raises(gms.InputError, match="Unknown side 'left'"):
        gms.solve(problem)


def test_ufl_in_time_equals_the_same_data_as_text():
    mesh = unit_mesh("triangle", 8)
    t, x, two = fem.Constant(mesh, 0.5), ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 2.0)

    def solved(source, value, flux, transfer, rate, **more):
        sides = {
            "xmin": gms.Dirichlet(value),
            "xmax": gms.Flux(flux),
            "ymax": gms.Robin(transfer, 1),
        }
        wells = [gms.Well("w", (0.3, 0.6), rate)]
        return gms.solve_fine(gms.Problem(mesh, 1, source, 0, sides, wells=wells, **more), **TIMES)

    found = solved(
        ufl.sin(100 * t) * x[0] / two + t, ufl.cos(x[1] - 90 * t), t, 1 + 50 * t * x[0],
        two * ufl.exp(t), time=t,
    )  # fmt: skip
    wanted = solved("sin(100*t)*x/2 + t", "cos(y - 90*t)", "t", "1 + 50*t*x", "2*exp(t)")
    assert distance(found, wanted) < 1e-10 and t.value == 0.5
    with pytest.raises(gms.InputError, match="kappa cannot depend on time"):
        gms.Problem(mesh, 1 + t, time=t)


def test_a_constant_that_may_be_the_time_gets_a_warning_whose_advice_works():
    mesh = unit_mesh("triangle", 4)
    t = fem.Constant(mesh, 0.0)
    problem = gms.Problem(mesh, source=ufl.sin(100 * t))
    with warns(r"Problem\(time="):
        assert gms.solve(problem, **TIMES).l2_norm == 0
    stored = gms.solve(problem.replace(time=t), **TIMES).stored[-1]
    assert stored == pytest.approx(1e-3 * np.sin(0.1 * np.arange(21)).sum())


def test_a_callable_of_time_alone_is_a_sides_value():
    mesh = unit_mesh("triangle", 6)

    def solved(ramp):
        sides = {"xmin": gms.Dirichlet(ramp), "xmax": gms.Robin(ramp, ramp), "ymin": gms.Flux(ramp)}
        return gms.solve(gms.Problem(mesh, source=ramp, boundary=sides), **TIMES)

    assert distance(solved(lambda t: 50 * t), solved("50 * t")) < 1e-12
    assert distance(solved(lambda time: math.sin(time)), solved("sin(t)")) < 1e-12
    assert distance(solved(lambda t: t[0]), solved("x")) < 1e-12
    for unclear in (lambda s: 50 * s, math.sin):
        with pytest.raises(gms.InputError, match="name its argument t"):
            solved(unclear)


def test_a_time_tolerance_with_no_effect_names_the_basis_tolerance():
    problem = flow_problem()
    with warns(r"no effect.*basis\.tolerance, which is 0\.02"):
        gms.solve(problem, tolerance=1e-3, **TIMES)
    basis = gms.build_basis(problem, method="auto", tolerance=1e-4)
    assert gms.solve(problem, basis, **TIMES).estimate.energy <= 1e-4
    corrected = gms.solve(problem, scheme="corrected", tolerance=1e-4, **TIMES)
    assert not any("no effect" in warning for warning in corrected.warnings)


@pytest.mark.parametrize("warp", [0, 0.05])
@pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
def test_the_basis_of_a_refined_mesh_is_the_same_and_loads_on_other_ranks(shared_path, warp):
    def problem_on(comm):
        mesh = unit_mesh("triangle", 8, comm, warp)
        mesh.topology.create_entities(1)
        mesh = dolfinx.mesh.refine(mesh)[0]
        return gms.Problem(mesh, "1 + 50 * (x > y*y)", 1.0, boundary=SIDES)

    shared, alone = problem_on(WORLD), problem_on(MPI.COMM_SELF)
    gms.save_basis(gms.build_basis(shared, (3, 3), 3, end=0.02), shared_path / "b.h5")
    bases = gms.load_basis(shared_path / "b.h5", alone), gms.build_basis(alone, (3, 3), 3, end=0.02)
    loaded, built = (by_position(gms.solve(alone, basis, **TIMES).u)[1] for basis in bases)
    assert loaded == pytest.approx(built, abs=1e-9)
