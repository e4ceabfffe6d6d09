"""Read all the time tables of a case, and settle its clock from them."""

from typing import Any

import numpy as np

from ...problem.conditions import Table
from ...problem.time.timeline import is_date
from ...readers.limits import prefixed
from ...readers.sheets.rates import Series
from ...readers.sheets.time_column import Times
from ..messages import Messages
from ..schema import Case
from ..values import EarlierResult, FileField, FileTable, InlineTable, walk
from .found import Inputs, digest
from .time_tables import as_table_entry, doubt_clocks, on_clock, read_series, table_of


def read_time_tables(case: Case, timed: dict[str, Any], inputs: Inputs, messages: Messages) -> None:
    """Their dates can settle the run's clock, and their numbers are then put on that clock."""
    found: dict[str, dict[str | None, Series]] = {}
    entries = {key: as_table_entry(entry) for key, entry in timed.items()}
    for key, entry in entries.items():
        owners, are_readings = _owners(case, key, timed[key], inputs), key.endswith(".observed")
        inputs.data[repr(timed[key])] = {}
        # A default that no row uses need not suit any.
        if owners or not key.startswith(("well.", "probe.")):
            with prefixed(f"{key}: "):
                found[key] = read_series(case, entry, owners, are_readings, messages)
    pairs = [(entries[key], series) for key in found for series in found[key].values()]
    times = [series.times for _, series in pairs] + [when for when, _ in inputs.maps.values()]
    unit, has_dates = _settle_start(case, inputs, [one.values for one in times])
    for _, one in walk(case):
        if isinstance(one, FileField) and repr(one) in inputs.maps:
            when, maps = inputs.maps[repr(one)]
            starts = on_clock(FileTable(file=one.file), when, unit, has_dates, messages)
            inputs.maps[repr(one)] = Times(starts), maps
    messages.tell(warnings=doubt_clocks(case, pairs, unit))
    for key in found:
        for owner, series in found[key].items():
            with prefixed(f"{key}: "):
                table = table_of(entries[key], series, unit, has_dates, messages)
            label = key if len(found[key]) == 1 else f"{key} of {owner}"
            inputs.data[repr(timed[key])][owner] = table
            inputs.tables[label] = entries[key].file, table
            first = None if table.dates is None else table.dates[:1].view(np.int64)
            inputs.digests[label] = digest(table.times, table.values, first)


def _owners(case: Case, key: str, entry: Any, inputs: Inputs) -> list[str]:
    """The wells or probes that take their values from the table under a dotted key."""
    section, *rest = key.split(".", 3)
    if section == "scenario" and rest[1] == "rates":
        return [rest[2]]
    if key.startswith("equation.source") and key.endswith(".total"):
        material = dict(walk(case))[key.removesuffix(".total")].material
        return [] if material is None else [str(material)]
    if section not in ("well", "probe"):
        return []
    rows = inputs.each([getattr(case, section)[int(rest[0]) - 1]])
    return [one.name for one in rows if getattr(one, rest[1]) == entry]


def _settle_start(case: Case, inputs: Inputs, times: list[np.ndarray]) -> tuple[str | None, bool]:
    """The unit of t, and whether t = 0 has a date. If nothing else does, tables give that."""
    if case.time:
        inputs.start, inputs.unit = case.time.start, case.time.unit
    initial = case.equation.initial
    if isinstance(initial, EarlierResult) and (timeline := inputs.of(initial).timeline):
        when = f"t = {timeline.start:g}"
        inputs.notes.append(f"The initial state is that of {initial.result} at {when}.")
        return inputs.unit or timeline.unit, is_date(inputs.start) or timeline.origin is not None
    inline = [Table(**one.given()).dates for _, one in walk(case) if isinstance(one, InlineTable)]
    firsts = [one[0] for one in (*times, *inline) if one is not None and one.dtype.kind == "M"]
    if firsts and inputs.start is None:
        inputs.start, inputs.unit = min(firsts), inputs.unit or "day"
        inputs.warnings.append(
            f"The tables have dates, but the case has none for t = 0. It is taken to be their "
            f"first, {inputs.start.astype('M8[s]')}, and t to count {inputs.unit}s. Set time.start "
            "and time.unit to say so, or otherwise."
        )
    return inputs.unit, is_date(inputs.start)
