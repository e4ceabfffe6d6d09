"""Tables of wells, rates and readings as an office keeps them, each with its right value."""

from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from command_tools import summary
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import load_case
from gmsfem_dolfinx.case.build import build_problem
from gmsfem_dolfinx.case.inputs import read_inputs
from gmsfem_dolfinx.case.values import FileTable

pytestmark = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
CASES = Path(__file__).with_name("tables")
# A closed tank: what it stores is the integral of the rates.
TANK = """
domain = { size = [10, 10], cells = [2, 2] }
equation.kappa = 1e4
time = { start = 2021-01-01, unit = "day", end = 90 }
"""


def run(case, folder, *overrides):
    overrides = ["output.pictures=false", *overrides]
    result = gms.run_case(case, folder / "out", overrides=overrides, overwrite=True)
    return result, " ".join(summary(folder / "out").get("warnings", ()))


def inputs_of(case, *overrides):
    return read_inputs(load_case(case, overrides), MPI.COMM_SELF)


def tank(folder, text, **files):
    for name, content in files.items():
        (folder / f"{name}.csv").write_text(content)
    (folder / "case.toml").write_text(TANK + text)
    return folder / "case.toml"


@pytest.mark.parametrize(
    ("name", "overrides", "stored", "words"),
    [
        ("excel-serial-dates", [], 4, ""),
        ("rate-table-starts-late", [], -10500, "first value -100 holds from t = 0"),
        ("series-marker", [], -9941, "Set nodata = -9999"),
        ("series-marker", ["well.w.rate.nodata=-9999"], 60, ""),
        ("time-heading-ignored", [], 1461, ""),
        ("time-heading-ignored", ["well.w.rate.file=minutes.csv"], 0.5, ""),
        ("time-heading-ignored", ["well.w.rate.file=minutes.csv", "well.w.rate.unit=day"], 720, ""),
    ],
)
def test_the_stored_amount(tmp_path, name, overrides, stored, words):
    solution, warnings = run(CASES / name / "case.toml", tmp_path, *overrides)
    assert solution.stored[-1] == pytest.approx(stored)
    assert words in warnings if words else not warnings


@pytest.mark.parametrize(
    ("case", "inflow", "words"),
    [
        ("rate-in-brackets/case.toml", 10, "read as negative"),
        ("total-row/case.toml", 10, ""),
        ("wells-named-with-hash/case.toml", 15, ""),
        ("wells-table-headings/case.toml", 5, ""),
        ("wells-table-headings/title.toml", 5, ""),
        ("steady-with-table/case.toml", 0, "at t = 0, where it is 0"),
    ],
)
def test_the_steady_inflow(tmp_path, case, inflow, words):
    solution, warnings = run(CASES / case, tmp_path)
    assert sum(flows[-1] for flows in solution.inflow.values()) == pytest.approx(inflow)
    assert words in warnings if words else not warnings


def test_a_row_of_totals_is_no_sample(tmp_path):
    ensemble = gms.run_case(CASES / "total-row/samples.toml", tmp_path)
    assert ensemble.parameters["k"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "overrides", "values"),
    [
        ("logger-gaps", [], [0, -0.21, -0.35]),
        ("logger-gaps", ["probe.1.observed.name=OB2"], [0, -0.12]),
        ("remark-starts-with-digit", [], [-12.5, -9.25, -14.75]),
        ("workbook-decimal-comma", [], [1.125, 2.375]),
    ],
)
def test_the_values_of_a_series(name, overrides, values):
    [(_, table)] = inputs_of(CASES / name / "case.toml", *overrides).tables.values()
    assert table.values.tolist() == values


def test_dates_with_and_without_a_zone():
    case = CASES / "time-zone-mixed/case.toml"
    [warning] = inputs_of(case).warnings
    assert "logger.csv has a time zone, and one in time.start has none" in warning
    assert not inputs_of(case, "time.start=2021-06-01T08:00:00-05:00").warnings


def test_merged_cells_hold_their_value_and_an_unsaved_formula_none(tmp_path):
    path = CASES / "workbook-formula-or-merged-rate/wells.xlsx"
    with pytest.raises(gms.InputError, match="line 4: .*no value for this formula"):
        gms.read_wells(path, rate=-1)
    (book := openpyxl.load_workbook(path)).active["D4"] = -500
    book.save(tmp_path / "w.xlsx")
    assert [well.rate for well in gms.read_wells(tmp_path / "w.xlsx", rate=-1)] == [
        -100,
        -100,
        -500,
    ]


WELLS = "name,x,y\nA,2,2\n7,8,8\n"


@pytest.mark.parametrize(
    "rates",
    [
        "date,7,A\n2021-01-01,10,1\n2021-02-01,0,2\n",
        "well,date,rate\nA,2021-01-01,1\nA,2021-02-01,2\n7,2021-01-01,10\n7,2021-02-01,0\n",
        "Datum;Brunnen;Q\n01.01.2021;A;1\n01.01.2021;7;10\n01.02.2021;A;2\n01.02.2021;7;0\n",
        "Year,Month,A,7\n2021,1,1,10\n2021,2,2,0\n",
    ],
)
def test_each_well_of_a_table_takes_its_own_rates(tmp_path, rates):
    text = 'well = [{ file = "w.csv", rate = { file = "r.csv", interpolation = "step" } }]'
    solution, _ = run(tank(tmp_path, text, w=WELLS, r=rates), tmp_path)
    assert solution.stored[-1] == pytest.approx(31 * 11 + 59 * 2)
    assert [solution.wells[name]["rate"][-1] for name in "A7"] == [2, 0]
    with pytest.raises(gms.InputError, match="none of 'B'"):
        inputs_of(tank(tmp_path, text, w=WELLS + "B,5,5\n"))


def test_wells_share_a_table_that_names_none_of_them(tmp_path):
    text = 'well = [{ file = "w.csv", rate = { file = "r.csv", interpolation = "step" } }]'
    solution, _ = run(tank(tmp_path, text, w=WELLS, r="day,q\n0,1\n30,0\n"), tmp_path)
    assert solution.stored[-1] == pytest.approx(60)


def test_probes_and_their_readings_from_tables(tmp_path):
    readings = "date,piezometer,head,temp\n2021-01-02,A,1,9\n2021-01-03,A,2,9\n2021-01-03,A,3,9\n"
    text = 'probe = [{ file = "p.csv", observed = { file = "h.csv", name = "head" } }]'
    case = load_case(tank(tmp_path, text, p=WELLS, h=readings))
    inputs = read_inputs(case, MPI.COMM_SELF)
    problem = build_problem(case, MPI.COMM_SELF, inputs)
    assert problem.probes == {"A": [2, 2], "7": [8, 8]}
    assert {k: one.data.values.tolist() for k, one in problem.observed.items()} == {"A": [1, 2.5]}
    assert ["no readings of '7'" in inputs.notes[0], "the mean" in inputs.notes[1]] == [True, True]


@pytest.mark.parametrize(
    ("rows", "stored"),
    [
        ("2021-01-31,1\n2021-02-28,10\n2021-03-31,100\n", 31 + 280 + 3100),
        ("2021-02-01,1\n2021-03-01,10\n2021-04-01,100\n", 31 + 280 + 3100),
        ("30,1\n60,10\n90,100\n", 3330),
    ],
)
def test_values_that_are_stamped_at_the_end_of_their_period(tmp_path, rows, stored):
    rate = '{ file = "r.csv", interpolation = "step", stamped = "end" }'
    case = tank(tmp_path, f'well = [{{ name = "W", at = [5, 5], rate = {rate} }}]', r=rows)
    solution, warnings = run(case, tmp_path)
    assert (solution.stored[-1], warnings) == (pytest.approx(stored), "")


@pytest.mark.parametrize(
    ("heading", "days"),
    [
        ("t", 36),
        ("hours", 1.5),
        ("Time [h]", 1.5),
        ("t_min", 0.025),
        ("time since start (s)", 36 / 86400),
        ("day of year", 36),
    ],
)
def test_the_unit_in_a_heading(tmp_path, heading, days):
    case = tank(tmp_path, 'boundary.xmin.value.file = "r.csv"', r=f"{heading},u\n0,1\n36,2\n")
    [(_, table)] = inputs_of(case).tables.values()
    assert table.times[1] == pytest.approx(days)


def test_day_numbers_of_a_workbook_that_counts_from_1904(tmp_path):
    (book := openpyxl.Workbook()).epoch = datetime(1904, 1, 1)
    for row in ["Date", "u"], [42735, 1], [42735.75, 2]:
        book.active.append(row)
    book.save(tmp_path / "r.xlsx")
    [(_, table)] = inputs_of(tank(tmp_path, 'boundary.xmin.value.file = "r.xlsx"')).tables.values()
    assert (table.dates == np.array(["2021-01-01", "2021-01-01T18"], "M8[h]")).all()


@pytest.mark.parametrize(
    ("rows", "names", "words"),
    [
        ("A,1,1,-5\nTotal 7,2,2,-6\n", ["A", "Total 7"], None),
        ("A,1,1,-5\nSubtotal,,,-5\nB,2,2,-6\nTotal,,,-11\n", ["A", "B"], "Lines 3 and 5 are"),
        ("A,1,1,-5\n#B,2,2,-6\n", ["A"], "put the name in quotes"),
        ('A,1,1,-5\n"#B",2,2,-6\nWell #3,3,3,1\n', ["A", "#B", "Well #3"], None),
        ("A,1,1,-5\nB,3,5,-7\nMean,2,3,-6\n", ["A", "B", "Mean"], "holds the mean"),
    ],
)
def test_rows_that_may_or_may_not_be_wells(tmp_path, recwarn, rows, names, words):
    (tmp_path / "w.csv").write_text("name,x,y,rate\n" + rows)
    assert [well.name for well in gms.read_wells(tmp_path / "w.csv")] == names
    assert [words in str(one.message) for one in recwarn] == [True] * bool(words)


def test_a_released_checkpoint_knows_a_table_of_rates_by_the_same_text():
    assert repr(FileTable(file="r.csv")) == (
        "FileTable(file='r.csv', sheet=None, date_order=None, name=None, time=None, decimal=None, "
        "interpolation='linear', scale=None)"
    )
