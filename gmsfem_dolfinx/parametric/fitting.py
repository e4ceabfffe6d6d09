"""Fit a problem's parameters to its observed data, by least squares on a small model.

A basis is only good near the media that it has learnt. So each round teaches it the present best
values and some neighbors, and lets SciPy's trust-region method go a bounded way on it. The rounds
end once the optimum stays where the basis has just been checked.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.linear import free_dropped
from ..basis.methods import AUTO, FINE, GLOBAL
from ..basis.settings import BasisSettings
from ..errors import InputError
from ..fem.discretization import discretize
from ..parallel.collective import warn
from ..parallel.environment import single_threaded
from ..parallel.options import Options, options_of_call
from ..parallel.progress import Clock, progress, showing_progress, without_progress
from ..problem.observations import Series
from ..problem.parameters import checked
from ..problem.problem import Problem
from ..problem.time.timeline import Moment
from ..simulation.basis import basis_for, resolved_for
from ..simulation.choice import predictions
from ..simulation.compare import ERROR_PER_CHANGE
from ..simulation.settings import RunSettings
from ..simulation.solution import Solution
from ..simulation.solve import solve_on
from ..simulation.task import Task
from ..tolerances import FIT_TOLERANCE, TIME_TOLERANCE
from .family import Family, SampleModels
from .fit_result import Fit
from .growing import Grower, why_not_shared
from .misfit import Misfit, Spread, Variables, spread_of, weights_of

_MOST_ROUNDS = 20
# In the optimizer's variables, where 1 is a factor of e: how far a round may go at first, how far
# away the neighbors lie that the basis learns, and the move below which the optimum has settled.
_REACH, _NEAR, _SETTLED = 2.5, 0.4, 0.1
# A change that takes less than this share off the misfit is not worth another round.
_GAIN = 1e-4
# The media around the present values that the basis learns. Each costs an error estimate.
_MOST_NEIGHBORS = 6
# The optimum is checked by a fine solve, and on a finer grid, unless one would take over so many
# seconds.
_LONGEST_CHECK = 60


def fit(
    problem: Problem,
    *,
    end: Moment = None,
    step: float | None = None,
    growth: float | None = None,
    times: Sequence[Moment] | None = None,
    scheme: str = "auto",
    tolerance: float = TIME_TOLERANCE,
    basis_tolerance: float = FIT_TOLERANCE,
    petsc_options: Options = None,
    progress: bool = False,
) -> Fit:
    """Find the parameters with which the problem best matches its `observed` data. Collective.

    Those parameters that have a range are fitted, from their own values on. If none has one, all
    are.

    Args:
        end: by default, the time of the last datum. With data that are plain numbers, the default
            is the steady state.
        basis_tolerance: the error that the model may have against the fine solution.

    Other arguments are as in `solve`.
    """
    if end is None and times is None:
        end = last_datum(problem)
    settings, comm = RunSettings.among(locals()), discretize(problem).comm
    wanted = BasisSettings(method="auto", tolerance=basis_tolerance)
    with showing_progress(comm, progress), options_of_call(comm, settings.options):
        found = FitRun(problem, wanted, settings).solve()
    warn(comm, *found.warnings)
    return found


def last_datum(problem: Problem) -> float | None:
    """The time at which a fit ends by default. Collective."""
    series = discretize(problem).observed()
    return max((float(one.times[-1]) for one in series if one.times is not None), default=None)


class FitRun:
    """The rounds of one fit. Building it and every method are collective."""

    def __init__(self, problem: Problem, wanted: BasisSettings, settings: RunSettings):
        self.problem, self.wanted, self.clock = discretize(problem), wanted, Clock()
        self.variables, self.warnings = Variables(checked(problem.parameters)), list[str]()
        fixed = [name for name in problem.parameters if name not in self.variables.names]
        self.notes = [f"Having no range, {', '.join(fixed)} stay as they are."] * bool(fixed)
        if not (series := self.problem.observed()):
            raise InputError(
                "There are no data to fit. Give a probe or a well what was `observed`."
            )
        for one in series:
            if one.kind == "probe" and one.name in self.problem.operators.peaks:
                raise InputError(
                    f'A fit cannot use probe {one.name!r}, unless it takes the "mean".'
                )
        if settings.end is None and settings.times is None:
            settings = replace(settings, end=last_datum(problem))
        timing = settings.on(self.problem.timeline)
        self.series = [part for one in series if (part := self._within(one, timing))]
        count = sum(len(one.values) for one in self.series)
        if count < len(self.variables.names):
            raise InputError(
                f"{count} observed values within the run cannot determine "
                f"{len(self.variables.names)} parameters."
            )
        early = [t for one in self.series if one.times is not None for t in one.times[:2]]
        if settings.accurate_from is None and (early := [t for t in early if t > timing.start]):
            settings = replace(settings, accurate_from=float(min(early)))
        self.settings = settings

    def _within(self, series: Series, timing: RunSettings) -> Series | None:
        if series.times is None:
            return series
        end = timing.end * (1 + 1e-12 * np.sign(timing.end))
        kept = (series.times >= timing.start) & (series.times <= end)
        if not kept.all():
            self.warnings.append(
                f"{np.count_nonzero(~kept):,} of the values observed at {series.name!r} lie "
                f"outside the run, from t = {timing.start:g} to {timing.end:g}, and are left out."
            )
        within = replace(series, times=series.times[kept], values=series.values[kept])
        return within if kept.any() else None

    @single_threaded
    def solve(self) -> Fit:
        x, report, grower, moved = self.variables.start, progress.get(), None, np.inf
        reach = np.full(len(x), _REACH)
        with without_progress():
            for done in range(_MOST_ROUNDS):
                report("Rounds of the fit", done, done + 1)
                with self.clock("offline"):
                    if grower is None or (moved > _SETTLED and self.settings.is_automatic):
                        grower = self._grower_at(x, grower)
                    if grower.learn([self.variables.values(x)]) and moved <= _SETTLED:
                        break
                    misfit = self._misfit_around(x, grower)
                with self.clock("stepping"):
                    x, moved, reach = self._optimum(misfit, x, reach)
            else:
                self.warnings.append(
                    f"The fit has not settled in {_MOST_ROUNDS} rounds. Start from these values "
                    "again, or narrow the ranges."
                )
            assert grower is not None
            with self.clock("estimate"):
                solution = self._checking_run(x, grower.family)
                finer = self._on_finer_grid(x, grower.family)
        free_dropped(self.problem.comm)
        return self._result(misfit, x, solution, finer)

    def _grower_at(self, x: np.ndarray, before: Grower | None) -> Grower:
        """With steps that suit these values, and with the functions from `before`."""
        family = Family(self.problem.at(self.variables.values(x)), self.settings)
        if reason := why_not_shared(family):
            raise InputError(f"A fit is not possible, as {reason}.")
        settings = before.settings if before else resolved_for(self.wanted, family.discretization)
        return Grower(family, settings, 1 + len(x), before.space if before else None)

    def _misfit_around(self, x: np.ndarray, grower: Grower) -> Misfit:
        """The misfit on a basis that has also learnt the media near x.

        Only on such a basis are the derivatives by the parameters right.
        """
        variables, family, count = self.variables, grower.family, len(x)
        away = np.where(x + _NEAR > variables.high, -_NEAR, _NEAR) * variables.sizes(x)
        signs = np.random.default_rng(grower.space.size).choice([-1, 1], (_MOST_NEIGHBORS, count))
        directions = np.eye(count) if count <= _MOST_NEIGHBORS else signs
        grower.learn([variables.values(variables.towards(x, away * one)) for one in directions])
        trials = [variables.values(variables.towards(x, sign * signs[0])) for sign in (-1, 1)]
        models = SampleModels(family, grower.space, trials)
        if models.reason and (note := f"{models.reason} So the fit is slower.") not in self.notes:
            self.notes.append(note)
        return Misfit(models, variables, self.series)

    def _optimum(
        self, misfit: Misfit, start: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The best values within `reach`, how far they have moved, and the next round's reach."""
        from scipy.optimize import least_squares

        comm, variables, unit = self.problem.comm, self.variables, reach / _REACH
        ends = [np.clip(start + way * reach, variables.low, variables.high) for way in (-1, 1)]

        def at(step: np.ndarray) -> np.ndarray:
            # Ranks must take the same path, even if their arithmetic differs.
            return comm.bcast(np.clip(start + (step - 1) * unit, *ends))

        # SciPy's first trust region is as large as its start, so that is 1.
        found = least_squares(
            lambda step: comm.bcast(misfit.residuals(at(step))),
            np.ones(len(start)),
            lambda step: comm.bcast(misfit.jacobian(at(step)) * unit),
            [(end - start) / unit + 1 for end in ends],
            ftol=1e-9,
            xtol=1e-7,
            gtol=1e-15,
            max_nfev=60,
        )
        x, residuals = at(found.x), found.fun
        # One variable alone would take away this share of the misfit, if it could go any way.
        slopes, squares = found.jac.T @ residuals, (found.jac**2).sum(axis=0)
        gains = slopes**2 / np.maximum(squares * (residuals @ residuals), 1e-300)
        wanted = np.clip(
            x - unit * slopes / np.maximum(squares, 1e-300), variables.low, variables.high
        )
        is_held_back = (gains > _GAIN) & (abs(wanted - start) > reach)
        # Where the data leave a direction open, the optimum drifts along it for no gain.
        gain = 1 - 2 * found.cost / max(float(np.sum(misfit.residuals(start) ** 2)), 1e-300)
        moved = float((abs(x - start) / variables.sizes(x)).max()) * (gain > _GAIN)
        reach = np.where(is_held_back, variables.widened(reach), _REACH * variables.sizes(x))
        return x, *comm.bcast((np.inf if is_held_back.any() else moved, reach))

    def _checking_run(self, x: np.ndarray, family: Family) -> Solution:
        problem = self.problem.at(self.variables.values(x))
        is_quick = family.control().workload.fine_solve() < _LONGEST_CHECK
        wanted = replace(self.wanted, method=(FINE if is_quick else GLOBAL).name)
        basis = basis_for(problem, wanted, self.settings.options)
        return solve_on(family.grid, Task(problem, basis, self.settings)).finish()[0]

    def _on_finer_grid(self, x: np.ndarray, family: Family) -> Solution | None:
        """The run at the optimum with each cell halved, if that is possible and quick."""
        operators, reason = family.operators, "it would take too long"
        seconds = min(predictions(family.control(), family.open_basis).values())
        if seconds * 2 ** len(operators.box.size) < _LONGEST_CHECK:
            try:
                finer = self.problem.at(self.variables.values(x)).halved([])[0]
                wanted = replace(self.wanted, method=AUTO.name)
                settings = replace(self.settings, estimate=False, scheme=family.scheme)
                task = Task(finer, basis_for(finer, wanted, settings.options), settings)
                return solve_on(family.grid, task).finish(False, False)[0]
            except InputError as error:
                reason = f"that failed ({error})"
        self.notes.append(
            f"The error of the grid is not known: a finer one is not tried, as {reason}."
        )
        return None

    def _warn_of_the_grid(self, shifts: np.ndarray, spread: Spread, x: np.ndarray) -> None:
        """`shifts` is how far the grid's error moves the variables."""
        variables, tolerance = self.variables, self.wanted.tolerance or FIT_TOLERANCE
        # A smaller shift is within what the models on the two grids may be off.
        is_larger = abs(shifts) > np.maximum(spread.errors, 2 * tolerance * variables.sizes(x))
        moves, errors = abs(shifts) * variables.slopes(x), spread.errors * variables.slopes(x)
        if found := [
            f"{variables.names[k]} by about {moves[k]:.2g}, against ± {errors[k]:.2g}"
            for k in np.flatnonzero(is_larger)
        ]:
            self.warnings.append(
                f"The error of the grid exceeds the standard errors: it moves {'; '.join(found)}. "
                "Fit again on a finer grid, as with domain.refine = 2."
            )

    def _result(
        self, misfit: Misfit, x: np.ndarray, solution: Solution, finer: Solution | None
    ) -> Fit:
        """The standard errors at the optimum x, and its check against the fine `solution`."""
        names, series, comm = self.variables.names, self.series, self.problem.comm
        jacobian, slopes = misfit.jacobian(x), self.variables.slopes(x)
        model, residuals = misfit.predicted(x), misfit.residuals(x)
        freedom = len(model) - len(x)
        scatter = float(residuals @ residuals) / freedom if freedom else np.inf
        is_known = series[0].uncertainty is not None
        spread = spread_of(jacobian, 1.0 if is_known else scatter)
        if is_known and freedom and scatter > 2 + 10 / np.sqrt(freedom):
            self.warnings.append(
                f"The misfit is {np.sqrt(scatter):.2g} times the data's uncertainty. The model "
                "does not explain them, and the standard errors are too small."
            )
        checked_values = np.concatenate([one.predicted(solution, solution.times) for one in series])
        scale = weights_of([replace(one, uncertainty=None) for one in series])
        check = float((scale * abs(checked_values - model)).max())
        if check > (tolerance := self.wanted.tolerance or FIT_TOLERANCE):
            self.warnings.append(
                f"At the optimum, the model differs from the fine solution by {check:.2g} of the "
                f"data's range, which is over {tolerance:g}. Lower basis.tolerance."
            )
        self._warn_of_doubts(spread, x)
        if finer is not None:
            halved = np.concatenate([one.predicted(finer, finer.times) for one in series])
            errors = ERROR_PER_CHANGE * misfit.weights * (halved - checked_values)
            self._warn_of_the_grid(np.linalg.lstsq(jacobian, errors, 1e-6)[0], spread, x)
        ends = np.cumsum([len(one.values) for one in series])[:-1]
        labels = [one.name for one in series]
        derivatives = jacobian / misfit.weights[:, None] / slopes
        return Fit(
            values=self.variables.values(x),
            standard_errors=dict(zip(names, (spread.errors * slopes).tolist(), strict=True)),
            correlations=spread.correlations,
            residuals=dict(zip(labels, np.split(model - misfit.data, ends), strict=True)),
            sensitivities=dict(zip(labels, np.split(derivatives, ends), strict=True)),
            solution=solution,
            check=check,
            seconds=self.clock.slowest(comm),
            warnings=self.warnings + solution.warnings,
            notes=self.notes,
            _series=series,
            _comm=comm,
        )

    def _warn_of_doubts(self, spread: Spread, x: np.ndarray) -> None:
        names, variables = self.variables.names, self.variables
        if spread.idle:
            self.warnings.append(
                f"The data do not depend on {', '.join(names[k] for k in spread.idle)}, so the fit "
                "says nothing of that."
            )
        for group in spread.tied:
            self.warnings.append(
                f"The data cannot tell {' and '.join(names[k] for k in group)} apart: a change in "
                "one is made up for by the rest. Fix one of them, or add other data."
            )
        named = {*spread.idle, *(k for group in spread.tied for k in group)}
        if vague := [
            names[k] for k in np.flatnonzero(spread.errors > variables.sizes(x)) if k not in named
        ]:
            self.warnings.append(f"The data hardly determine {', '.join(vague)}.")
        is_at_end = np.minimum(x - variables.low, variables.high - x) < 1e-4
        if at_end := [names[k] for k in np.flatnonzero(is_at_end) if k not in spread.idle]:
            self.warnings.append(
                f"The best value of {', '.join(at_end)} lies at the end of its range, where its "
                "standard error does not hold. Widen the range."
            )
