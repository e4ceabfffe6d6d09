"""Sources and fluxes that jump, or that are narrower than a cell, deliver their true total."""

import dolfinx
import numpy as np
import pytest
import ufl
from geometry_tools import WORLD, box

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.expressions.expression import Expression
from gmsfem_dolfinx.expressions.tree import FUNCTIONS

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]


def total(mesh, **data):
    return gms.solve_fine(gms.Problem(mesh, **data), end=1, step=0.25, estimate=False).stored[-1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
@pytest.mark.parametrize(
    ("source", "wanted"),
    [
        ("(x >= 0.25) * (x <= 0.5) * (y >= 0.25)", 0.1875),
        ("x * (x > 0.2371)", (1 - 0.2371**2) / 2),
        ("hypot(x - 0.41, y - 0.513) < 1e-4", np.pi * 1e-8),
        ("exp(-((x - 0.41)^2 + (y - 0.52)^2) / 1e-5)", np.pi * 1e-5),
        ("1 + 1e4 * exp(-((x - 0.41)^2 + (y - 0.52)^2) / 1e-5)", 1 + np.pi * 0.1),
        ("exp(-((x - 0.5)^2 + (y - 0.5)^2) / 8e-4)", np.pi * 8e-4),
        ("exp(-x / 0.002)", 0.002),
        ("hypot(x - 0.2 - t / 2, y - 0.513) < 0.01", np.pi * 1e-4),
        (lambda x: (x[0] > 0.25) & (x[1] < 0.52), 0.39),
        (lambda x: np.hypot(x[0] - 0.42, x[1] - 0.52) < 0.015, np.pi * 0.015**2),
    ],
)
def test_sources_in_2d(kind, source, wanted):
    assert total(box(kind, (1, 1), (20, 20)), source=source) == pytest.approx(wanted, rel=3e-3)


@pytest.mark.parametrize("kind", ["hexahedron", "tetrahedron"])
def test_a_ball_and_a_spot_in_3d(kind):
    mesh = box(kind, (1, 1, 1), (5, 5, 5))
    ball = "hypot(x - 0.31, y - 0.52, z - 0.47) < 0.04"
    assert total(mesh, source=ball) == pytest.approx(4 / 3 * np.pi * 0.04**3, rel=5e-3)
    spot = gms.Flux("hypot(x - 0.31, y - 0.52) < 0.02")
    assert total(mesh, boundary={"zmax": spot}) == pytest.approx(np.pi * 4e-4, rel=1e-3)


def test_ufl_and_fields_per_cell():
    mesh = box("quadrilateral", (1, 1), (10, 10))
    x = ufl.SpatialCoordinate(mesh)
    away = x - ufl.as_vector([0.43, 0.55])
    disc = ufl.conditional(ufl.lt(ufl.dot(away, away), 1e-4), dolfinx.fem.Constant(mesh, 2.0), 0)
    assert total(mesh, source=disc) == pytest.approx(2 * np.pi * 1e-4, rel=1e-4)
    half = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    half.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    assert total(mesh, source=3 * half) == pytest.approx(1.5)
    assert total(mesh, boundary={"ymin": gms.Flux(half)}) == pytest.approx(0.5)
    assert total(mesh, boundary={"ymin": gms.Flux("x > 0.123")}) == pytest.approx(0.877, rel=1e-6)
    assert total(mesh, source="x", periodic="x") == pytest.approx(0.5)


@pytest.mark.parametrize("cells", [4, 8, 30])
def test_smooth_data_stay_interpolated(cells):
    x = np.linspace(0, 1, cells + 1)
    mesh, wanted = gms.box_mesh(WORLD, (1, 1), (cells,) * 2), np.trapezoid(np.sin(np.pi * x / 2), x)
    for source in ("sin(pi*x/2) * sin(pi*y/2)", lambda x: np.sin(np.pi * x[:2] / 2).prod(axis=0)):
        assert total(mesh, source=source) == pytest.approx(wanted**2, rel=1e-10)


OPERATORS = ["x + y", "x - y", "x * y", "x / y", "x % y", "x % 0.7", "x ^ y", "x ^ 2", "x ^ 3"]
OPERATORS += ["x ^ -1", "x ^ -2", "-x", "x < y <= 1", "x >= y", "floor(x) == 1", "floor(x) != 0"]
OPERATORS += ["floor(x) and y > 0", "floor(x) or y > 0", "not floor(x)", "where(x > 0, y, x)"]
CALLS = [
    f"{name}({'x' if count == 1 else 'x, y'})"
    for name, (_, count) in FUNCTIONS.items()
    if count != 3
]


@pytest.mark.parametrize("text", OPERATORS + CALLS)
def test_bounds_hold_every_value_and_close_in_on_it(text):
    random, expression = np.random.default_rng(0), Expression(text)
    lower = random.uniform(-4, 4, (400, 3)) * random.random((400, 1))
    widths = 10 ** random.uniform(-3, 1, (400, 3))
    low, high = expression.bounds(lower, lower + widths)
    for _ in range(30):
        values = expression((lower + widths * random.random((400, 3))).T)
        slack = 1e-12 * abs(np.nan_to_num(values, posinf=0, neginf=0))
        assert not ((values < low - slack) | (values > high + slack)).any()
    point = np.array([[1.3 if "cosh" in text else 0.4, 0.9, 0]])
    assert np.ptp(expression.bounds(point, point + 1e-9)) < 1e-6 or text == "x % y"
