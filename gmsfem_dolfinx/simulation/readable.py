"""A few labelled rows, as text for a terminal and as a table for a notebook."""

from collections.abc import Iterable
from html import escape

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


def stages(seconds: dict[str, float]) -> str:
    spent = [f"{stage} {time:.2f}" for stage, time in seconds.items() if time >= 0.005]
    return ", ".join(spent) or "under 0.01"
