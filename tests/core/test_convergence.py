"""Manufactured and analytic solutions."""

import numpy as np
import pytest
from core_helpers import CELL_TYPES, WORLD, ZERO, by_position, unit_mesh

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.parallel


def manufactured(cell_type, n, kind):
    """u = (1 + t) exp(w·x), with a full tensor, on a warped mesh. Backward Euler is exact in t."""
    mesh = unit_mesh(cell_type, n, warp=0.05)
    dim = mesh.geometry.dim
    w = np.array([0.9, -0.7, 0.5][:dim])
    tensor = np.array([[2.0, 0.4, 0.1], [0.4, 1.0, 0.2], [0.1, 0.2, 1.5]])[:dim, :dim]

    def exact(x, t):
        return (1 + t) * np.exp(w @ x[:dim])

    boundary, varies = {}, 8 * kind.endswith("in time")
    for index, side in enumerate(["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"][: 2 * dim]):
        slope = (tensor @ w)[index // 2] * (1 if index % 2 else -1)
        boundary[side] = {
            "dirichlet": gms.Dirichlet(exact),
            "flux": gms.Flux(lambda x, t, slope=slope: slope * exact(x, t)),
            "robin": gms.Robin(
                lambda x, t: 3 + x[0] + x[1] + varies * t,
                lambda x, t, slope=slope: (
                    (1 + slope / (3 + x[0] + x[1] + varies * t)) * exact(x, t)
                ),
            ),
        }[kind.removesuffix(" in time")]
    problem = gms.Problem(
        mesh,
        kappa=tensor.tolist(),
        storage=lambda x: 2 + x[0],
        source=lambda x, t: (2 + x[0]) * exact(x, 0) - w @ tensor @ w * exact(x, t),
        initial=lambda x: exact(x, 0),
        boundary=boundary,
    )
    return problem, exact


def nodal_error(solution, exact, t):
    x, values = by_position(solution.u)
    return np.sqrt(np.mean((values - exact(x, t)) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dirichlet", "flux", "robin", "robin in time"])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_second_order_in_space(cell_type, kind):
    fine, multiscale = [], []
    for n in (12, 24) if cell_type in CELL_TYPES[:2] else (6, 12):
        problem, exact = manufactured(cell_type, n, kind)
        fine.append(nodal_error(gms.solve_fine(problem, end=0.5, step=0.25), exact, 0.5))
        coarse = (2,) * problem.mesh.geometry.dim
        basis = gms.build_basis(problem, coarse, tolerance=2e-4, end=0.5)
        multiscale.append(nodal_error(gms.solve(problem, basis, end=0.5, step=0.25), exact, 0.5))
    assert 1.75 < np.log2(fine[0] / fine[1]) < 2.3
    assert 1.75 < np.log2(multiscale[0] / multiscale[1]) < 2.3


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
@pytest.mark.parametrize("multiscale", [False, True])
@pytest.mark.parametrize("end", [1.0, 1.0 + 1 / 300])
def test_order_in_time(scheme, order, multiscale, end):
    """u = sin(3t) + x is exact in space, so all of the error is the scheme's."""
    mesh = gms.box_mesh(WORLD, (1, 1), (8, 8))
    boundary = {"xmin": gms.Flux(-1.0), "xmax": gms.Dirichlet("sin(3*t) + 1")}
    problem = gms.Problem(mesh, 1.0, "3*cos(3*t)", "x", boundary)
    basis = gms.build_basis(problem, (2, 2), 12, end=end) if multiscale else None
    errors = []
    for step in (1 / 40, 1 / 80):
        times = {"end": end, "step": step, "scheme": scheme}
        solution = gms.solve(problem, basis, **times) if basis else gms.solve_fine(problem, **times)
        assert solution.times[-1] == end
        errors.append(nodal_error(solution, lambda x, t: np.sin(3 * t) + x[0], end))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_layers_in_series_give_the_harmonic_mean():
    layers = np.array([[1.0, 100.0, 0.01, 10.0]])
    boundary = {"xmin": gms.Dirichlet(3.0), "xmax": gms.Dirichlet(1.0)}
    problem = gms.Problem(gms.box_mesh(WORLD, (4, 2), (24, 10)), layers, boundary=boundary)
    expected = 2 * 2 / (1 / layers).sum()
    for solution in (
        gms.solve_fine(problem),
        gms.solve(problem, gms.build_basis(problem, tolerance=1e-4)),
    ):
        assert solution.inflow["xmin"] == pytest.approx([expected], rel=1e-7)
        assert solution.inflow["xmax"] == pytest.approx([-expected], rel=1e-7)


def test_a_sine_decays_at_the_discrete_rate():
    n, step, steps = 32, 0.01, 7
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (n, n)),
        1.0,
        0.0,
        "sin(pi*x)*sin(pi*y)",
        ZERO,
        probes={"mid": (0.5, 0.5)},
    )
    cosine = np.cos(np.pi / n)
    rate = 12 * n**2 * (1 - cosine) / (2 + cosine)
    solution = gms.solve_fine(problem, end=step * steps, step=step)
    assert solution.probes["mid"] == pytest.approx(
        (1 + step * rate) ** -np.arange(steps + 1), rel=1e-10
    )


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_line_well_has_the_moments_of_its_segment(cell_type):
    """With no diffusion to speak of, ∫ u and ∫ u x are those of the source."""
    import dolfinx
    import ufl

    mesh = unit_mesh(cell_type, 5, warp=0.04 * (cell_type != "hexahedron"))
    dim = mesh.geometry.dim
    start, stop = np.array([0.13, 0.2, 0.0][:dim]), np.array([0.91, 0.55, 1.0][:dim])
    problem = gms.Problem(mesh, 1e-12, wells=[gms.Well("w", start, 2.0, to=stop)])
    u = gms.solve_fine(problem, end=1, step=1).u
    weights = [1, *ufl.SpatialCoordinate(mesh)]
    moments = [
        WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(u * w * ufl.dx)))
        for w in weights
    ]
    assert moments == pytest.approx([2, *(start + stop)], rel=1e-8)
