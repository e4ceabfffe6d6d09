"""The demos as numerical tests. The costly ones run at a reduced size."""

import h5py
import numpy as np
import pytest
from real_tools import case_summary, demo, script_numbers


def check_case(summary, *warnings):
    assert summary["method"] == "global"
    for norm, error in summary["errors"]["fine"]["over_time"].items():
        assert 0 < error < summary["estimate"][norm] <= 0.02
    assert summary["coarse_dofs"] < 50
    assert len(summary["warnings"]) == len(warnings)
    assert all(words in text for words, text in zip(warnings, summary["warnings"], strict=True))


def last_frame(folder):
    """The midpoint of each cell, with κ and the mean of u there."""
    with h5py.File(folder / "solution.h5") as file:
        cells, u = file["cells"][:], file[f"u/0/{file['written'][0] - 1}"][:]
        return file["points"][:][cells].mean(axis=1), file["kappa"][:], u[cells].mean(axis=1)


def history(folder):
    return np.genfromtxt(folder / "history.csv", delimiter=",", names=True)


@pytest.mark.slow
def test_spe10_layer_36(tmp_path, data_dir):
    numbers = script_numbers(tmp_path, "spe10", ranks=2, data=data_dir)
    assert numbers["gmsfem, 6 modes, unsplit"]["energy"] == pytest.approx(0.35, abs=0.01)
    assert numbers["splitting"]["energy"] == pytest.approx(0.12, abs=0.01)
    assert numbers["transient, 6 modes"]["energy"] < 0.025
    to_order = numbers["transient, tolerance 2%"]
    assert 0 < to_order["energy"] < 0.02
    assert to_order["estimate"] == pytest.approx(to_order["energy"], rel=0.3)
    assert numbers["the defaults"]["energy"] < numbers["the defaults"]["estimate"] < 0.02
    correlation = numbers["correlation"]
    assert correlation.pop("as read") < -0.3
    assert min(correlation.values()) > -0.15


@pytest.mark.slow
def test_spe10_layer_85_lies_as_in_the_array(tmp_path, data_dir):
    check_case(case_summary(tmp_path, "spe10_layer85", ranks=2, data=data_dir), "monotone")
    x, kappa, _ = last_frame(tmp_path / "results/spe10_layer85")
    row, column = (x[:, :2] // (10, 20)).astype(int).T
    assert np.array_equal(kappa, np.load(data_dir / "spe10/layer85.npy")[row, column])


@pytest.mark.slow
def test_egg_agrees_with_opm_flow(tmp_path, data_dir):
    numbers = script_numbers(tmp_path, "egg", ranks=2, data=data_dir)
    assert numbers["rates from step 10 on"] < 0.035
    assert max(numbers["rates at step 100"], numbers["rates at step 200"]) < 0.01
    assert numbers["pressures"] < 0.7


@pytest.mark.slow
def test_egg(tmp_path, data_dir):
    # The steps are those of OPM Flow's run, and too long for a well that has just been shut.
    summary = case_summary(tmp_path, "egg", "time.end=0.06", data=data_dir)
    check_case(summary, "the pressure of well P2")
    x, _, u = last_frame(tmp_path / "results/egg")
    assert len(u) == 18553
    # The sides are closed, so the cells hold what the wells have put in.
    rows = history(tmp_path / "results/egg")
    volume = 0.0005 * sum(rows[name][1:].sum() for name in rows.dtype.names if "rate" in name)
    assert 2e-6 * (8 * 8 * 4) * (u - 400).sum() == pytest.approx(volume, rel=1e-6)
    assert x[u.argmax(), :2] == pytest.approx([452, 44])


def test_spe11a(tmp_path, data_dir):
    summary = case_summary(
        tmp_path, "spe11a", "time.step=0.0004", "basis.method=global", data=data_dir
    )
    check_case(summary, "error of the time steps")
    x, kappa, _ = last_frame(tmp_path / "results/spe11a")
    assert len(kappa) == 280 * 120 - 2566
    # The right way up, the whole top row is seal, of 4e-11 m².
    assert kappa[x[:, 1] > 1.19] == pytest.approx([4e-11 / 1e-3] * 280, rel=1e-4)
    rows = history(tmp_path / "results/spe11a")
    injected = 1e-5 * (0.004 + 0.002)
    escaped = -0.0004 * rows["inflowymax"][1:].sum()
    assert rows["stored"][-1] + escaped == pytest.approx(injected, rel=1e-7)
    assert summary["final"]["probes"] == pytest.approx(summary["fine"]["probes"], rel=0.005)


@pytest.mark.slow
def test_fractures(tmp_path, data_dir):
    summary = case_summary(tmp_path, "fractures", ranks=2, data=data_dir)
    check_case(summary, "monotone")
    _, kappa, _ = last_frame(tmp_path / "results/fractures")
    counts = dict(zip(*np.unique(kappa, return_counts=True), strict=True))
    assert counts == {1: 5584, 1e4: 88, 1e-4: 38, 2e-4: 8}
    assert summary["final"]["inflow"] == pytest.approx(summary["fine"]["inflow"], rel=0.005)


@pytest.mark.slow
def test_fiberform(tmp_path, data_dir):
    numbers = script_numbers(tmp_path, "fiberform", "--crop", "24", data=data_dir)
    # Straight pores would give the porosity, which is Wiener's upper bound.
    assert max(numbers["diffusivity"]) < numbers["porosity"] < 1
    # No value is published for this corner; this one is ours, and guards against change.
    assert numbers["diffusivity"][0] == pytest.approx(0.50088, abs=1e-4)


def test_missing_data_is_named(tmp_path):
    printed = demo(tmp_path, "run.py", "egg", data=tmp_path, status=2)
    assert "ACTIVE.INC is missing" in printed
    assert "GMSFEM_DATA" in printed
