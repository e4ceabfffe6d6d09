"""Labelled rows, as text for a terminal and as a table for a notebook."""

import math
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
        yield "estimated error, time steps", percent(worst)
    if not estimates or estimates[0].get("grid_parts") is None:
        yield "error of the grid", f"not included; {switch} estimates it"
        return
    parts = []
    for kind in estimates[0]["grid_parts"]:
        if errors := [error for one in estimates for error in one["grid_parts"][kind].values()]:
            parts.append(f"{kind} {percent(max(errors))}")
    yield "estimated error, grid", ", ".join(parts) or "there is no probe, side or well to compare"


def final_values(
    probes: Mapping[str, Any], inflow: Mapping[str, Any], wells: Mapping[str, Mapping[str, Any]]
) -> dict[str, Any]:
    """The ends of the histories. A well with no radius has no pressure."""
    return {
        "probes": {name: values[-1] for name, values in probes.items()},
        "inflow": {name: values[-1] for name, values in inflow.items()},
        "wells": {
            name: {"rate": well["rate"][-1], "pressure": well.get("pressure", [None])[-1]}
            for name, well in wells.items()
        },
    }


def labelled(
    probes: Mapping[str, Any], inflow: Mapping[str, Any], wells: Mapping[str, Mapping[str, Any]]
) -> dict[str, Any]:
    """The outputs as "probe:NAME", "inflow:NAME" and, for wells with a radius, "rate:NAME" and
    "pressure:NAME".
    """
    found = {f"probe:{name}": values for name, values in probes.items()}
    found |= {f"inflow:{name}": values for name, values in inflow.items()}
    gauged = {name: well for name, well in wells.items() if well.get("pressure") is not None}
    return found | {f"{what}:{name}": well[what] for name, well in gauged.items() for what in well}


def in_words(label: str) -> str:
    """What one of those labels stands for."""
    kind, name = label.split(":", 1)
    words = {"probe": "probe", "inflow": "the inflow at"}.get(kind, f"the {kind} of well")
    return f"{words} {name}"


def percent(share: float) -> str:
    """With two digits, and with no exponent down to a millionth."""
    if not 1e-6 <= share < 1:
        return f"{100 * share:.0f}%" if share >= 1 or not share else "under 0.0001%"
    return f"{100 * share:.{1 - math.floor(math.log10(100 * share))}f}%"


def ranges(of_u: Any, probes: Mapping[str, Any]) -> dict[str, Any]:
    """That of u at the end, and those in the run of the probes that go beyond both their ends."""
    turning = {}
    for name, values in probes.items():
        low, high = float(values.min()), float(values.max())
        if abs(values[-1] - values[0]) < 0.99 * (high - low) > 1e-9 * abs(high):
            turning[name] = [low, high]
    return {"range": of_u and list(of_u), "probe_ranges": turning}


def output_rows(
    final: Mapping[str, Any], estimate: Mapping[str, Any], digits: int
) -> Iterator[Row]:
    """The `final_values`, each with its error if the estimate has it."""

    def value(label: str, number: float) -> str:
        if label not in (errors := estimate.get("final") or {}) or not errors[label]:
            return f"{number:.{digits}g}"
        size = errors[label] * estimate["movements"][label]
        return f"{number:.{digits}g} ± {size:.2g} ({percent(errors[label])})"

    if final.get("range"):
        yield "range of u at the end", "{:.6g} to {:.6g}".format(*final["range"])
    for kind, key, words in (("probes", "probe", "u at"), ("inflow", "inflow", "inflow at")):
        for name, number in list(final[kind].items())[:MOST_LISTED]:
            ends = final.get("probe_ranges", {}).get(name) if key == "probe" else None
            in_run = "; {:.6g} to {:.6g} in the run".format(*ends) if ends else ""
            yield f"{words} {name}", value(f"{key}:{name}", number) + in_run
    wells = [
        (k, well) for k, well in final.get("wells", {}).items() if well["pressure"] is not None
    ]
    for name, well in wells[: 2 * MOST_LISTED]:
        parts = (f"{what} {value(f'{what}:{name}', well[what])}" for what in ("rate", "pressure"))
        yield f"well {name}", ", ".join(parts)


def worst_errors(errors: Sequence[Mapping[str, Any]]) -> str:
    """The largest of the scenarios' errors in each measure, and which of them are bounds."""
    parts = []
    for norm in (norm for norm in NORMS if norm in errors[0]):
        bounds = [(one.get("bound") or {}).get(norm, math.inf) for one in errors]
        is_bound = all(bound <= one[norm] for bound, one in zip(bounds, errors, strict=True))
        worst = max(one[norm] for one in errors)
        parts.append(f"{NORMS[norm]} {percent(worst)}{' (proven bound)' * is_bound}")
    if outputs := [error for one in errors for error in (one.get("outputs") or {}).values()]:
        parts.append(f"outputs {percent(max(outputs))}")
    return ", ".join(parts)


def stages(seconds: dict[str, float]) -> str:
    spent = [f"{stage} {time:.2f}" for stage, time in seconds.items() if time >= 0.005]
    return ", ".join(spent) or "under 0.01"
