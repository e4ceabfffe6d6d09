"""What a table or an expression with jumps puts in is what arrives, whatever the steps."""

import numpy as np
import pytest
from scipy.integrate import quad
from time_tools import WORLD

import gmsfem_dolfinx as gms

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]


def closed(**data):
    return gms.Problem(gms.box_mesh(WORLD, (2, 1), (12, 6)), "1 + x", storage=0.3, **data)


def random_table(random):
    times = np.sort(random.uniform(-1, 11, random.integers(1, 12)))
    return gms.Table(times, random.normal(size=len(times)), random.choice(["step", "linear"]))


def integral(table, times):
    def until(t):
        knots = table.times[(table.times > times[0]) & (table.times < t)]
        return quad(table, times[0], t, points=knots, limit=200)[0]

    return np.array([until(t) for t in times])


@pytest.mark.parametrize("seed", range(24))
def test_random_tables_deliver_their_volume_at_every_level(seed):
    random = np.random.default_rng(seed)
    rate, flux, source = (random_table(random) for _ in range(3))
    problem = closed(
        wells=[gms.Well("w", (0.7, 0.4), rate)],
        boundary={"ymax": gms.Flux(flux)},
        source=[(source, "x")],
        start=random.choice([0.0, -0.7, 1.3]),
    )
    steps = [
        {"step": random.uniform(0.2, 4)},
        {"step": random.uniform(0.01, 1), "growth": random.uniform(1, 4)},
        {"times": np.sort(random.uniform(1.5, 10, 9))},
        {"tolerance": 0.01},
    ][seed % 4]
    method = ["fine", "global", "transient"][seed % 3]
    basis = gms.build_basis(problem, method=method, end=10)
    solution = gms.solve(problem, basis, end=10, scheme=["euler", "bdf2"][seed // 12], **steps)
    times = solution.times
    volume = integral(rate, times) + 2 * integral(flux, times) + 2 * integral(source, times)
    assert solution.stored == pytest.approx(volume, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scheme", [gms.Split((2, 2)), gms.Corrected((2, 2))], ids=str)
def test_split_schemes_are_given_the_exact_volume(seed, scheme):
    """A plain split stores it with a lag, its splitting error, which is gone once u has settled."""
    random = np.random.default_rng(seed)
    rate = gms.Table([0, *np.sort(random.uniform(1, 5, 6))], [0, *random.normal(size=5), 0], "step")
    problem = closed(wells=[gms.Well("w", (0.7, 0.4), rate)])
    basis = gms.build_basis(problem, (3, 2), 4, method="gmsfem")
    step = random.uniform(0.02, 0.05)
    solution = gms.solve(problem, basis, end=40, step=step, scheme=scheme, tolerance=1e-7)
    volume = integral(rate, solution.times[[*range(0, 250, 7), -1]])
    given = np.cumsum([0, *solution.source[1:] * np.diff(solution.times)])
    assert given[[*range(0, 250, 7), -1]] == pytest.approx(volume)
    assert solution.stored[-1] == pytest.approx(volume[-1], abs=1e-5)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize(
    ("text", "volume"),
    [
        ("100 * (t > 2.2) * (t < 2.7)", 50),
        ("where(abs(t - 4.321) < 1e-6, 1e6, 0)", 2),
        ("-100 * (t % 7 < 5)", -2000),
        ("sin(40*pi*t) > 0.5", 28 / 3),
        (
            "floor(t / 2.5) * t",
            sum(k * (min(2.5 * k + 2.5, 28) ** 2 - (2.5 * k) ** 2) / 2 for k in range(12)),
        ),
        ("sin(3*t) * (1 < t < 20)", (np.cos(3) - np.cos(60)) / 3),
        ("not (t < 27.5 or t > 27.75)", 0.25),
    ],
)
def test_expressions_with_jumps_deliver_their_volume(text, volume, scheme):
    in_space = f"({text}) * x / 2"
    for data in ({"wells": [gms.Well("w", (1, 0.5), text)]}, {"source": in_space}):
        stored = gms.solve_fine(closed(**data), end=28, step=7, scheme=scheme).stored
        assert stored[-1] == pytest.approx(volume, rel=1e-8)


def test_a_moving_source_that_is_switched_on_and_off():
    source = "(1 + cos(pi * (x - t))) * (2.2 < t < 2.7)"
    stored = gms.solve_fine(closed(source=source), end=10, step=1, scheme="bdf2").stored
    assert stored[-1] == pytest.approx(1.0)


def test_smooth_expressions_stay_sampled_at_the_end_of_each_step():
    stored = gms.solve_fine(closed(wells=[gms.Well("w", (1, 0.5), "t^2")]), end=3, step=1).stored
    assert stored == pytest.approx([0, 1, 5, 14])


def test_a_scenario_is_not_changed_by_the_jumps_of_another():
    problem = closed(wells=[gms.Well("w", (1, 0.5), "sin(t)")], probes={"p": (0.2, 0.2)})
    scenarios = [gms.Scenario("a"), gms.Scenario("b", rates={"w": "t > 3.5"})]
    times = {"end": 10, "step": 1, "scheme": "bdf2"}
    together = gms.solve_scenarios(
        problem, gms.build_basis(problem, method="fine"), scenarios, **times
    )
    assert together["a"].probes["p"] == pytest.approx(gms.solve_fine(problem, **times).probes["p"])
    assert together["b"].stored[-1] == pytest.approx(6.5)


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        (gms.Table([0, 2.2, 2.7], [0, 1, 0], "step"), "within the step from t = 2 to 3"),
        (gms.Table([0, 4.5, 9], [0, 1, 0]), "within the step from t = 4 to 5"),
        ("t > 6.5", "within the step from t = 6 to 7"),
        ("exp(-((t - 7.13) / 0.02)^2)", "within the step from t = 7 to 8"),
        (gms.Table([20210101, 20210201], [1, 2]), "outside the run from 0 to 10, so it is 1"),
        (gms.Table([-9, -2], [1, 2]), "outside the run from 0 to 10, so it is 2"),
        (gms.Table([0, 3], [0, 1], "step"), None),
        (gms.Table([0, 4, 12], [0, 1, 0]), None),
        ("sin(t)", None),
    ],
)
def test_values_that_the_steps_pass_over_get_a_warning(value, complaint):
    solution = gms.solve(closed(boundary={"xmin": gms.Dirichlet(value)}), end=10, step=1)
    found = [text for text in solution.warnings if "value on side xmin" in text]
    assert len(found) == bool(complaint) and all(complaint in text for text in found)


def test_a_pulse_in_a_callable_is_not_lost_in_silence():
    problem = closed(wells=[gms.Well("w", (1, 0.5), lambda t: 100.0 * (2.2 < t < 2.7))])
    [warning] = gms.solve(problem, end=10, step=1).warnings
    assert "rate of well 'w' changes within the step from t = 2 to 3" in warning
    assert gms.solve(problem, end=10).stored[-1] == pytest.approx(50, rel=0.005)


@pytest.mark.parametrize("steps", [{}, {"step": 0.25}])
def test_times_in_seconds_since_1970(steps):
    start = 1.7e9
    rate = gms.Table(np.add(start, [0, 0.3, 0.7]), [1, -2, 0], "step")
    problem = closed(wells=[gms.Well("w", (1, 0.5), rate)], probes={"p": (1.2, 0.5)}, start=start)
    solution = gms.solve(problem, end=start + 1, **steps)
    assert solution.stored[-1] == pytest.approx(-0.5, abs=1e-5) and solution.steps < 1000
