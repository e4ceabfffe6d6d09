"""Wells with a radius, against Thiem, Theis, Hantush and the method of images."""

import numpy as np
import pytest
from geometry_tools import METHODS, MPI, WORLD, box, facet_tags, imbalance, solve_by
from scipy.integrate import quad
from scipy.special import exp1, k0

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.fem.space import fine_space

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]
RADIUS = 0.1
# The kind of cell, its sides, and κ.
GRIDS = {
    "squares": ("quadrilateral", (10, 10), (1, 1)),
    "rectangles": ("quadrilateral", (15, 5), (1, 1)),
    "triangles": ("triangle", (10, 10), (1, 1)),
    "anisotropic": ("quadrilateral", (10, 10), (10, 1)),
    "anisotropic triangles": ("triangle", (5, 15), (10, 1)),
}
PLACES = {"centre": (0.5, 0.5), "node": (0, 0), "off": (0.31, 0.17)}


def aquifer(grid, place, refine=1, far=None, **data):
    """A square of 600 around a well. With `far`, its sides have that function of the distance."""
    kind, sides, kappa = GRIDS[grid]
    cells = (600 * refine // np.array(sides)).tolist()
    at = np.multiply(PLACES[place], sides)
    if kind == "triangle" and place == "centre":
        at = np.multiply((2 / 3, 1 / 3), sides)

    def values(x, t=0):
        return far(np.hypot(*((x[:2] - at[:, None]) / np.sqrt(kappa)[:, None])), t)

    well = gms.Well("W", at, **{"radius": RADIUS} | data.pop("well"))
    mesh = box(kind, (600, 600), cells, origin=(-300, -300))
    problem = gms.Problem(
        mesh, [*kappa], boundary={"all": gms.Dirichlet(values)}, wells=[well], **data
    )
    # The wall is an ellipse where the medium is isotropic, and acts as a circle of its mean radius.
    return problem, np.sqrt(np.prod(kappa)), well.radius * np.mean(1 / np.sqrt(kappa))


def thiem(r, t=0):
    return np.log(300 / r) / (2 * np.pi)


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("grid", GRIDS)
def test_thiem(grid, place):
    found = []
    for refine in (1, 2):
        problem, conductance, wall = aquifer(grid, place, refine, thiem, well={"rate": 1.0})
        problem.wells = [gms.Well("W", problem.wells[0].at, conductance, radius=RADIUS)]
        found.append(gms.solve(problem).wells["W"]["pressure"][-1])
    assert found == pytest.approx([thiem(wall)] * 2, rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("grid", GRIDS)
def test_theis(grid, place):
    def theis(r, t):
        return exp1(r**2 / (4 * np.maximum(t, 1e-9))) / (4 * np.pi)

    rate = np.sqrt(np.prod(GRIDS[grid][2]))
    problem, _, wall = aquifer(grid, place, far=theis, well={"rate": rate})
    solution = gms.solve(problem, times=np.geomspace(1, 2e4, 60), scheme="bdf2")
    late = solution.times > 300
    wanted = theis(wall, solution.times[late])
    assert solution.wells["W"]["pressure"][late] == pytest.approx(wanted, rel=0.01)


def test_the_equivalent_radius_at_the_centre_of_a_square():
    problem = aquifer("squares", "centre", far=thiem, well={"rate": 1.0})[0]
    [index] = fine_space(problem).bores["W"].indices
    assert RADIUS * np.exp(2 * np.pi / index) == pytest.approx(6.58, rel=0.01)


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.parametrize(("radius", "skin"), [(0.1, 0), (0.1, 7), (0.1, -4), (3, 0), (35, 0)])
@pytest.mark.parametrize("place", PLACES)
def test_a_well_at_a_pressure_takes_thiems_rate_however_wide_it_is(place, radius, skin, monotone):
    well = {"pressure": thiem(radius) + skin / (2 * np.pi), "radius": radius, "skin": skin}
    problem = aquifer("squares", place, far=thiem, well=well, monotone=monotone)[0]
    solution = gms.solve(problem)
    assert solution.wells["W"]["rate"][-1] == pytest.approx(1, rel=0.01)
    assert imbalance(solution) < 1e-9


@pytest.mark.parametrize(("at", "share"), [((0, 0), 1 / 4), ((0, 300), 1 / 2), ((300, 300), 1)])
def test_a_well_on_a_closed_side_drains_its_sector(at, share):
    def values(x):
        return thiem(np.hypot(x[0] - at[0], x[1] - at[1]) + 1e-9)

    sides = {"xmax": 1, "ymax": 1, "xmin": at[0], "ymin": at[1]}
    problem = gms.Problem(
        gms.box_mesh(WORLD, (600, 600), (60, 60)),
        boundary={name: gms.Dirichlet(values) for name, is_open in sides.items() if is_open},
        wells=[gms.Well("W", at, radius=RADIUS, pressure=thiem(RADIUS))],
    )
    assert gms.solve(problem).wells["W"]["rate"][-1] == pytest.approx(share, rel=0.005)


@pytest.mark.parametrize("distance", [0.5, 1.5, 2.5, 5])
def test_a_well_near_a_closed_side_is_right_or_warned_of(distance):
    def by_images(x):
        return sum(thiem(np.hypot(x[0] - end, x[1] - 303) + 1e-9) for end in (distance, -distance))

    problem = gms.Problem(
        gms.box_mesh(WORLD, (600, 600), (60, 60)),
        boundary=dict.fromkeys(("xmax", "ymin", "ymax"), gms.Dirichlet(by_images)),
        wells=[gms.Well("W", (distance, 303), 1.0, radius=RADIUS)],
    )
    solution, wanted = gms.solve(problem), thiem(RADIUS) + thiem(2 * distance)
    assert bool(solution.warnings) == (abs(solution.wells["W"]["pressure"][-1] / wanted - 1) > 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize(
    ("start", "end"),
    [
        ((105, 95, 0), (105, 95, 200)),
        ((0, 100, 100), (200, 100, 100)),
        ((70, 83, 0), (140, 121, 200)),
    ],
)
def test_a_line_in_any_direction_in_an_anisotropic_medium(kind, start, end):
    kappa, axis = np.array([4.0, 2.0, 0.5]), np.subtract(end, start)
    across = np.linalg.svd(axis[None])[2][1:]
    values, vectors = np.linalg.eigh(across * kappa @ across.T)

    def far(x):
        y = (vectors / np.sqrt(values)).T @ across @ (x - np.array(start)[:, None])
        # Where the line meets a side, any finite value would do for a few nodes.
        return thiem(np.maximum(np.hypot(*y), 1.0))

    wall = RADIUS * np.mean(1 / np.sqrt(values))
    mesh = box(kind, (200,) * 3, (20, 20, 20) if kind == "hexahedron" else (16, 16, 16))
    well = gms.Well("W", start, to=end, radius=RADIUS, pressure=thiem(wall))
    problem = gms.Problem(mesh, [*kappa], boundary={"all": gms.Dirichlet(far)}, wells=[well])
    space, u = fine_space(problem), gms.solve(problem).u
    bore, whole = space.bores["W"], np.concatenate(WORLD.allgather(space.vector_of(u)))
    rates = np.cumsum(bore.indices * (thiem(wall) - bore.means @ whole))
    x = np.vstack(WORLD.allgather(space.nodes.x[: space.owned]))
    middles = (bore.means @ x - start) @ axis / np.linalg.norm(axis)
    ends = np.zeros(len(middles) + 1)
    for k, middle in enumerate(middles):
        ends[k + 1] = 2 * middle - ends[k]
    first, last = np.searchsorted(ends[1:], ends[-1] * np.array([0.25, 0.75]))
    per_length = (rates[last] - rates[first]) / (ends[last + 1] - ends[first + 1])
    assert per_length == pytest.approx(np.sqrt(values.prod()), rel=0.015)


def test_a_point_in_3d_is_a_sphere():
    def far(x):
        return 1 / (4 * np.pi * np.linalg.norm(x - np.array([[0.51], [0.47], [0.5]]), axis=0))

    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1, 1), (16, 16, 16)),
        boundary={"all": gms.Dirichlet(far)},
        wells=[gms.Well("W", (0.51, 0.47, 0.5), 1.0, radius=0.01)],
    )
    pressure = gms.solve(problem).wells["W"]["pressure"][-1]
    assert pressure == pytest.approx(1 / (4 * np.pi * 0.01), rel=0.01)


@pytest.mark.parametrize("x", [0.5, 0.53])
def test_a_line_in_2d_is_a_drain(x):
    drain = gms.Well("W", (x, 0), to=(x, 1), radius=1e-3, pressure=1.0)
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (10, 10)), boundary={"xmin": gms.Dirichlet(0.0)}, wells=[drain]
    )
    assert gms.solve(problem).wells["W"]["rate"][-1] == pytest.approx(1 / x, rel=0.005)


@pytest.mark.parametrize("method", METHODS)
def test_hantush(method):
    def hantush(r, t):
        return quad(lambda y: np.exp(-y - r**2 / (4e4 * y)) / y, r**2 / (4 * t), np.inf, limit=200)[
            0
        ] / (4 * np.pi)

    widths = 8 * np.cosh(np.linspace(-3, 3, 41))
    mesh = gms.grid_mesh(WORLD, [widths] * 2, origin=[-widths.sum() / 2] * 2)
    problem = gms.Problem(
        mesh,
        initial=12.0,
        leakage=gms.Leakage(1e-4, 12.0),
        wells=[gms.Well("W", (0, 0), -1.0, radius=RADIUS)],
        probes={"40 m": (40, 0)},
    )
    solution = solve_by(method, problem, 0.005, times=np.geomspace(1, 1e5, 81), scheme="bdf2")
    for level in (65, 81):
        t = solution.times[level]
        assert 12 - solution.wells["W"]["pressure"][level] == pytest.approx(
            hantush(RADIUS, t), rel=0.01
        )
        assert 12 - solution.probes["40 m"][level] == pytest.approx(hantush(40, t), rel=0.01)
    steady = solve_by(method, problem, 0.005)
    assert 12 - steady.wells["W"]["pressure"][-1] == pytest.approx(
        k0(0.001) / (2 * np.pi), rel=0.01
    )
    assert steady.inflow["leakage"][-1] == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
def test_a_well_beside_a_river_inside_the_mesh(kind, method):
    def by_images(x):
        near, far = (np.hypot(x[0] - end, x[1] - 3) + 1e-9 for end in (55, -55))
        return np.where(x[0] > 0, np.log(near / far) / (2 * np.pi), 0)

    mesh = box(kind, (600, 600), (60, 60), origin=(-200, -300))
    problem = gms.Problem(
        mesh,
        boundary={1: gms.Dirichlet(0.0), "all": gms.Dirichlet(by_images)},
        wells=[gms.Well("W", (55, 3), -1.0, radius=RADIUS)],
        probes={"beside": (100, 50), "beyond": (-50, 0)},
        **facet_tags(mesh, river=lambda x: np.isclose(x[0], 0)),
    )
    solution = solve_by(method, problem, 0.005)
    assert solution.wells["W"]["pressure"][-1] == pytest.approx(
        np.log(RADIUS / 110) / (2 * np.pi), rel=0.01
    )
    assert solution.probes["beside"][-1] == pytest.approx(by_images(np.array([100, 50])), rel=0.01)
    assert abs(solution.probes["beyond"][-1]) < 1e-4
    seen = (np.arctan(297 / 55) + np.arctan(303 / 55)) / np.pi
    assert solution.inflow["1"][-1] == pytest.approx(seen, rel=0.01)


def field(comm=WORLD, **changes):
    """Every new term at once, over rough layers with holes."""
    random = np.random.default_rng(1)
    mesh = gms.grid_mesh(comm, [[10] * 14, random.uniform(5, 15, 12), [2, 5, 1, 3]])
    kappa = 100 ** random.random((4, 12, 14)) * (random.random((4, 12, 14)) > 0.25)
    kappa[:, 5:7, 3] = kappa[:, 2:4, 11] = 3
    shut = gms.Table([0, 2, 3.5], [1, 0, 1], "step")
    y = np.cumsum(np.random.default_rng(1).uniform(5, 15, 12))
    data = {
        "kappa": kappa,
        "storage": 0.1,
        "initial": 400.0,
        "source": "0.2 * (hypot(x - 71, y - 40) < 3)",
        "leakage": gms.Leakage("1e-3 * (z < 2)", "400 + t / 10"),
        "boundary": {
            "ymax": gms.Dirichlet(401.0),
            "lake": gms.Dirichlet("399 + t / 5", where="(x < 20) * (y < 30) * (z > 8)"),
            "drain": gms.Robin(0.02, 398.0, where="x > 130"),
            "ymin": gms.Flux("0.1 * (x > 33.3) * (x < 37)"),
        },
        "wells": [
            gms.Well(
                "P",
                (35, y[5] - 2, 0),
                to=(35, y[5] - 2, 11),
                radius=0.1,
                pressure="398 - t / 9",
                open=shut,
            ),
            gms.Well(
                "I",
                (115, y[2] - 2, 0),
                40.0,
                (115, y[2] - 2, 11),
                radius=0.1,
                skin=2,
                open="t < 4.1",
            ),
            gms.Well("H", (50, 60, 3), gms.Table([0, 5], [0, -30]), (110, 90, 6), radius=0.1),
        ],
    }
    return gms.Problem(mesh, **data | changes)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_all_terms_balance_and_meet_the_tolerance(method):
    problem, times = field(), {"end": 5, "step": 0.25}
    fine, solution = gms.solve_fine(problem, **times), solve_by(method, problem, **times)
    assert imbalance(solution) < 1e-8
    assert max(solution.errors(fine, ("energy", "max")).values()) < 0.02
    rate, pressure = solution.wells["P"]["rate"], solution.wells["P"]["pressure"]
    assert rate[1:] == pytest.approx(fine.wells["P"]["rate"][1:], abs=0.02 * abs(rate[1:]).max())
    is_shut = (solution.times > 2) & (solution.times <= 3.5)
    assert not rate[is_shut].any() and (rate[~is_shut] < 0).all()
    assert (pressure[is_shut] > 398).all()
    # The injector shuts within a step, and still delivers its exact volume.
    assert 0.25 * solution.wells["I"]["rate"][1:].sum() == pytest.approx(40 * 4.1, rel=1e-12)


@pytest.mark.skipif(WORLD.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize("settings", [{"method": "fine"}, {"modes": 4, "end": 5}])
def test_all_terms_are_the_same_on_any_ranks(settings):
    shared, alone = (
        gms.solve(problem, gms.build_basis(problem, **settings), end=5, step=0.5, estimate=False)
        for problem in (field(), field(MPI.COMM_SELF))
    )
    assert shared.fine_dofs == alone.fine_dofs
    for name, well in alone.wells.items():
        assert shared.wells[name]["rate"] == pytest.approx(well["rate"], rel=1e-7)
    for name, values in alone.inflow.items():
        assert shared.inflow[name] == pytest.approx(values, rel=1e-7)


@pytest.mark.slow
def test_a_basis_does_not_depend_on_the_wells_and_splits_while_they_stay_open():
    problem = field()
    basis = gms.build_basis(problem, (3, 3, 1), 6, end=5)
    always = problem.replace(
        wells=[gms.Well("P", (35, 55, 0), to=(35, 55, 11), radius=0.1, pressure=398)]
    )
    times = {"end": 5, "step": 0.01, "estimate": False}
    unsplit, split = (
        gms.solve(always, basis, scheme=s, **times) for s in ("euler", gms.Split((3, 3)))
    )
    assert split.basis is basis
    assert split.wells["P"]["rate"][-1] == pytest.approx(unsplit.wells["P"]["rate"][-1], rel=0.01)
    with pytest.raises(gms.InputError, match="a well opens or shuts"):
        gms.solve(problem, basis, scheme=gms.Split((3, 3)), **times)
    corrected, unsplit = (
        gms.solve(problem, basis, end=5, step=0.25, scheme=s) for s in ("corrected", "euler")
    )
    assert corrected.errors(unsplit)["energy"] < 1e-3


def test_a_well_joins_sealed_layers_and_shares_its_rate_by_their_kappa():
    kappa = np.array([1.0, 0.0, 3.0])[:, None, None] * np.ones((3, 9, 9))
    line = {"to": (45, 45, 3), "radius": RADIUS}
    problem = gms.Problem(
        gms.box_mesh(WORLD, (90, 90, 3), (9, 9, 3)),
        kappa,
        boundary={"bottom": gms.Dirichlet(5.0, where="(x < 10) * (z < 1)")},
        wells=[gms.Well("W", (45, 45, 0), -1.0, **line)],
        probes={"top": (80, 80, 3)},
    )
    solution = gms.solve(problem)
    assert solution.probes["top"][-1] == pytest.approx(solution.wells["W"]["pressure"][-1])
    assert solution.notes[1:] == []
    both = {
        name: gms.Dirichlet(5.0, where=f"(x < 10) * (z {side})")
        for name, side in (("a", "< 1"), ("b", "> 2"))
    }
    inflow = gms.solve(problem.replace(boundary=both)).inflow
    assert [inflow["a"][-1], inflow["b"][-1]] == pytest.approx([0.25, 0.75])


def test_automatic_steps_land_on_the_opening_and_scenarios_set_rates():
    problem = field()
    scenarios = [gms.Scenario("same"), gms.Scenario("more", rates={"I": 80.0})]
    found = gms.solve_scenarios(problem, None, scenarios, end=5, tolerance=0.01)
    times = found["more"].times
    assert all(np.isclose(times, t).any() for t in (2, 3.5, 4.1))
    assert found["more"].wells["I"]["rate"] == pytest.approx(2 * found["same"].wells["I"]["rate"])
    with pytest.raises(gms.InputError, match="held at a pressure"):
        gms.solve_scenarios(problem, None, [gms.Scenario("p", rates={"P": 1})], end=1, step=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either a rate or a pressure"),
        ({"rate": 1, "pressure": 1, "radius": 0.01}, "either a rate or a pressure"),
        ({"pressure": 1}, "needs a radius"),
        ({"rate": 1, "skin": 1}, "needs a radius"),
        ({"rate": 1, "radius": 0}, "positive number"),
        ({"rate": 1, "radius": 5}, "wider than the domain"),
        ({"rate": 1, "open": gms.Table([0, 1], [1, 0])}, 'interpolation = "step"'),
        ({"rate": 1, "open": "1 - t"}, "1 or 0 at all times"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(gms.InputError, match=message):
        wells = [gms.Well("W", (0.5, 0.5), **keys)]
        gms.solve(gms.Problem(gms.box_mesh(WORLD, (1, 1), (4, 4)), wells=wells), end=1, step=0.5)
