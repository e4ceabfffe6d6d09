"""Axes that say what they count: dates, units, and coordinates written out in full."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.ticker import ScalarFormatter

from ...problem.time.timeline import Timeline

# A longer record is drawn as dots, which leave the model's line in sight.
_MOST_CIRCLES = 60


@dataclass(frozen=True)
class Units:
    """The labels of a case's `[units]`, and its clock."""

    named: Mapping[str, str] = field(default_factory=dict)
    timeline: Timeline = Timeline()

    def label(self, text: str, key: str) -> str:
        unit = (
            self.timeline.unit and f"{self.timeline.unit}s"
            if key == "time"
            else self.named.get(key)
        )
        # A pair of dollar signs would start a formula.
        return f"{text} ({unit})".replace("$", r"\$") if unit else text

    def moments(self, times: Any) -> np.ndarray:
        found = self.timeline.dates(np.asarray(times))
        return np.asarray(times) if found is None else found

    def moment_text(self, time: float) -> str:
        if self.timeline.origin is None:
            return f"t = {time:g}" + f" {self.timeline.unit}s" * bool(self.timeline.unit)
        text = str(self.moments([time])[0].astype("M8[s]")).replace("T", " ")
        return text.removesuffix(":00").removesuffix(" 00:00")

    def time_axis(self, axes: Any) -> None:
        """For lines that were drawn against `moments`."""
        if self.timeline.origin is None:
            axes.set_xlabel(self.label("time", "time"))
        else:
            axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def plain_numbers() -> ScalarFormatter:
    """With no offset, so that a head of 101.5 or a northing of 5800250 stands as it is."""
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_powerlimits((-4, 9))
    return formatter


def draw_readings(axes: Any, when: Any, values: Any, colour: Any, **more: Any) -> None:
    """Behind the lines of the model."""
    few = {"marker": "o", "fillstyle": "none", "markersize": 4}
    style = few if len(values) <= _MOST_CIRCLES else {"marker": ".", "markersize": 3, "alpha": 0.4}
    axes.plot(when, values, linestyle="none", color=colour, zorder=1.8, **style, **more)
