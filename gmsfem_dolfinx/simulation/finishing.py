"""From a run that has reached its end to its solutions."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..accuracy.control import ErrorControl
from ..accuracy.scales import BY_LEVEL, Assessment
from ..algebra.terms import inner
from ..model.fine import FineModel
from ..model.model import Model
from ..model.operators import Operators
from ..model.outputs import History
from ..model.wells import well_pressure
from ..stepping.time_error import TimeError
from . import advice
from .basis import Basis
from .inspection import Inspection
from .peaks import Peaks
from .playback import Playback
from .solution import Estimate, Solution
from .task import Plan, data_warnings


def solutions_of(
    plan: Plan,
    playback: Playback,
    model: Model,
    history: History,
    peaks: Peaks | None,
    estimate: bool,
    fields: bool,
) -> list[Solution]:
    """The `Solution` of each scenario, with its estimate and its warnings. Collective."""
    fine, task, basis, operators = playback.model, plan.task, plan.basis, playback.operators
    discretization, grid, comm, count = fine.discretization, fine.grid, task.comm, len(fine.names)
    levelled = grid.steady and fine.floating is not None
    u = playback.at_level(grid.steps) if fields or levelled else np.empty((operators.owned, 0))
    if levelled:
        _read_again(history, fine, u)
        if peaks:
            peaks.read(grid.steps, u)
            peaks.put_into(history)
    judged: Any = [None] * count
    labels = [*history.outputs]
    shared = task.warnings + data_warnings(discretization, task.schedule, task.settings, grid)
    warnings = [shared + advice.idle_tolerance_warnings(plan)] * count
    early = [advice.early_well_remarks(plan, history, k) for k in range(count)]
    warnings = [own + found for own, (found, _) in zip(warnings, early, strict=True)]
    plan.notes.extend(next((notes for _, notes in early if notes), []))
    with task.clock("estimate"):
        if basis is not None and (estimate or task.enriches):
            found = plan.assessment or _assess(plan, fine, basis, len(labels))
            found = peaks.assessed(found, grid.steady) if peaks else found
            judged = _estimates(plan, found, labels, fields)
            warnings = [
                own + advice.accuracy_warnings(plan, basis, found, labels, k)
                for k, own in enumerate(warnings)
            ]
        if estimate and playback.is_inspected:
            inspection = Inspection(playback, model)
            time_errors = [] if grid.steady else plan.time_errors or inspection.time_errors(history)
            for k, error in enumerate(time_errors):
                warnings[k] = warnings[k] + advice.time_warnings(plan, error)
                judged[k] = judged[k] and _with_steps(judged[k], error, plan.first_probe_level)
            plan.notes.extend(advice.sudden_flow_notes(plan, time_errors) if time_errors else ())
            seen = zip(
                warnings, inspection.excursions(history), inspection.grid_warnings(), strict=True
            )
            warnings = [
                own + advice.range_warnings(plan, beyond) + leaks for own, beyond, leaks in seen
            ]
    playback.samples.clear()
    plan.notes.extend(discretization.notes())
    unused = task.settings.options.unused_warnings(comm)
    norms: Any = np.transpose(operators.norms(u)).tolist() if fields else [[None, None]] * count
    ranges: Any = [*map(tuple, operators.extremes(u).T.tolist())] if fields else [None] * count
    seconds = task.clock.slowest(comm)
    observed = {one.label: one.points(grid.times[-1]) for one in discretization.observed()}
    return [
        Solution(
            u=discretization.field(u[:, k]) if fields else None,
            l2_norm=norms[k][0],
            energy_norm=norms[k][1],
            times=grid.times[int(grid.steady) :],
            **history.of_scenario(k, int(grid.steady)),
            estimate=judged[k],
            basis=basis,
            scheme="steady" if grid.steady else plan.scheme.name,
            steps=0 if grid.steady else grid.steps,
            fine_dofs=operators.size,
            coarse_dofs=basis.size if basis else None,
            seconds=seconds,
            warnings=warnings[k] + unused,
            notes=plan.notes,
            _playback=playback if fields else None,
            _scenario=k,
            _timeline=discretization.timeline,
            method=plan.method,
            observed=observed,
            range=ranges[k],
        )
        for k in range(count)
    ]


def _read_again(history: History, model: FineModel, u: np.ndarray) -> None:
    """A steady state's floating pieces were shifted after it was read, so read it from `u`."""
    operators = model.operators
    history.stored[-1] = operators.comm.allreduce(operators.M.sums @ u)
    values = iter(inner(operators.comm, u, operators.gauges).T)
    for probe in history.probes.values():
        probe[-1] = next(values)
    rates = {name: well["rate"] for name, well in history.wells.items()}
    for name in operators.gauged_wells:
        around = np.tile(next(values), (2, 1))
        pressure = well_pressure(model.forcing.well_data[name], name, around, rates)
        history.wells[name]["pressure"][-1] = pressure[-1]


def _assess(plan: Plan, model: FineModel, basis: Basis, outputs: int) -> Assessment:
    if not plan.space.is_reduced:
        return Assessment.exact(
            model.grid.steps + 1, model.operators.owned, outputs, len(model.names)
        )
    found = ErrorControl(model, replace(plan.goal, scheme=plan.scheme)).assess(basis.functions)
    model.release_solver()
    return found


def _estimates(plan: Plan, found: Assessment, labels: list[str], maps: bool) -> list[Estimate]:
    """An assessment as users see it, per scenario. Without `maps`, those are None. Collective."""
    times, steps, first_level = plan.model.grid.times, plan.model.grid.steps, plan.goal.first_level
    count = 1 + int(np.ceil(np.log10(steps / first_level) - 1e-9))
    levels = np.unique(np.geomspace(first_level, steps, count).round().astype(int))
    field, operators = plan.task.discretization.field, plan.model.operators
    total, then = found.total, found.basis.energy_by_level

    def bound(k: int) -> dict[str, float] | None:
        if not found.bound:
            return None
        bounded = replace(total, **found.bound).promised(first_level)[:, k].tolist()
        energy = {"energy": max(bounded[0], bounded[BY_LEVEL])}
        return energy | ({"l2": bounded[1]} if "l2" in found.bound else {})

    def by_label(values: np.ndarray) -> dict[str, float]:
        return dict(zip(labels, values.tolist(), strict=True))

    return [
        Estimate(
            energy=float(max(total.energy[k], total.energy_by_level[first_level:, k].max())),
            basis=float(then[-1, k]),
            history=dict(zip(times[levels].tolist(), then[levels, k].tolist(), strict=True)),
            splitting=advice.splitting_error(found, k),
            map=field(_energy_map(operators, found.final_error[:, k], then[-1, k]), "error")
            if maps
            else None,
            l2=float(total.l2[k]),
            max=float(total.max[k]),
            max_map=field(found.worst_error[:, k], "error_max") if maps else None,
            bound=bound(k),
            outputs=by_label(total.outputs[:, k]),
            movements=by_label(found.movements[:, k]),
            final=by_label(total.outputs[:, k]),
        )
        for k in range(then.shape[1])
    ]


def _with_steps(estimate: Estimate, error: TimeError, first_level: int) -> Estimate:
    """With the error of the time steps."""
    movements, final = dict(estimate.movements), dict(estimate.final)
    for label, last, scale in zip(error.labels, error.in_outputs[-1], error.movements, strict=True):
        # The fine solve has needed no scales so far.
        movements[label] = movements[label] or float(scale)
        final[label] += float(last * scale / movements[label])
    return replace(estimate, time=error.worst(first_level), movements=movements, final=final)


def _energy_map(operators: Operators, error: np.ndarray, size: float) -> np.ndarray:
    """The root of the error's energy density at each unknown, scaled to the mean square `size`²."""
    if not size:
        return np.zeros(operators.owned)
    unknowns, volume, comm = operators.unknowns, operators.l2_product.sums, operators.comm
    connectivity = unknowns.connectivity
    energies = operators.diffusion.energies(connectivity, unknowns.spread(error[:, None]), True)
    shares = np.repeat(np.maximum(energies[:, 0], 0), connectivity.shape[1])
    # On a rank with no elements, bincount gives integers.
    shares = unknowns.collect(np.bincount(connectivity.ravel(), shares, len(unknowns.dofs)) * 1.0)
    shares *= comm.allreduce(volume.sum()) / max(comm.allreduce(shares.sum()), 1e-300)
    return size * np.sqrt(shares / np.where(volume > 0, volume, 1))
