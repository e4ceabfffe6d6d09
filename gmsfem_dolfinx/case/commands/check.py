"""Check a case without running it: what was read, the sizes, and a picture of the medium."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...algebra.time_grid import TimeGrid
from ...basis.local.grid import CoarseGrid
from ...basis.methods import method_of
from ...basis.settings import BasisSettings
from ...fem.discretization import FiniteElements
from ...fem.space import FineSpace, fine_space
from ...model.fine import FineModel
from ...parallel.collective import on_root
from ...problem.conditions import Scenario
from ...problem.medium import scalar_field
from ...problem.parameters import Parameter
from ...problem.problem import Problem
from ...results.export import scratch_file
from ...results.folder import files
from ...results.store.frames import FrameFile, open_frames
from ...results.store.slabs import ActiveMesh
from ...simulation.basis import resolved_for
from ...simulation.settings import RunSettings
from ...simulation.step_control import first_sizes
from ...simulation.task import data_warnings, settled_scheme
from ...stepping.schemes import scheme_of
from ..build import build_problem, build_scenarios
from ..files.fields import marks_cells
from ..files.placing import Extent
from ..inputs import Inputs
from ..messages import Messages
from ..samples import members_of_case
from ..schema import Case
from ..values import FileField, walk
from .execution import run_settings, tell_inputs
from .stored import wanted_settings

_MOST_FIELDS = 12


def check_case(
    comm: MPI.Comm, case: Case, inputs: Inputs, picture: Path, messages: Messages
) -> list[tuple[str, str]]:
    """Validate a case, draw its medium, and return what was found as labelled rows. Collective."""
    on_root(comm, lambda: files.check_writable(picture.parent))
    # What was read is shown first, since it may be why the problem is then refused.
    tell_inputs(case, inputs, messages)
    on_root(comm, lambda: _draw_fields(case, inputs, fields_picture(picture)))
    problem = build_problem(case, comm, inputs)
    elements = FiniteElements(problem)
    scenarios = build_scenarios(case, comm, inputs, problem.mesh) or [Scenario("")]
    space, settings = elements.operators, resolved_for(wanted_settings(case), elements)
    run = run_settings(case).on(elements.timeline)
    samples = len(members_of_case(case, inputs, problem, messages)) if case.has_many_media else 0
    observed = {one.label: len(one.values) for one in elements.observed()}
    schedule = elements.schedule(scenarios, run.start if run.end is None else run.end)
    scheme, cuts = settled_scheme(scheme_of(run.scheme), run, schedule, elements)
    if run.is_automatic:
        grid = first_sizes(run, schedule, scheme, cuts, elements.observed()).grid()
    else:
        grid = run.given_grid(scheme.formula, cuts)
    # This evaluates sources, rates and boundary values at every time, as a run does.
    FineModel(elements, grid, scenarios, None)
    messages.tell(warnings=data_warnings(elements, schedule, run, grid))
    rows = [*_files(case, inputs), *_medium(space), *_materials(problem, inputs)]
    rows += [*_plan(case, space, settings, run, grid)]
    rows += [(f"parameter {name}", _parameter(one)) for name, one in problem.parameters.items()]
    rows += [(f"observed {label}", f"{count:,} values") for label, count in observed.items()]
    rows += [("samples", f"{samples:,}")] * bool(samples)
    _draw(case.name, problem, settings, picture)
    return rows


def _parameter(one: Parameter) -> str:
    return f"{one.value:g}" + (", from {:g} to {:g}".format(*one.range) if one.range else "")


def _by(counts: object) -> str:
    return " x ".join(f"{count:g}" for count in np.ravel(np.asarray(counts)))


def fields_picture(picture: Path) -> Path:
    return picture.with_stem(f"{picture.stem}-fields")


def _fields(case: Case, inputs: Inputs) -> dict[str, np.ndarray]:
    """The arrays from files, by their keys, with NaN in cells that are inactive or have no data."""
    found = {key: inputs.of(one) for key, one in walk(case) if isinstance(one, FileField)}
    return {
        key: np.where(values == 0, np.nan, values) if marks_cells(key) else values
        for key, values in found.items()
        if isinstance(values, np.ndarray)
    }


def _draw_fields(case: Case, inputs: Inputs, picture: Path) -> None:
    from ...results.pictures.painter import fields_figure

    picture.unlink(missing_ok=True)
    if fields := _fields(case, inputs):
        files.make(picture.parent)
        fields_figure(dict(list(fields.items())[:_MOST_FIELDS]), case.name).save(picture)


def _files(case: Case, inputs: Inputs) -> Iterator[tuple[str, str]]:
    entries = dict(walk(case))
    for key, values in _fields(case, inputs).items():
        gaps = np.count_nonzero(np.isnan(values))
        ends = (extreme.reduce(values, axis=None) for extreme in (np.fmin, np.fmax))
        words = [f"{_by(values.shape[::-1])} values", "from {:.6g} to {:.6g}".format(*ends)]
        words += [f"{gaps:,} {'inactive' if marks_cells(key) else 'with no data'}"] * bool(gaps)
        yield key, f"{entries[key].file}: {', '.join(words)}"
    for key, (file, found) in inputs.tables.items():
        span = f"t = {found.times[0]:g} to {found.times[-1]:g}"
        if found.dates is not None:
            span = " to ".join(map(str, found.dates[[0, -1]].astype("M8[m]")))
        values = found.values + 0.0  # so that -0 prints as 0
        extremes = f"values {values.min():g} to {values.max():g}"
        yield key, f"{file}: {len(found.times)} rows, {span}, {extremes}"


def _medium(space: FineSpace) -> Iterator[tuple[str, str]]:
    """Collective."""
    geometry, medium, comm = space.geometry, space.medium, space.comm
    yield "domain", str(Extent(geometry.lower, geometry.upper))
    cells, active = comm.allreduce(len(geometry.cells)), comm.allreduce(len(medium.cells))
    shape = "" if geometry.lattice is None else f", {_by(geometry.lattice)}"
    yield "cells", f"{cells:,} ({geometry.cell_type}{shape})"
    yield "inactive cells", f"{cells - active:,}"
    kappa = space.kappa
    names = ["kappa"] if kappa.shape[1] == 1 else [f"kappa along {axis}" for axis in "xyz"]
    for name, values in (*zip(names, kappa.T, strict=False), ("storage", medium.storage)):
        low = comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        high = comm.allreduce(values.max(initial=0), MPI.MAX)
        contrast = f", contrast {high / low:.3g}" if name != "storage" else ""
        yield name, f"{low:.6g} to {high:.6g}{contrast}"
    yield "fine unknowns", f"{space.size:,}"


def _materials(problem: Problem, inputs: Inputs) -> Iterator[tuple[str, str]]:
    """The active volume of each. Collective."""
    if inputs.mesh is None or not inputs.tags:
        return
    space, overlaps = fine_space(problem), inputs.mesh.overlaps
    tags = scalar_field(space.sampler, "the tags", {tag: float(tag) for tag in inputs.tags})
    names = {tag: name for name, tag in inputs.mesh.cell_names.items()}
    what, volumes = "volume" if inputs.dim == 3 else "area", space.unit_mass.totals()
    for tag in sorted({group for one in inputs.tags for group in overlaps.get(one, (one,))}):
        own = [tag, *(one for one, groups in overlaps.items() if tag in groups)]
        volume = space.comm.allreduce(volumes[np.isin(tags[space.medium.cells], own)].sum())
        yield f"material {names.get(tag, tag)}", f"tag {tag}, {what} {volume:.6g}"


def _plan(
    case: Case, space: FineSpace, settings: BasisSettings, run: RunSettings, grid: TimeGrid
) -> Iterator[tuple[str, str]]:
    sides = [f"{name} ({next(iter(side.given()))})" for name, side in case.boundary.items()]
    yield "sides", ", ".join(sides) or "all closed"
    scenarios = [one.name for one in case.scenario]
    named = {"wells": list(space.wells), "probes": list(space.probes), "scenarios": scenarios}
    for label, names in named.items():
        if names:
            yield label, f"{len(names)}: {', '.join(names[:8])}{', ...' * (len(names) > 8)}"
    nodes = int(np.prod(np.add(settings.coarse or (), 1)))
    if method_of(settings).is_local:
        yield "coarse grid", f"{_by(settings.coarse)} cells, {nodes:,} nodes"
    size = f"tolerance {settings.tolerance}"
    if settings.modes:
        size = f"{settings.modes} modes, up to {nodes * settings.modes:,} coarse unknowns"
    yield "basis", f"{settings.method}, {size}"
    if case.time is None:
        yield "time", "steady state"
    else:
        scheme = scheme_of(case.time.chosen_scheme()).name.strip()
        steps = f"{grid.steps:,} steps" + f" of {grid.lengths[0]:g}" * grid.is_uniform
        steps = f"at least {grid.steps:,} automatic steps" if run.is_automatic else steps
        if grid.is_exact:
            steps, scheme = f"at least {grid.steps:,} levels", "integrated exactly"
        yield "time", f"{steps} from {grid.start:g} to {grid.end:g}, {scheme}"
    fields = len(run.saved_levels(grid)) * max(len(case.scenario), 1)
    yield "saved fields", f"{fields:,}, {8e-6 * fields * space.size:,.1f} MB"


def _draw(name: str, problem: Problem, settings: BasisSettings, picture: Path) -> None:
    space = fine_space(problem)
    geometry, comm = space.geometry, space.comm
    breaks = CoarseGrid(space, space.placement(), settings.coarse or (), 0).breaks
    lines = [geometry.lower[a] + geometry.size[a] * b / b[-1] for a, b in enumerate(breaks)]
    are_straight = geometry.is_even or geometry.lattice is None
    lines = lines if method_of(settings).is_local and are_straight else [line[:0] for line in lines]

    def draw() -> None:
        from ...results.pictures.painter import Painter

        with open_frames(path) as file:
            Painter(file).medium(name, lines).save(picture)

    on_root(comm, lambda: files.make(picture.parent))
    with scratch_file(comm, picture.parent) as path:
        FrameFile(path, ActiveMesh(space), np.empty(0, int), np.empty(0), [], True).start()
        on_root(comm, draw)
