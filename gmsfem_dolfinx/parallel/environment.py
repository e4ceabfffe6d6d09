"""Fit a run to its machine: check the libraries, launcher and memory, and limit the threads."""

import importlib
import os
import resource
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

from ..errors import InputError

if TYPE_CHECKING:  # `check_stack` must be importable where MPI is missing
    from mpi4py import MPI

_HOW_TO_INSTALL = (
    "On Linux x86-64, run `make install` in the source folder, or `pip install '.[wheel]'` in a "
    "new virtual environment. Elsewhere use conda (environment.yml) or Docker "
    "(docker/Dockerfile). See docs/install.md."
)

# Set by a launcher for the processes it starts. SLURM_NTASKS is not among them: it describes the
# allocation, and a serial command in a batch script sees it too.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
_FIRST_SPECIAL_SLURM_STEP = 0xFFFFFFF0  # the batch script, salloc's shell and the like

# Less than this is not worth the milliseconds that it takes to look.
_TRIVIAL_BYTES = 5e6
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_controller = cache(ThreadpoolController)


def check_stack() -> None:
    """Raise an `InputError` unless DOLFINx 0.11, PETSc and SLEPc load, with float64 scalars."""
    _require("mpi4py.MPI")  # first, because it loads the MPI library that the others link to
    dolfinx = _require("dolfinx")
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise InputError(
            f"DOLFINx 0.11 is needed, but this is {dolfinx.__version__}. {_HOW_TO_INSTALL}"
        )
    scalar = np.dtype(_require("petsc4py.PETSc").ScalarType)
    if scalar != np.float64:
        raise InputError(
            f"PETSc must be built for real float64 scalars, but this one has {scalar}. With conda, "
            "install 'petsc=*=real*'; in the DOLFINx image, run `source dolfinx-real-mode`."
        )
    _require("slepc4py.SLEPc")


def _require(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError, RuntimeError) as error:  # mpi4py without libmpi: RuntimeError
        name = module.partition(".")[0].replace("dolfinx", "DOLFINx")
        reason = str(error).partition("\n")[0]
        raise InputError(f"{name} cannot be imported ({reason}). {_HOW_TO_INSTALL}") from error


def check_launcher(comm: "MPI.Comm") -> None:
    """Raise an `InputError` if a launcher started several tasks that do not see one another.

    `comm` is the world communicator.
    """
    if comm.size > 1:
        return
    for name in _SIZE_VARIABLES:
        tasks = _integer_variable(name)
        if tasks is None:
            continue
        if name.startswith("SLURM") and _in_slurm_shell():
            return
        if tasks > 1:
            raise InputError(
                f"The launcher started {tasks} tasks ({name}={tasks}), but MPI sees only one: the "
                "launcher belongs to another MPI library, and each task would repeat the whole "
                "run. Use the mpirun installed with DOLFINx (.venv/bin/mpirun after `make "
                "install`), or give srun the matching --mpi option, such as --mpi=pmi2. If "
                f"separate serial runs are what you want, unset {name} for them."
            )
        return  # the innermost launcher asked for one task, whatever the step around it has


def _integer_variable(name: str) -> int | None:
    try:
        return int(os.environ[name])
    except (KeyError, ValueError):
        return None


def _in_slurm_shell() -> bool:
    """Whether this is a batch script or an interactive shell, and not one of a step's tasks."""
    step = _integer_variable("SLURM_STEP_ID") or 0
    return "SLURM_PTY_PORT" in os.environ or not 0 <= step < _FIRST_SPECIAL_SLURM_STEP


def memory_available(comm: "MPI.Comm") -> int:
    """The bytes that every rank can still allocate at the same time. Collective.

    Ranks share a node's free memory, and a control group's limit if they are in the same one.
    """
    from mpi4py import MPI

    node = MPI.Get_processor_name()
    pools = {(node, ""): psutil.virtual_memory().available}
    pools |= {(node, str(group)): room for group, room in _cgroup_room()}
    sharers = Counter(pool for names in comm.allgather(list(pools)) for pool in names)
    shares = [room // sharers[pool] for pool, room in pools.items()]
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        shares.append(limit - psutil.Process().memory_info().vms)
    return max(0, comm.allreduce(min(shares), MPI.MIN))


def require_memory(comm: "MPI.Comm", bytes_per_rank: float, what: str, advice: str) -> None:
    """Raise an `InputError` on all ranks unless each can allocate `bytes_per_rank`. Collective.

    The message reads "`what` needs about ... `advice`".
    """
    needed = max(comm.allgather(bytes_per_rank))
    if needed > _TRIVIAL_BYTES and needed > (available := memory_available(comm)):
        each = f" on each of {comm.size} ranks" if comm.size > 1 else ""
        raise InputError(
            f"{what[:1].upper()}{what[1:]} needs about {_readable(needed)} of memory{each}, but "
            f"only {_readable(available)} is available. {advice}"
        )


def _readable(size: float) -> str:
    for unit in ("MB", "GB", "TB"):
        if size < 999.5e6:
            return f"{size / 1e6:.3g} {unit}"
        size /= 1000
    return f"{size / 1e6:.3g} PB"


def _cgroup_room() -> Iterator[tuple[Path, int]]:
    """Each control group that limits this process's memory, with the bytes left in it."""
    try:
        entries = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in entries:
        if not controllers:  # version 2
            root, names = _CGROUP_ROOT, ("memory.max", "memory.current", "")
        elif "memory" in controllers.split(","):
            root = _CGROUP_ROOT / "memory"
            names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
        else:
            continue
        # A scheduler sets its limit on the job, several levels above the task.
        own = Path(path.lstrip("/"))
        for group in (root / level for level in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such file, or the limit "max"
                yield group, _room_in(group, *names)


def _room_in(group: Path, limit: str, usage: str, prefix: str) -> int:
    room = int((group / limit).read_text()) - int((group / usage).read_text())
    with suppress(OSError):
        # Usage includes cached files, which the kernel drops before it refuses memory.
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        room += sum(int(counts.get(prefix + key, 0)) for key in ("active_file", "inactive_file"))
    return room


def single_threaded[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with every BLAS pool limited to one thread."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with _controller().limit(limits=1):
            return function(*args, **kwargs)

    return limited
