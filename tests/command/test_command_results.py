"""What a run writes, where it may write it, and who can read it."""

import json
import os
import pty
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from command_tools import (
    SMALL,
    assert_same_run,
    contents,
    frames,
    gmsfem,
    history,
    sets,
    summary,
)
from PIL import Image

from gmsfem_dolfinx.results.pictures import raster
from gmsfem_dolfinx.results.pictures.render import render_3d

READ_WITH_PYVISTA = """
import json, sys, pyvista
reader, found = pyvista.get_reader(sys.argv[1]), []
for time in reader.time_values:
    reader.set_active_time_value(time)
    grid = reader.read()
    u, kappa = grid.point_data["u"], grid.cell_data["kappa"]
    sizes = grid.compute_cell_sizes()
    found.append(dict(time=time, u=u.tolist(), kappa=kappa.tolist(), types=[str(u.dtype),
        str(kappa.dtype)], size=float(sizes["Area"].sum() + sizes["Volume"].sum())))
print(json.dumps(found))
"""
READ_WITH_PARAVIEW = """
import json, sys
from paraview import servermanager, simple
for reader in (simple.Xdmf3ReaderT(FileName=[sys.argv[1]]),
               simple.Xdmf3ReaderS(FileName=[sys.argv[1]]),
               simple.XDMFReader(FileNames=[sys.argv[1]])):
    found = []
    for time in reader.TimestepValues:
        reader.UpdatePipeline(time)
        grid = servermanager.Fetch(reader)
        grid = grid.GetBlock(0) if grid.IsA("vtkMultiBlockDataSet") else grid
        u, kappa = grid.GetPointData().GetArray("u"), grid.GetCellData().GetArray("kappa")
        found.append(dict(time=time, u=[u.GetValue(i) for i in range(u.GetNumberOfTuples())],
            types=[u.GetDataTypeAsString(), kappa.GetDataTypeAsString()]))
    print("FOUND", json.dumps(found))
"""


def read_with_pyvista(xdmf):
    return json.loads(subprocess.check_output([sys.executable, "-c", READ_WITH_PYVISTA, xdmf]))


def test_pyvista_reads_every_time_in_double_precision(small_run):
    found = read_with_pyvista(small_run / "solution.xdmf")
    assert [step["time"] for step in found] == pytest.approx([0, 0.05, 0.1, 0.15, 0.2])
    for step, u in zip(found, frames(small_run).values(), strict=True):
        assert step["types"] == ["float64", "float64"]
        assert step["u"] == u.tolist()
        assert step["size"] == pytest.approx(6)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
def test_paraviews_three_readers_do_too(small_run, tmp_path):
    (tmp_path / "read.py").write_text(READ_WITH_PARAVIEW)
    command = [shutil.which("pvpython"), tmp_path / "read.py", small_run / "solution.xdmf"]
    # pvpython takes its library from the first Python on the path.
    printed = subprocess.check_output(command, text=True, env={"PATH": os.defpath})
    readers = [json.loads(line[6:]) for line in printed.splitlines() if line.startswith("FOUND")]
    assert len(readers) == 3
    for found in readers:
        assert [step["u"] for step in found] == [u.tolist() for u in frames(small_run).values()]
        assert all(step["types"] == ["double", "double"] for step in found)


@pytest.mark.slow
def test_files_do_not_depend_on_the_ranks_and_kappa_is_in_its_place(here):
    kappa = 1.0 + np.arange(8 * 12).reshape(8, 12)
    kappa[:2, 9:] = 0
    np.save(here / "k.npy", np.asfortranarray(kappa))
    for ranks in (1, 3):
        field = sets('equation.kappa={file="k.npy"}')
        gmsfem(here, "run", "small.toml", "--out", ranks, *field, ranks=ranks)
    assert_same_run(here / "3", here / "1")
    with h5py.File(here / "1/solution.h5") as one, h5py.File(here / "3/solution.h5") as three:
        for name in ("points", "cells", "kappa"):
            assert np.array_equal(one[name], three[name])
        x, y, _ = three["points"][:][three["cells"][:]].mean(axis=1).T
        assert len(x) == 4 * np.count_nonzero(kappa)
        assert np.array_equal(three["kappa"], kappa[(4 * y).astype(int), (4 * x).astype(int)])
        [section] = raster.sections(three)
        image = section.of_cells(three["kappa"])
    centres = [((np.arange(n) + 0.5) / n * len(image)).astype(int) for n in kappa.shape]
    assert np.array_equal(np.nan_to_num(image[np.ix_(*centres)]), kappa)


def test_earlier_results_go_only_when_told(here, earlier):
    (earlier / "notes.txt").write_text("mine")
    before = contents(earlier)
    assert "--overwrite" in gmsfem(here, "run", "small.toml", "--out", "out", status=2)
    assert contents(earlier) == before
    nothing = sets("output.every=0", "output.checkpoint=false", "output.pictures=true")
    gmsfem(here, "run", "small.toml", "--out", "out", "--overwrite", *nothing)
    left = {"notes.txt", "summary.json", "history.csv", "solution.png"}
    assert {path.name for path in earlier.iterdir()} == left
    assert "no checkpoint" in gmsfem(
        here, "run", "small.toml", "--out", "out", "--resume", status=2
    )


def test_without_out_a_fresh_folder_is_taken_and_resumed(here, small_run):
    first = shutil.copytree(small_run, here / "results" / "small")
    before = contents(first)
    assert "results/small-2" in gmsfem(here, "run", "small.toml")
    gmsfem(here, "run", "small.toml", "--resume", *sets("time.end=0.3"))
    assert summary(here / "results" / "small-2")["steps"] == 30
    assert contents(first) == before


@pytest.mark.slow
def test_scenarios_equal_single_runs_and_names_stay_text(here, small_run):
    odd = r"""=1+[/b]<a&"b">$\frac$"""
    (here / "many.toml").write_text(f"""{SMALL}
        [[probe]]
        name = '{odd}'
        at = [1.4, 1.1]
        [[scenario]]
        name = '../{odd}'
        [[scenario]]
        name = "shut"
        source = 0
        rates = {{ W = 0 }}
    """)
    full = sets("output.pictures=true", "output.estimate=true", "output.every=10")
    printed = gmsfem(here, "run", "many.toml", "--out", "out", "--compare", "fine", *full)
    found = summary(here / "out")
    assert found["warnings"] and all(printed.count(text) == 1 for text in found["warnings"])
    same, shut = (here / "out" / one["folder"] for one in found["scenarios"].values())
    assert same.resolve().parent == shut.resolve().parent == (here / "out/scenarios").resolve()
    assert history(same)[f"probe:{odd}"] == pytest.approx(history(small_run)["mid"], rel=1e-9)
    assert not history(shut)["source"].any() and summary(shut)["errors"]["fine"]["l2"] > 0
    assert ElementTree.parse(same / "solution.xdmf").find("*/Grid").get("Name") == f"../{odd}"
    assert (
        read_with_pyvista(shut / "solution.xdmf")[-1]["u"] == frames(here / "out", 1)[20].tolist()
    )
    gmsfem(here, "plot", "out")
    with Image.open(same / "solution.gif") as film:
        assert film.n_frames == 3 and (same / "history.png").exists()


def test_thousands_of_saved_steps_are_cheap(here):
    gmsfem(here, "run", "small.toml", "--out", "out", *sets("time.end=30", "output.every=1"))
    assert len(ElementTree.parse(here / "out/solution.xdmf").findall(".//Time")) == 3001
    assert summary(here / "out")["seconds"]["output"] < 15


def test_a_stored_basis_is_used_only_while_it_fits(here, small_run):
    run = "run", "small.toml", "--out", "out", "--overwrite", *sets("basis.file=store/b.h5")
    assert "Saved the basis" in gmsfem(here, *run, ranks=2)
    printed = gmsfem(here, *run)
    assert "Loaded the basis" in printed and "Saved" not in printed
    assert_same_run(here / "out", small_run)
    assert "coarse = (3, 2), not (2, 2)" in gmsfem(here, *run, *sets("basis.coarse=[2,2]"))
    assert "another kappa" in gmsfem(here, *run, *sets("basis.coarse=[2,2]", "equation.kappa=2"))
    stored = here / "store/b.h5"
    stored.write_bytes(stored.read_bytes()[:5000])
    assert "truncated" in gmsfem(here, *run, status=2)
    assert stored.stat().st_size == 5000


def test_a_mesh_file_gives_materials_and_sides_by_name(tmp_path):
    x, y = (a.ravel() for a in np.meshgrid(np.linspace(0, 2, 13), np.linspace(0, 1, 7)))
    low = np.flatnonzero((x < 2) & (y < 1))
    cells = np.vstack([low[:, None] + [0, 1, 14], low[:, None] + [0, 14, 13]])
    left = 13 * np.arange(6)[:, None] + [0, 13]
    tags = [np.repeat([7, 8], 6), 1 + (x[cells].mean(axis=1) > 1)]
    mesh = meshio.Mesh(
        np.column_stack([x, y, 0 * x]),
        [("line", np.vstack([left, left + 12])), ("triangle", cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"inlet": [7, 1], "sand": [1, 2]},
    )
    meshio.write(tmp_path / "bar.msh", mesh, "gmsh22", binary=False)
    (tmp_path / "bar.toml").write_text("""
        domain = { mesh = "bar.msh" }
        equation = { kappa = { values = { sand = 3, 2 = 1 } } }
        boundary = { inlet = { value = 1 }, 8 = { value = 0 } }
        basis = { coarse = [2, 1] }
        output = { pictures = false }
    """)
    gmsfem(tmp_path, "run", "bar.toml", "--out", "out", "--compare", "fine", ranks=2)
    assert summary(tmp_path / "out")["fine"]["inflow"] == pytest.approx({"inlet": 0.75, "8": -0.75})
    assert history(tmp_path / "out")["inflow:inlet"] == pytest.approx([0.75], rel=0.02)


@pytest.mark.slow
def test_a_3d_run_is_read_sliced_and_plotted(tmp_path, monkeypatch):
    (tmp_path / "box.toml").write_text("""
        domain = { size = [3, 2, 1], cells = [6, 6, 4], origin = [1, 0, -1] }
        equation = { kappa = [1, 2, { generate = "lognormal", contrast = 10 }] }
        boundary = { zmin = { flux = 1 }, xmax = { value = 0 } }
        basis = { coarse = [2, 2, 1], modes = 2 }
        output = { pictures = false, estimate = false }
    """)
    gmsfem(tmp_path, "run", "box.toml", "--out", "out")
    [steady] = read_with_pyvista(tmp_path / "out/solution.xdmf")
    assert steady["size"] == pytest.approx(6)
    monkeypatch.setattr(raster, "SLAB", 50)
    with h5py.File(tmp_path / "out/solution.h5") as file:
        assert np.all(file["kappa_y"][:] == 2)
        for section in raster.sections(file):
            along = section.of_nodes(file["points"][:, section.axes[0]])
            edges = np.linspace(*section.extent[:2], len(along) + 1)
            assert abs(along - (edges[1:] + edges[:-1]) / 2).max() < 1e-9
    printed = gmsfem(tmp_path, "plot", "out")
    assert (tmp_path / "out/3d.png").exists() != ("cannot render" in printed)
    assert (tmp_path / "out/solution.png").exists()


def test_a_renderer_that_crashes_is_reported(tmp_path, monkeypatch):
    crash = tmp_path / "python"
    crash.write_text("#!/bin/sh\nkill -9 $$\n")
    crash.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(crash))
    assert "OpenGL" in render_3d(*(tmp_path / n for n in ("a.xdmf", "a.png", "a.gif")), "u", [])


def test_init_gives_a_case_that_checks_and_meets_its_tolerance(tmp_path):
    gmsfem(tmp_path, "init", "mine")
    assert "already" in gmsfem(tmp_path, "init", "mine", status=2)
    printed = gmsfem(tmp_path, "check", "mine.toml")
    assert "128 x 64" in printed and "contrast 1e+03" in printed
    assert [path.name for path in (tmp_path / "results").iterdir()] == ["mine-check.png"]
    gmsfem(tmp_path, "run", "mine.toml", "--compare", "fine", *sets("output.pictures=false"))
    assert summary(tmp_path / "results/mine")["errors"]["fine"]["energy"] < 0.02


@pytest.mark.slow
def test_only_a_run_that_must_compile_says_so(here):
    cold = {"XDG_CACHE_HOME": str(here / "cache")}
    assert "Compiling" in gmsfem(here, "run", "small.toml", env=cold)
    assert "Compiling" not in gmsfem(here, "run", "small.toml", env=cold)


def test_a_terminal_gets_progress_bars(here):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "gmsfem_dolfinx", "run", "small.toml"]
    env = dict(os.environ, TERM="xterm")
    subprocess.run(command, cwd=here, env=env, stdout=subprocess.PIPE, stderr=theirs, timeout=120)
    os.close(theirs)
    with open(ours, "rb") as terminal:
        assert b"Time steps" in terminal.read1(2**16)
