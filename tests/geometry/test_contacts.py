"""Cells that touch at a corner, thin barriers, periodic domains and faulty meshes."""

import numpy as np
import pytest
import scipy.ndimage
from geometry_tools import METHODS, MPI, WORLD, box, facet_tags, imbalance, solve_by

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.problem.meshes import mesh_from_arrays

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]
DROP = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(9, 11), (4, 5, 6)])
@pytest.mark.parametrize("seed", range(2))
def test_each_piece_that_faces_join_keeps_its_own_amount(seed, shape, method):
    random = np.random.default_rng(seed)
    active, start = random.random(shape) < 0.3 + 0.25 * (len(shape) == 2), random.random(shape)
    labels, count = scipy.ndimage.label(active)
    assert count > scipy.ndimage.label(active, np.ones([3] * len(shape)))[1]
    probes = {str(k): np.argwhere(labels == k)[0, ::-1] + 0.5 for k in range(1, count + 1)}
    mesh = gms.box_mesh(WORLD, shape[::-1], shape[::-1])
    problem = gms.Problem(mesh, 1.0 * active, initial=start, probes=probes)
    solution = solve_by(method, problem, 1e-3, end=1e5, step=2e4)
    means = scipy.ndimage.mean(start, labels, range(1, count + 1))
    assert [values[-1] for values in solution.probes.values()] == pytest.approx(means, abs=2e-3)


def wall(comm=WORLD, **data):
    return gms.Problem(
        gms.box_mesh(comm, (12, 12), (12, 12)), 1 - np.eye(12), boundary=DROP, **data
    )


def test_both_sides_of_a_wall_survive_files_and_restarts(tmp_path):
    folder = WORLD.bcast(tmp_path)
    first = wall()
    solution = gms.solve(first)
    assert solution.energy_norm < 1e-6 and not solution.warnings
    solution.write(folder / "first", flux=True, pictures=False)
    for start in (solution, gms.load_result(folder / "first")):
        problem = first.replace(initial=start)
        assert gms.solve(problem, end=1e-3, step=1e-3).energy_norm < 1e-6
    basis = gms.solve(problem, gms.build_basis(problem, (3, 3)), end=1, step=0.5).basis
    gms.save_basis(basis, folder / "basis.h5")
    alone = wall(MPI.COMM_SELF)
    again = gms.solve(alone, gms.load_basis(folder / "basis.h5", alone))
    assert again.energy_norm < 1e-5


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_two_blocks_of_a_mesh_that_touch_at_a_corner(kind):
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 1], [1, 2], [2, 2]], float)
    cells = np.array([[0, 1, 2, 3], [3, 4, 5, 6]])
    cells = np.vstack([cells[:, :3], cells[:, 1:]]) if kind == "triangle" else cells
    rows = slice(0 if WORLD.rank else None)
    mesh = mesh_from_arrays(WORLD, kind, points[rows], cells[rows])
    assert abs(gms.solve(gms.Problem(mesh, boundary=DROP)).inflow["xmin"][-1]) < 1e-12


@pytest.mark.parametrize(("thickness", "is_leaky"), [(1, True), (2, False)])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("times", [{}, {"end": 1.0, "step": 0.02}])
def test_a_thin_diagonal_barrier_is_warned_of(dim, thickness, is_leaky, times):
    y, x = np.indices((12, 24))
    kappa = np.where((x >= 6 + y) & (x < 6 + y + thickness), 1e-6, 1.0)
    mesh = gms.box_mesh(WORLD, (1,) * dim, (24, 12, 2)[:dim])
    solution = gms.solve(
        gms.Problem(mesh, kappa if dim == 2 else kappa[None], boundary=DROP), **times
    )
    assert (solution.inflow["xmax"][-1] < -0.1) == is_leaky
    assert any("refine" in text for text in solution.warnings) == is_leaky


def test_a_few_inclusions_that_touch_get_no_warning():
    kappa = np.ones((40, 40))
    kappa[20, 20] = kappa[21, 21] = kappa[5, 30] = kappa[6, 29] = 1e-6
    mesh = gms.box_mesh(WORLD, (1, 1), (40, 40))
    assert gms.solve(gms.Problem(mesh, kappa, boundary=DROP)).warnings == []


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
def test_a_periodic_wave_decays_at_its_exact_rate(kind, method):
    wave = "sin(2*pi*(x + 0.1)) * cos(pi*y + 0.3)"
    probes = {"left": (0, 0.3), "right": (1, 0.3)}
    problem = gms.Problem(box(kind, (1, 2), (40, 60)), initial=wave, periodic="xy", probes=probes)
    solution = solve_by(method, problem, 0.005, end=0.02, step=5e-4, scheme="bdf2")
    exact = np.sin(0.2 * np.pi) * np.cos(0.3 * np.pi + 0.3) * np.exp(-5 * np.pi**2 * 0.02)
    assert solution.probes["left"][-1] == pytest.approx(exact, rel=0.02)
    assert solution.probes["right"] == pytest.approx(solution.probes["left"])
    assert solution.fine_dofs == 2400


def test_a_periodic_problem_is_the_same_when_it_is_shifted():
    random = np.random.default_rng(0)
    kappa = 100 ** random.random((5, 8, 9)) * (random.random((5, 8, 9)) > 0.3)
    kappa[:, [0, -1], :1] = kappa[:, [0, -1], -1:] = 2

    def solved(x, y):
        problem = gms.Problem(
            gms.box_mesh(WORLD, (9, 8, 5), (9, 8, 5)),
            np.roll(kappa, (y, x), (1, 2)),
            source=np.roll(kappa > 20, (y, x), (1, 2)) * 1.0,
            boundary={"all": gms.Robin(1.0, 2.0)},
            wells=[gms.Well("W", (x, y, 0), to=(x, y, 5), radius=0.01, pressure=0.0)],
            periodic="xy",
        )
        return gms.solve_fine(problem, end=3, step=1)

    first, second = solved(0, 0), solved(4, 3)
    assert first.fine_dofs == second.fine_dofs and imbalance(first) < 1e-10
    assert first.wells["W"]["rate"] == pytest.approx(second.wells["W"]["rate"], rel=0.01)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"periodic": "xz"}, "names axes"),
        ({"periodic": "x", "boundary": DROP}, "has no side xmin"),
        ({"boundary": {"xmin": gms.Dirichlet(where=1)}}, "another name"),
        ({"boundary": {"lake": gms.Dirichlet(where="x > 2")}}, "zero at the centre of every"),
        ({"leakage": gms.Leakage(-1)}, "conductance of the leakage"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(gms.InputError, match=message):
        gms.solve(gms.Problem(gms.box_mesh(WORLD, (1, 1), (4, 4)), **data))


def test_periodic_sides_must_match():
    mesh = box("quadrilateral", (1, 1), (4, 4))
    x = mesh.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * np.sin(np.pi * x[:, 1])
    with pytest.raises(gms.InputError, match="no match"):
        gms.solve(gms.Problem(mesh, periodic="x"))


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_tangled_mesh_is_refused_and_a_mirrored_one_is_not(kind):
    dim = 2 if kind in ("triangle", "quadrilateral") else 3
    mesh = box(kind, (4,) * dim, (4,) * dim)
    x = mesh.geometry.x
    x[:, 0] = -x[:, 0] - 0.2 * np.sin(np.pi * x[:, 0] / 4) * np.cos(x[:, 1])
    assert gms.solve(gms.Problem(mesh, boundary=DROP)).inflow["xmin"][-1] == pytest.approx(
        4 ** (dim - 2)
    )
    x[np.linalg.norm(abs(x[:, :dim]) - 2, axis=1) < 0.3, 0] += 1.5
    with pytest.raises(gms.InputError, match="tangled"):
        gms.solve(gms.Problem(mesh, boundary=DROP))


@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_a_leaky_river_inside_counts_once(kind):
    dim = 2 if kind == "triangle" else 3
    mesh = box(kind, (2, 1, 1)[:dim], (8, 3, 2)[:dim])
    tags = facet_tags(mesh, river=lambda x: np.isclose(x[0], 1))
    for condition, inflow in ((gms.Robin(3.0, 1.0), 0.75), (gms.Flux(2.0), 2)):
        problem = gms.Problem(mesh, boundary={"xmin": gms.Dirichlet(0.0), 1: condition}, **tags)
        assert gms.solve(problem).inflow["1"][-1] == pytest.approx(inflow)


def test_values_on_chosen_cells_are_not_mixed_with_those_beside_them():
    lake = np.zeros((4, 10))
    lake[:, 5] = 1
    heads = np.where(lake, 7.0, np.nan)
    mesh, sides = gms.box_mesh(WORLD, (10, 4), (10, 4)), {"xmin": gms.Dirichlet(2.0)}
    held = gms.Problem(mesh, boundary=sides | {"lake": gms.Dirichlet(heads, where=lake)})
    assert gms.solve(held).inflow["lake"][-1] == pytest.approx(4)
    leaky = gms.Problem(mesh, leakage=gms.Leakage(lake, heads), probes={"far": (0, 0)})
    assert gms.solve(leaky).probes["far"][-1] == pytest.approx(7)


@pytest.mark.parametrize("as_corners", [False, True])
def test_unequal_layers_conduct_in_parallel_and_in_series(as_corners):
    widths, kappa = [[3, 1, 2], [2, 2], [2, 9, 1, 4]], np.array([5.0, 1, 70, 2])
    mesh = gms.grid_mesh(WORLD, widths, (10, 0, 0), refine=2)
    if as_corners:
        z, y, x = np.meshgrid(*(np.cumsum([0, *one]) for one in widths[::-1]), indexing="ij")
        # Turned about z, so that no side lies in a plane of the bounding box.
        mesh = gms.grid_mesh(WORLD, corners=np.stack([0.8 * x - 0.6 * y, 0.6 * x + 0.8 * y, z], 3))
    problem = gms.Problem(mesh, kappa[:, None, None], boundary=DROP)
    along = gms.solve(problem, compare_grid=True)
    assert along.inflow["xmin"][-1] == pytest.approx(4 / 6 * kappa @ widths[2])
    assert along.estimate.grid < 1e-7
    sides = {"zmin": gms.Flux(1.0), "zmax": gms.Robin(0.5)}
    across = gms.solve(problem.replace(boundary=sides))
    assert across.energy_norm**2 == pytest.approx(24 * (widths[2] / kappa).sum())
