"""`method = "auto"`: take the cheapest way to meet the tolerance, and say why."""

from dataclasses import replace

import numpy as np

from ..accuracy.estimate import Assessment
from ..stepping.schemes import Scheme
from .basis import Basis, local_basis
from .clock import Clock
from .control import ErrorControl

_NAMES = {"fine": "the fine solve", "global": "global functions", "transient": "local functions"}
# The fine solve is exact and its cost is certain, so another method must promise to take at most
# this share of its time.
_WORTH_IT = 0.75


def predictions(control: ErrorControl, basis: Basis) -> dict[str, float]:
    """The likely seconds of each method. Collective."""
    task, tolerance = control.task, basis.settings.tolerance
    grid, costs, forcing, scenarios = task.grid, task.costs, task.forcing, len(task.names)
    assert tolerance is not None
    steps = np.column_stack(
        [grid.lengths, grid.stencil[:, 0], *(t.change for t in forcing.transfer)]
    )
    matrices = 1 + int(np.diff(steps[1:], axis=0).any(axis=1).sum())
    shapes = sum(t.shapes.shape[1] for t in (forcing.sources, *forcing.side_loads.values()))
    sizes = grid.steps, scenarios, control.inputs, tolerance
    return {
        "fine": costs.fine_solve(grid.steps, scenarios, matrices, shapes),
        "global": costs.global_functions(*sizes, basis._functions.spanning.size),
        # Their check takes about as much as that of a basis with no functions.
        "transient": costs.local_functions(basis.settings, grid.steps, scenarios)
        + costs.global_functions(*sizes, 1),
    }


def choose(
    control: ErrorControl, basis: Basis, scheme: Scheme
) -> tuple[Basis, Assessment | None, str]:
    """The basis to run on, its assessment unless it is the fine grid, and a note. Collective."""
    task, tolerance, grid = control.task, basis.settings.tolerance, control.task.grid
    assert tolerance is not None
    if not isinstance(scheme, str):
        note = 'Method "transient": a split or corrected scheme needs local functions.'
        return *_local(control, basis, scheme), note
    seconds = predictions(control, basis)
    fine = seconds.pop("fine")
    method = min(seconds, key=seconds.__getitem__)
    size = "a steady state" if grid.steady else f"{grid.steps:,} steps"
    if len(task.names) > 1:
        size += f" of {len(task.names)} scenarios"
    size = f"for {size} with {control.inputs} independent input{'s' * (control.inputs > 1)}"
    ratios = ", and ".join(f"{_NAMES[m]} {s / fine:.2g} times" for m, s in seconds.items())
    reason = f"{size}, the likely time against the fine solve is: {ratios}."
    if seconds[method] > _WORTH_IT * fine:
        return basis._as_fine(), None, f'Method "fine": {reason}'
    if method == "transient":
        return *_local(control, basis, scheme), f'Method "transient": {reason}'

    spent, samples = 0.0, grid.steps * len(task.names)
    rounds_left = task.costs.global_rounds(grid.steps, tolerance)

    def may_go_on(width: int, count: int) -> bool:
        """What is spent is lost either way, but rounds that never end must not go on for ever."""
        nonlocal spent, rounds_left
        solver = control.solver(tolerance)
        cost = task.costs.global_round(solver.kind, width, count, samples)
        spent, rounds_left = spent + cost, rounds_left - 1
        return cost * max(rounds_left // 2, 2) < fine and spent < 2 * fine

    grown, found = control.grow_global(basis, may_go_on)
    if found.total.promised(control.first_level).max() <= tolerance:
        return grown, found, f'Method "global": {reason}'
    note = f'Method "fine": global functions had not met the tolerance with {grown.size} of them.'
    return basis._as_fine(), None, note


def _local(control: ErrorControl, basis: Basis, scheme: Scheme) -> tuple[Basis, Assessment]:
    task = control.task
    settings = replace(basis.settings, method="transient", end=task.grid.end)
    settings = settings.resolved(task.space.geometry)
    built = local_basis(task.problem, settings, task.options, Clock())
    return control.enrich_local(built, scheme)
