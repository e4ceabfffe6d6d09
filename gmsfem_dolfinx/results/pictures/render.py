"""3D views by pyvista. They are drawn in a child process, since VTK crashes without OpenGL."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..store.atomic import replacing
from .animation import animated_frames, save_animation

# A box thinner than this share of its length is stretched.
_THINNEST = 0.25


def render_3d(xdmf: Path, picture: Path, animation: Path) -> str | None:
    """Draw the last frame, and all frames if there are several. Returns why not, if it fails."""
    command = [sys.executable, "-P", "-m", __name__, *map(str, (xdmf, picture, animation))]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode == 0:
        return None
    lines = result.stderr.strip().splitlines()
    return lines[-1] if result.returncode > 0 and lines else "no working OpenGL was found"


def _render(xdmf: Path, picture: Path, animation: Path) -> None:
    import pyvista

    reader = pyvista.XdmfReader(str(xdmf.absolute()))

    def surface(frame: int) -> Any:
        """The outside of the box, with the near upper corner cut away."""
        reader.set_active_time_point(frame)
        grid = reader.read()
        grid = grid.combine() if isinstance(grid, pyvista.MultiBlock) else grid
        size = np.diff(grid.bounds)[::2]
        corner = (grid.cell_centers().points > np.array(grid.center) - 1e-9 * size).all(axis=1)
        grid = grid if corner.all() else grid.extract_cells(~corner)
        grid.points = grid.points * np.maximum(_THINNEST * size.max() / size, 1) / size.max()
        grid.cell_data["log10 kappa"] = np.log10(grid.cell_data["kappa"])
        return grid.extract_surface(algorithm="dataset_surface")

    frames = animated_frames(reader.number_time_points)
    shell = surface(frames[-1])
    fields = [np.array(surface(frame)["u"]) for frame in frames]
    plotter: Any = pyvista.Plotter(
        off_screen=True, shape=(1, 2), window_size=[1300, 650], border=False
    )
    bar = {"position_x": 0.15, "width": 0.7, "n_labels": 2, "fmt": "%.3g"}
    plotter.add_mesh(shell.copy(), scalars="log10 kappa", cmap="viridis", scalar_bar_args=bar)
    plotter.add_axes(viewport=(0, 0.78, 0.22, 1))
    plotter.subplot(0, 1)
    actor = plotter.add_mesh(shell, scalars="u", cmap="inferno", scalar_bar_args=dict(bar))
    plotter.link_views()
    plotter.view_isometric()

    def shot(frame: int, u: np.ndarray) -> Image.Image:
        shell["u"][:] = u
        plotter.add_text(f"t = {reader.time_values[frame]:g}", name="time", font_size=12)
        plotter.render()
        return Image.fromarray(plotter.screenshot())

    with replacing(picture) as temporary:
        shot(frames[-1], fields[-1]).save(temporary)
    if len(frames) > 1:
        actor.mapper.scalar_range = min(map(np.min, fields)), max(map(np.max, fields))
        save_animation([shot(*pair) for pair in zip(frames, fields, strict=True)], animation)


if __name__ == "__main__":
    _render(*map(Path, sys.argv[1:]))
