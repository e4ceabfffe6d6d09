"""Parameters, ensembles, local changes and fits, from a case file."""

import csv
import json

import h5py
import numpy as np
import pytest
from command_tools import finish, gmsfem, history, kill, sets, start, summary, wait_for

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
LAYERS = """
[parameters]
sand = { value = 30, range = [1, 1000] }
skew = 1

[domain]
size = [2, 1]
cells = [16, 8]

[equation]
kappa = { file = "labels.csv", values = { 1 = "sand", 2 = 2 }, scale = "skew" }

[boundary]
xmin = { value = 1 }
xmax = { value = 0 }

[[probe]]
name = "=mid"
at = [1, 0.5]
"""


def inflow(sand, skew=1):
    return skew / (1 / sand + 1 / 2)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "labels.csv").write_text("1,1,2,2\n1,1,2,2\n")
    return tmp_path


def run(folder, text, *overrides, **options):
    (folder / "case.toml").write_text(text)
    overrides = ["output.pictures=false", *overrides]
    return gms.run_case(
        folder / "case.toml", folder / "out", overrides=overrides, overwrite=True, **options
    )


def table(path):
    with open(path, newline="") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    return dict(zip(header, map(np.array, zip(*rows, strict=True)), strict=True))


def scenarios(values):
    return "".join(
        f'[[scenario]]\nname = "s{k}"\nparameters = {{ sand = {v} }}\n'
        for k, v in enumerate(values)
    )


@pytest.mark.parametrize(
    "kappa",
    [
        '{ file = "labels.csv", values = { 1 = "sand", 2 = 2 }, scale = 3 }',
        '{ file = "labels.csv", values = { 1 = "log(3*sand)", 2 = "log(6)" }, transform = "exp" }',
        '{ file = "labels.csv", scale = "where(x < 1, 3 * sand, 3)" }',
        '{ file = "labels.csv", scale = { file = "labels.csv", values = { 1 = "3*sand", 2 = 3 }}}',
    ],
)
def test_parameters_in_labels_and_scales(folder, kappa):
    solution = run(folder, LAYERS, f"equation.kappa={kappa}", "parameters.sand.value=5")
    assert solution.inflow["xmin"][-1] == pytest.approx(inflow(5, 3))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_each_scenario_with_parameters_is_a_whole_run(folder, ranks):
    (folder / "case.toml").write_text(LAYERS + scenarios([3, 30, 2000]))
    said = gmsfem(folder, "run", "case.toml", "--out", "out", "--compare", "fine", ranks=ranks)
    assert "sand = 2000 is not within 1 to 1000" in said and "error against fine" in said
    found, loaded = summary(folder / "out")["scenarios"], gms.load_result(folder / "out")
    for name, sand in (("s0", 3), ("s1", 30), ("s2", 2000)):
        assert found[name]["final"]["inflow"]["xmin"] == pytest.approx(inflow(sand))
        assert loaded[name].inflow["xmin"][-1] == pytest.approx(inflow(sand))
        with h5py.File(folder / "out" / found[name]["folder"] / "solution.h5") as file:
            assert set(file["kappa"][:]) == {sand, 2}
    assert (folder / "out/percentiles.png").exists()


def test_scenarios_with_parameters_resume(folder):
    text = LAYERS + "[time]\nend = 0.1\nstep = 0.02\n" + scenarios([3, 30])
    straight = run(folder, text, "time.end=0.2")
    run(folder, text)
    resumed = run(folder, text, "time.end=0.2", resume=True)
    assert summary(folder / "out/scenarios/2-s1")["first_step"] == 5
    for name, one in straight.items():
        assert resumed[name].probes["=mid"] == pytest.approx(one.probes["=mid"])


def test_many_scenarios_share_a_stored_basis(folder):
    values = np.geomspace(1, 1000, 25).round(3)
    solutions = run(folder, LAYERS + scenarios(values), "basis.file=basis.h5")
    found = [one.inflow["xmin"][-1] for one in solutions.values()]
    assert found == pytest.approx(inflow(values), rel=0.02)
    assert history(folder / "out/scenarios/3-s2")["inflow:xmin"][-1] == found[2]
    assert summary(folder / "out")["ensemble"]["methods"] == {"shared": 25}
    stored = (folder / "basis.h5").read_bytes()
    one = run(folder, LAYERS, "basis.file=basis.h5", "parameters.sand.value=7")
    assert one.inflow["xmin"][-1] == pytest.approx(inflow(7), rel=0.02)
    assert (folder / "basis.h5").read_bytes() == stored and any("Loaded" in n for n in one.notes)
    assert not (folder / "out/scenarios").exists() and not (folder / "out/ensemble.csv").exists()


@pytest.mark.slow
def test_drawn_samples_on_two_ranks(folder):
    (folder / "case.toml").write_text(LAYERS + "[ensemble]\nsamples = 400\npercentiles = [50]\n")
    gmsfem(folder, "run", "case.toml", "--out", "out", ranks=2)
    samples = table(folder / "out/ensemble.csv")
    assert set(samples["method"]) == {"shared"}
    assert samples["inflow:xmin"] == pytest.approx(inflow(samples["sand"]), rel=0.02)
    median = table(folder / "out/percentiles.csv")["inflow:xmin:P50"]
    assert median == pytest.approx(inflow(1000**0.5), rel=0.02)


def test_a_table_of_samples(folder):
    (folder / "samples.csv").write_text("Name;Sand (mD);skew\n=low;1,5;1\nhigh;200;2\n")
    ensemble = run(folder, LAYERS + '[ensemble]\ntable = "samples.csv"')
    assert ensemble.inflow["xmin"][:, -1] == pytest.approx([inflow(1.5), inflow(200, 2)])
    assert table(folder / "out/ensemble.csv")["name"].tolist() == ["'=low", "high"]


@pytest.mark.slow
def test_a_set_of_field_files_is_shared_out(folder):
    for k in (1, 2, 10):
        np.save(folder / f"k{k}.npy", np.array([[k, 2.0]] * 2))
    (folder / "case.toml").write_text(LAYERS + '[ensemble]\nfiles = "k*.npy"')
    command = (
        "run",
        "case.toml",
        "--overwrite",
        "--out",
        "out",
        *sets('equation.kappa={ file = "k1.npy" }'),
    )
    gmsfem(folder, *command, ranks=2)
    samples = table(folder / "out/ensemble.csv")
    assert samples["name"].tolist() == ["k1.npy", "k2.npy", "k10.npy"]
    assert samples["inflow:xmin"] == pytest.approx(inflow(np.array([1, 2, 10])))
    (folder / "k2.npy").write_text("damaged")
    assert "Sample k2.npy" in gmsfem(folder, *command, ranks=2, status=2)
    assert (folder / "out/ensemble.csv").exists()


def test_a_stored_basis_that_is_stale_in_places(folder):
    field = gms.lognormal((16, 8), contrast=100, seed=1)
    keys = ['equation.kappa={ file = "k.npy" }', "basis={ coarse = [8, 4], modes = 2 }"]
    np.save(folder / "k.npy", field)
    run(folder, LAYERS, *keys, "basis.file=basis.h5")
    field[0, 0] *= 50
    np.save(folder / "k.npy", field)
    updated, again = (run(folder, LAYERS, *keys, "basis.file=basis.h5") for _ in range(2))
    assert any("9 of the 45 patches" in note for note in updated.notes)
    assert any("Loaded the basis" in note for note in again.notes)
    assert updated.energy_norm == pytest.approx(run(folder, LAYERS, *keys).energy_norm, rel=1e-10)


@pytest.mark.parametrize("more", ["", "[ensemble]\nsamples = 2\n"], ids=["run", "ensemble"])
def test_the_patches_that_are_built_again_read_the_petsc_options(folder, more):
    field, case = np.ones((8, 16)), folder / "case.toml"
    np.save(folder / "k.npy", field)
    case.write_text(LAYERS + more)
    keys = sets(
        'equation.kappa={ file = "k.npy", scale = "sand" }',
        'basis={ coarse = [8, 4], modes = 2, file = "basis.h5" }',
    )
    arguments = "run", case, "--out", "out", "--overwrite", *keys
    gmsfem(folder, *arguments)
    field[0, 0] = 50
    np.save(folder / "k.npy", field)
    printed = gmsfem(folder, *arguments, "--petsc", "-basis_eps_tol 1e-9")
    assert "were built again" in printed and "No solver read" not in printed


@pytest.mark.slow
def test_fit_writes_its_files_and_run_draws_the_data(folder):
    (folder / "case.toml").write_text(LAYERS + "observed = 0.8\nuncertainty = 0.01\n")
    assert "sand" in gmsfem(folder, "fit", "case.toml", "--out", "fit", ranks=2)
    # u = sand / (sand + 2) in the middle.
    found = json.loads((folder / "fit/fit.json").read_text())["parameters"]
    assert found == {"sand": pytest.approx({"value": 8, "standard_error": 0.01 * 50}, rel=1e-3)}
    assert table(folder / "fit/fit.csv")["model"] == pytest.approx([0.8])
    assert (folder / "fit/fit.png").exists()
    assert "--overwrite" in gmsfem(folder, "fit", "case.toml", "--out", "fit", status=2)
    solution = gms.run_case(folder / "case.toml", folder / "out")
    assert (folder / "out/history.png").exists()
    for result in (solution, gms.load_result(folder / "out")):
        assert [line.get_ydata()[0] for line in result.plot(kind="history").axes[0].lines][
            -1
        ] == 0.8


@pytest.mark.parametrize(
    ("more", "override", "message"),
    [
        ("", "equation.storage=sandy", "Did you mean 'sand'"),
        ("", "parameters.pi=3", "has a meaning in expressions"),
        ("", "parameters.sand.range=[5, 1]", "low below high"),
        ("", "equation.kappa.floor=1", "plain number"),
        ('[[scenario]]\nname = "a"\nparameters = { snd = 1 }', "parameters.skew=1", "'snd'"),
        ("[ensemble]\nsamples = 3", "ensemble.table=a.csv", "one of samples, table or files"),
        ("[ensemble]", "ensemble.files=none*.npy", "no file matches"),
        ("uncertainty = 1", "parameters.skew=1", "there are none"),
    ],
)
def test_refusals(folder, more, override, message):
    with pytest.raises(gms.InputError, match=message):
        run(folder, LAYERS + more, override)


LONG = """
[domain]
size = [1, 1]
cells = [12, 12]

[equation]
kappa = "k * (1 + x)"
source = 1

[parameters]
k = { value = 1, range = [0.5, 2] }

[boundary]
all = { value = 0 }

[[probe]]
name = "p"
at = [0.5, 0.5]

[time]
end = 0.1
step = 0.002

[output]
pictures = false
checkpoint_seconds = 0.1

[ensemble]
samples = 600
"""


@pytest.mark.parametrize("is_killed", [True, False])
def test_a_stopped_ensemble_goes_on_where_it_was(tmp_path, is_killed):
    (tmp_path / "long.toml").write_text(LONG)
    run = "run", "long.toml", "--out"
    process = start(tmp_path, *run, "out", ranks=2 - is_killed)
    wait_for(tmp_path / "out/checkpoint.h5", process)
    if is_killed:
        kill(process)
    else:
        process.terminate()
        assert "of 600 samples. Add --resume" in finish(process, status=1)
    for change in ("ensemble.samples=601", "time.end=0.2"):
        assert "resume" in gmsfem(tmp_path, *run, "out", "--resume", "--set", change, status=2)
    assert "Resuming after" in gmsfem(tmp_path, *run, "out", "--resume")
    assert not list((tmp_path / "out").glob("checkpoint*"))
    gmsfem(tmp_path, *run, "whole")
    with (
        h5py.File(tmp_path / "out/ensemble.h5") as a,
        h5py.File(tmp_path / "whole/ensemble.h5") as b,
    ):
        assert a["histories"][()] == pytest.approx(b["histories"][()], abs=1e-6)
