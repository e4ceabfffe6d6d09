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
    body = "".join(
        f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(value)}</td></tr>"
        for label, value in rows
    )
    return (
        f'<table><thead><tr><th colspan="2" {left}>{escape(title)}</th></tr></thead>{body}</table>'
    )


class Readable:
    """Prints as a table. A subclass gives `_table`."""

    def _table(self) -> tuple[str, Iterable[Row]]:
        """The title and the rows."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())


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


def well_rows(final: Mapping[str, Mapping[str, Any]]) -> Iterator[Row]:
    with_radius = [(name, well) for name, well in final.items() if well["pressure"] is not None]
    for name, well in with_radius[: 2 * MOST_LISTED]:
        yield f"well {name}", f"rate {well['rate']:.7g}, pressure {well['pressure']:.7g}"


def stages(seconds: dict[str, float]) -> str:
    spent = [f"{stage} {time:.2f}" for stage, time in seconds.items() if time >= 0.005]
    return ", ".join(spent) or "under 0.01"
