"""The bundled examples and the public data, through the command."""

import numpy as np
import pytest
from command_tools import contents, frames, gmsfem, history, sets, summary
from PIL import Image

QUIET = sets("output.estimate=false", "output.pictures=false", "output.checkpoint=false")
SMALLER = sets("domain.cells=[64,64]", "basis.coarse=[8,8]")


@pytest.fixture(scope="module")
def example1(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example1")
    printed = gmsfem(folder, "run", "example1", "--compare", "fine,unsplit")
    return folder / "results" / "example1", printed


@pytest.mark.slow
def test_example1_has_the_reference_values(example1):
    folder, printed = example1
    found = summary(folder)
    assert (found["coarse_dofs"], found["fine_dofs"], found["steps"]) == (1350, 257**2, 250)
    assert found["fine"]["l2_norm"] == pytest.approx(0.0308702275459, rel=1e-8)
    errors = found["errors"]["fine"]
    assert [errors["l2"], errors["energy"]] == pytest.approx([6.17e-3, 8.06e-2], rel=0.05)
    worst = errors["over_time"] | {"energy": max(errors["over_time"]["energy"], errors["energy"])}
    assert {norm: found["estimate"][norm] for norm in worst} == pytest.approx(worst, rel=0.3)
    assert found["errors"]["unsplit"] == pytest.approx({"l2": 7.28e-5, "energy": 8.63e-5}, rel=0.05)
    assert 1 / 3 < found["estimate"]["energy"] / 8.06e-2 < 3
    assert min(found["seconds"][key] for key in ("setup", "offline", "stepping", "output")) > 0
    assert set(found["fine"]["seconds"]) == {"setup", "stepping"}
    assert found["settings"]["time"]["mu"] == 1
    assert "1,350" in printed and "\x1b" not in printed
    for picture in ("solution.png", "error.png"):
        with Image.open(folder / picture) as image:
            assert len(image.getcolors(10**6)) > 200


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_example1_is_the_same_on_any_ranks(example1, tmp_path, ranks):
    gmsfem(tmp_path, "run", "example1", "--out", ".", *QUIET, ranks=ranks)
    found, wanted = summary(tmp_path), summary(example1[0])
    assert found["ranks"] == ranks
    for norm in ("l2_norm", "energy_norm"):
        assert found["final"][norm] == pytest.approx(wanted["final"][norm], rel=1e-8)
    np.testing.assert_allclose(frames(tmp_path)[250], frames(example1[0])[250], atol=1e-8)


def test_unstable_weights_are_refused_before_anything_is_overwritten(here, earlier):
    before = contents(earlier)
    unstable = sets("time.split=[3,3]", "time.mu=1", "time.sigma=0.51")
    printed = gmsfem(here, "run", "example1", "--out", "out", "--overwrite", *unstable, status=2)
    assert "smallest safe values" in printed
    assert contents(earlier) == before


def test_three_blocks_run_with_the_default_weights(tmp_path):
    arguments = "--compare", "unsplit", *sets("time.split=[2,2,2]"), *QUIET
    gmsfem(tmp_path, "run", "example1", "--out", ".", *arguments)
    assert summary(tmp_path)["settings"]["time"]["sigma"] == 1.5
    assert 0 < summary(tmp_path)["errors"]["unsplit"]["l2"] < 0.01


def test_growth_fails_and_keeps_only_sane_results(tmp_path):
    growing = sets("time.split=[3,3]", "time.coupling=triangular", "output.every=2", "time.end=2")
    printed = gmsfem(tmp_path, "run", "example1", "--out", ".", *SMALLER, *growing, status=1)
    assert "grew" in printed
    assert len(frames(tmp_path)) > 1 and not (tmp_path / "summary.json").exists()
    for values in (*frames(tmp_path).values(), *history(tmp_path).values()):
        assert abs(values).max() < 1e5


@pytest.mark.parametrize(("name", "steps"), [("example2", 1250), ("example3", 1000)])
def test_the_other_examples_run(tmp_path, name, steps):
    gmsfem(tmp_path, "run", name, "--out", ".", *SMALLER, *QUIET)
    found = summary(tmp_path)
    assert (found["steps"], found["coarse_dofs"]) == (steps, 7 * 7 * 10)
    assert 0 < found["final"]["l2_norm"] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("refine", "inflow"), [(1, 0.161005053), (2, 0.154421883), (4, 0.152263743)]
)
def test_spe10_layer_36_has_the_listed_inflow(tmp_path, data_dir, refine, inflow):
    (tmp_path / "layer.toml").write_text(f"""
        [domain]
        size = [1200, 2200]
        refine = {refine}
        [equation]
        kappa = {{ file = "{data_dir}/spe10/spe_perm.dat.gz", shape = [60, 220, 85], layer = 36 }}
        [boundary]
        ymin = {{ value = 1 }}
        ymax = {{ value = 0 }}
        [basis]
        method = "gmsfem"
        modes = 1
        coarse = [{6 * refine}, {22 * refine}]
    """)
    gmsfem(tmp_path, "run", "layer.toml", "--out", "out", "--compare", "fine", *QUIET)
    found = summary(tmp_path / "out")["fine"]["inflow"]
    assert found == pytest.approx({"ymin": inflow, "ymax": -inflow}, rel=1e-6)
