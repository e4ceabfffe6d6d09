import pytest

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.readers import read_field

GRID = "DIMENS\n 3 2 1 /\n"
PERMX = GRID + "PERMX\n1 2 3 4 5 6 /\n"


@pytest.fixture
def deck(tmp_path):
    def read(text, **keys):
        (tmp_path / "a.DATA").write_text(text)
        return read_field(tmp_path / "a.DATA", **keys)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("PERMX -- it's k/2\n2*1.5 -- 9 9 /\n1D1\n3*.5/ 7 7\n", [1.5, 1.5, 10, 0.5, 0.5, 0.5]),
        ("permx 6*2 /", [2] * 6),
        ("MULTIPLY\n 'PERMX' 2 /\n PERMX 10 2 3 2 2 /\n/\n", [2, 4, 6, 8, 100, 120]),
        ("EQUALS\n PERMX 0 1 1 4* /\n PERMX 9 2* 2 2 /\n/\n", [0, 2, 3, 9, 9, 9]),
        ("EQUALS\n PERMX 0 1 1 4* /\n PERMX 9 /\n/\n", [9, 2, 3, 9, 5, 6]),
        ("BOX\n2 3 1 1 1 1 /\nPERMX\n8 9 /\nENDBOX\nADD\nPERMX 1 /\n/\n", [2, 9, 10, 5, 6, 7]),
        ("MINVALUE\nPERMX 2 /\n/\nMAXVALUE\nPERMX 5 / /\n", [2, 2, 3, 4, 5, 5]),
        ("PORO\n6*7 /\nCOPY\nPORO PERMX 1 1 /\n/\nADD\nPORO 1 /\n/\n", [7, 2, 3, 7, 5, 6]),
        ("MULTIREG\nPERMZ 2 1 /\n/\nRPTGRID\nPERMX PORO /\nTITLE\nPERMX x\n", [1, 2, 3, 4, 5, 6]),
        ("SKIP\nPERMX\n6*0 /\nENDSKIP\nEND\nPERMX\n6*0 /\n", [1, 2, 3, 4, 5, 6]),
        ("CARFIN\n'L' 1 1 1 1 1 1 2 1 1 /\nPERMX\n0 0 /\nENDFIN\n", [1, 2, 3, 4, 5, 6]),
        ("IMPORT\n'b.bin' /\nPERMX\n6*1 /\n", [1] * 6),
    ],
)
def test_keywords(deck, text, expected):
    assert deck(PERMX + text, name="kx").values.ravel().tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GRID + "PERMX\n1 2 3\n4 5 6\n", "line 3: PERMX is not closed"),
        (GRID + "PERMX\n1 2 3\nPERMY\n6*1 /", "before 'PERMY' on line 5"),
        (GRID + "PERMX\n1 2 3\n4 5x 6 /", "line 5: '5x' is not a number"),
        (GRID + "PERMX\n1,5 5*2 /", "decimal point"),
        (GRID + "PERMX\n3*1 3* /", "gives no value"),
        (GRID + "PERMX\n5*1 /", "5 values for 6 cells"),
        (GRID + "PERMX\n999999999*1 /", "999,999,999 values for 6 cells"),
        (GRID + "PERMX\n99999999999*1 /", "repeat count"),
        ("DIMENS\n99999 99999 99999 /\n", "the limit"),
        (PERMX + "7 8 /\n", "line 5: '7' follows the /"),
        (PERMX + "MULTIREG\nPERMX 2 1 /\n/\n", "line 5: MULTIREG may change PERMX"),
        (PERMX + "OPERATE\nPERMX 6* MULTX PORO 2 /\n/\n", "OPERATE may change PERMX"),
        (PERMX + "MULTIPLI\n'PERMX' 2 /\n/\n", "MULTIPLI may change PERMX"),
        (PERMX + "IMPORT\n'b.bin' /\n", "IMPORT may change PERMX"),
        (PERMX + "MULTIPLY\nPERMX 2 /\n", "MULTIPLY is not closed"),
        (PERMX + "EQUALS\nPERMX 2 1 4 /\n/\n", "I = 1 to 4"),
        (GRID + "EQUALS\nPERMX 2 1 1 /\n/\n", "no value in 4 of its 6 cells"),
        (GRID + "COPY\nPERMY PERMX /\n/\n", "uses PERMY before"),
        (PERMX + "PORO\n6*.2 /\nFACIES\n6*1 /\n", "'PERMX', 'PORO', 'FACIES'.*`name`"),
        (PERMX + "PERMY\n6*1 /\n", "'PERMX', 'PERMY'.*`name`"),
        ("PERMX\n6*1 /\n", "6 values.*shape"),
        ("INCLUDE\n'a.DATA' /\n", "cycle"),
        ("INCLUDE\n'b.inc' /\n", "no file .*b.inc"),
    ],
)
def test_refusals(deck, text, message):
    with pytest.raises(InputError, match=f"a.DATA: .*{message}"):
        deck(text)


@pytest.mark.filterwarnings("ignore:.*which the field leaves out")
def test_geometry(deck):
    field = deck(PERMX + "DX\n6*2 /\nDYV\n3 3 /\nEQUALS\nDZ 4 /\n/\n")
    assert (field.spacing, field.notes) == ((2, 3), ())
    field = deck(PERMX + "DX\n5*2 3 /\nDY\n6*3 /\nDZ\n6*1 /\n")
    assert field.spacing is None and "DX that varies" in field.flaws[0]
    field = deck("SPECGRID\n2 1 1 1 F /\nZCORN\n16*0 /\nPORO\n.1 .2 /\n")
    assert field.values.tolist() == [[0.1, 0.2]] and "COORD needs 36 values" in field.flaws[0]


def test_a_box_takes_its_grid_from_shape(deck):
    field = deck("EQUALS\nACTNUM 0 2 2 1 1 2 2 /\n/\n", shape=(2, 1, 2))
    assert field.values.tolist() == [[[1, 1]], [[1, 0]]]


def test_includes(deck, tmp_path):
    (tmp_path / "sub").mkdir()
    inner = tmp_path / "sub" / "k.inc"
    inner.write_text("PERMX\n6*3 /\n")
    text = GRID + "INCLUDE\n 'sub\\k.inc' /\nINCLUDE\n sub/k.inc /\n"
    assert deck(text).values.sum() == 18
    inner.write_text("PERMX\n5*3\n1x /\n")
    with pytest.raises(InputError, match="a.DATA: in k.inc, line 3: '1x'"):
        read_field(tmp_path / "a.DATA")


@pytest.mark.parametrize(
    ("files", "each", "message"), [(25, 1, "nested"), (12, 5, "1000 includes")]
)
def test_include_limits(deck, tmp_path, files, each, message):
    for i in range(files):
        (tmp_path / f"{i}.inc").write_text(f"INCLUDE\n'{i + 1}.inc' /\n" * each)
    (tmp_path / f"{files}.inc").write_text("NOECHO\n")
    with pytest.raises(InputError, match=message):
        deck("INCLUDE\n'0.inc' /\n")


def test_endless_edits_are_refused_before_they_run(deck):
    with pytest.raises(InputError, match="edits of PERMX"):
        deck("DIMENS\n1000 1000 10 /\nPERMX\n10000000*1 /\nADD\n" + "PERMX 1 /\n" * 300 + "/\n")
