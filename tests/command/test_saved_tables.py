"""Every kind of table, saved in each way that people do, gives the same values."""

import csv
import io

import openpyxl
import pytest
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import load_case
from gmsfem_dolfinx.case.inputs import read_inputs
from gmsfem_dolfinx.case.samples import read_samples

BASE = """
parameters = { k = 1, s = 1 }
domain = { size = [100, 60], cells = [4, 4] }
equation.kappa = "k"
time = { start = 2024-03-01, unit = "day", end = 30 }
"""
DATES = ["2024-03-01", "2024-03-08", "2024-03-15"]
VALUES = [-12.5, -9.25, -1400.75]
PLACES = [[20.5, 10], [30, 20.25], [45, 31]]
NAMES = ["A", "B", "C"]
#: Per kind: the case's keys, the headings, and the rows. The last column has the values.
KINDS = {
    "rates": (
        'well = [{{ name = "W", at = [5, 5], rate = {{ file = "{}" }} }}]',
        ["date", "rate"],
        [[date, value] for date, value in zip(DATES, VALUES, strict=True)],
    ),
    "readings": (
        'probe = [{{ name = "W", at = [5, 5], observed = {{ file = "{}" }} }}]',
        ["time", "head"],
        [[day, value] for day, value in zip([0.5, 7, 14], VALUES, strict=True)],
    ),
    "long rates": (
        'well = [{{ name = "W", at = [5, 5], rate = {{ file = "{}" }} }}]',
        ["well", "date", "rate"],
        [["V", DATES[0], 3.5], *(["W", *pair] for pair in zip(DATES, VALUES, strict=True))],
    ),
    "wells": (
        'well = [{{ file = "{}" }}]',
        ["name", "x", "y", "rate"],
        [[name, *at, value] for name, at, value in zip(NAMES, PLACES, VALUES, strict=True)],
    ),
    "probes": (
        'probe = [{{ file = "{}" }}]',
        ["name", "x", "y", "observed"],
        [[name, *at, value] for name, at, value in zip(NAMES, PLACES, VALUES, strict=True)],
    ),
    "samples": (
        'ensemble.table = "{}"',
        ["name", "s", "k"],
        [[name, at[0], value] for name, at, value in zip(NAMES, PLACES, VALUES, strict=True)],
    ),
}


def read(folder, kind, name, keys=""):
    """The values, and all that the reader has said of the file."""
    line = KINDS[kind][0].format(name)
    line = f"{line}\nensemble.{keys}" if kind == "samples" and keys else line
    (folder / "case.toml").write_text(
        BASE + line.replace('" }', f'", {keys} }}' if keys else '" }')
    )
    case = load_case(folder / "case.toml")
    if kind == "samples":
        rows, remarks = read_samples(case, case.ensemble, ["k", "s"])
        assert list(rows) == NAMES
        return [row["k"] for row in rows.values()], remarks.notes + remarks.warnings
    inputs = read_inputs(case, MPI.COMM_SELF)
    said = inputs.notes + inputs.warnings
    if inputs.tables:
        [(_, table)] = inputs.tables.values()
        assert (table.times[1:] - table.times[:-1])[1] == (7 if table.dates is None else 7 * 86400)
        return table.values.tolist(), said
    rows = inputs.each([*case.well, *case.probe])
    assert [(one.name, one.at) for one in rows] == [*zip(NAMES, PLACES, strict=True)]
    return [one.rate if kind == "wells" else one.observed for one in rows], said


def total(rows):
    return ["Total", *[""] * (len(rows[0]) - 2), sum(row[-1] for row in rows)]


def with_column(heading, cells):
    return lambda head, rows: [
        [*head, heading],
        *([*a, b] for a, b in zip(rows, cells, strict=False)),
    ]


#: How the rows are changed, and the words that must then be said.
LAYOUTS = {
    "plain": (lambda head, rows: [head, *rows], None),
    "title": (lambda head, rows: [["North field 2024"], [], head, *rows], None),
    "preamble": (lambda head, rows: [["Serial", 12345], ["Site", "North"], head, *rows], None),
    "capitals and units": (
        lambda head, rows: [[*map(str.upper, head[:-1]), f"{head[-1].title()} (m³/d)"], *rows],
        None,
    ),
    "row of units": (lambda head, rows: [head, [*"-" * (len(head) - 1), "m3/d"], *rows], None),
    "empty rows": (lambda head, rows: [head, [""] * len(head), rows[0], [], *rows[1:]], None),
    "margin": (lambda head, rows: [["", *row] for row in (head, *rows)], None),
    "remarks": (with_column("Remarks", ["2 h outage", "50% duty", "#2 tripped", "-"]), None),
    "comments": (lambda head, rows: [["# made by hand"], head, ["# checked"], *rows], None),
    "total": (lambda head, rows: [head, *rows, total(rows)], "summary"),
    "footer": (
        lambda head, rows: [head, *rows, [], ["Source: survey of the north field"]],
        "as text",
    ),
    "headings again": (lambda head, rows: [head, *rows[:2], head, *rows[2:]], "as text"),
    "repeated row": (lambda head, rows: [head, *rows, rows[-1]], "repeat"),
    "row switched off": (
        lambda head, rows: [head, *rows, [f"# {rows[-1][0]}", *rows[-1][1:]]],
        "as a comment",
    ),
}


def text_file(separator, mark=".", encoding="utf-8", **options):
    def save(path, rows):
        cells = [
            [str(c).replace(".", mark) if isinstance(c, float) else c for c in r] for r in rows
        ]
        csv.writer(text := io.StringIO(), delimiter=separator, **options).writerows(cells)
        path.with_suffix(".csv").write_bytes(text.getvalue().encode(encoding))
        return "t.csv"

    return save


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path.with_suffix(".xlsx"))
    return "t.xlsx"


SAVERS = {
    "commas": text_file(","),
    "quoted": text_file(",", quoting=csv.QUOTE_ALL, encoding="utf-8-sig"),
    "semicolons": text_file(";", ",", "cp1252"),
    "tabs": text_file("\t", encoding="utf-16"),
    "workbook": workbook,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_table_in_each_form(tmp_path, kind, layout):
    changed, words = LAYOUTS[layout]
    for name, save in SAVERS.items():
        values, said = read(tmp_path, kind, save(tmp_path / "t", changed(*KINDS[kind][1:])))
        assert values == VALUES, name
        assert [words in text for text in said] == [True] * bool(words), name


@pytest.mark.parametrize("gap", ["", "n/a", "-", "NaN", "#N/A", -9999])
@pytest.mark.parametrize("kind", ["rates", "readings", "long rates", "wells", "probes"])
def test_a_gap_is_no_value(tmp_path, kind, gap):
    _, head, rows = KINDS[kind]
    is_timed = "name" not in head
    if is_timed:
        rows = [*rows, [*rows[-1][:-2], 20 if kind == "readings" else "2024-03-20", gap]]
    else:
        rows = [rows[0], [*rows[1][:-1], gap], rows[2]]
    default = {"wells": "rate", "probes": "observed"}.get(kind)
    keys = "nodata = -9999" + f", {default} = {VALUES[1]}" * bool(default)
    for save in SAVERS.values():
        values, said = read(tmp_path, kind, save(tmp_path / "t", [head, *rows]), keys)
        assert values == VALUES
        assert ["lack of a value" in text for text in said] == [True] * is_timed


@pytest.mark.parametrize("kind", KINDS)
def test_a_marker_that_is_not_declared_gets_a_warning(tmp_path, kind):
    _, head, rows = KINDS[kind]
    name = SAVERS["commas"](tmp_path / "t", [head, *rows[:-1], [*rows[-1][:-1], -9999]])
    assert "Set nodata = -9999" in read(tmp_path, kind, name)[1][0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_formula_with_no_saved_value_is_refused(tmp_path, kind):
    _, head, rows = KINDS[kind]
    name = workbook(tmp_path / "t", [head, *rows[:-1], [*rows[-1][:-1], "=2*3"]])
    with pytest.raises(gms.InputError, match=f"line {len(rows) + 1}: .*no value for this formula"):
        read(tmp_path, kind, name)
