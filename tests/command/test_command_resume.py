"""Kills, signals, full disks and ranks that fail alone."""

import random
import resource
import shutil
import signal
import time
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from command_tools import (
    SMALL,
    assert_same_run,
    contents,
    finish,
    frames,
    gmsfem,
    history,
    kill,
    sets,
    start,
    summary,
    wait_for,
)
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import build_problem, load_case

RUN = "run", "small.toml", "--out", "out"
# Mostly writing, so that kills land inside writes. The last step is a short one.
BUSY = sets("time.step=0.0011", "output.every=3", "output.checkpoint_steps=7")


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """An uninterrupted run, and the seconds from its first file to its last."""
    folder = tmp_path_factory.mktemp("busy")
    (folder / "small.toml").write_text(SMALL)
    process = start(folder, *RUN, *BUSY)
    wait_for(folder / "out/solution.h5", process)
    began = time.monotonic()
    wait_for(folder / "out/summary.json", process)
    seconds = time.monotonic() - began
    finish(process)
    return folder / "out", seconds


def checkpointed_level(out, reference):
    """The step that a killed run can resume at, once its fields up to there are found sound."""
    if not (out / "checkpoint.h5").exists():
        return 0
    with h5py.File(out / "checkpoint.h5") as file:
        level = file["state/level"][()]
    saved, wanted = frames(out), frames(reference)
    listed = ElementTree.parse(out / "solution.xdmf").findall(".//Time")
    assert level // 3 < len(listed) <= len(saved)
    for step, u in saved.items():
        np.testing.assert_allclose(u, wanted[step], rtol=0, atol=1e-10)
    return level


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_run_killed_five_times_resumes_on_other_ranks_each_time(here, busy, seed):
    (reference, seconds), out, moments = busy, here / "out", random.Random(seed)
    out.mkdir()
    for attempt in range(5):
        # A run's first act in its folder is to clear this away.
        (leftover := out / ".summary.partial.json").touch()
        process = start(here, *RUN, *BUSY, "--resume", ranks=1 + (seed + attempt) % 2)
        while leftover.exists():
            assert process.poll() is None, process.communicate()
            time.sleep(0.002)
        time.sleep(seconds / 3 * moments.random())
        kill(process)
        level = checkpointed_level(out, reference)
    gmsfem(here, *RUN, *BUSY, "--resume", ranks=1 + (seed + 5) % 2 if seed else 3)
    assert summary(out)["first_step"] == level
    assert_same_run(out, reference)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_saves_and_stops(here, number, ranks):
    process = start(here, *RUN, *sets("time.end=2000", "output.every=100000"), ranks=ranks)
    wait_for(here / "out/solution.xdmf", process)
    process.send_signal(number)
    printed = finish(process, status=1, timeout=60)
    with h5py.File(here / "out/checkpoint.h5") as file:
        level = file["state/level"][()]
    assert f"Stopped by {number.name} at step {level} of 200000" in printed
    assert len(history(here / "out")["time"]) == level + 1


def test_a_later_end_equals_a_run_straight_to_it(here, small_run):
    gmsfem(here, *RUN, *sets("time.end=0.125"))
    assert history(here / "out")["time"][-1] == 0.125
    assert "Resuming at step 12" in gmsfem(here, *RUN, "--resume", ranks=2)
    assert_same_run(here / "out", small_run)


@pytest.mark.slow
def test_an_enriched_basis_is_resumed_as_it_was(here):
    adaptive = sets("basis.method=transient", "basis.tolerance=0.005", "time.scheme=bdf2")
    gmsfem(here, *RUN, *adaptive)
    before, size = history(here / "out")["mid"], summary(here / "out")["coarse_dofs"]
    gmsfem(here, *RUN, *adaptive, "--resume", *sets("time.end=0.21"), ranks=2)
    assert history(here / "out")["mid"][:-1] == pytest.approx(before, rel=1e-10)
    assert summary(here / "out")["coarse_dofs"] == size


@pytest.mark.slow
@pytest.mark.parametrize("method", ["global", "fine"])
def test_other_methods_write_all_results_and_resume_on_other_ranks(here, method):
    options = sets(f"basis.method={method}", "time.scheme=bdf2", "output.checkpoint_steps=5")
    gmsfem(
        here,
        *RUN,
        *options,
        *sets("output.pictures=true", "output.estimate=true"),
        "--compare",
        "fine",
    )
    found, straight = summary(here / "out"), shutil.copytree(here / "out", here / "straight")
    assert found["method"] == method and (here / "out/error.png").exists()
    for norm, error in found["errors"]["fine"]["over_time"].items():
        assert error <= found["estimate"][norm] <= 0.02
    gmsfem(here, *RUN, *options, "--resume", *sets("time.end=0.25"), ranks=2)
    assert history(here / "out")["mid"][:21] == pytest.approx(history(straight)["mid"], rel=1e-10)
    problem = build_problem(load_case(str(here / "small.toml"), []), MPI.COMM_SELF)
    fine = gms.solve_fine(problem, end=0.25, step=0.01, scheme="bdf2").probes["mid"]
    assert history(here / "out")["mid"] == pytest.approx(
        fine, abs=1e-10 if method == "fine" else 0.01
    )


def test_a_default_run_goes_on_from_the_files_of_a_transient_one(here):
    """Before "auto", a case with no method meant "transient"."""
    head, tail = (
        SMALL.split("[basis]")[0],
        "[time]\nend = 0.2\nstep = 0.01\n[output]\npictures = false",
    )
    (here / "small.toml").write_text(head + tail)
    stored = sets("basis.file=b.h5")
    gmsfem(here, *RUN, *stored, *sets("basis.method=transient"))
    assert "Resuming at step 20" in gmsfem(here, *RUN, *stored, "--resume")
    before = (here / "b.h5").read_bytes()
    assert "Loaded the basis" in gmsfem(here, *RUN, *stored, "--overwrite")
    assert (here / "b.h5").read_bytes() == before


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("time.step=0.02", "time.step (was 0.01, now 0.02)"),
        ("well.W.at=[1,1]", "well.1.at (was [2.2, 0.7], now [1.0, 1.0])"),
        ("boundary.xmax.flux=1", "boundary.xmax.flux (was not set, now 1.0)"),
        ("time.end=0.1", "may only be later"),
    ],
)
def test_a_changed_case_is_refused(here, earlier, change, named):
    before = contents(earlier)
    assert named in gmsfem(here, *RUN, "--resume", *sets(change), status=2)
    assert contents(earlier) == before


def test_a_changed_data_file_is_refused(here):
    table = sets('well.W.rate={file="q.csv"}')
    (here / "q.csv").write_text("t,q\n0,1\n1,2\n")
    gmsfem(here, *RUN, *table)
    (here / "q.csv").write_text("t,q\n0,1\n1,3\n")
    assert "the data of well.1.rate" in gmsfem(here, *RUN, *table, "--resume", status=2)


@pytest.mark.parametrize("name", ["checkpoint.h5", "checkpoint-basis.h5", "solution.h5"])
def test_a_truncated_file_is_named(here, earlier, name):
    (earlier / name).write_bytes((earlier / name).read_bytes()[:3000])
    before = contents(earlier)
    printed = gmsfem(here, *RUN, "--resume", status=2)
    assert name in printed and "truncated" in printed
    assert contents(earlier) == before


def patched(code):
    """The command, after `code` has planted a fault."""
    return "-c", f"{code}\nimport sys, gmsfem_dolfinx.cli as cli\nsys.exit(cli.main())"


def test_a_disk_that_fills_keeps_the_last_checkpoint(here, small_run):
    fills = patched("""
import errno, os
calls, pwrite = iter(range(99)), os.pwrite
def limited(*arguments):
    if next(calls) > 12:
        raise OSError(errno.ENOSPC, "full")
    return pwrite(*arguments)
os.pwrite = limited""")
    often = sets("output.checkpoint_steps=4")
    printed = gmsfem(here, *RUN, *often, program=fills, status=1, ranks=2)
    assert "solution.h5: No space left on device" in printed
    assert "Resuming" in gmsfem(here, *RUN, "--resume")
    assert_same_run(here / "out", small_run)


def test_a_file_that_cannot_be_made_is_named(here):
    many = sets("time.end=50", "output.every=1")
    printed = gmsfem(here, *RUN, *many, limits={resource.RLIMIT_FSIZE: 12 * 2**20}, status=1)
    assert "solution.h5: File too large" in printed
    assert not (here / "out").exists()


@pytest.mark.slow
def test_one_rank_that_fails_alone_ends_all(here):
    fails = patched("""
from mpi4py import MPI
from gmsfem_dolfinx.simulation.simulation import Simulation
if MPI.COMM_WORLD.rank == 1:
    Simulation.advance = lambda *arguments: 1 / 0""")
    process = start(here, *RUN, program=fails, ranks=2)
    wait_for(here / "out/solution.h5", process)
    assert "rank 1: Unexpected ZeroDivisionError" in finish(process, status=1, timeout=15)


def test_hdf5_files_open_after_dolfinx_has_loaded_its_own_hdf5(here, earlier):
    late = patched("from mpi4py import MPI\nimport dolfinx.fem.petsc")
    assert "Resuming at step 20" in gmsfem(here, *RUN, "--resume", program=late)


def test_a_solver_that_does_not_converge_fails(here):
    options = "--petsc", "-ksp_type cg -pc_type none -ksp_max_it 1"
    assert "converge" in gmsfem(here, *RUN, *options, status=1)


def test_a_foreign_mpirun_is_refused(here):
    printed = gmsfem(here, *RUN, env={"OMPI_COMM_WORLD_SIZE": "4"}, status=2)
    assert "another MPI library" in printed and not (here / "out").exists()
