"""Dated tables, as people and spreadsheets save them."""

from datetime import datetime, time

import numpy as np
import openpyxl
import pytest

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.readers import is_time_table, read_table

DAYS = [datetime(2020, 2, 3), datetime(2020, 2, 29), datetime(2021, 1, 2)]
MOMENTS = [datetime(2020, 2, 3, 0, 5), datetime(2020, 2, 29, 12, 30), datetime(2021, 1, 2, 23, 59)]
VALUES = [-100.5, 0, 7]


def read(tmp_path, text, **keys):
    (tmp_path / "t.csv").write_text(text)
    times, values = read_table(tmp_path / "t.csv", **keys)
    return times.astype(datetime).tolist(), values.tolist()


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d.%m.%Y",
        "%d.%m.%y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%-m/%-d/%Y",
        "%d-%m-%Y",
        "%d-%b-%y",
        "%-d %B %Y",
        '"%b %-d, %Y"',
        "%Y%m%d",
    ],
)
def test_days(tmp_path, form, separator):
    rows = [
        f"{day.strftime(form)}{separator}{value}" for day, value in zip(DAYS, VALUES, strict=True)
    ]
    assert read(tmp_path, "\n".join([f"Date{separator}Rate", *rows])) == (DAYS, VALUES)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000Z",
        '"%d.%m.%Y %H:%M"',
        "%-m/%-d/%Y %-I:%M %p",
        "%m/%d/%Y %I:%M:%S %p",
    ],
)
@pytest.mark.parametrize("heading", [[], ["# exported 2021-05-05", "timestamp,q"]])
def test_times_of_day(tmp_path, form, heading):
    rows = [f"{day.strftime(form)},{value}" for day, value in zip(MOMENTS, VALUES, strict=True)]
    assert read(tmp_path, "\n".join(heading + rows)) == (MOMENTS, VALUES)


def test_a_column_for_the_time_of_day_zones_and_decimal_commas(tmp_path):
    text = "Datum;Time;P1;P2\n01.03.2021;06:00;1,5;9\n01.03.2021;24:00;2,5;8\n"
    moments = [datetime(2021, 3, 1, 6), datetime(2021, 3, 2)]
    assert read(tmp_path, text, name="P1") == (moments, [1.5, 2.5])
    assert read(tmp_path, text, name="4") == (moments, [9, 8])
    text = "2021-03-01T07:00+01:00,1\n2021-03-01T18:30-05:30,2\n"
    assert read(tmp_path, text) == (moments, [1, 2])


def test_an_unclear_order_is_refused_and_its_key_settles_it(tmp_path):
    text = "date,q\n01/01/2021,1\n01/02/2021,2\n01/03/2021,3\n"
    with pytest.raises(InputError, match='line 3: .*Set date_order = "dmy" or'):
        read(tmp_path, text)
    assert read(tmp_path, text, date_order="dmy")[0][-1] == datetime(2021, 3, 1)
    assert read(tmp_path, text, date_order="mdy")[0][-1] == datetime(2021, 1, 3)
    with pytest.raises(InputError, match="unclear"):
        read(tmp_path, "21/01/05,1\n21/01/06,2\n")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("2021-01-01,1\n2021-02-30,2\n", "line 2: '2021-02-30' is no date"),
        ("13/01/2021,1\n01/14/2021,2\n", "is no date"),
        ("2021-01-01,1\n5,2\n", "line 2 has no date"),
        ("2021-01-02,1\n2021-01-01,2\n", "follows 2021-01-02"),
        ("2021-01-01 25:00,1\n", "is no date"),
    ],
)
def test_bad_dates(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(tmp_path, text)


def test_workbooks(tmp_path):
    path, book = tmp_path / "t.xlsx", openpyxl.Workbook()
    rows = [[], [None, "Date", "Hour", "well", "rate, m³/d"]]
    rows += [
        [None, m.date(), time(m.hour, m.minute), "P1", v]
        for m, v in zip(MOMENTS, VALUES, strict=True)
    ]
    for row in rows:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path)
    times, values = read_table(path)
    assert (times.astype(datetime).tolist(), values.tolist()) == (MOMENTS, VALUES)

    for row in (["day", "q"], [0, 1.125], [2.5, 1e-7]):
        book["empty"].append(row)
    book.save(path)
    with pytest.raises(InputError, match="Choose one with `sheet`"):
        read_table(path)
    assert np.array(read_table(path, sheet="empty")).tolist() == [[0, 2.5], [1.125, 1e-7]]
    book["empty"].append([3, "=B2*2"])
    book.save(path)
    with pytest.raises(InputError, match="line 4"):
        read_table(path, sheet="empty")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("day,recharge\n0,1\n30,2\n", True),
        ("Time (s);a;b\n0;1;1\n30;2;2\n", True),
        ("01.01.2021 1\n01.02.2021 2\n", True),
        ("0,1\n30,2\n60,1\n", None),
        ("5,1\n3,2\n6,1\n", False),
        ("1,2,3\n4,5,6\n", False),
        ("x,y,f\n0,0,1\n1,0,1\n", False),
    ],
)
def test_a_time_table_is_told_from_a_field(tmp_path, text, answer):
    (tmp_path / "t.csv").write_text(text)
    assert is_time_table(tmp_path / "t.csv", None) is answer


@pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("TOA5,a,b,7\nTIMESTAMP,RECORD,Lvl\nTS,RN,m\n,,Avg\n{0},0,1\n{1},1,2\n{2},2,3\n", "Lvl"),
        ("# a\nsite\tdatetime\th\n5s\t20d\t14n\nA\t{0}\t1\nA\t{1}\t2\nA\t{2}\t3\n", "h"),
        ("COMPANY : x\n[Data]\n3\n{0} 1 9\n{1} 2 9\n{2} 3 9\nEND OF THE DATA FILE\n", "2"),
        ("date,h\n{2},3\n{1},2\n{0},1\n", None),
        ("Month,h\nJan 2024,1\nFebruary 2024,2\n03/2024,3\n", None),
    ],
)
def test_the_layouts_of_loggers_and_portals(tmp_path, text, name):
    months = [datetime(2024, month, 1) for month in (1, 2, 3)]
    assert read(tmp_path, text.format(*months), name=name) == (months, [1, 2, 3])
