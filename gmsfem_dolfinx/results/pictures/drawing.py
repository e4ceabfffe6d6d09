"""Draw the pictures of a results folder. Serial. Matplotlib is loaded only when it is needed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..folder import files
from ..store.frames import is_steady, open_frames, scenario_names
from ..store.tables import read_history

PICTURE_KINDS = ("solution", "error", "history")


def field_figure(frames: Path, kind: str, scenario: int, frame: int) -> Any:
    """The figure of a scenario's "solution" at a frame, or else of its "error"."""
    from .painter import Painter

    with open_frames(frames) as file:
        painter = Painter(file)
        if kind == "solution":
            return painter.solution(scenario, "", frame)
        if not painter.has_error:
            raise InputError(f"{frames} holds no estimate of the error.")
        return painter.error(scenario, "")


def saved_history_figure(history: Path, frames: Path, name: str) -> Any:
    """With the units in the run's file of frames, if it has one."""
    from .axes import Units
    from .painter import history_figure, units_of

    units = Units()
    if frames.exists():
        with open_frames(frames) as file:
            units = units_of(file)
    return history_figure(read_history(history), name, units)


def draw_results(
    frames: Path, title: str, most: int | None = None, animate: bool = False
) -> list[Path]:
    """Draw the last field and the error map of the first scenarios, and return the pictures."""
    from .painter import Painter

    drawn = []
    with open_frames(frames) as file:
        painter, names = Painter(file), scenario_names(file)[:most]
        for k, place in enumerate(files.scenario_folders(frames.parent, names)):
            name = f"{title}: {names[k]}" if names[k] else title
            if painter.frames:
                drawn.append(place / "solution.png")
                painter.solution(k, name).save(drawn[-1])
            if painter.has_error:
                drawn.append(place / "error.png")
                painter.error(k, name).save(drawn[-1])
            if animate and painter.frames > 1:
                drawn.append(place / "solution.gif")
                painter.animation(drawn[-1], k, name)
    return drawn


def draw_folder(folder: Path, note: Callable[[str], None]) -> list[Path]:
    """Draw all pictures, the histories, the animation and the 3D views too, and return them."""
    from .painter import units_of
    from .render import render_3d

    frames, histories = folder / files.FRAMES, files.present(folder, [files.HISTORY])
    if not (histories or frames.exists()):
        if files.present(folder, [files.ENSEMBLE, files.FIT]):
            raise InputError(
                f"{folder} holds an ensemble or a fit, which draws its picture as it runs."
            )
        raise InputError(f"{folder} holds no results of gmsfem run.")
    files.check_writable(folder)
    title, drawn = folder.resolve().name, []
    for history in histories:
        drawn.append(history.with_suffix(".png"))
        saved_history_figure(history, frames, history.resolve().parent.name).save(drawn[-1])
    for own in sorted(set(files.present(folder, [files.FRAMES])) - {frames}):
        drawn += draw_results(own, own.parent.name, animate=True)
    if frames.exists():
        drawn += draw_results(frames, title, animate=True)
        with open_frames(frames) as file:
            is_3d, units = len(file.attrs["lower"]) == 3, units_of(file)
            moments = (
                ["steady state"] if is_steady(file) else [*map(units.moment_text, file["times"][:])]
            )
        for xdmf in files.present(folder, [files.XDMF]) if is_3d else ():
            views = xdmf.with_name("3d.png"), xdmf.with_name("3d.gif")
            if failure := render_3d(xdmf, *views, units.label("u", "u"), moments):
                note(f"pyvista cannot render here ({failure}); see the slices instead.")
                break
            drawn += [view for view in views if view.exists()]
    return drawn
