"""Labelled rows, as text for a terminal and as a table for a notebook."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

type Row = tuple[str, str]
MOST_LISTED = 8
NORMS = {"energy": "energy", "l2": "L2", "max": "worst node"}


def as_text(title: str, rows: Iterable[Row]) -> str:
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"  {label:{width}}  {value}" for label, value in rows)])


def as_html(title: str, rows: Iterable[Row]) -> str:
    left = 'style="text-align: left"'
    cells = (
        f"<th {left}>{escape(label)}</th><td {left}>{escape(text)}</td>" for label, text in rows
    )
    body = "".join(f"<tr>{row}</tr>" for row in cells)
    head = f'<thead><tr><th colspan="2" {left}>{escape(title)}</th></tr></thead>'
    return f"<table>{head}{body}</table>"


class Readable:
    """Prints as a table, of the `_rows` that a subclass gives."""

    def _rows(self) -> Iterable[Row]:
        raise NotImplementedError

    def _title(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return as_text(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._rows())


def other_errors(estimates: Sequence[Mapping[str, Any]], switch: str) -> Iterator[Row]:
    """The largest errors of the time steps and of the grid. The `switch` asks for the latter."""
    if estimates and estimates[0].get("time") is not None:
        worst = max(one["time"] for one in estimates)
        yield "estimated error, time steps", f"{worst:.2e} of the range of u"
    if not estimates or estimates[0].get("grid_parts") is None:
        yield "error of the grid", f"not included; {switch} estimates it"
        return
    parts = []
    for kind in estimates[0]["grid_parts"]:
        if errors := [error for one in estimates for error in one["grid_parts"][kind].values()]:
            parts.append(f"{kind} {max(errors):.2e}")
    yield "estimated error, grid", ", ".join(parts) or "there is no probe, side or well to compare"


def final_wells(wells: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, float | None]]:
    """The ends of the wells' histories. One with no radius has no pressure."""
    return {
        name: {"rate": well["rate"][-1], "pressure": well.get("pressure", [None])[-1]}
        for name, well in wells.items()
    }


def labelled_wells(wells: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The histories of the wells that have a radius, as "rate:NAME" and "pressure:NAME"."""
    gauged = {name: well for name, well in wells.items() if "pressure" in well}
    return {f"{what}:{name}": well[what] for name, well in gauged.items() for what in well}


def well_rows(final: Mapping[str, Mapping[str, Any]]) -> Iterator[Row]:
    with_radius = [(name, well) for name, well in final.items() if well["pressure"] is not None]
    for name, well in with_radius[: 2 * MOST_LISTED]:
        yield f"well {name}", f"rate {well['rate']:.7g}, pressure {well['pressure']:.7g}"


def stages(seconds: dict[str, float]) -> str:
    spent = [f"{stage} {time:.2f}" for stage, time in seconds.items() if time >= 0.005]
    return ", ".join(spent) or "under 0.01"
