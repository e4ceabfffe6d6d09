"""The pictures of a run, and `gmsfem plot`. Serial."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from ..io import folder as files
from ..io.frames import open_frames
from .terminal import Terminal


@contextmanager
def quiet_fonts() -> Iterator[None]:
    """A name in a script that the font lacks is drawn as boxes, which needs no warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def draw_results(
    frames: Path, title: str, most: int | None = None, animate: bool = False
) -> list[Path]:
    """Draw the last field and the error map of the first scenarios, and return the pictures."""
    from ..io.pictures import Painter

    drawn = []
    with open_frames(frames) as file, quiet_fonts():
        painter, names = Painter(file), json.loads(file["scenarios"][()])[:most]
        kinds = {
            "solution.png": (painter.solution, painter.frames > 0),
            "error.png": (painter.error, painter.has_error),
            "solution.gif": (painter.animation, animate and painter.frames > 1),
        }
        for k, place in enumerate(files.scenario_folders(frames.parent, names)):
            for picture, (draw, wanted) in kinds.items():
                if wanted:
                    draw(place / picture, k, f"{title}: {names[k]}" if names[k] else title)
                    drawn.append(place / picture)
    return drawn


def plot_folder(folder: Path, terminal: Terminal) -> None:
    from ..io.pictures import draw_history
    from ..io.render import render_3d

    frames, histories = folder / files.FRAMES, files.present(folder, [files.HISTORY])
    if not (histories or frames.exists()):
        raise InputError(f"{folder} holds no results of gmsfem run.")
    files.check_writable(folder)
    title, drawn = folder.resolve().name, []
    for history in histories:
        drawn.append(history.with_suffix(".png"))
        with quiet_fonts():
            draw_history(history, drawn[-1], history.resolve().parent.name)
    if frames.exists():
        drawn += draw_results(frames, title, animate=True)
        with open_frames(frames) as file:
            is_3d = len(file.attrs["lower"]) == 3
        for xdmf in files.present(folder, [files.XDMF]) if is_3d else ():
            views = xdmf.with_name("3d.png"), xdmf.with_name("3d.gif")
            if failure := render_3d(xdmf, *views):
                terminal.note(f"pyvista cannot render here ({failure}); see the slices instead.")
                break
            drawn += [view for view in views if view.exists()]
    for picture in drawn:
        terminal.say(f"Wrote {picture}")
