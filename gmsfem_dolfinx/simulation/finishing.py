"""From a run that has reached its end to its solutions."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..accuracy.bounds import has_maximum_principle
from ..accuracy.estimate import Assessment
from ..coarse.observers import History
from ..stepping.integrator import TimeIntegrator
from ..stepping.schemes import describe
from .advice import accuracy_warnings, idle_tolerance_warnings
from .control import ErrorControl
from .estimate import estimates
from .inspection import Inspection
from .observations import series_of
from .plan import Plan
from .playback import Playback
from .solution import Solution
from .time_advice import range_warnings, time_warnings


def solutions_of(
    plan: Plan,
    playback: Playback,
    integrator: TimeIntegrator,
    history: History,
    estimate: bool,
    fields: bool,
) -> list[Solution]:
    """The `Solution` of each scenario, with its estimate and its warnings. Collective."""
    discrete, basis = playback.discrete, plan.basis
    space, grid, count = discrete.space, discrete.grid, len(discrete.names)
    comm, levelled = space.comm, grid.steady and discrete.floating is not None
    u = playback.at_level(grid.steps) if fields or levelled else np.empty((space.owned, 0))
    if levelled:
        history.stored[-1] = comm.allreduce(space.M.sums @ u)
        for name, row in space.probes.items():
            history.probes[name][-1] = comm.allreduce((row @ u)[0])
        for name, bore in space.bores.items():
            well, at_well = history.wells[name], comm.allreduce((space.wells[name] @ u)[0])
            well["pressure"][-1] = at_well + well["rate"][-1] / bore.indices.sum()

    shared = [*plan.warnings, *discrete.warnings()]
    shared += idle_tolerance_warnings(discrete.settings, plan.scheme, basis)
    judged: Any = [None] * count
    warnings = [list(shared) for _ in range(count)]
    with plan.clock("estimate"):
        found = _assess(plan, playback) if estimate or plan.is_enriched else None
        if found is not None and basis is not None:
            judged = estimates(space, found, grid.times, plan.first_level, fields)
            for k, own in enumerate(warnings):
                own += accuracy_warnings(
                    found, k, basis.space, discrete, plan.first_level, plan.is_enriched
                )
        if estimate and (discrete.finer or grid.steady):
            inspection = Inspection(playback, integrator)
            errors = [] if grid.steady else plan.time_errors or inspection.time_errors()
            for k, error in enumerate(errors):
                warnings[k] += time_warnings(plan, error)
                judged[k] = judged[k] and replace(
                    judged[k], time=error.worst(plan.first_probe_level)
                )
            for own, excursion in zip(warnings, inspection.excursions(), strict=True):
                own += range_warnings(plan, excursion)
            for own, leaks in zip(warnings, inspection.barrier_warnings(), strict=True):
                own += leaks
    playback.samples.clear()
    if space.assembler.monotone and not has_maximum_principle(space):
        plan.notes.append(
            "monotone is no guarantee here: some cells have obtuse angles, or axes other than "
            "those of kappa."
        )
    if space.geometry.mesh.geometry.cmaps[0].degree > 1:
        plan.notes.append("The mesh's cells are of higher order. Only their corners are used.")
    unused = discrete.options.unused_warnings(comm)

    norms: Any = np.transpose(space.norms(u)).tolist() if fields else [[None, None]] * count
    functions: Any = [space.function(column) for column in u.T] if fields else [None] * count
    seconds = {stage: comm.allreduce(s, MPI.MAX) for stage, s in plan.clock.seconds.items()}
    observed = {one.label: one.points(grid.times[-1]) for one in series_of(discrete.problem)}
    levels = slice(int(grid.steady), None)
    return [
        Solution(
            u=functions[k],
            l2_norm=norms[k][0],
            energy_norm=norms[k][1],
            times=grid.times[levels],
            probes={name: values[levels, k] for name, values in history.probes.items()},
            inflow={name: values[levels, k] for name, values in history.inflow.items()},
            stored=history.stored[levels, k],
            source=history.source[levels, k],
            estimate=judged[k],
            basis=basis,
            scheme="steady" if grid.steady else describe(plan.scheme),
            steps=0 if grid.steady else grid.steps,
            fine_dofs=space.size,
            coarse_dofs=basis.size if basis else None,
            seconds=seconds,
            warnings=warnings[k] + unused,
            notes=plan.notes,
            _playback=playback if fields else None,
            _scenario=k,
            _timeline=space.sampler.timeline,
            method=plan.method,
            observed=observed,
            wells={
                name: {what: values[levels, k] for what, values in well.items()}
                for name, well in history.wells.items()
            },
        )
        for k in range(count)
    ]


def _assess(plan: Plan, playback: Playback) -> Assessment | None:
    discrete = playback.discrete
    if plan.basis is None or plan.assessment is not None:
        return plan.assessment
    if plan.coarse is None:
        return Assessment.exact(discrete.grid.steps + 1, discrete.space.owned, len(discrete.names))
    control = ErrorControl(discrete, plan.first_level, plan.basis.settings.tolerance)
    found = control.assess(plan.coarse, plan.scheme)
    control.release()
    return found
