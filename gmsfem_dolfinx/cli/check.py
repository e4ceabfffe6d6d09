"""`gmsfem check`: what was read, the sizes, and a picture of the medium."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..basis.grid import CoarseGrid
from ..basis.settings import BasisSettings
from ..case import Case, Inputs, build_problem, build_scenarios, solve_arguments
from ..case.values import FileField, FileTable, walk
from ..fine.space import FineSpace, fine_space
from ..io import folder as files
from ..io.frames import FrameFile, open_frames
from ..io.slabs import ActiveMesh
from ..parallel.collective import on_root
from ..problem.conditions import Scenario
from ..simulation.task import Task
from ..stepping.grid import TimeGrid
from ..stepping.schemes import describe
from .plot import quiet_fonts
from .recorder import planned_levels
from .stored import wanted_settings
from .terminal import Terminal


def check_case(comm: MPI.Comm, case: Case, inputs: Inputs, folder: Path) -> None:
    """Collective."""
    terminal, arguments = Terminal(comm), solve_arguments(case)
    on_root(comm, lambda: files.check_writable(folder))
    problem = build_problem(case, comm, inputs)
    space, settings = fine_space(problem), wanted_settings(case, problem)
    grid = TimeGrid(arguments["end"], arguments["step"])
    # This evaluates sources, rates and boundary values at every time, as a run does.
    Task(problem, grid, build_scenarios(case, comm, inputs) or [Scenario("")], 1e-3, "auto", None)

    for note in inputs.notes:
        terminal.note(note)
    rows = [*_files(case, inputs), *_medium(space), *_plan(case, space, settings, grid)]
    terminal.table(case.name, rows)
    picture = folder / f"{case.name}-check.png"
    _draw(case, space, settings, picture)
    terminal.say(f"The case is valid. Its medium is drawn in {picture}")


def _by(counts: object) -> str:
    return " x ".join(f"{count:g}" for count in np.ravel(np.asarray(counts)))


def _files(case: Case, inputs: Inputs) -> Iterator[tuple[str, str]]:
    for key, entry in walk(case):
        if isinstance(entry, FileField):
            yield key, f"{entry.file}: {_by(inputs.of(entry).shape[::-1])} values"
        elif isinstance(entry, FileTable):
            times, values = inputs.of(entry).times, inputs.of(entry).values
            span = f"t = {times[0]:g} to {times[-1]:g}, values {values.min():g} to {values.max():g}"
            yield key, f"{entry.file}: {len(times)} rows, {span}"


def _medium(space: FineSpace) -> Iterator[tuple[str, str]]:
    """Collective."""
    geometry, medium, comm = space.geometry, space.medium, space.comm
    ends = zip("xyz", geometry.lower, geometry.upper, strict=False)
    yield "domain", ", ".join(f"{axis} from {low:g} to {high:g}" for axis, low, high in ends)
    cells, active = comm.allreduce(len(geometry.cells)), comm.allreduce(len(medium.cells))
    shape = "" if geometry.lattice is None else f", {_by(geometry.lattice)}"
    yield "cells", f"{cells:,} ({geometry.cell_type}{shape})"
    yield "inactive cells", f"{cells - active:,}"
    names = ["kappa"] if medium.kappa.shape[1] == 1 else [f"kappa along {axis}" for axis in "xyz"]
    for name, values in (*zip(names, medium.kappa.T, strict=False), ("storage", medium.storage)):
        low = comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        high = comm.allreduce(values.max(initial=0), MPI.MAX)
        contrast = f", contrast {high / low:.3g}" if name != "storage" else ""
        yield name, f"{low:.6g} to {high:.6g}{contrast}"
    yield "fine unknowns", f"{space.size:,}"


def _plan(
    case: Case, space: FineSpace, settings: BasisSettings, grid: TimeGrid
) -> Iterator[tuple[str, str]]:
    sides = [f"{name} ({next(iter(side.given()))})" for name, side in case.boundary.items()]
    yield "sides", ", ".join(sides) or "all closed"
    for label, entries in (
        ("wells", case.well),
        ("probes", case.probe),
        ("scenarios", case.scenario),
    ):
        if entries:
            names = [entry.name for entry in entries]
            yield label, f"{len(names)}: {', '.join(names[:8])}{', ...' * (len(names) > 8)}"
    nodes = int(np.prod(np.add(settings.coarse or (), 1)))
    if settings.is_local:
        yield "coarse grid", f"{_by(settings.coarse)} cells, {nodes:,} nodes"
    size = f"tolerance {settings.tolerance}"
    if settings.modes:
        size = f"{settings.modes} modes, up to {nodes * settings.modes:,} coarse unknowns"
    yield "basis", f"{settings.method}, {size}"
    if case.time is None:
        yield "time", "steady state"
    else:
        scheme = describe(case.time.chosen_scheme())
        yield "time", f"{grid.steps:,} steps of {case.time.step:g} to {case.time.end:g}, {scheme}"
    fields = len(planned_levels(case, grid)) * max(len(case.scenario), 1)
    yield "saved fields", f"{fields:,}, {8e-6 * fields * space.size:,.1f} MB"


def _draw(case: Case, space: FineSpace, settings: BasisSettings, picture: Path) -> None:
    geometry, comm = space.geometry, space.comm
    breaks = CoarseGrid(space, settings.coarse or (), 0).breaks
    lines = [geometry.lower[a] + geometry.size[a] * b / b[-1] for a, b in enumerate(breaks)]
    lines = lines if settings.is_local else [line[:0] for line in lines]
    points = {probe.name: probe.at for probe in case.probe} | {w.name: w.at for w in case.well}

    with ExitStack() as stack:

        def scratch() -> Path:
            files.make(picture.parent)
            return Path(stack.enter_context(tempfile.TemporaryDirectory(dir=picture.parent)))

        def draw() -> None:
            from ..io.pictures import Painter

            with open_frames(path) as file, quiet_fonts():
                Painter(file).medium(picture, case.name, lines, points)

        path = on_root(comm, scratch) / files.FRAMES
        FrameFile(path, ActiveMesh(space), np.empty(0, int), np.empty(0), []).start()
        on_root(comm, draw)
