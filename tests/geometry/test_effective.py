"""The effective conductivity, against laminates and Rayleigh's array of discs."""

import numpy as np
import pytest
from geometry_tools import WORLD, box

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("sides", ["fixed", "periodic"])
@pytest.mark.parametrize("cells", [(1, 1), (2, 3)])
def test_a_laminate_is_exact_and_meets_wieners_bounds(sides, cells):
    widths, kappa = np.array([2, 9, 1, 4]), np.array([5.0, 1e-3, 7e3, 2])
    mesh = gms.grid_mesh(WORLD, [[3] * cells[0], [1] * cells[1], widths])
    found = gms.effective(gms.Problem(mesh, kappa[:, None, None]), sides)
    along, across = kappa @ widths / 16, 16 / (widths / kappa).sum()
    assert found.tensor == pytest.approx(np.diag([along, along, across]), rel=1e-9, abs=1e-9)
    assert (found.lower[2, 2], found.upper[0, 0]) == pytest.approx((across, along))


def test_a_tilted_laminate_has_its_exact_tensor():
    # The triangles' diagonals follow the layers.
    problem = gms.Problem(box("triangle", (1, 1), (8, 8)), "where((x - y) % 0.5 < 0.125, 10, 1)")
    along, across = 10 / 4 + 3 / 4, 1 / (1 / 40 + 3 / 4)
    wanted = np.array([[along + across, along - across], [along - across, along + across]]) / 2
    assert gms.effective(problem, "periodic").tensor == pytest.approx(wanted)


@pytest.mark.parametrize("sides", ["fixed", "periodic"])
@pytest.mark.parametrize("inside", [10, 0])
def test_rayleighs_square_array_of_discs(sides, inside):
    share, ratio = 0.3, (1 + inside) / (1 - inside)
    rayleigh = 1 - 2 * share / (ratio + share - 0.305827 * share**4 / ratio)
    kappa = f"where(hypot(x - 0.5, y - 0.5) < {np.sqrt(share / np.pi)}, {inside}, 1)"
    found = gms.effective(gms.Problem(gms.box_mesh(WORLD, (1, 1), (200, 200)), kappa), sides)
    assert np.diag(found.tensor) == pytest.approx([rayleigh] * 2, rel=0.01)
    assert abs(found.tensor[0, 1]) < 1e-9
    assert (np.diag(found.lower) < np.diag(found.tensor)).all()
    assert found.upper[0, 0] == pytest.approx(1 + share * (inside - 1), rel=0.002)


def test_a_uniform_tensor_comes_back_and_fixed_sides_say_that_they_miss_it():
    tensor = [[3.0, 1.0], [1.0, 2.0]]
    problem = gms.Problem(box("quadrilateral", (2, 1), (5, 4)), tensor, periodic="xy")
    assert gms.effective(problem).tensor == pytest.approx(np.array(tensor))
    with pytest.warns(gms.AccuracyWarning) if WORLD.rank == 0 else np.errstate():
        assert "periodic" in gms.effective(problem, "fixed").warnings[0]


@pytest.mark.parametrize("sides", ["fixed", "periodic"])
def test_pores_that_touch_only_at_corners_conduct_nothing(sides):
    mesh = gms.box_mesh(WORLD, (1, 1), (6, 6))
    checkers = np.indices((6, 6)).sum(axis=0) % 2 * 1.0
    assert abs(gms.effective(gms.Problem(mesh, checkers), sides).tensor).max() < 1e-12
    found = gms.effective(gms.Problem(mesh, "x < 0.5"), sides)
    assert found.tensor == pytest.approx(np.diag([0, 0.5]), abs=1e-12)
    assert np.isnan(gms.effective(gms.Problem(mesh), sides, along="y").tensor[0]).all()
