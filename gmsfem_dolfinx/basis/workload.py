"""The cost model: the size of a run, and the seconds that each method is likely to take for it.

They are counted and never clocked, like those of the solvers in `model/costs.py`.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.terms import Terms, inner
from ..algebra.time_grid import TimeGrid
from ..model.costs import SolverKind
from ..model.fine import FineModel
from ..model.fine_matrices import FineMatrices, ShiftedSolver
from ..model.forcing import Forcing
from ..model.operators import Operators
from ..stepping.exact.series import REACH, likely_solves
from ..tolerances import DEFAULT_TOLERANCE, EXACT, SERIES_SHARE, TIME_TOLERANCE
from .krylov.directions import MOST_DIRECTIONS

#: A longer history of coarse states, in numbers, is kept compressed.
LONGEST_HISTORY = 5e7

# A multiply-add in a dense matrix product, and a number read from memory.
_DENSE, _STREAM = 7e-11, 6e-10

# What Python spends on a time step.
_STEP = 6e-5

# The fine solves that local functions are cut from.
_SAMPLE_CALLS, _SAMPLES_PER_CALL = 20, 8

# Inputs are counted on about so many unknowns, and down to this share of the largest.
_LOOKED_AT, _SMALLEST = 5000, 0.01

# Smaller pieces take fewer rounds, but make a larger coarse system.
_WELLS_PER_PIECE, _FEWEST_PIECES, _NARROWEST_PIECE = 4, 9, 4
# Eigenvectors cost the cube of the size. Up to the first, that is less than any other way to take
# the steps. Up to the second it is less than new factors whenever the matrix or the step changes.
_MODES_ALWAYS, _MODES_AT_MOST = 900, 3500
# If one sparse factor serves every step, they pay up to this size times the root of its solves.
_MODES_PER_ROOT = 35


class Workload:
    """Of one model, for a tolerance. Building it and every method are collective."""

    def __init__(self, model: FineModel, tolerance: float | None):
        grid, self.costs, self.tolerance = model.grid, model.costs, tolerance or DEFAULT_TOLERANCE
        self.model, self.steps, self.scenarios = model, grid.steps, len(model.names)
        self.samples = self.steps * self.scenarios * (3 if grid.is_exact else 1)
        #: Those of a march on a large system.
        self.solves = likely_solves(grid, SERIES_SHARE * TIME_TOLERANCE)
        #: The rank of the data over all times and scenarios, and how much of that is not wells.
        self.inputs, self.spread = _count_inputs(model.operators, model.forcing)
        #: The length of the run over its shortest step.
        self.span = max(grid.duration / grid.quickest, grid.steps)
        #: The global functions that a round adds. Each well needs its own, but shapes that overlap
        #: soon diffuse into each other's span.
        self.width = 1 + self.inputs - 0.75 * max(self.spread - 5, 0)
        # Wells with fewer rates than there are wells still each need their own local functions.
        self._places = min(max(len(model.operators.wells), self.inputs), 10 * self.inputs)
        self._sharper = max(math.log(self.tolerance) / math.log(DEFAULT_TOLERANCE), 0.7)

    @property
    def has_many_wells(self) -> bool:
        """Whether most inputs are wells. Each then needs a function in every round."""
        return self.inputs - self.spread >= max(self.spread, 4)

    def global_solver(self) -> SolverKind:
        return self.costs.solver(self.global_rounds(), self.width, rough=True)

    def sample_solver(self) -> SolverKind:
        return self.costs.solver(_SAMPLE_CALLS, _SAMPLES_PER_CALL, rough=True)

    def solver(self, for_samples: bool = False) -> ShiftedSolver:
        """The model's one solver with A + sM. Its first use decides its kind."""
        model, costs = self.model, self.costs
        if model.shifted is None:
            kind = self.sample_solver() if for_samples else self.global_solver()
            advice = "Use more machines, or fixed modes with output.estimate = false."
            costs.require_solver(kind, "The error estimate", advice)
            fallback = costs.fallback(kind)
            model.shifted = ShiftedSolver(model.matrices, model.grid.shift, kind, fallback)
        return model.shifted

    def fine_solve(self) -> float:
        model, grid, loads = self.model, self.model.grid, self.model.forcing.loads()
        # The series takes long steps of a few lengths, whatever the levels are.
        steps = TimeGrid(grid.times, np.ones(grid.steps)) if grid.is_exact else grid
        numbers, keeps_factors = (
            steps.matrix_numbers(model.changes),
            model.matrices.factors_kept > 1,
        )
        changes = numbers.max() if keeps_factors else np.count_nonzero(np.diff(numbers[1:]))
        lengths = 1 + grid.is_exact * math.ceil(math.log(self.span / self.steps, REACH))
        matrices = (1 + int(changes)) * lengths
        shapes = sum(one.shapes.shape[1] for one in loads if one is not model.forcing.wells)
        refines = model.matrices.needs_refinement(grid.stencil[1, 0] / grid.lengths[1])
        count, calls = self.scenarios, self.solves / matrices * (1 + refines)
        solver = self.costs.solver(calls, count)
        solving = matrices * self.costs.solving(solver, calls, count, False)
        vectors = self.costs.share * (_STREAM * (12 * count + shapes) + _DENSE * shapes * count)
        step = _STEP + count * self.costs.product * (1 + 2 * refines) + vectors
        return solving + self.solves * step

    def global_round(self, kind: SolverKind, width: float, size: float) -> float:
        """Adding `width` global functions to `size`."""
        costs, parts, total = self.costs, len(self.model.changes), size + width
        solver = costs.of_solver(kind, costs.iterations(True))
        # Band Lanczos takes no sums of the residual.
        sums = width / 2 if self.has_many_wells and not parts and kind != "multigrid" else width + 3
        products = costs.product * (2 * sums + 3 * width)
        dense = costs.share * total * (5 * _STREAM + _DENSE * (4 * sums + 2 * width))
        coarse = total * self.samples * (2e-8 + 10 * _DENSE * total)
        vectors = 25 * _STREAM * costs.share * sums
        each = 2.5e-3 + solver.call + width * solver.each + products + dense + vectors + coarse
        # A transfer that varies has products of its own. If A varies, a round adds functions twice.
        transfers = sum(bool(one.side) for one in self.model.matrices.additions if not one.is_fixed)
        of_parts = transfers * total * _DENSE * (3 * costs.share * width + 2 * total**2)
        return (each + of_parts) * (2 if parts else 1)

    def global_rounds(self) -> int:
        """A round shrinks the error by about exp(−3 / span^¼), and two more confirm it."""
        return 2 + math.ceil(math.log(1 / self.tolerance) * self.span**0.25 / 3)

    def global_functions(self, size: int = 0) -> float:
        """Growing a basis, or checking one of `size` functions; and the run on it."""
        rounds, kind = 3 if size else self.global_rounds(), self.global_solver()
        width, added = self.width, self.width * (2 if self.model.changes else 1)
        growing = sum(self.global_round(kind, width, size + k * added) for k in range(rounds))
        entries = (size + rounds * added) ** 2
        run = self.steps * (_STEP + entries * (2 * _STREAM + self.scenarios * _DENSE))
        return 0.01 + self.costs.of_solver(kind).setup + growing + run

    def pieces(self) -> tuple[int, ...]:
        """The coarse cells along each axis, for functions on pieces."""
        cells, count = self.costs.along_axes, max(self._places / _WELLS_PER_PIECE, _FEWEST_PIECES)
        # An axis that is shorter than a piece is not cut.
        for axes in range(len(cells), 0, -1):
            longest = np.sort(cells)[-axes:]
            if (edge := (longest.prod() / count) ** (1 / axes)) <= longest[0]:
                break
        return tuple(int(n) for n in np.maximum(np.rint(cells / max(edge, _NARROWEST_PIECE)), 1))

    def functions_on_pieces(self) -> float:
        """Growing them from none. Each piece gets some dozens, and each input a few more."""
        pieces = self.pieces()
        size = self._sharper * (35 * math.prod(pieces) + 6 * self._places)
        return self.local_functions(pieces, round(size), True)

    def local_functions(self, shape: tuple[int, ...], size: int, is_in_pieces: bool) -> float:
        """The rounds on about `size` local functions. Infinite if their states cannot be kept."""
        if 1.5 * size * self.samples > LONGEST_HISTORY:
            return math.inf
        setup = self.costs.of_solver(self.sample_solver()).setup
        return 0.05 + setup + 2.2 * self._sharper * self.local_round(shape, size, is_in_pieces)

    def local_round(self, shape: tuple[int, ...], size: int, is_in_pieces: bool) -> float:
        """Adding some to `size` local functions on a grid of this shape, and a run on them."""
        costs, model, count = self.costs, self.model, math.prod(shape)
        solver = costs.of_solver(self.sample_solver(), costs.iterations(True))
        solving = _SAMPLE_CALLS / 2 * (solver.call + _SAMPLES_PER_CALL * solver.each)
        overlap = 1 if is_in_pieces else 2**costs.dim
        cutting = count / costs.ranks * 2e-3 + overlap * (400 * costs.product + 1e-5 * costs.share)
        # A function meets those of the neighbors, along the axes that are cut.
        entries = size**2 * min(3 ** np.count_nonzero(np.array(shape) > 1) / count, 1)
        if is_in_pieces and suits_modes(model, size):
            run = 3e-10 * size**3 + self.samples * (_STEP + 3 * _DENSE * size**2)
        else:
            changes = () if is_in_pieces and has_low_rank(model.matrices, size) else model.changes
            matrices = 1 + model.grid.matrix_numbers(changes)[1:].max() * bool(changes)
            run = self.solves * (_STEP + 2.5 * _STREAM * self.scenarios * entries)
            run += matrices * entries * 2e-7
        return float(solving + cutting + run + self.samples * entries * 4 * _DENSE)


def _count_inputs(operators: Operators, forcing: Forcing) -> tuple[int, int]:
    """How many of the data have both a shape and a history of their own, in all and without wells.

    Wells that follow one schedule are one input. So is each resolved place of a moving source.
    Collective.
    """
    some = np.arange(0, operators.owned, 1 + operators.size // _LOOKED_AT)
    # A well that opens at a pressure counts by itself. Its load would drown the others.
    loaded = [name for name, rates in forcing.well_loads.items() if rates.any()]
    is_rated = [not forcing.well_data[name].is_held for name in loaded]
    wells = np.eye(len(loaded))[is_rated if forcing.changes() else slice(None)]
    wells = wells * (operators.comm.rank == 0)
    parts = [replace(forcing.wells, shapes=wells)]
    for terms in (forcing.sources, forcing.initial):
        parts.append(replace(terms, shapes=terms.shapes[some]))
    for terms in (forcing.dirichlet, *forcing.side_loads.values()):
        parts.append(replace(terms, shapes=terms.shapes[terms.shapes.any(axis=1)]))
    samples = (len(forcing.wells.weights) - 1) * forcing.wells.scenarios
    ranks = [_rank(operators, terms) for terms in parts]
    ranks[0] += len(forcing.changes())
    return max(1, min(sum(ranks), samples)), min(sum(ranks[1:]), samples)


def _rank(operators: Operators, terms: Terms) -> int:
    count = terms.shapes.shape[1]
    if count < 2:
        return count
    random, width = np.random.default_rng(0), min(count + 4, MOST_DIRECTIONS)
    levels = random.standard_normal((len(terms.weights), width))
    scenarios = random.standard_normal((terms.scenarios, width))
    sums = terms.mixtures(levels, scenarios)
    values = np.linalg.eigvalsh(inner(operators.comm, sums, sums))
    found = max(int((values > _SMALLEST**2 * values[-1]).sum()), 1)
    return found if found < 0.9 * MOST_DIRECTIONS else count


def has_low_rank(fine: FineMatrices, size: int) -> bool:
    """Whether wells are all that varies in A, and have far fewer completions than `size`."""
    varying: list[Any] = [one for one in fine.additions if not one.is_fixed]
    if not varying or any(one.side for one in varying):
        return False
    return 4 * sum(one.matrix.D.shape[0] for one in varying) <= size


def suits_modes(model: FineModel, size: int) -> bool:
    """Whether a run on so many functions is quickest in their eigenvectors."""
    grid, most = model.grid, float(_MODES_AT_MOST)
    if grid.is_uniform and not (model.changes or grid.is_exact):
        most = _MODES_ALWAYS
    elif (grid.is_uniform or grid.is_exact) and has_low_rank(model.matrices, size):
        most = np.clip(_MODES_PER_ROOT * likely_solves(grid, EXACT) ** 0.5, _MODES_ALWAYS, most)
    return size <= most
