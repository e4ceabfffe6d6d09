import os
import resource
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from mpi4py import MPI

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.parallel import environment
from gmsfem_dolfinx.parallel.environment import (
    check_launcher,
    check_stack,
    memory_available,
    require_memory,
)

GB = 10**9


@pytest.mark.parametrize(
    ("module", "stand_in", "message"),
    [
        ("mpi4py.MPI", None, "mpi4py cannot be imported.*make install"),
        ("dolfinx", None, "DOLFINx cannot be imported.*conda"),
        ("petsc4py.PETSc", None, "petsc4py cannot be imported"),
        ("slepc4py.SLEPc", None, "slepc4py cannot be imported"),
        ("dolfinx", SimpleNamespace(__version__="0.9.0"), "0.11 is needed, but this is 0.9.0"),
        ("petsc4py.PETSc", SimpleNamespace(ScalarType=np.complex128), "has complex128"),
        ("petsc4py.PETSc", SimpleNamespace(ScalarType=np.float32), "has float32"),
    ],
)
def test_an_unfit_stack_is_explained(monkeypatch, module, stand_in, message):
    check_stack()
    monkeypatch.setitem(sys.modules, module, stand_in)
    with pytest.raises(InputError, match=message):
        check_stack()


@pytest.mark.parametrize(
    ("variables", "size", "refused"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, 1, True),
        ({"PMI_SIZE": "4"}, 1, True),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_ID": "0"}, 1, True),
        ({"PMI_SIZE": "4"}, 4, False),
        ({"PMI_SIZE": ""}, 1, False),
        ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "4"}, 1, False),
        ({"SLURM_NTASKS": "4", "SLURM_JOB_ID": "7"}, 1, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_ID": "4294967290"}, 1, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}, 1, False),
    ],
)
def test_launcher(monkeypatch, variables, size, refused):
    monkeypatch.setattr(os, "environ", variables)
    if refused:
        with pytest.raises(InputError, match="started 4 tasks.*another MPI"):
            check_launcher(SimpleNamespace(size=size))
    else:
        check_launcher(SimpleNamespace(size=size))


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """A node with 12 GB free and no limits, whose control groups are files in the folder given."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=12 * GB))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    monkeypatch.setattr(MPI, "Get_processor_name", lambda: "node")
    monkeypatch.setattr(environment, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(environment, "_CGROUP_ROOT", tmp_path)
    return tmp_path


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{content}\n")


@pytest.mark.parallel
def test_ranks_share_their_own_nodes_memory(machine, monkeypatch):
    comm = MPI.COMM_WORLD
    assert memory_available(comm) == 12 * GB // comm.size
    monkeypatch.setattr(MPI, "Get_processor_name", lambda: f"node{comm.rank}")
    assert memory_available(comm) == 12 * GB


@pytest.mark.parametrize(
    "files",
    [
        {
            "own": "0::/job/task",
            "job/task/memory.max": "max",
            "job/task/memory.current": GB,
            "job/memory.max": 4 * GB,
            "job/memory.current": 3 * GB,
            "job/memory.stat": f"anon {GB}\ninactive_file {2 * GB}",
        },
        {
            "own": "5:cpu,cpuacct:/\n4:memory:/outside/the/container",
            "memory/memory.limit_in_bytes": 4 * GB,
            "memory/memory.usage_in_bytes": GB,
        },
    ],
    ids=["version 2", "version 1"],
)
def test_control_group_limit(machine, files):
    write(machine, files)
    assert memory_available(MPI.COMM_SELF) == 3 * GB


@pytest.mark.parallel
def test_one_ranks_address_limit_binds_all(machine, monkeypatch):
    comm = MPI.COMM_WORLD
    if comm.rank == comm.size - 1:
        limit = psutil.Process().memory_info().vms + GB // 2
        monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert memory_available(comm) == pytest.approx(GB / 2, rel=0.2)


@pytest.mark.parallel
def test_one_ranks_need_is_refused_on_all(machine):
    comm = MPI.COMM_WORLD
    require_memory(comm, 12 * GB // comm.size, "the grid", "Use fewer cells.")
    with pytest.raises(InputError, match=r"^The grid needs about 2.5 TB .* Use fewer cells\.$"):
        require_memory(comm, 2500 * GB if comm.rank == 0 else 0, "the grid", "Use fewer cells.")


def test_more_calls_than_mpich_has_communicators(machine):
    assert {memory_available(MPI.COMM_SELF) for _ in range(2100)} == {12 * GB}


def test_the_real_machine_gives_a_plausible_figure():
    assert 0 < memory_available(MPI.COMM_SELF) <= psutil.virtual_memory().total
