"""Estimate a basis's error for a task, and add global functions until it meets its tolerance."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..accuracy.directions import MOST_DIRECTIONS, ShiftedSolver
from ..accuracy.estimate import Assessment, Refinement
from ..accuracy.norms import Meter
from ..accuracy.reduction import Reduction
from ..accuracy.seeds import seed_functions
from ..accuracy.trajectory import CoarseRun
from ..basis.global_functions import GlobalFunctions
from ..coarse.galerkin import galerkin
from ..coarse.model import Model
from ..coarse.trial import MultiscaleTrial
from ..fine.terms import compress, inner
from ..parallel.collective import progress
from ..stepping.linear import free_dropped
from ..stepping.schemes import Corrected, Scheme, Split
from .basis import Basis
from .systems import choose_scheme
from .task import Task

# Each pass adds the global functions that measured the last one's error. One is mostly enough.
_MOST_PASSES = 5
# A longer history of coarse states, in numbers, is kept compressed.
_LONGEST_HISTORY = 5e7


class ErrorControl:
    """Every method is collective.

    Args:
        first_level: from here on, the tolerance also holds against the energy at each level.
    """

    def __init__(self, task: Task, first_level: int):
        self.task, self.first_level = task, first_level
        self._samples = task.grid.steps * len(task.names)
        self._solver: ShiftedSolver | None = None

    @cached_property
    def inputs(self) -> int:
        """The rank of the data: how many loads have both a shape and a history of their own.

        It is counted on random sums of the data, down to a hundredth of the largest. Beyond the
        most that a round takes, it is the number of shapes.
        """
        task, forcing, random = self.task, self.task.forcing, np.random.default_rng(0)
        rank = 0
        for terms in (*forcing.loads(), forcing.dirichlet, forcing.initial):
            count = terms.shapes.shape[1]
            if count > 2:
                nodes = np.arange(0, task.space.owned, 1 + task.space.size // 5000)
                levels = random.standard_normal((task.grid.steps + 1, min(count, MOST_DIRECTIONS)))
                scenarios = random.standard_normal((terms.scenarios, levels.shape[1]))
                few = terms.mapped(lambda shapes: shapes[nodes])  # noqa: B023
                if terms is forcing.wells:
                    few = replace(terms, shapes=np.eye(count) / task.space.comm.size**0.5)
                sums = few.mixtures(levels, scenarios)
                values = np.linalg.eigvalsh(inner(task.space.comm, sums, sums))
                found = int((values > 1e-4 * values[-1]).sum())
                count = found if found < 0.9 * MOST_DIRECTIONS else count
            rank += count
        return max(1, min(rank, self._samples))

    def solver(self, tolerance: float | None) -> ShiftedSolver:
        if self._solver is None:
            task, costs = self.task, self.task.costs
            rounds = costs.global_rounds(task.grid.steps, tolerance or 0.02)
            kind = costs.solver(rounds, self.inputs + 1, rough=True)
            advice = "Use more machines, or fixed modes with output.estimate = false."
            costs.require_solver(kind, "The error estimate", advice)
            self._solver = ShiftedSolver(task.fine_system, task.grid, kind, costs.fallback(kind))
        return self._solver

    def release(self) -> None:
        """Free the fine solver."""
        self._solver = None
        free_dropped(self.task.space.comm)

    def grow_global(
        self, basis: Basis, may_go_on: Callable[[int, int], bool] | None = None
    ) -> tuple[Basis, Assessment]:
        """A basis of global functions alone that meets the tolerance, from those of `basis`.

        `may_go_on` is told the width of each round and the size so far, and can end the rounds.
        """
        task, tolerance, start = self.task, basis.settings.tolerance, basis._functions.spanning
        assert tolerance is not None
        solver = self.solver(tolerance)
        if not start.size:
            start = seed_functions(solver, task.forcing, 0.1 * tolerance)
        model = Model(task.space, task.forcing, task.grid, start.lift)
        reduction = Reduction(model, solver, None, start.values, self.inputs)
        found, is_enough = self._refinement(reduction, tolerance, may_go_on).meet_tolerance()
        if is_enough and start is basis._functions.spanning:
            return basis, found
        if not is_enough:
            span = reduction.span
            if task.springs is None:
                matrices = map(span.among_functions, (task.space.M, task.space.A))
                start = GlobalFunctions(task.space, span.functions, solver.shift, *matrices)
            else:
                start = GlobalFunctions.of(task.space, span.functions, solver.shift)
        return basis._with(start), found

    def enrich_local(self, basis: Basis, scheme: Scheme) -> tuple[Basis, Assessment]:
        """The basis with the global functions that its tolerance needs beside its local ones."""
        tolerance, space, best = basis.settings.tolerance, self.task.space, np.inf
        assert tolerance is not None
        for passes in range(1, _MOST_PASSES + 1):
            found, new = self.assess(basis, scheme, tolerance)
            error = found.basis.promised(self.first_level).max()
            if error <= tolerance or error > 0.8 * best or passes == _MOST_PASSES:
                break
            values = np.vstack([basis._functions.spanning.values.T, new.T]).T
            shift = self.solver(tolerance).shift
            basis, best = basis._with(GlobalFunctions.of(space, values, shift)), error
        return basis, found

    def assess(
        self, basis: Basis, scheme: Scheme, tolerance: float | None = None
    ) -> tuple[Assessment, np.ndarray]:
        """The errors of a run on the basis as it is, and global functions that would mend them."""
        task, count = self.task, len(self.task.names)
        scheme = choose_scheme("auto" if task.grid.steady else scheme, basis)
        schemes = [scheme]
        # Where the unsplit matrix cannot be factored, a corrected run stands in for the unsplit one.
        unsplit = choose_scheme("auto", basis)
        if isinstance(scheme, Split) or (isinstance(scheme, Corrected) and unsplit == "euler"):
            schemes.insert(0, unsplit)
        model, run = self._trial_runs(basis, schemes)
        split = run.states[:, :count] - run.states[:, count:] if len(schemes) > 1 else None
        run = replace(run, states=np.ascontiguousarray(run.states[:, :count]))
        reduction = Reduction(model, self.solver(tolerance), run, None, self.inputs)
        refinement = self._refinement(reduction, tolerance)
        return refinement.estimate(split), refinement.needed_functions()

    def _refinement(
        self,
        reduction: Reduction,
        tolerance: float | None,
        may_go_on: Callable[[int, int], bool] | None = None,
    ) -> Refinement:
        task = self.task

        def may_add(width: int, size: int) -> bool:
            fits = task.costs.room_for_functions(width + size // 6, self._samples)
            return fits and (may_go_on is None or may_go_on(width, size))

        settle = task.floating.offsets if task.floating and task.grid.steady else None
        meter = Meter(reduction, settle)
        return Refinement(meter, self.solver(tolerance), tolerance, self.first_level, may_add)

    def _trial_runs(self, basis: Basis, schemes: list[Scheme]) -> tuple[Model, CoarseRun]:
        """Run each scheme on the basis. Their scenarios stand side by side in the states."""
        task, space, grid, report = self.task, self.task.space, self.task.grid, progress.get()
        trial = task.trial(basis, schemes[-1])
        assert isinstance(trial, MultiscaleTrial)
        model = task.model(trial)
        marches = [task.march(basis, trial, model, scheme) for scheme in schemes]

        def states_at(level: int) -> np.ndarray:
            for march in marches:
                while march.level < level:
                    march.step()
                    report("Trial run", level, grid.steps)
                    if level == grid.steps:
                        march.watch()
            return np.vstack([march.z for march in marches])

        shape, directions = (grid.steps + 1, len(schemes) * len(task.names)), None
        with np.errstate(over="ignore", invalid="ignore"):
            if np.prod(shape) * basis.size <= _LONGEST_HISTORY:
                rows = np.vstack([states_at(level) for level in range(shape[0])])
                rows = np.ascontiguousarray(trial.whole(rows.T).T)
            else:
                directions, rows = compress(
                    trial.layout.comm,
                    (row for level in range(shape[0]) for row in states_at(level)),
                    "The history of the coarse states",
                    "Take fewer steps or scenarios, or switch the estimate off.",
                )
                directions = trial.whole(directions)
        marches.clear()
        free_dropped(space.comm)

        summands = dict(zip((space.M, space.A), basis._summands, strict=True))
        norms = {space.l2_product: space.unit_mass, space.energy_product: space.diffusion}
        missing = {product: cells for product, cells in norms.items() if product not in summands}
        summands |= zip(missing, galerkin(basis._functions, [*missing.values()]), strict=True)
        return model, CoarseRun(basis._functions, summands, rows.reshape(*shape, -1), directions)
