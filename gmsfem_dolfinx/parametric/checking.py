"""Find the error of every sample on a shared basis, and drop those that miss the tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..accuracy.scales import BY_LEVEL
from ..basis.space import CoarseSpace
from ..parallel.progress import without_progress
from ..problem.parameters import Values
from ..readable import NORMS, percent
from ..simulation.solution import Solution
from ..tolerances import SAMPLE_SOLVE
from .family import Family
from .outcomes import Outcome, Outcomes
from .paces import Paces
from .residuals import Calibration
from .samples import Readings

# For each so many samples, one more is estimated between two regressions.
_SAMPLES_PER_ESTIMATE = 5000


def with_estimate(outcome: Outcome, solution: Solution) -> Outcome:
    """With the errors and the warnings of a whole run of the sample."""
    outcome = replace(outcome, warnings=[*outcome.warnings, *solution.warnings])
    if (estimate := solution.estimate) is None:
        return outcome
    errors = {norm: getattr(estimate, norm) for norm in NORMS}
    errors["outputs"] = max(estimate.outputs.values(), default=0.0)
    steps = {} if estimate.time is None else {"time": estimate.time}
    return replace(outcome, errors=errors | steps, error=max(errors.values()))


@dataclass(frozen=True)
class Checks:
    """Every method is collective."""

    family: Family
    space: CoarseSpace
    #: The values of each member, and what is known of it.
    samples: Sequence[Values]
    outcomes: Outcomes
    tolerance: float

    def estimated(self, k: int, outcome: Outcome) -> Outcome:
        """With the estimate of a single run on the basis."""
        model = self.family.at(self.samples[k])
        found = self.family.control(self.tolerance, model).measure(self.space.on(model.operators))[
            0
        ]
        promised = found.basis.promised(self.family.first_level)[:, 0].tolist()
        model.release_solver()
        errors = dict(zip((*NORMS, "outputs"), promised, strict=False))
        errors["energy"] = max(errors["energy"], promised[BY_LEVEL])
        return replace(outcome, errors=errors, error=max(promised))

    def find_errors(self, numbers: list[int], is_held: bool, is_apart: bool) -> str:
        """Give these members their errors, and say how many miss the tolerance, if any do.

        Args:
            is_held: whether the basis promises the tolerance. Those that miss it are then dropped.
            is_apart: whether each rank can estimate a sample by itself.
        """
        outcomes, found = self.outcomes, self.outcomes.found
        allowed = (1 - SAMPLE_SOLVE * is_held) * self.tolerance
        signs = [found[k].signs for k in numbers]
        count = 1 + len(numbers) // _SAMPLES_PER_ESTIMATE
        count *= outcomes.team.size if is_apart else 1
        while True:
            known = Calibration(signs, [found[k].error for k in numbers])
            if not (doubtful := known.doubtful(allowed if is_held else np.inf)):
                break
            some, stage = [numbers[k] for k in doubtful[:count]], "Errors of the samples in doubt"
            outcomes.find(some, lambda k: self.estimated(k, found[k]), is_apart, stage, "estimate")
        for k, error in zip(numbers, known.predicted().tolist(), strict=True):
            found[k] = replace(found[k], error=error)
        missed = [k for k in numbers if not found[k].error <= allowed]
        for k in missed if is_held else ():
            del found[k]
        said = f"On the shared basis, {len(missed):,} sample(s) are off by over {percent(allowed)}."
        return said * bool(missed)

    def run_extremes(
        self, numbers: list[int], paces: Paces, solve: Callable[[int], Solution]
    ) -> None:
        """Solve the fastest, the slowest and the most unusual of these members again, step by step.

        That finds the error of the steps, and gives all the other warnings of a single run.
        """
        found = self.outcomes.found
        places = [_most_unusual([found[k].readings for k in numbers])]
        places += paces.extremes([self.samples[k] for k in numbers])
        for k in dict.fromkeys(numbers[place] for place in places):
            with self.outcomes.clock("estimate"), without_progress():
                solution = solve(k)
            distance = found[k].readings.distance(self.family.readings_of(solution))
            warning = (
                f"Its histories differ by {distance:.2g} from those of a whole run on the same "
                'basis. Set basis.method = "fine".'
            )
            warnings = [] if distance <= self.tolerance else [warning]
            found[k] = with_estimate(replace(found[k], warnings=warnings), solution)


def _most_unusual(readings: Sequence[Readings]) -> int:
    """The place of the sample whose end state is least like the others'."""
    probes = [[values[-1] for values in one.probes.values()] for one in readings]
    ends = np.column_stack([[[one.l2_norm, one.energy_norm] for one in readings], probes])
    distances = abs(ends - np.median(ends, axis=0)) / (1e-300 + abs(ends).max(axis=0))
    return int(np.round(distances.max(axis=1), 6).argmax())
