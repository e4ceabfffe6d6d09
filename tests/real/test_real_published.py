"""Published values, reached by the multiscale solver."""

import pytest
from real_tools import case_summary, script_numbers


@pytest.mark.slow
def test_nafems_t3(tmp_path):
    summary = case_summary(tmp_path, "nafems_t3")
    assert "step" not in summary["settings"]["time"] and not summary["warnings"]
    assert summary["final"]["probes"]["target"] == pytest.approx(36.603, abs=0.02)
    assert summary["fine"]["probes"]["target"] == pytest.approx(36.603, abs=0.02)
    summary = case_summary(tmp_path, "nafems_t3", "basis.method=global")
    assert summary["coarse_dofs"] < summary["fine_dofs"] / 4
    assert summary["final"]["probes"]["target"] == pytest.approx(36.603, abs=0.02)


@pytest.mark.slow
def test_theis(tmp_path, data_dir):
    numbers = script_numbers(tmp_path, "theis", data=data_dir)
    assert numbers["coarse_dofs"] < numbers["fine_dofs"] / 4
    near, far = numbers["drawdown"]["30"], numbers["drawdown"]["90"]
    assert near[:1] + near[2:] == pytest.approx([0.01998, 0.5179, 0.8285, 1.1152], rel=0.005)
    assert far[2:] == pytest.approx([0.2332, 0.5320, 0.8175], rel=0.005)
    assert numbers["steps"] <= 200
    assert numbers["rmse"] == pytest.approx(0.0501, abs=0.001)
