"""`method = "auto"`: take the cheapest way to meet the tolerance, and say why."""

from dataclasses import replace

import numpy as np

from ..basis.build import region_for
from ..basis.functions import Functions
from ..basis.global_functions import GlobalFunctions
from ..basis.localized import constants
from ..basis.settings import BasisSettings
from ..coarse.space import CoarseSpace
from ..parallel.clock import Clock
from ..stepping.schemes import Scheme
from .control import ErrorControl, Outcome
from .discrete import DiscreteProblem
from .local_basis import local_basis
from .trials import LONGEST_HISTORY

#: The fine solve is exact and its cost is certain, so another method must promise to take at most
#: this share of its time.
WORTH_IT = 0.85
_NAMES = {"global": "global functions", "transient": "local functions"}


def choose(control: ErrorControl, basis: CoarseSpace, scheme: Scheme) -> tuple[Outcome, str]:
    """The basis to run on, and a note on how it was chosen. Collective."""
    if not isinstance(scheme, str):
        discrete = control.discrete
        settings = replace(basis.settings, method="transient", end=discrete.grid.duration or None)
        built = local_basis(
            discrete.problem,
            discrete.space,
            settings.resolved(discrete.space.geometry),
            discrete.options,
            Clock(),
        )
        note = 'The method is "transient", as a split or corrected scheme needs local functions.'
        return control.enrich_local(built, scheme), note

    seconds = predictions(control, basis)
    fine = seconds.pop("fine")
    ratios = " and ".join(f"{_NAMES[name]} {time / fine:.2g}" for name, time in seconds.items())
    reason = f"{_size(control)} the likely times against the fine solve are: {ratios}."
    method = min(seconds, key=seconds.__getitem__)
    if seconds[method] > WORTH_IT * fine:
        return Outcome(basis.as_fine(), None), f'The method is "fine". {reason}'
    outcome = (
        _global(control, basis, fine) if method == "global" else _local(control, basis, scheme)
    )
    if outcome is not None:
        return outcome, f'The method is "{method}". {reason}'
    note = f'The method is "fine", after {_NAMES[method]} gained too slowly. {reason}'
    return Outcome(basis.as_fine(), None), note


def predictions(control: ErrorControl, basis: CoarseSpace) -> dict[str, float]:
    """The likely seconds of each method that can serve the task. Collective."""
    discrete, work = control.discrete, control.workload
    grid, costs, forcing = discrete.grid, discrete.costs, discrete.forcing
    numbers = grid.matrix_numbers(forcing.changes())
    changes = int(
        numbers.max() if costs.factors_kept() > 1 else np.count_nonzero(np.diff(numbers[1:]))
    )
    shapes = sum(terms.shapes.shape[1] for terms in (forcing.sources, *forcing.side_loads.values()))
    refines = discrete.fine_system.needs_refinement(grid.stencil[1, 0] / grid.lengths[1])
    seconds = {
        "fine": costs.fine_solve(work, 1 + changes, shapes, refines),
        "global": costs.global_functions(work, basis.functions.spanning.size),
    }
    shape = np.add(wide_coarse_cells(basis.settings), 1)
    is_kept = 20 * shape.prod() * work.samples < LONGEST_HISTORY
    if not grid.steady and is_kept and np.sort(shape)[-2] > 4:
        seconds["transient"] = costs.local_functions(work, tuple(shape))
    return seconds


def _size(control: ErrorControl) -> str:
    work = control.workload
    size = "a steady state" if control.discrete.grid.steady else f"{work.steps:,} steps"
    size += f" of {work.scenarios} scenarios" * (work.scenarios > 1)
    return f"For {size} with {work.inputs} independent input{'s' * (work.inputs > 1)},"


def _global(control: ErrorControl, basis: CoarseSpace, fine_seconds: float) -> Outcome | None:
    costs, work = control.discrete.costs, control.workload
    spent, rounds_left = 0.0, costs.global_rounds(work)

    def may_go_on(width: int, size: int) -> bool:
        """Whether the rounds to come should cost less than the fine solve.

        What is spent is lost either way, so it only limits rounds that do not end.
        """
        nonlocal spent, rounds_left
        cost = costs.global_round(control.solver().kind, width, size, work.samples)
        spent, rounds_left = spent + cost, rounds_left - 1
        return cost * max(rounds_left // 2, 2) < fine_seconds and spent < 2 * fine_seconds

    outcome = control.grow_global(basis, may_go_on)
    return outcome if outcome.assessment and control.meets_tolerance(outcome.assessment) else None


def wide_coarse_cells(settings: BasisSettings) -> tuple[int, ...]:
    """The counts of coarse cells that are twice as wide as the default ones.

    They suit functions that are cut from fine solves, as no local solve grows with the width.
    """
    return tuple((count + 1) // 2 for count in settings.coarse or ())


def start_of_localized(discrete: DiscreteProblem, settings: BasisSettings) -> Functions | None:
    """χ alone on wide coarse cells, or None if all of those touch a Dirichlet side. Collective."""
    settings = replace(
        settings, method="transient", coarse=wide_coarse_cells(settings), oversampling=0.0,
        end=discrete.grid.duration or None, snapshots="local" if discrete.grid.steady else "global",
    )  # fmt: skip
    discrete.costs.require_local_functions(settings)
    local = constants(region_for(discrete.space, settings), settings)
    return Functions(local, GlobalFunctions.none(discrete.space)) if local.size else None


def _local(control: ErrorControl, basis: CoarseSpace, scheme: Scheme) -> Outcome | None:
    start = start_of_localized(control.discrete, basis.settings)
    if not (start and start.local):
        return None
    return control.localize(CoarseSpace(start, start.local.settings, Clock()), scheme)
