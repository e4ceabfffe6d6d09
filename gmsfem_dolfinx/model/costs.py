"""The time and memory that the fine grid's linear solvers are likely to take.

Times are seconds on the machine of docs/performance.md; `benchmarks/methods.py` prints them beside
measured ones. They are counted and never clocked, so every run makes the same choice.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..parallel.environment import memory_available, require_memory
from .operators import Operators

#: PETSc's own factor, a supernodal one, ours for many right-hand sides, or conjugate gradients with
#: algebraic multigrid.
type SolverKind = Literal["cholesky", "mumps", "frontal", "multigrid"]

# Multigrid's iterations for a fine step, and for the rough solve of a global function.
_STEP_ITERATIONS, _ROUGH_ITERATIONS = 14, 6
# What the factors that are kept for later steps may take on a rank.
_MEMORY_FOR_FACTORS, _MOST_FACTORS = 5e8, 32
# The frontal factor serves so many ranks at most, and pays for loading its kernels from so many
# unknowns on.
_FRONTAL_RANKS, _FRONTAL_FROM = 4, 10_000


@dataclass(frozen=True)
class SolverCost:
    """What one kind of fine solver costs."""

    setup: float
    #: A call, and each right-hand side in it.
    call: float
    each: float
    #: Per rank.
    memory: float


def factor_entries(shape: np.ndarray) -> float:
    """The entries per unknown of a nested-dissection factor on a grid of this shape."""
    shape = np.sort(shape)
    # Separators are planes as long as the box is thick in all three axes, and then lines.
    thickness = shape[0] if len(shape) == 3 else 1
    return float(5.2 * np.log2(shape[-2] / thickness + 1) * thickness + 4.5 * (thickness - 1))


def factors_kept(memory: float) -> int:
    """Of factors that take so many bytes on a rank."""
    return int(np.clip(_MEMORY_FOR_FACTORS // memory, 1, _MOST_FACTORS))


class SolverCosts:
    """The solvers of one discretization. Building it and every method are collective."""

    def __init__(self, operators: Operators):
        box, self.comm, self.size = operators.box, operators.comm, operators.size
        self.dim, self.ranks = len(box.size), self.comm.size
        shape = box.size if box.lattice is None else box.lattice + 1.0
        #: About how many unknowns lie along each axis.
        self.along_axes = np.maximum(shape * (self.size / shape.prod()) ** (1 / self.dim), 1)
        self._shape = np.sort(self.along_axes)
        # The frontal factor keeps a dense matrix for the unknowns that touch another rank.
        self._interface = 1.5 * self.comm.allreduce(len(operators.unknowns.dofs) - operators.owned)
        self._is_boxed = operators.suits_multigrid
        #: The unknowns of a rank, and the seconds of a product with a fine matrix.
        self.share = self.size / self.ranks
        self.product = 1e-5 + self.share * 3**self.dim * 8e-10

    def of_solver(self, kind: SolverKind, iterations: int = _STEP_ITERATIONS) -> SolverCost:
        size, share, is_3d = self.size, self.share, self.dim == 3
        matrices = share * 3**self.dim * 50
        if kind == "multigrid":
            setup, iteration = (6e-6, 1.3e-7) if is_3d else (1.6e-6, 4e-8)
            each = iterations * (3e-5 + share * iteration)
            return SolverCost(5e-3 + share * setup, 0.0, each, matrices + 500 * share)
        entries = size * factor_entries(self._shape)
        # The dense work on the largest separators.
        work = entries * self._shape[:-1].prod() * (0.6 if is_3d else 0.3)
        if kind == "cholesky":
            setup = 1e-3 + 1.5e-6 * size + 2.5e-9 * work
            return SolverCost(setup, 0.0, 1e-5 + 2.1e-9 * entries, matrices + 20 * entries)
        if kind == "frontal":
            setup, own = 3e-3 + (1.6e-6 * size + 7e-11 * work) / self.ranks, entries / self.ranks
            dense = self._interface**2
            setup += dense * (2e-8 + 1e-11 * self._interface)
            each = 1e-8 * share + 2.5e-10 * own
            # It solves for eight right-hand sides at the least.
            call = 1e-4 + 4 * each + 2e-9 * own + 1e-9 * dense
            return SolverCost(setup, call, each, matrices + 16 * own + 24 * dense)
        # MUMPS gains less from more ranks than all else here.
        gain = self.ranks**0.3
        setup = 2e-3 + size * (7e-6 if is_3d else 2e-6) + 8e-11 * work / gain
        call, each = 1e-4 + (1.3e-7 * size + 1e-9 * entries) / gain, 3e-8 * size + 3e-10 * entries
        # In parallel, PETSc builds a new scatter for each block of right-hand sides.
        each += 5e-8 * size * (self.ranks > 1)
        return SolverCost(setup, call, each, matrices + 14 * entries / self.ranks)

    def _kinds(self) -> list[SolverKind]:
        """Those that fit in memory. Multigrid is the last resort, as it needs the least."""
        direct: list[SolverKind] = ["mumps", "cholesky"] if self.ranks == 1 else ["mumps"]
        if self.ranks <= _FRONTAL_RANKS and self.size >= _FRONTAL_FROM:
            direct.insert(0, "frontal")
        if max(self.of_solver(kind).memory for kind in direct) > 2e8:
            room = 0.7 * memory_available(self.comm)
            direct = [kind for kind in direct if self.of_solver(kind).memory < room]
        return [*direct, "multigrid"]

    def iterations(self, rough: bool) -> int:
        """Multigrid needs three times as many where it does not suit the matrix."""
        if not self._is_boxed:
            return 3 * _STEP_ITERATIONS // (1 + rough)
        return _ROUGH_ITERATIONS if rough else _STEP_ITERATIONS

    def solving(self, kind: SolverKind, calls: float, each: float, rough: bool) -> float:
        """The seconds to set up, and to make so many calls with `each` right-hand sides."""
        cost = self.of_solver(kind, self.iterations(rough))
        return cost.setup + calls * (cost.call + each * cost.each)

    def solver(self, calls: float, each: float = 1, rough: bool = False) -> SolverKind:
        """The quickest for so many calls with `each` right-hand sides.

        A factor is exact in any medium, so multigrid has to be clearly quicker to be chosen.
        """

        def seconds(kind: SolverKind) -> float:
            caution = 1.0 if kind != "multigrid" else 1.2 if rough or self.dim == 3 else 2.0
            return caution * self.solving(kind, calls, each, rough) + 0.1 * (kind == "multigrid")

        return min(self._kinds(), key=seconds)

    def factors_kept(self) -> int:
        """How many fine solvers may be alive at once, for runs whose step sizes come back."""
        return factors_kept(self.of_solver("cholesky" if self.ranks == 1 else "mumps").memory)

    def fallback(self, kind: SolverKind) -> SolverKind | None:
        """The solver to take if this one fails."""
        return "mumps" if kind == "multigrid" and "mumps" in self._kinds() else None

    def room_for_functions(self, count: int, samples: int) -> bool:
        """Whether `count` more global functions fit, with their copies and their histories."""
        need = 8 * count * (8 * self.share + 12 * samples)
        return need < 1e8 or need < 0.8 * memory_available(self.comm)

    def require_solver(self, kind: SolverKind, what: str, advice: str) -> None:
        require_memory(self.comm, self.of_solver(kind).memory, what, advice)
