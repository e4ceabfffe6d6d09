"""Figures of many runs: an ensemble's percentiles, and a fit's data against its model. Serial."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .axes import Units, draw_readings, plain_numbers
from .fonts import choose_fonts
from .painter import Picture

_MOST_PANELS = 24
_WORDS = {"probe": "u at", "inflow": "inflow at", "rate": "rate of", "pressure": "pressure of"}


def _panels(labels: Sequence[str], title: str, units: Units) -> tuple[Picture, list[Any]]:
    """Axes for the first of some labels such as "probe:NAME"."""
    across = min(len(labels), 2 if len(labels) <= 4 else 3 if len(labels) <= 9 else 4) or 1
    down = max(-(-min(len(labels), _MOST_PANELS) // across), 1)
    more = f" (the first {_MOST_PANELS} of {len(labels)})" * (len(labels) > _MOST_PANELS)
    figure = Picture.titled(title + more, 1 + 4 * across, 0.5 + 3 * down)
    panels = []
    for number, label in enumerate(labels[:_MOST_PANELS], 1):
        kind, _, name = label.partition(":")
        panels.append(axes := figure.add_subplot(down, across, number))
        choose_fonts([axes.set_title(f"{_WORDS[kind]} {name}", parse_math=False)])
        axes.grid(alpha=0.3)
        axes.yaxis.set_major_formatter(plain_numbers())
        if kind in ("probe", "pressure") and "u" in units.named:
            axes.set_ylabel(units.label("u", "u"))
    return figure, panels


def _first_level(label: str, times: np.ndarray) -> int:
    """A flow belongs to a step, so level 0 has none."""
    return int(len(times) > 1 and not label.startswith("probe:"))


def percentile_figure(
    times: np.ndarray,
    levels: Sequence[float],
    found: Mapping[str, np.ndarray],
    title: str,
    units: Units,
) -> Picture:
    """`found` has a row for each of the `levels`. The steady state is drawn against those."""
    figure, panels = _panels(list(found), title, units)
    times = units.moments(times)
    for axes, (label, rows) in zip(panels, found.items(), strict=False):
        if len(times) == 1:
            axes.plot(levels, rows[:, 0], "o-")
            axes.set_xlabel("percentile")
            continue
        shown = slice(_first_level(label, times), None)
        axes.fill_between(times[shown], rows.min(0)[shown], rows.max(0)[shown], alpha=0.2, lw=0)
        for level, row in zip(levels, rows, strict=True):
            axes.plot(times[shown], row[shown], label=f"P{level:g}")
        units.time_axis(axes)
    if panels and len(times) > 1:
        panels[0].legend()
    return figure


def fit_figure(
    times: np.ndarray,
    model: Mapping[str, np.ndarray],
    data: Mapping[str, tuple[np.ndarray, np.ndarray]],
    title: str,
    units: Units,
) -> Picture:
    """`data` has the times and the values that were measured, by the labels of `model`."""
    if len(times) == 1:
        figure = Picture.titled(title, 6, 5.5)
        axes = figure.add_subplot(
            xlabel=units.label("measured", "u"), ylabel=units.label("model", "u")
        )
        axes.plot([data[label][1][0] for label in model], [one[0] for one in model.values()], "o")
        axes.axline((axes.get_xlim()[0],) * 2, slope=1, color="0.5")
        return figure
    figure, panels = _panels(list(model), title, units)
    for axes, (label, history) in zip(panels, model.items(), strict=False):
        (when, values), first = data[label], _first_level(label, times)
        later, own = when[when > 0], units
        # The record of a pumping test spans decades, with more readings in its early part.
        if when[0] >= 0 and len(later) and later[-1] > max(300 * later[0], 4 * np.median(later)):
            axes.set_xscale("log")
            first = max(int(np.searchsorted(times, later[0] / 2)) - 1, 1)
            own = replace(units, timeline=replace(units.timeline, origin=None))
        draw_readings(axes, own.moments(when), values, "k", label="measured")
        axes.plot(own.moments(times[first:]), history[first:], color="C3", label="model")
        own.time_axis(axes)
    panels[0].legend()
    return figure
