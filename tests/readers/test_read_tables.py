import numpy as np
import pytest

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.readers import forget, read_field, read_table
from gmsfem_dolfinx.readers.sheets import sheet
from gmsfem_dolfinx.readers.tables import plain

GRID = [[1.5, 2000.25, 3.0], [4.0, -5.0, 0.006]]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="k.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2000.25,3\n4,-5,0.006",
        "1.5, 2000.25, 3,\n\n,,,\n4, -5, 6e-3,\n",
        "1,5;2000,25;3\n4;-5;0,006\n",
        "sep=;\n1,5;2.000,25;3\n4;-5;0,006\n",
        "1,5;2 000,25;3\n4;\u22125;0,006\n",
        "1,5\t2\u00a0000,25\t3\n4\t-5\t0,006\n",
        "1,5 2000,25 3\n4 -5 0,006\n",
        '"1,5","2000,25",3\n4,-5,"0,006"\n',
        '1.5,"2,000.25",3\n4,-5,0.006\n',
        "Layer 36\na,b,c\n-,-,-\n1.5,2000.25,3\n4,-5,0.006\n",
        "# made by hand\n1.5 2000.25 3 # first\n% second\n4 -5 6.0D-3\n",
        ",0,1,2\n0,1.5,2000.25,3\n1,4,-5,0.006\n",
        "\t0\t1\t2\n0\t1.5\t2000.25\t3\n1\t4\t-5\t0.006\n",
        "\ta\tb\tc\n0\t1.5\t2000.25\t3\n1\t4\t-5\t0.006\n",
        "x,y,k,rock\n5,1,1.5,a\n5,3,4,a\n15,1,2000.25,b\n15,3,-5,a\n25,3,0.006,c\n25,1,3,a\n",
        "x,y,k\n5,1,1.5\n5,3,4\n15,1,2000.25\n15,3,-5\n25,3,0.006\n25,1,3\n",
    ],
)
def test_ways_to_write_one_table(saved, text):
    assert read_field(saved(text, "K.CSV")).values.tolist() == GRID


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("1,2,3\n4,x,6\n", {}, "line 2: 'x' is not a number"),
        ("l.5,2,3\n4,5,6\n", {}, "line 1: 'l.5' is not a number"),
        ("1,2,3\n#N/A,5,6\n7,8,9\n", {}, "line 2: '#N/A'"),
        ("1,2,3\n--,5,6\n7,8,9\n", {}, "line 2: '--'"),
        ("1 2 3\n4 1_0 6\n", {}, "'1_0'"),
        ("1,2,3\n4,,6\n", {}, "line 2: column 2 is empty"),
        ("1\t2\t3\n4\t\t6\n7\t8\t9\n", {}, "line 2"),
        ("1,2,3\n\n4,5\n7,8,9\n", {}, "line 3 has 2 values, but line 1 has 3"),
        ("a,b,c,d\n1,2,3,\n4,5,6,\n", {}, "has 4 columns"),
        ("1,5\n2,5\n", {}, "one number or two.*decimal"),
        ("1.234;2\n3;4\n", {}, "'1.234'.*decimal"),
        ("1,234\t2\n3\t4\n", {}, "'1,234'.*decimal"),
        ("1,5;2.5\n3;4\n", {}, "'2.5'.*decimal"),
        ("0,1,2\n1.5,2,3\n", {}, r"shape = \[3, 1\]"),
        ("1\n2\n3\n4\n", {}, "4 values.*shape"),
        ("1\n2\n3\n4\n", {"shape": (3, 2)}, "4 values.*6 cells"),
        ("1,2,3\n4,5,6\n", {"expected_shape": (2, 3)}, 'transposed.*axes = "xy"'),
        ("1 2 3\n4 5 6\n", {"shape": (2, 3)}, 'transposed.*axes = "xy"'),
        ("1,2,3,4\n5,6,7,8\n9,10,11,12\n", {"shape": (6, 2)}, r"grid is \[4, 3\]"),
        ("1,2,3\n4,5,6\n", {"name": "kz"}, "one unnamed field"),
        ("x,y,k\n0,0,1\n1,0,2\n0,1,3\n0,1,4\n", {}, "exactly once"),
        ("a,b\n", {}, "no rows of numbers"),
        ("", {}, "empty"),
    ],
)
def test_doubtful_tables_are_refused(saved, text, keys, message):
    with pytest.raises(InputError, match=f"k.csv: .*{message}"):
        read_field(saved(text), **keys)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("1,5\n2,5\n", {"decimal": "."}, [[1, 5], [2, 5]]),
        ("1,5\n2,5\n", {"decimal": ",", "shape": (2, 1)}, [[1.5, 2.5]]),
        ("1.234;2\n3;4\n", {"decimal": ","}, [[1234, 2], [3, 4]]),
        ("0,1,2\n1.5,2,3\n", {"shape": (3, 1)}, [[1.5, 2, 3]]),
        ("1,2,3\n4,5,6\n", {"axes": "xy", "expected_shape": (2, 3)}, [[1, 4], [2, 5], [3, 6]]),
        ("1 2 3 4\n5 6\n", {"expected_shape": (3, 2)}, [[1, 2, 3], [4, 5, 6]]),
        ("1,2\n3,4\n\n5,6\n7,8.0\n", {"shape": (2, 2, 2), "layer": 2}, [[5, 6], [7, 8]]),
        ("kx,phi\n1,.1\n2,.2\n3,.3\n4,.4\n", {"shape": (2, 2), "name": "KX"}, [[1, 2], [3, 4]]),
    ],
)
def test_keys_settle_it(saved, text, keys, expected):
    assert read_field(saved(text), **keys).values.tolist() == expected


def test_stacked_blocks(saved):
    path = saved("1 2 3 4 1 2\n3 9 5 6 7 8\n", "perm.dat")
    assert read_field(path, shape=(2, 1, 2), name="PermZ").values.tolist() == [[[5, 6]], [[7, 8]]]
    assert read_field(path, shape=(2, 1, 2), layer=1).values.tolist() == [[1, 2]]
    with pytest.raises(InputError, match="'kx', 'ky', 'kz'.*`name`"):
        read_field(path, shape=(2, 1, 2), layer=2)


def test_a_vertical_section_needs_kz_to_agree(saved):
    path = saved("1 2 3 4 1 2\n3 4 5 6 7 8\n", "perm.dat")
    with pytest.raises(InputError, match="`name`"):
        read_field(path, shape=(2, 1, 2), axes="yx")


def test_parsed_once_until_changed_or_forgotten(saved, monkeypatch):
    calls, parse = [], plain.parse_labelled
    monkeypatch.setattr(plain, "parse_labelled", lambda *a: calls.append(a) or parse(*a))
    path = saved("1 2\n3 4\n")
    read_field(path).values[:] = 0
    assert read_field(path).values.tolist() == [[1, 2], [3, 4]]
    assert len(calls) == 1
    assert read_field(saved("1 2\n3 44\n")).values[1, 1] == 44
    forget()
    read_field(path)
    assert len(calls) == 3


def test_line_numbers_hold_in_a_long_file(saved):
    with pytest.raises(InputError, match="line 70002: 'oops'"):
        read_field(saved("title\n" + "1.5 2\n" * 70000 + "1 oops\n"))


def test_gslib(saved):
    path = saved("model (2x1x2)\n2\nperm\nnet to gross\n1 5\n2 6\n3 7\n4 8\n", "a.dat")
    assert read_field(path, name="net to gross").values.tolist() == [[[5, 6]], [[7, 8]]]
    with pytest.raises(InputError, match="'perm', 'net to gross'"):
        read_field(path)
    field = read_field(saved("t\n1 2 2 1 5 10 0.5 10 20 1\nk\n1\n2\n3\n4\n", "b.out"))
    assert (field.values.tolist(), field.spacing, field.origin) == (
        [[1, 2], [3, 4]], (10, 20), (0, 0),
    )  # fmt: skip
    field = read_field(saved("2 1 1 .5 2 1 7 8 9\n1\nk\n1\n2\n", "c.gslib"))
    assert (field.spacing, field.origin) == ((0.5, 2), (7, 8))
    with pytest.raises(InputError, match="4 in all, but 3 values"):
        read_field(saved("2 2 1\n1\nk\n1\n2\n3\n", "d.sgems"))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("0,-1.5\n2,3\n", None),
        ("Well P1\nt;q\n0;-1,5\n\n2;3\n", None),
        ("# time (d), other, rate (m3/d)\n0 9 -1.5\n2 9 3\n", "rate"),
        ("time,P1,P2\n[d],[m3/d],[m3/d]\n0,9,-1.5\n2,9,3\n", "p2"),
        ("0 9 -1.5\n2 9 3\n", "3"),
        ('time,well,rate,remark\n0,P1,-1.5,"start, at last"\n2,P1,3,\n', None),
        ("rate,time\n-1.5,0\n3,2\n", None),
        ("No,t,rate\n1,0,-1.5\n2,2,3\n", None),
        ("No,t,other,rate\n1,0,9,-1.5\n2,2,9,3\n", "4"),
        (",Time (d),q\n0,0,-1.5\n1,2,3\n", None),
        ('"t" "q"\n"1" 0 -1.5\n"2" 2 3\n', None),
        ("well;day;q\nP1;0;-1,5\nP1;2;3\n", None),
        ("Zeit,T\n0,-1.5\n2,3\n", None),
    ],
)
def test_rate_tables(saved, text, name):
    assert np.array(read_table(saved(text), name=name)).tolist() == [[0, 2], [-1.5, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,q\n0,1\n2,1\n2,3\n", "line 4: time 2 follows 2"),
        ("0,1\nnan,2\n", "line 2: the time is nan"),
        ("0,1\n1,inf\n", "line 2: the value is inf"),
        ("t,a,b\n0,1,2\n", "'a', 'b'.*`name`"),
        ("0\n1\n", "one column"),
        ("t,q\n0,1,5\n1,2,5\n", "line 2 has 3 cells for 2 headings"),
        ("t,q\nO,1\n1,2\n2,2\n", "line 2: 'O'"),
        ("t a b\n0 1 2\n1 2\n2 3 4\n", "line 3 has 2 cells for 3 headings"),
        ("t,q\n0,-1\n1,(2)\n", "line 3: .*brackets"),
        ("t,q\n0,1\n1,#DIV/0!\n2,1\n", "line 3: '#DIV/0!'"),
        ("well,t,q\nA,0,1\nB,0,2\n", "rows of 'A', 'B'. Choose one with `of`"),
        ("Nr,Zeit,Q\n1,0,4\n2,5,3\n", "'Zeit', 'Q'.*`name`"),
        ("0 100 start of the pumping test\n1 50\n", "line 1: 'start'"),
        ("t,q\n0,shut\n1,5\n", "line 2: 'shut'"),
        ("date,q\n2024-01-01,5\n2024-01-32,6\n", "line 3: '2024-01-32'"),
    ],
)
def test_bad_rate_tables(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(text))


@pytest.mark.parametrize(("header", "time"), [("Nr,Zeit,Q\n", "zeit"), ("", 2)])
def test_row_numbers_are_not_taken_for_times(saved, header, time):
    path = saved(header + "1,0,-1.5\n2,2,3\n")
    with pytest.raises(InputError, match="Set `time`"):
        read_table(path, name="3")
    assert np.array(read_table(path, name="3", time=time)).tolist() == [[0, 2], [-1.5, 3]]
    assert read_table(path, name="3", time=1)[0].tolist() == [1, 2]


def test_dates_after_an_index(saved):
    times, values = read_table(saved("id,well,date,q\n7,A,2021-01-01,5\n8,A,2021-02-01,6\n"))
    assert (times.astype("M8[M]").astype(str).tolist(), values.tolist()) == (
        ["2021-01", "2021-02"], [5, 6],
    )  # fmt: skip


def test_a_wide_data_frame_under_a_long_preamble(saved):
    rows = "".join(f"{i}" + ",1.5" * 2000 + "\n" for i in range(3))
    text = "# licence\n" * 500 + "".join(f",c{i}" for i in range(2000)) + "\n" + rows
    assert np.array_equal(read_field(saved(text)).values, np.full((3, 2000), 1.5))


def test_the_columns_of_a_table_share_one_parse(saved, monkeypatch):
    calls, parse = [], sheet.text_rows
    monkeypatch.setattr(sheet, "text_rows", lambda *a, **k: calls.append(1) or parse(*a, **k))
    path = saved("t,A,B\n0,1,2\n5,3,4\n")
    for array in read_table(path, name="A"):
        array[:] = -1
    assert np.array(read_table(path, name="A")).tolist() == [[0, 5], [1, 3]]
    assert read_table(path, name="B")[1].tolist() == [2, 4]
    assert len(calls) == 1
    assert read_table(saved("t,A,B\n0,1,20\n5,3,40\n"), name="B")[1].tolist() == [20, 40]
