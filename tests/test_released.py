"""Programs and files of earlier releases keep working."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import Delaunay

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.problem.meshes import mesh_from_arrays


@pytest.mark.slow
def test_a_program_and_the_files_of_release_0b57fb8(data_dir):
    script = data_dir.parent / "released/0b57fb8/check.py"
    if not script.exists():
        pytest.skip(f"the release's check is not in {script.parent}")
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "holds" in result.stdout


@pytest.mark.parametrize(
    ("path", "name", "home"),
    [
        ("io.readers", "read_table", "readers"),
        ("io.readers.text", "read_text", "readers.text"),
        ("io.basis_file", "StaleBasis", "results.basis_file"),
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
