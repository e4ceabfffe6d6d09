"""Schedules, dates and automatic steps from a case file, with their files and across a resume."""

import csv
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from command_tools import SMALL, assert_same_run, frames, gmsfem, sets, summary

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
CASES = Path(__file__).with_name("time")
# The small case with no basis named, and with no step.
AUTOMATIC = SMALL.split("[basis]")[0] + "[time]\nend = 0.2\n[output]\npictures = false\n"


def run(name, folder, *overrides, **options):
    return gms.run_case(
        CASES / name / "case.toml", folder / "out", overrides=overrides, overwrite=True, **options
    )


@pytest.mark.parametrize("method", ["fine", "global", "transient"])
@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("bdf2-shut-in", 300),
        ("pulse-between-steps", 50),
        ("pulse-over-step-end", 20),
        ("rate-daily-weekly-step", -2000),
        ("rate-dates-iso", -8700),
        ("rate-dates-numeric", -8700),
        ("recharge-series", 3600),
    ],
)
def test_the_stored_amount(tmp_path, name, stored, method):
    solution = run(name, tmp_path, f"basis.method={method}")
    assert solution.stored[-1] == pytest.approx(stored, rel=1e-8)
    assumed = [text for text in summary(tmp_path / "out")["warnings"] if "time.start" in text]
    assert len(assumed) == ("dates" in name)


def test_a_step_that_is_too_large_is_named_and_none_is_right(tmp_path):
    printed = gmsfem(tmp_path, "run", CASES / "step-too-large/case.toml", "--out", ".")
    assert "Warning: The estimated error of the time steps is 0.05" in printed
    assert "estimated error, time steps" in printed and "not included; --compare grid" in printed
    assert summary(tmp_path)["estimate"]["time"] == pytest.approx(0.05, rel=0.1)
    solution = run("step-too-large", tmp_path, "time={end=0.5}")
    assert solution.probes["p"][-1] == pytest.approx(0.009157, abs=1e-4) and not solution.warnings


@pytest.mark.parametrize(
    "initial", [[], ['equation.initial={result="steady"}'], ["equation.initial=steady"]]
)
def test_a_steady_state_stays_steady(tmp_path, initial):
    folder = shutil.copytree(CASES / "restart-from-result", tmp_path / "case")
    gms.run_case(folder / "steady.toml", folder / "steady")
    solution = gms.run_case(folder / "case.toml", folder / "out", overrides=initial)
    assert solution.probes["p"] == pytest.approx(1.6875) and solution.times[0] == 0
    assert solution.inflow["xmax"] == pytest.approx(-60)


def test_dates_reach_the_history_and_carry_on_into_the_next_run(tmp_path):
    dated = ["time.start=2020-12-31", "time.unit=day", "time.end=2021-02-11", "time.step=0.75"]
    probe = 'probe=[{name="date",at=[1,1]}]'
    first = run("rate-dates-iso", tmp_path, *dated, probe, "output.times=[2021-01-21,2021-02-11]")
    with open(tmp_path / "out/history.csv") as file:
        header, *rows = csv.reader(file)
    assert header[:3] == ["time", "date", "probe:date"] and rows[1][1] == "2020-12-31 18:00"
    assert first.stored[-1] == pytest.approx(-32 * 100 - 10 * 200)
    assert ["-100 holds from t = 0" in text for text in first.warnings] == [True]
    result = gms.load_result(tmp_path / "out")
    assert result.saved_times.tolist() == [21, 42] and list(result.probes) == ["date"]
    assert result.dates[-1] == np.datetime64("2021-02-11")

    for start, t in (("", 42), (",time=2021-01-21", 21)):
        initial = f'equation.initial={{result="{tmp_path / "out"}"{start}}}'
        rest = run("rate-dates-iso", tmp_path / "next", initial, "time={end=2021-04-01}")
        assert (rest.times[0], rest.times[-1]) == (t, 91) and not rest.warnings
        assert rest.stored[-1] == pytest.approx(-8800)
    with pytest.raises(gms.InputError, match="which it starts from"):
        run("rate-dates-iso", tmp_path, initial)


@pytest.mark.parametrize(
    ("source", "stored"),
    [
        ("[[0, 0], [360, 0.002]]", 3600),
        ('{times=[0, 45], values=[0.001, 0], interpolation="step"}', 450),
        ('{file="rain.csv", scale=2}', 7200),
        ('{field="x / 25", table={file="rain.csv"}}', 7200),
        ('{field=2, table="t < 45"}', 9e5),
    ],
)
def test_a_source_may_be_a_table_or_a_field_times_one(tmp_path, source, stored):
    solution = run("recharge-series", tmp_path, f"equation.source={source}")
    assert solution.stored[-1] == pytest.approx(stored)


def test_two_columns_with_no_heading_are_not_guessed_at(tmp_path):
    (tmp_path / "q.csv").write_text("".join(f"{30 * k},0.001\n" for k in range(12)))
    source = f'equation.source={{file="{tmp_path / "q.csv"}"'
    with pytest.raises(gms.InputError, match='Add interpolation = "linear"'):
        run("recharge-series", tmp_path, source + "}")
    solution = run("recharge-series", tmp_path, source + ',interpolation="linear"}')
    assert solution.stored[-1] == pytest.approx(3600)


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        ["basis.method=global"],
        ["basis.method=fine", "output.times=[0.013,0.1,0.2]"],
        ["basis.method=transient", "time.step=0.002", "time.growth=1.1", "time.scheme=bdf2"],
        ["basis.method=fine", "time.times=[0.01,0.03,0.1,0.11,0.17]", "time.start=-0.1"],
    ],
    ids=["automatic", "output times", "growth", "listed"],
)
def test_a_stopped_run_resumes_on_other_ranks_with_the_same_steps(tmp_path, steps):
    (case := tmp_path / "c.toml").write_text(AUTOMATIC)
    gms.run_case(case, tmp_path / "whole", overrides=steps)
    with pytest.raises(KeyboardInterrupt):
        stop = lambda t, u: t > 0.05 and signal.raise_signal(signal.SIGINT)  # noqa: E731
        gms.run_case(case, tmp_path / "out", overrides=steps, callback=stop)
    gmsfem(tmp_path, "run", case, "--out", "out", "--resume", *sets(*steps), ranks=2)
    assert_same_run(tmp_path / "out", tmp_path / "whole", 1e-8)
    found, wanted = summary(tmp_path / "out"), summary(tmp_path / "whole")
    assert 0 < found["first_step"] < found["steps"]
    assert found["estimate"]["time"] == pytest.approx(wanted["estimate"]["time"], rel=0.2)


def test_automatic_steps_go_on_to_a_later_end(tmp_path):
    (case := tmp_path / "c.toml").write_text(AUTOMATIC)
    fine, later = "basis.method=fine", ["time.end=0.5", "output.times=[0.3,0.5]"]
    first = gms.run_case(case, tmp_path / "out", overrides=[fine])
    rest = gms.run_case(
        case, tmp_path / "out", overrides=[fine, *later], resume=True, compare="fine"
    )
    exact = gms.run_case(
        case, tmp_path / "exact", overrides=[fine, *later, "time.step=1e-4", "time.scheme=bdf2"]
    )
    assert rest.times[: first.steps + 1].tolist() == first.times.tolist() and not rest.warnings
    found, wanted = (list(frames(tmp_path / name).values())[-2:] for name in ("out", "exact"))
    assert np.array(found) == pytest.approx(np.array(wanted), abs=1e-3 * np.ptp(wanted))
    assert exact.times[-1] == 0.5 and "integrated exactly" in gmsfem(tmp_path, "check", case)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_grid_error_of_spe10_layer_36(tmp_path, data_dir, ranks):
    """Q1 gives an inflow of 0.161005, and Q3 on a far finer grid 0.1508017."""
    kappa = gms.read_field(data_dir / "spe10/spe_perm.dat.gz", shape=(60, 220, 85), layer=36)
    np.save(tmp_path / "k.npy", kappa.values)
    (tmp_path / "c.toml").write_text(
        'domain.size = [1200, 2200]\nequation.kappa.file = "k.npy"\noutput.pictures = false\n'
        "boundary = { ymin.value = 1, ymax.value = 0 }"
    )
    printed = gmsfem(tmp_path, "run", "c.toml", "--out", "out", "--compare", "grid", ranks=ranks)
    estimate = summary(tmp_path / "out")["estimate"]
    assert 1 / 1.5 < estimate["grid"] / (0.161005053 / 0.1508017 - 1) < 1.5
    assert estimate["grid_parts"]["inflow"]["ymin"] == pytest.approx(estimate["grid"])
    assert "estimated error, grid" in printed and "not included" not in printed
