"""Draw fields and histories. Serial, and needs no display."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ...problem.time.timeline import Timeline
from ..store.atomic import replacing
from ..store.frames import is_steady, legend_of
from ..store.tables import Columns, Histories
from ..store.xdmf import ERROR_MAPS
from .animation import animated_frames, save_animation
from .axes import Units, draw_readings, plain_numbers
from .fonts import choose_fonts
from .raster import sections

_MOST_LABELLED = 12
_MARKS = {"wells": ("o", "red", "left"), "probes": ("^", "cyan", "right")}
# Beyond this ratio of its sides, a box is stretched to be readable.
_THINNEST = 5
# Inches to the left of a panel, to its right, above it and below it.
_MARGINS = 0.85, 0.95, 0.55, 0.55


@dataclass(frozen=True)
class _Panel:
    title: str
    colours: str
    #: One per section.
    images: list[np.ndarray]
    limits: tuple[float, float] | None = None
    has_contours: bool = False


def _range(images: Sequence[np.ndarray]) -> np.ndarray:
    finite = np.concatenate([image[np.isfinite(image)] for image in images])
    return np.array([finite.min(), finite.max()]) if finite.size else np.zeros(2)


def _limits(images: Sequence[np.ndarray]) -> tuple[float, float]:
    low, high = _range(images)
    # Rounding in a constant field is not a pattern.
    margin = 0 if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 0.1
    return low - margin, high + margin


class Picture(Figure):
    """A figure that a notebook shows by itself, without pyplot."""

    @classmethod
    def titled(cls, title: str, width: float, height: float) -> "Picture":
        """A figure of a size in inches, which lays out its axes by itself."""
        figure = cls((width, height), layout="constrained")
        figure.suptitle(title, parse_math=False)
        return figure

    def _repr_png_(self) -> bytes:
        self._print(buffer := io.BytesIO())
        return buffer.getvalue()

    def save(self, path: Path) -> None:
        with replacing(path) as temporary:
            self._print(temporary)

    def fit_fonts(self) -> None:
        """Users' names stand in the title, in legends and beside points."""
        legends = [axes.get_legend() for axes in self.axes]
        choose_fonts([*self.texts, *(text for axes in self.axes for text in axes.texts)])
        choose_fonts(text for legend in legends if legend for text in legend.get_texts())

    def _print(self, target: Any) -> None:
        self.set_dpi(120)
        self.fit_fonts()
        with _quiet_layout():
            FigureCanvasAgg(self).print_png(target, pil_kwargs={"compress_level": 1})


@contextmanager
def _quiet_layout() -> Iterator[None]:
    """A long name may leave no room for the layout, which needs no warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        yield


def _turn_y_labels(axes: Any) -> None:
    """Those at the lower end would run into the labels of x."""
    low, high = axes.get_ylim()
    ticks = [y for y in axes.get_yticks() if low + 0.1 * (high - low) < y <= high]
    axes.set_yticks(ticks or [(low + high) / 2])
    for label in axes.get_yticklabels():
        label.set(rotation=90, verticalalignment="center")


def units_of(file: h5py.File) -> Units:
    return Units(legend_of(file).get("units", {}), Timeline.from_attributes(file.attrs))


class Painter:
    """Pictures of the fields in an open solution.h5, each beside log κ."""

    def __init__(self, file: h5py.File):
        self.file, self.sections = file, sections(file)
        self.frames, self.has_error = file["written"][:].tolist()
        self._legend, self._units = legend_of(file), units_of(file)
        kappa = [np.log10(section.of_cells(file["kappa"])) for section in self.sections]
        self._kappa = _Panel("log₁₀ κ", "viridis", kappa)

    def solution(self, scenario: int, name: str, frame: int | None = None) -> Picture:
        frame = self.frames - 1 if frame is None else frame
        return self._figure([self._kappa, self._u(scenario, frame)], name)[0]

    def error(self, scenario: int, name: str) -> Picture:
        titles = "estimated error in energy, at the end", "worst error, as a share of u's range"
        panels = [
            _Panel(title, "magma", self._nodal(f"{field}/{scenario}"))
            for field, title in zip(ERROR_MAPS, titles, strict=True)
            if field in self.file  # Format 1 has only the first.
        ]
        return self._figure([self._kappa, *panels], name, width=5.5 * (1 + len(panels)))[0]

    def medium(self, name: str, lines: list[np.ndarray]) -> Picture:
        """κ with the coarse grid's `lines` along each axis."""
        figure, [column] = self._figure([self._kappa], name, width=8)
        for section, image in zip(self.sections, column, strict=True):
            (a, b), axes = section.axes, image.axes
            axes.vlines(lines[a], *section.extent[2:], colors="w", linewidths=0.5, alpha=0.7)
            axes.hlines(lines[b], *section.extent[:2], colors="w", linewidths=0.5, alpha=0.7)
            axes.axis(section.extent)
        return figure

    def animation(self, path: Path, scenario: int, name: str) -> None:
        frames = animated_frames(self.frames)
        ranges = [_range(self._nodal(f"u/{scenario}/{k}")) for k in frames]
        panel = replace(self._u(scenario, 0), limits=_limits(ranges), has_contours=False)
        figure, (_, column) = self._figure([self._kappa, panel], name)
        figure.fit_fonts()
        canvas, images = FigureCanvasAgg(figure), []
        for frame in frames:
            panel = self._u(scenario, frame)
            for image, values in zip(column, panel.images, strict=True):
                image.set_data(values)
            old = column[0].axes.get_title().partition("\n")
            column[0].axes.title.set_text(panel.title + old[1] + old[2])
            canvas.draw()
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        save_animation(images, path)

    def _nodal(self, dataset: str) -> list[np.ndarray]:
        return [section.of_nodes(self.file[dataset]) for section in self.sections]

    def _u(self, scenario: int, frame: int) -> _Panel:
        time, steady = self.file["times"][frame], is_steady(self.file)
        when = "in the steady state" if steady else f"at {self._units.moment_text(time)}"
        title = f"{self._units.label('u', 'u')} {when}"
        return _Panel(title, "inferno", self._nodal(f"u/{scenario}/{frame}"), has_contours=True)

    def _mark_places(self, axes: Any, plane: list[int], are_named: bool) -> None:
        """Wells and probes, seen along the plane's normal. Their names stand on opposite sides."""
        count = sum(len(self._legend.get(kind, ())) for kind in _MARKS)
        style = {"markeredgecolor": "k", "markeredgewidth": 0.6, "scalex": False, "scaley": False}
        box = {"facecolor": "w", "alpha": 0.75, "linewidth": 0, "pad": 1}
        text = {"bbox": box, "textcoords": "offset points", "size": "small", "parse_math": False}
        for kind, (shape, colour, align) in _MARKS.items():
            if not (places := self._legend.get(kind)):
                continue
            points = np.array([*places.values()])[:, plane]
            size = 6 if count <= 4 * _MOST_LABELLED else 3
            axes.plot(*points.T, shape, color=colour, markersize=size, clip_on=False, **style)
            if are_named and count <= _MOST_LABELLED:
                offset = (7 if align == "left" else -7), 0
                for label, at in zip(places, points, strict=True):
                    axes.annotate(label, at, offset, ha=align, va="center", **text)

    def _figure(
        self, panels: list[_Panel], name: str, width: float = 11
    ) -> tuple[Picture, list[list[Any]]]:
        """A column for each panel, and a row for each section."""
        boxes = [np.diff(section.extent)[::2] for section in self.sections]
        ratios = np.clip([tall / wide for wide, tall in boxes], 1 / _THINNEST, _THINNEST)
        left, right, top, bottom = _MARGINS
        height = 7 if len(boxes) == 1 else 10
        side = min(width / len(panels) - left - right, height / ratios.sum())
        # Placing the axes by hand, in inches, takes a third of the time of matplotlib's layouts.
        cell, tops = max(side + left + right, 3.7), np.cumsum(side * ratios + top + bottom)
        size = np.array([cell * len(panels), tops[-1] + 0.3])
        figure = Picture(tuple(size))
        figure.suptitle(name, parse_math=False, y=1 - 0.1 / size[1])

        def place(x: float, y: float, wide: float, tall: float) -> Any:
            return figure.add_axes(tuple(np.array([x, y, wide, tall]) / np.tile(size, 2)))

        columns = []
        for number, panel in enumerate(panels):
            x = cell * number + left + (cell - side - left - right) / 2
            lows = tops[-1] - tops + bottom
            column = [place(x, y, side, tall) for y, tall in zip(lows, side * ratios, strict=True)]
            low, high = panel.limits or _limits(panel.images)
            style = dict(cmap=panel.colours, vmin=low, vmax=high, interpolation_stage="rgba")
            images, ticks = [], MaxNLocator(8)
            for row, (axes, section) in enumerate(zip(column, self.sections, strict=True)):
                values, extent = panel.images[row], section.extent
                images.append(axes.imshow(values, origin="lower", extent=extent, **style))
                cuts = zip(section.normal, section.position, strict=True)
                title = [panel.title] * (row == 0) + [f"{'xyz'[a]} = {at:g}" for a, at in cuts]
                xlabel, ylabel = (self._units.label("xyz"[axis], "length") for axis in section.axes)
                if panel.has_contours and np.ptp(_range([values])) > 1e-6 * (high - low):
                    lines = {"colors": "0.55", "linewidths": 0.6, "linestyles": "solid"}
                    axes.contour(
                        values, ticks.tick_values(low, high), origin="lower", extent=extent, **lines
                    )
                self._mark_places(axes, section.axes, are_named=not number)
                axes.xaxis.set_major_formatter(plain_numbers())
                axes.yaxis.set_major_formatter(plain_numbers())
                # Coordinates on a map are too long to stand across.
                is_long = max(map(abs, extent[2:])) >= 1e4
                axes.set(xlabel=xlabel, ylabel=ylabel, facecolor="0.85", aspect="auto")
                axes.locator_params(nbins=3 if is_long else 4)
                if is_long:
                    _turn_y_labels(axes)
                # With their places given, matplotlib need not measure the ticks for them.
                axes.set_title("\n".join(title), y=1.0, pad=12 if len(title) == 1 else 6)
                axes.xaxis.set_label_coords(0.5, -0.3 / (side * ratios[row]))
                axes.yaxis.set_label_coords(-(0.35 if is_long else 0.6) / side, 0.5)
            bar = place(x + side + 0.12, bottom, 0.15, tops[-1] - top - bottom)
            figure.colorbar(images[0], cax=bar, ticks=ticks, format=plain_numbers())
            columns.append(images)
        return figure, columns


def fields_figure(fields: dict[str, np.ndarray], name: str) -> Picture:
    """Arrays by their labels, cell for cell. Of a 3D one, the middle layer is drawn."""
    across = min(len(fields), 3)
    down = -(-len(fields) // across)
    figure = Picture.titled(name, 4.6 * across, 0.4 + 3.8 * down)
    for number, (label, values) in enumerate(fields.items(), 1):
        rows = "y"
        if values.ndim == 3 and values.shape[1] == 1:
            values, rows = values[:, 0], "z"
        elif values.ndim == 3:
            label += f", layer {len(values) // 2 + 1}"
            values = values[len(values) // 2]
        low, high = _range([values])
        axes = figure.add_subplot(down, across, number, facecolor="0.85")
        image = axes.imshow(
            values,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            extent=(0, values.shape[1], 0, len(values)),
            norm="log" if 0 < 100 * low <= high else "linear",
        )
        axes.set(xlabel="cells along x", ylabel=f"cells along {rows}")
        choose_fonts([axes.set_title(label, parse_math=False, fontsize="medium")])
        figure.colorbar(image, ax=axes)
    return figure


def history_figure(histories: Histories, name: str, units: Units) -> Picture:
    wells = {label: well for label, well in histories.wells.items() if "pressure" in well}
    times = units.moments(histories.times)
    groups: dict[str, Columns] = {
        "u at the probes": histories.probes,
        "well pressure": {label: well["pressure"] for label, well in wells.items()},
        "well rate": {label: well["rate"] for label, well in wells.items()},
        "inflow": histories.inflow,
        "stored amount": {"": histories.stored},
    }
    groups = {group: columns for group, columns in groups.items() if columns}
    figure = Picture.titled(name, 8, 0.6 + 2.4 * len(groups))
    rows = figure.subplots(len(groups), 1, sharex=True, squeeze=False)[:, 0]
    for axes, (group, columns) in zip(rows, groups.items(), strict=True):
        # A flow belongs to a step, so level 0 has none.
        shown = slice(int(group.startswith(("inflow", "well")) and len(times) > 1), None)
        style = ".-" if len(times) < 30 else "-"
        axes.set_prop_cycle(color=colormaps["tab10" if len(columns) <= 10 else "tab20"].colors)  # type: ignore[attr-defined]
        lines = [axes.plot(times[shown], values[shown], style)[0] for values in columns.values()]
        for column, line in zip(columns, lines, strict=True):
            kind = "probe" if group.startswith("u at") else group.removeprefix("well ")
            if points := histories.observed.get(f"{kind}:{column}"):
                draw_readings(axes, units.moments(points[0]), points[1], line.get_color())
        axes.set_ylabel(group)
        if group in ("u at the probes", "well pressure"):
            axes.set_ylabel(units.label(group, "u"))
            axes.yaxis.set_major_formatter(plain_numbers())
        axes.grid(alpha=0.3)
        if group != "stored amount" and len(lines) <= _MOST_LABELLED:
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + (len(lines) > 8)}
            legend = axes.legend(lines, list(columns), **place)
            for text in legend.get_texts():
                text.set_parse_math(False)
    units.time_axis(rows[-1])
    return figure
