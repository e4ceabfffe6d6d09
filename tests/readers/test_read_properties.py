"""Round trips, and for any damage either a result or an `InputError`."""

import itertools
import os
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.readers import forget, read_field, read_table

# Random numbers often look like markers for no data.
pytestmark = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.errors.AccuracyWarning")
EXAMPLES = int(os.environ.get("GMSFEM_EXAMPLES", 100))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=EXAMPLES)
numbers = st.floats(allow_nan=False) | st.sampled_from([0.0, 1.0, 1.234, 1000.0])
planes = arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=numbers)
cubes = arrays(
    float, array_shapes(min_dims=3, max_dims=3, min_side=2, max_side=3), elements=numbers
)

SAMPLES = {
    "a.csv": "title\na;b;c\n1,5;2;3\n4;5;6e1\n",
    "a.txt": "# t, q\n0 1.5\n2 3\n4 5\n",
    "b.csv": 'x,y,k\n0,0,1\n0,1,"2"\n1,0,3\n1,1,4\n',
    "a.gslib": "3 2 1\n1\nk\n1\n2\n3\n4\n5\n6\n",
    "a.grdecl": "DIMENS\n3 2 1 /\nDX\n6*1 /\nPERMX\n2*1 4*2.5 /\nBOX\n1 2 1 1 1 1 /\n"
    "MULTIPLY\n'PERMX' 2 /\n/\nENDBOX\nCOPY\nPERMX PERMY /\n/\n",
}
PIECES = [*"0123456789 \n\t,;|/*'\"#-+.eDx_²\xa0", "", "--", "nan", "inf", "1e999", "9" * 30]
PIECES += ["\nINCLUDE ", "\nEQUALS\n", "\nPORO\n", "\nBOX\n", "\nOPERATE\n", "\nDZ "]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("properties")

    def save(name, data):
        forget()  # rewritten faster than the clock of the file system ticks
        (folder / name).write_bytes(data)
        return folder / name

    return save


@seeded
@given(
    planes,
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Permeability\n", "# 1 2 3\n"]),
    st.booleans(),
)
def test_a_table_is_read_exactly_or_a_key_is_asked_for(
    saved, array, marks, encoding, ending, title, told
):
    separator, decimal = marks
    rows = [separator.join(repr(v).replace(".", decimal) for v in row) for row in array.tolist()]
    path = saved("a.csv", (title + ending.join(rows)).encode(encoding))
    keys = {"decimal": decimal, "shape": array.shape[::-1]} if told else {}
    try:
        assert np.array_equal(read_field(path, **keys).values, array)
    except InputError as error:
        assert not told and ("decimal =" in str(error) or "shape =" in str(error))


@seeded
@given(cubes, st.sampled_from([" ", "\n", " -- 1 / x\n"]), st.sampled_from("eED"))
def test_eclipse_round_trip(saved, array, gap, exponent):
    runs = [(len(list(run)), value) for value, run in itertools.groupby(array.ravel().tolist())]
    words = [(f"{n}*{v!r}" if n > 1 else repr(v)).replace("e", exponent) for n, v in runs]
    text = "DIMENS\n{2} {1} {0} /\nPERMX\n".format(*array.shape) + gap.join(words) + " /"
    assert np.array_equal(read_field(saved("a.inc", text.encode())).values, array)


@seeded
@given(cubes, st.permutations("xyz"))
def test_gslib_round_trip_in_any_order_of_axes(saved, array, axes):
    stored = array.transpose(["zyx".index(axis) for axis in axes])
    path = saved("a.dat", "\n".join(["t", "1", "k", *map(repr, stored.ravel().tolist())]).encode())
    field = read_field(path, shape=array.shape[::-1], axes="".join(axes))
    assert np.array_equal(field.values, array)


@pytest.mark.parametrize("name", SAMPLES)
@seeded
@given(
    st.lists(
        st.tuples(st.integers(0, 120), st.integers(0, 4), st.sampled_from(PIECES)), max_size=5
    ),
    st.sampled_from([{}, {"shape": (3, 2)}, {"expected_shape": (2, 1, 3)}, {"name": "kx"}]),
)
def test_damaged_text(saved, name, edits, keys):
    text = SAMPLES[name]
    for at, length, piece in edits:
        at %= len(text) + 1
        text = text[:at] + piece + text[at + length :]
    path = saved(name, text.encode())
    with suppress(InputError):
        assert read_field(path, **keys).values.ndim in (2, 3)
    with suppress(InputError):
        assert np.all(np.diff(read_table(path)[0]) > 0)


@seeded
@given(st.binary(max_size=60), st.sampled_from(["dat", "grdecl", "npy", "mat", "png", "raw"]))
def test_any_bytes(saved, data, suffix):
    with suppress(InputError):
        assert read_field(saved(f"a.{suffix}", data), expected_shape=(2, 2)).values.ndim == 2
