"""Programs and files of earlier releases keep working."""

import json
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import Delaunay

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import build_problem, load_case
from gmsfem_dolfinx.problem.meshes import mesh_from_arrays

RELEASED = Path(__file__).with_name("released")


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0b57fb8", "45627ee"])
def test_a_program_and_the_files_of_each_release(release):
    script = RELEASED / release / "check.py"
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "holds" in result.stdout


def test_a_released_checkpoint_resumes_to_the_histories_of_its_release(tmp_path):
    """Release 45627ee wrote the checkpoint at t = 0.1, and the histories of its resume to 0.2."""
    folder = RELEASED / "45627ee"
    out = shutil.copytree(folder / "switching", tmp_path / "out")
    gms.run_case(folder / "switching.toml", out, overrides="time.end=0.2", resume=True)
    found, wanted = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (out / "history.csv", folder / "switching-resumed.csv")
    )
    assert found.dtype.names == wanted.dtype.names
    for name in wanted.dtype.names:
        assert found[name] == pytest.approx(wanted[name], rel=1e-6, abs=1e-9), name


def keys_in(path):
    """The names of an HDF5 file's datasets and attributes, and of the keys in its JSON."""
    with h5py.File(path) as file:
        names = list(file.attrs)
        file.visit(names.append)
        for name in {"settings", "served", "fingerprint"} & set(file.attrs):
            names += [f"{name}.{key}" for key in json.loads(file.attrs[name])]
    return set(names)


def test_files_are_written_with_the_released_keys(tmp_path):
    folder = RELEASED / "45627ee"
    gms.run_case(folder / "switching.toml", tmp_path, comm=MPI.COMM_SELF)
    for name in "checkpoint.h5", "checkpoint-basis.h5":
        assert keys_in(tmp_path / name) - {"grid/points"} == keys_in(folder / "switching" / name)
    problem = build_problem(load_case(str(folder / "case.toml"), []), MPI.COMM_SELF)
    gms.save_basis(gms.load_basis(folder / "ensemble-basis.h5", problem), tmp_path / "basis.h5")
    assert keys_in(tmp_path / "basis.h5") == keys_in(folder / "ensemble-basis.h5")
    new, old = (
        json.loads((f / "summary.json").read_text()) for f in (tmp_path, folder / "switching")
    )
    assert new.keys() == old.keys()
    added = {"estimate": {"bound", "outputs", "movements", "final"}}
    added["final"] = {"range", "probe_ranges"}
    for table in "final", "estimate", "settings":
        assert new[table].keys() == old[table].keys() | added.get(table, set())
    assert new["settings"] == old["settings"]


@pytest.mark.parametrize(
    ("path", "name", "home"),
    [
        ("io.readers", "read_table", "readers"),
        ("io.readers.text", "read_text", "readers.text"),
        ("io.basis_file", "StaleBasis", "results.store.basis_file"),
        ("results.basis_file", "load_basis", "results.store.basis_file"),
        ("io.readers.rates", "read_table", "readers.sheets.rates"),
        ("case.running", "run_case", "case.commands.running"),
        ("simulation.parametric.solving", "solve_ensemble", "parametric.solving"),
        ("problem.expression", "Expression", "expressions.expression"),
        ("problem.separation", "MAX_TERMS", "expressions.separation"),
        ("simulation", "Run", "simulation.run"),
    ],
)
def test_released_import_paths_lead_to_the_same_objects(path, name, home):
    old, new = (import_module(f"gmsfem_dolfinx.{module}") for module in (path, home))
    assert getattr(old, name) is getattr(new, name)


def test_a_module_that_never_was_is_still_missing():
    from gmsfem_dolfinx.io import readers

    assert readers.read_field
    with pytest.raises(ModuleNotFoundError):
        import_module("gmsfem_dolfinx.io.nothing")


def test_a_basis_that_the_first_release_stored_for_a_scrambled_mesh_loads():
    """Its nodes go by their numbers in the input. Release 0b57fb8 wrote the file and the norm."""
    problem = scrambled_problem()
    basis = gms.load_basis(Path(__file__).with_name("basis-format-1.h5"), problem)
    solution = gms.solve(problem, basis, end=0.1, step=0.01, estimate=False)
    assert solution.l2_norm == pytest.approx(0.003823623141493174, rel=1e-9)


def scrambled_problem():
    points = np.random.default_rng(0).random((60, 2))
    mesh = mesh_from_arrays(
        MPI.COMM_SELF, "triangle", points, Delaunay(points).simplices.astype(int)
    )
    return gms.Problem(mesh, "1 + 9 * x", "y", boundary={"all": gms.Dirichlet(0.0)})
