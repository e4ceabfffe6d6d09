"""Runs that meet another run, a damaged file, Ctrl-C, a closed pipe or a hostile machine."""

import os
import pty
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from command_tools import (
    assert_same_run,
    contents,
    finish,
    frames,
    gmsfem,
    kill,
    sets,
    start,
    summary,
    wait_for,
)

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.results.store.atomic import replacing

FAULTS = Path(__file__).with_name("faults")
RUN = "run", "small.toml", "--out", "out"
SLOW = sets(
    "output.checkpoint_steps=100000", "output.every=20000", "time.step=1e-6", "time.scheme=euler",
    "basis.modes=12", "output.estimate=false",
)  # fmt: skip


def patched(code):
    return "-c", f"{code}\nimport sys, gmsfem_dolfinx.cli as cli\nsys.exit(cli.main())"


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_second_run_into_the_same_folder_is_refused(tmp_path, ranks):
    run = "run", FAULTS / "k.toml", "--out", "two"
    first = start(tmp_path, *run, *SLOW, *sets("time.end=20", "time.step=1e-5"))
    try:
        wait_for(tmp_path / "two/solution.xdmf", first)
        other = sets("boundary.xmin.value=100", "time.step=0.01", "output.every=2")
        for flag in ("--overwrite", "--resume"):
            printed = gmsfem(tmp_path, *run, flag, *other, status=2, ranks=ranks)
            assert f"in use by another run (process {first.pid}" in printed
        assert max(u.max() for u in frames(tmp_path / "two").values()) < 1.6
    finally:
        kill(first)
    # The killed run has left its lock file, which holds nobody up.
    assert (tmp_path / "two/.gmsfem.lock").exists()
    gmsfem(tmp_path, *run, "--overwrite", *other)
    assert frames(tmp_path / "two")[2].max() > 99
    assert not (tmp_path / "two/.gmsfem.lock").exists()


def test_a_folder_is_held_before_anything_is_written_to_it(here):
    waits = patched("""
import time, gmsfem_dolfinx.case.commands.running as running
running.check_stack = lambda: time.sleep(60)""")
    first = start(here, *RUN, program=waits)
    try:
        wait_for(here / "out/.gmsfem.lock", first)
        assert "in use by another run" in gmsfem(here, *RUN, status=2)
    finally:
        kill(first)


def truncate(path):
    os.truncate(path, 1000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "harm"),
    [
        ("checkpoint.h5", truncate),
        ("checkpoint-basis.h5", truncate),
        ("checkpoint-basis.h5", os.remove),
        ("solution.h5", truncate),
    ],
)
def test_the_advice_on_an_unusable_checkpoint_works(here, earlier, small_run, name, harm):
    harm(earlier / name)
    printed = gmsfem(here, *RUN, "--resume", status=2)
    assert name in printed and "Remove" not in printed
    [flag] = re.findall(r"Add (--\w+)", printed)
    assert "starts again from the beginning" in gmsfem(here, *RUN, "--resume", flag, ranks=2)
    assert_same_run(earlier, small_run)


def test_resuming_is_not_advised_where_there_is_no_checkpoint(here, earlier):
    assert "--resume" in gmsfem(here, *RUN, status=2)
    (earlier / "checkpoint.h5").unlink()
    assert "--resume" not in gmsfem(here, *RUN, status=2)


def test_a_run_that_settles_early_has_its_inflow(tmp_path):
    gmsfem(tmp_path, "run", FAULTS / "settled-3d.toml", "--out", ".", "--compare", "fine")
    assert summary(tmp_path)["fine"]["inflow"]["xmin"] == pytest.approx(1, rel=1e-6)
    assert summary(tmp_path)["final"]["inflow"]["xmin"] == pytest.approx(1, rel=1e-3)


STAGES = {
    "parsing": "from cyclopts import App as m; name = 'parse_args'",
    "reading": "import gmsfem_dolfinx.case.commands.running as m; name = 'read_inputs'",
    "building": "import gmsfem_dolfinx.basis.local.build as m; name = 'local_spaces'",
    "finishing": "import gmsfem_dolfinx.simulation.simulation as m; name = 'solutions_of'",
}


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("stage", STAGES)
def test_ctrl_c_at_any_stage_exits_1_with_one_message(here, stage, ranks):
    # With two ranks, the first waits inside MPI, where Python sees no signal.
    stalls = patched(f"""
import pathlib, time
from mpi4py import MPI
{STAGES[stage]}
def stall(*arguments, **keywords):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        pathlib.Path("stalled").touch()
        time.sleep(60)
    MPI.COMM_WORLD.barrier()
setattr(m, name, stall)""")
    process = start(here, *RUN, program=stalls, ranks=ranks)
    wait_for(here / "stalled", process)
    time.sleep(0.3)
    process.send_signal(signal.SIGINT)
    assert "Stopped by SIGINT" in finish(process, status=1, timeout=20)


def test_ctrl_c_before_mpi_is_up_is_not_lost(here):
    early = patched("""
import os, signal, gc
gc.set_threshold = lambda count: os.kill(os.getpid(), signal.SIGINT)""")
    assert "Stopped by SIGINT" in gmsfem(here, *RUN, program=early, status=1)
    assert not (here / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [RUN, ("--help",), ("check", "small.toml")])
def test_a_closed_pipe_ends_quietly_and_loses_nothing(here, small_run, arguments):
    process = start(here, *arguments)
    process.stdout.close()
    with process.stderr:
        errors = process.stderr.read()
    assert process.wait(60) == 0
    assert not [line for line in errors.splitlines() if not line.startswith("[")]
    if arguments == RUN:
        assert_same_run(here / "out", small_run)


@pytest.mark.slow
def test_progress_is_plain_lines_under_mpirun_and_a_bar_on_a_terminal(here):
    printed = gmsfem(here, *RUN, ranks=2)
    assert printed.count("Local spaces: 12 of 12") == 1
    assert re.search(r"Time steps: \d+ of 20", printed) and "\x1b" not in printed

    reader, writer = pty.openpty()
    command = [sys.executable, "-m", "gmsfem_dolfinx", *RUN, "--overwrite"]
    environment = os.environ | {"TERM": "xterm"}
    process = subprocess.Popen(command, cwd=here, stdout=writer, stderr=writer, env=environment)
    os.close(writer)
    shown = b""
    with open(reader, "rb", buffering=0) as terminal, pytest.raises(OSError):
        while chunk := terminal.read(4096):
            shown += chunk
        raise OSError
    assert process.wait() == 0 and b"Time steps" in shown and b"of 20" not in shown


def test_messages_use_the_name_that_the_mesh_gives_a_side(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    tags = [np.array([7]), np.array([1, 1])]
    mesh = meshio.Mesh(
        np.array(points, float),
        [("line", [[3, 0]]), ("triangle", [[0, 1, 2], [0, 2, 3]])],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"river": np.array([7, 1]), "rock": np.array([1, 2])},
    )
    mesh.write(tmp_path / "m.msh", file_format="gmsh22", binary=False)
    (tmp_path / "c.toml").write_text('domain.mesh = "m.msh"\nequation.kappa = 1\n')
    for side in ('{value="1/x"}', '{flux="1/x"}', "{transfer=-1}"):
        printed = gmsfem(tmp_path, "run", "c.toml", *sets(f"boundary.river={side}"), status=2)
        assert "side river" in printed
    overrides = ["boundary.river.value=1", "output.pictures=false"]
    solution = gms.run_case(tmp_path / "c.toml", tmp_path / "out", overrides=overrides)
    assert list(solution.inflow) == list(gms.load_result(tmp_path / "out").inflow) == ["river"]


def test_petsc_options_that_do_nothing_are_named(here):
    options = "--petsc", "-split_ksp_tpye cg -coarse_ksp_type preonly -log_view -options_left"
    printed = gmsfem(here, *RUN, *options, ranks=2)
    [warning] = summary(here / "out")["warnings"]
    assert "-split_ksp_tpye" in warning and "coarse_ksp_type" not in warning
    assert printed.count(warning) == 2 and re.search(r"^KSPSolve +\d+", printed, re.M)


def test_mumps_out_of_memory_is_called_so_and_the_advice_works(tmp_path):
    run = (
        "run",
        FAULTS / "settled-3d.toml",
        "--out",
        ".",
        *sets("basis.method=fine", "time.end=0.1"),
    )
    factor = "-pc_type cholesky -pc_factor_mat_solver_type mumps -mat_mumps_icntl_23 1"
    printed = gmsfem(tmp_path, *run, "--petsc", factor, status=1)
    assert "ran out of memory" in printed and "converge" not in printed
    gmsfem(tmp_path, *run, "--overwrite", "--petsc", re.search(r"-pc_type \w+", printed)[0])


def test_files_that_the_user_holds_open_still_load(here, earlier):
    with h5py.File(here / "k.h5", "w") as file:
        file["k"] = np.ones((4, 6))
    with h5py.File(earlier / "checkpoint-basis.h5"), h5py.File(here / "k.h5"):
        before = contents(earlier)[earlier / "checkpoint-basis.h5"]
        solution = gms.run_case(here / "small.toml", earlier, resume=True)
        assert gms.read_field(here / "k.h5").values.shape == (4, 6)
    assert solution.coarse_dofs and contents(earlier)[earlier / "checkpoint-basis.h5"] == before


def test_a_folder_is_synced_after_a_file_takes_its_place(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd), os.listdir(tmp_path))))
    with replacing(tmp_path / "a.txt") as temporary:
        temporary.write_text("a")
    assert os.path.samestat(synced[-1][0], tmp_path.stat()) and synced[-1][1] == ["a.txt"]


def test_the_child_that_renders_loads_no_mpi():
    code = "import sys, gmsfem_dolfinx.results.pictures.render; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "PIL.Image" in modules and "mpi4py" not in modules


@pytest.mark.slow
def test_kernels_need_no_writable_install_or_home_and_are_never_stale(tmp_path):
    package = tmp_path / "gmsfem_dolfinx"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(gms.__file__).parent, package, ignore=ignored)
    # Files in the place of folders stop root too.
    for folder in (package, package / "fem/mesh", package / "basis"):
        (folder / "__pycache__").touch()
    (package / "fem/mesh/helper.py").write_text(
        "import numba\n@numba.njit(inline='always')\ndef inner(): return 1\n"
    )
    (package / "basis/caller.py").write_text(
        "from ..fem.mesh.helper import inner\nfrom ..parallel.jit import kernel\n"
        "@kernel('i8()')\ndef outer(): return inner()\n"
    )
    (scratch := tmp_path / "tmp").mkdir()
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"HOME": "/dev/null", "TMPDIR": str(scratch)}

    def value_and_hits():
        code = "from gmsfem_dolfinx.basis.caller import outer\n"
        code += "print(outer(), len(outer.stats.cache_hits))"
        command = [sys.executable, "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [value_and_hits(), value_and_hits()] == [["1", "0"], ["1", "1"]]
    helper = package / "fem/mesh/helper.py"
    helper.write_text(helper.read_text().replace("return 1", "return 22"))
    assert value_and_hits() == ["22", "0"]
