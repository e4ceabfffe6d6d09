"""The cost model: the time and memory that each way to solve a problem is likely to take.

Times are seconds on the machine of docs/performance.md; `benchmarks/methods.py` prints them beside
measured ones. They are counted and never clocked, so every run makes the same choice.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..basis.build import MOST_AT_START
from ..basis.settings import BasisSettings
from ..fine.solvers import SolverKind, has_box_cells
from ..fine.space import FineSpace
from ..parallel.environment import memory_available, require_memory

# Multigrid's iterations for a fine step, and for the rough solve of a global function.
_STEP_ITERATIONS, _ROUGH_ITERATIONS = 14, 6
# A multiply-add in a dense matrix product, and a number read from memory.
_DENSE, _STREAM = 7e-11, 6e-10
# What Python spends on a time step.
_STEP = 6e-5
# The fine solves that local functions are cut from.
_SAMPLE_CALLS, _SAMPLES_PER_CALL = 14, 7
# What the factors that are kept for later steps may take on a rank.
_MEMORY_FOR_FACTORS, _MOST_FACTORS = 5e8, 32


@dataclass(frozen=True)
class SolverCost:
    """What one kind of fine solver costs."""

    setup: float
    #: A call, and each right-hand side in it.
    call: float
    each: float
    #: Per rank.
    memory: float


@dataclass(frozen=True)
class Workload:
    """The size of a task, apart from its grid."""

    steps: int
    scenarios: int
    #: The rank of the data over all times and scenarios.
    inputs: int
    #: How many of those are not wells.
    spread: int
    tolerance: float
    #: The length of the run over its shortest step.
    span: float

    @property
    def width(self) -> float:
        """The global functions that a round adds.

        Each well needs its own. Shapes that overlap soon diffuse into each other's span.
        """
        return 1 + self.inputs - 0.75 * max(self.spread - 5, 0)

    @property
    def samples(self) -> int:
        return self.steps * self.scenarios


def factor_entries(shape: np.ndarray) -> float:
    """The entries per unknown of a nested-dissection factor on a grid of this shape."""
    shape = np.sort(shape)
    # Separators are planes as long as the box is thick in all three axes, and then lines.
    thickness = shape[0] if len(shape) == 3 else 1
    return float(5.2 * np.log2(shape[-2] / thickness + 1) * thickness + 4.5 * (thickness - 1))


def factors_kept(memory: float) -> int:
    """Of factors that take so many bytes on a rank."""
    return int(np.clip(_MEMORY_FOR_FACTORS // memory, 1, _MOST_FACTORS))


class Costs:
    """The cost model of one fine space. Every method is collective."""

    def __init__(self, space: FineSpace):
        geometry, self.comm = space.geometry, space.comm
        self.dim, self.nodes, self.ranks = geometry.dim, space.size, space.comm.size
        shape = geometry.size if geometry.lattice is None else geometry.lattice + 1.0
        self._shape = np.sort(np.maximum(shape * (self.nodes / shape.prod()) ** (1 / self.dim), 1))
        self._is_boxed = has_box_cells(space)
        self._share = self.nodes / self.ranks
        #: A product with a fine matrix.
        self.product = 1e-5 + self._share * 3**self.dim * 8e-10

    def of_solver(self, kind: SolverKind, iterations: int = _STEP_ITERATIONS) -> SolverCost:
        nodes, share, is_3d = self.nodes, self._share, self.dim == 3
        matrices = share * 3**self.dim * 50
        if kind == "multigrid":
            setup, iteration = (6e-6, 1.3e-7) if is_3d else (1.6e-6, 4e-8)
            each = iterations * (3e-5 + share * iteration)
            return SolverCost(5e-3 + share * setup, 0.0, each, matrices + 500 * share)
        entries = nodes * factor_entries(self._shape)
        # The dense work on the largest separators.
        work = entries * self._shape[:-1].prod() * (0.6 if is_3d else 0.3)
        if kind == "cholesky":
            setup = 1e-3 + 1.5e-6 * nodes + 2.5e-9 * work
            return SolverCost(setup, 0.0, 1e-5 + 2.1e-9 * entries, matrices + 20 * entries)
        # MUMPS gains less from more ranks than all else here.
        gain = self.ranks**0.3
        setup = 2e-3 + nodes * (7e-6 if is_3d else 2e-6) + 8e-11 * work / gain
        call, each = 1e-4 + (1.3e-7 * nodes + 1e-9 * entries) / gain, 3e-8 * nodes + 3e-10 * entries
        # In parallel, PETSc builds a new scatter for each block of right-hand sides.
        each += 5e-8 * nodes * (self.ranks > 1)
        return SolverCost(setup, call, each, matrices + 14 * entries / self.ranks)

    def _kinds(self) -> list[SolverKind]:
        """Those that fit in memory. Multigrid is the last resort, as it needs the least."""
        direct: list[SolverKind] = ["mumps", "cholesky"] if self.ranks == 1 else ["mumps"]
        if self.of_solver(direct[-1]).memory > 2e8:
            room = 0.7 * memory_available(self.comm)
            direct = [kind for kind in direct if self.of_solver(kind).memory < room]
        return [*direct, "multigrid"]

    def _iterations(self, rough: bool) -> int:
        """Only box cells get multigrid on nodal quadrature, and only they allow rough solves."""
        if not self._is_boxed:
            return 3 * _STEP_ITERATIONS // (1 + rough)
        return _ROUGH_ITERATIONS if rough else _STEP_ITERATIONS

    def _solving(self, kind: SolverKind, calls: float, each: float, rough: bool) -> float:
        cost = self.of_solver(kind, self._iterations(rough))
        return cost.setup + calls * (cost.call + each * cost.each)

    def solver(self, calls: float, each: float = 1, rough: bool = False) -> SolverKind:
        """The quickest for so many calls with `each` right-hand sides.

        A factor is exact in any medium, so multigrid has to be clearly quicker to be chosen.
        """

        def seconds(kind: SolverKind) -> float:
            caution = 1.0 if kind != "multigrid" else 1.2 if rough or self.dim == 3 else 2.0
            return caution * self._solving(kind, calls, each, rough) + 0.1 * (kind == "multigrid")

        return min(self._kinds(), key=seconds)

    def factors_kept(self) -> int:
        """How many fine solvers may be alive at once, for runs whose step sizes come back."""
        return factors_kept(self.of_solver("cholesky" if self.ranks == 1 else "mumps").memory)

    def fallback(self, kind: SolverKind) -> SolverKind | None:
        """The solver to take if this one fails."""
        return "mumps" if kind == "multigrid" and "mumps" in self._kinds() else None

    def global_solver(self, work: Workload) -> SolverKind:
        return self.solver(self.global_rounds(work), work.width, rough=True)

    def sample_solver(self) -> SolverKind:
        return self.solver(_SAMPLE_CALLS, _SAMPLES_PER_CALL, rough=True)

    def fine_solve(self, work: Workload, matrices: int, shapes: int, refines: bool) -> float:
        """Its seconds, with so many `matrices` to factor and dense `shapes` in the load."""
        count, calls = work.scenarios, work.steps / matrices * (1 + refines)
        solving = matrices * self._solving(self.solver(calls, count), calls, count, False)
        vectors = self._share * (_STREAM * (12 * count + shapes) + _DENSE * shapes * count)
        return solving + work.steps * (_STEP + count * self.product * (1 + 2 * refines) + vectors)

    def global_round(self, kind: SolverKind, width: float, size: float, samples: int) -> float:
        """Adding `width` global functions to `size`, for so many levels times scenarios."""
        solver, sums = self.of_solver(kind, self._iterations(True)), width + 3
        products = self.product * (2 * sums + 3 * width)
        dense = self._share * (size + width) * (5 * _STREAM + _DENSE * (4 * sums + 2 * width))
        coarse = (size + width) * samples * (2e-8 + 10 * _DENSE * (size + width))
        vectors = 25 * _STREAM * self._share * sums
        return 2.5e-3 + solver.call + width * solver.each + products + dense + vectors + coarse

    def global_rounds(self, work: Workload) -> int:
        """A round shrinks the error by about exp(−3 / span^¼), and two more confirm it."""
        return 2 + math.ceil(math.log(1 / work.tolerance) * work.span**0.25 / 3)

    def global_functions(self, work: Workload, size: int = 0) -> float:
        """Growing a basis, or checking one of `size` functions; and the run on it."""
        rounds, kind = 3 if size else self.global_rounds(work), self.global_solver(work)
        width = work.width
        growing = sum(
            self.global_round(kind, width, size + k * width, work.samples) for k in range(rounds)
        )
        entries = (size + rounds * width) ** 2
        run = work.steps * (_STEP + entries * (2 * _STREAM + work.scenarios * _DENSE))
        return 0.01 + self.of_solver(kind).setup + growing + run

    def local_functions(self, work: Workload, shape: tuple[int, ...], size: int = 0) -> float:
        """Rounds of local functions on this grid of coarse nodes, from `size` functions or none."""
        nodes, sharper = math.prod(shape), math.log(1 / work.tolerance) / math.log(50)
        modes, rounds = max(size / nodes, 5 * self.dim * sharper), 6 * sharper
        entries = nodes * modes**2 * (2 * factor_entries(np.array(shape)) + 3**self.dim)
        run = work.steps * _STEP + work.samples * entries * _STREAM + entries * 1e-7
        patches = nodes / self.ranks * 1e-3 + self._share * 2**self.dim * 3**self.dim * 1e-7
        calls = _SAMPLE_CALLS * sharper
        solving = self._solving(self.sample_solver(), calls, _SAMPLES_PER_CALL, True)
        # With more than three wells to a neighborhood, the rounds get both larger and more.
        crowding = max((work.inputs - work.spread) * 2**self.dim / nodes / 3, 1) ** 1.5
        return crowding * (solving + rounds * (run + patches + 100 * self.product))

    def room_for_functions(self, count: int, samples: int) -> bool:
        """Whether `count` more global functions fit, with their copies and their histories."""
        need = 8 * count * (8 * self._share + 12 * samples)
        return need < 1e8 or need < 0.8 * memory_available(self.comm)

    def require_solver(self, kind: SolverKind, what: str, advice: str) -> None:
        require_memory(self.comm, self.of_solver(kind).memory, what, advice)

    def require_local_functions(self, settings: BasisSettings) -> None:
        assert settings.coarse is not None
        modes, dim = settings.modes or MOST_AT_START, self.dim
        coarse_nodes = int(np.prod(np.add(settings.coarse, 1)))
        kept = min(modes, 2**dim * self.nodes // coarse_nodes + 1)
        # Per fine node, the region and the functions that overlap there; per coarse node, C, B, K.
        need = self.nodes * (300 + 2**dim * (12 + 8 * kept)) + coarse_nodes * 3**dim * kept**2 * 60
        what = f"A basis of {modes} modes on {' x '.join(map(str, settings.coarse))} coarse cells"
        require_memory(self.comm, need // self.ranks, what, "Use fewer of them, or more machines.")
