"""Choose the method of a run, grow a basis by it, and say why that method was taken."""

import math
from dataclasses import dataclass, replace

from ..accuracy.control import ErrorControl, Outcome
from ..basis.methods import AUTO, FINE, GLOBAL, LOCALIZED, TRANSIENT, BasisMethod, method_of
from ..basis.space import CoarseSpace
from .basis import Basis
from .task import Task

#: The fine solve is exact and its cost is certain, so another method must promise to take at most
#: this share of its time.
WORTH_IT = 0.85
_CANDIDATES = {method.name: method for method in (FINE, GLOBAL, LOCALIZED)}


@dataclass(frozen=True)
class Choice:
    method: BasisMethod
    #: If the method was not asked for by name: why it is taken, and the seconds of the one that
    #: takes over if it proves dearer. That is the `second` choice, or else the fine solve.
    reason: str = ""
    budget: float = math.inf
    second: "Choice | None" = None


def predictions(control: ErrorControl, basis: Basis) -> dict[str, float]:
    """The likely seconds of each method that can serve the run. Collective."""
    arguments = control.workload, basis.functions, basis.settings
    seconds = {name: method.cost(*arguments) for name, method in _CANDIDATES.items()}
    return {name: time for name, time in seconds.items() if time < math.inf}


def choose(task: Task, control: ErrorControl, basis: Basis) -> Choice:
    """The basis's own method or, for "auto", the one that is likely to be quickest. Collective."""
    if (method := method_of(basis.settings)) is not AUTO:
        return Choice(method)
    if task.scheme.needs_blocks:
        return Choice(TRANSIENT, "A split or corrected scheme needs local functions.")
    seconds, work = predictions(control, basis), control.workload
    fine, best = seconds.pop(FINE.name), min(seconds, key=seconds.__getitem__)
    size = "a steady state" if control.model.grid.steady else f"{work.steps:,} steps"
    size += f" of {work.scenarios} scenarios" * (work.scenarios > 1)
    size += f" with {work.inputs} independent input{'s' * (work.inputs > 1)}"
    method, ratio = _CANDIDATES[best], seconds[best] / fine
    if ratio > WORTH_IT:
        reason = f"For {size}, {method.description} would take about {ratio:.1f} times as long."
        return Choice(FINE, reason)

    def attempt(name: str, budget: float, second: Choice | None) -> Choice:
        method, ratio = _CANDIDATES[name], seconds[name] / fine
        gain = f"{1 / max(ratio, 1e-6):.{int(ratio > 0.1)}f} times faster than {FINE.description}"
        return Choice(
            method, f"For {size}, {method.description} should be about {gain}.", budget, second
        )

    # Local functions can stall, where global ones only take longer.
    if method is LOCALIZED and seconds[GLOBAL.name] <= WORTH_IT * fine:
        return attempt(best, seconds[GLOBAL.name], attempt(GLOBAL.name, fine, None))
    return attempt(best, fine, None)


def grow_basis(
    control: ErrorControl, basis: Basis, choice: Choice
) -> tuple[Basis, Outcome | None, list[str]]:
    """A basis that meets its tolerance, what its growth has found, and any note. Collective.

    If it is the fine grid that meets it, nothing has been found.
    """
    model, method, settings, outcome = control.model, choice.method, basis.settings, None
    space, operators, note = basis.functions, model.operators, f'The method is "{method.name}".'
    if method.is_local and not space.local and choice.budget == math.inf:
        settings = replace(settings, method=method.name, end=model.grid.duration or None)
        resolved = method.resolved(settings, operators.box)
        space = method.build(model.discretization, resolved, model.options)
    if not method.is_fine and operators.comm.allreduce(int(operators.free.any())):
        start = method.start(control.workload, space, settings)
        is_new = not space.size
        outcome = control.meet_tolerance(start, method, choice.budget, is_new) if start else None
    if outcome is None and not method.is_fine:
        note = f'The method is "{FINE.name}", after {method.description} gained too slowly.'
    if outcome is None:
        model.release_solver()
        if choice.second:
            return grow_basis(control, basis, choice.second)
    if outcome is None or outcome.space is not basis.space:
        space = outcome.space if outcome else CoarseSpace.of(operators)
        basis = Basis(model.discretization, space, settings, basis.seconds, is_fine=outcome is None)
    return basis, outcome, [f"{note} {choice.reason}"] * bool(choice.reason)
