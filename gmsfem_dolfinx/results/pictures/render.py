"""3D views by pyvista. They are drawn in a child process, since VTK crashes without OpenGL."""

import json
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


def render_3d(
    xdmf: Path, picture: Path, animation: Path, label: str, moments: list[str]
) -> str | None:
    """Draw the last frame, and all frames if there are several. Returns why not, if it fails.

    `label` stands for u, and `moments` has the time of each frame in words.
    """
    command = [sys.executable, "-P", "-m", __name__, *map(str, (xdmf, picture, animation))]
    words = json.dumps([label, moments])
    result = subprocess.run(command, input=words, capture_output=True, text=True, errors="replace")
    if result.returncode == 0:
        return None
    lines = result.stderr.strip().splitlines()
    return lines[-1] if result.returncode > 0 and lines else "no working OpenGL was found"


def _render(xdmf: Path, picture: Path, animation: Path, label: str, moments: list[str]) -> None:
    import pyvista

    reader = pyvista.XdmfReader(str(xdmf.absolute()))

    def grid_at(frame: int) -> Any:
        """It starts at 0, so that single precision can hold a map's coordinates."""
        reader.set_active_time_point(frame)
        grid = reader.read()
        grid = grid.combine() if isinstance(grid, pyvista.MultiBlock) else grid
        size, lower = np.diff(grid.bounds)[::2], np.array(grid.bounds[::2])
        stretch = np.maximum(_THINNEST * size.max() / size, 1)
        grid.points = (grid.points - lower) * stretch / size.max()
        grid.cell_data["log10 kappa"] = np.log10(grid.cell_data["kappa"])
        return grid, stretch

    frames = animated_frames(reader.number_time_points)
    last, stretch = grid_at(frames[-1])
    u, upper = np.array(last["u"]), np.array(last.bounds[1::2])
    extreme = last.points[abs(u - np.median(u)).argmax()]
    # The larger corner is cut away, and faces the camera.
    toward = np.append(np.where(extreme[:2] <= 0.6 * upper[:2], 1, -1), 1)
    cut = np.clip(extreme, 1e-3 * upper, 0.999 * upper) + 1e-5 * upper * [1, 2, -3]

    def surface(grid: Any) -> Any:
        """The outside, less a corner whose two upright faces meet in the extreme of u."""
        kept, rest = [], grid
        for axis in range(2):
            normal = np.eye(3)[axis] * toward[axis]
            kept.append(rest.clip(normal, cut))
            rest = rest.clip(normal, cut, invert=False)
        pieces = [one.extract_surface(algorithm="dataset_surface") for one in kept if one.n_cells]
        return pyvista.merge(
            pieces or [grid.extract_surface(algorithm="dataset_surface")], merge_points=False
        )

    shell = surface(last)
    fields = [np.array(surface(grid_at(frame)[0])["u"]) for frame in frames]
    plotter: Any = pyvista.Plotter(
        off_screen=True, shape=(1, 2), window_size=[1300, 700], border=False, lighting="none"
    )
    bar: dict[str, Any] = {
        "position_x": 0.15,
        "position_y": 0.03,
        "width": 0.7,
        "height": 0.07,
        "n_labels": 2,
    }
    bar |= {"fmt": "%.5g", "title_font_size": 18, "label_font_size": 16}
    lit = {"ambient": 0.5, "diffuse": 0.6}
    plotter.add_mesh(
        shell.copy(), scalars="log10 kappa", cmap="viridis", scalar_bar_args=bar, **lit
    )
    plotter.add_axes(viewport=(0, 0.8, 0.2, 1))
    if stretched := [f"{a} by {s:.2g}" for a, s in zip("xyz", stretch, strict=True) if s > 1]:
        plotter.add_text(f"stretched: {', '.join(stretched)}", "upper_edge", font_size=9)
    plotter.subplot(0, 1)
    actor = plotter.add_mesh(
        shell, scalars="u", cmap="inferno", scalar_bar_args=bar | {"title": label}, **lit
    )
    plotter.add_light(pyvista.Light(tuple(toward * [5, 2, 9]), (0, 0, 0), light_type="scene light"))
    plotter.link_views()
    plotter.view_vector(toward * [1, 1.3, 0.9], (0, 0, 1))
    # The model keeps to the upper part of the window, clear of the bars.
    plotter.camera.zoom(0.9)
    plotter.camera.SetWindowCenter(0, -0.1)

    def shot(frame: int, u: np.ndarray) -> Image.Image:
        shell["u"][:] = u
        plotter.add_text(moments[frame], name="time", font_size=12)
        plotter.render()
        return Image.fromarray(plotter.screenshot())

    with replacing(picture) as temporary:
        shot(frames[-1], fields[-1]).save(temporary)
    if len(frames) > 1:
        actor.mapper.scalar_range = min(map(np.min, fields)), max(map(np.max, fields))
        save_animation([shot(*pair) for pair in zip(frames, fields, strict=True)], animation)


if __name__ == "__main__":
    xdmf, picture, animation = map(Path, sys.argv[1:])
    _render(xdmf, picture, animation, *json.load(sys.stdin))
