import gzip

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.readers import read_field

PLANE = np.array([[1, 2, 3], [4, 5, 6]], dtype=np.uint8)
CUBE = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)


@pytest.fixture
def npy(tmp_path):
    def read(array, **keys):
        np.save(tmp_path / "a.npy", array)
        return read_field(tmp_path / "a.npy", **keys).values

    return read


@pytest.mark.parametrize(
    ("array", "keys", "expected"),
    [
        (PLANE, {"flip": "y"}, [[4, 5, 6], [1, 2, 3]]),
        (PLANE, {"axes": "xy", "flip": ["x"]}, [[4, 1], [5, 2], [6, 3]]),
        (PLANE.ravel(), {"shape": [3, 2], "axes": "xy"}, [[1, 3, 5], [2, 4, 6]]),
        (PLANE[None], {"shape": (3, 2)}, [[1, 2, 3], [4, 5, 6]]),
        (PLANE[:, None], {}, [[[1, 2, 3]], [[4, 5, 6]]]),
        (PLANE[:, None], {"axes": "yx", "shape": (3, 1, 2)}, [[1, 2, 3], [4, 5, 6]]),
        (PLANE, {"expected_shape": (6, 4)}, [[1, 2, 3], [4, 5, 6]]),
        (CUBE, {"axes": "xyz", "layer": 2}, [[1, 13], [5, 17], [9, 21]]),
        (CUBE, {"axes": "yzx", "layer": 3}, [[8, 9, 10, 11], [20, 21, 22, 23]]),
        (PLANE, {"threshold": 2, "values": {"0": 7, 1: 0}}, [[7, 7, 0], [0, 0, 0]]),
        (PLANE, {"scale": 10, "floor": 25}, [[25, 25, 30], [40, 50, 60]]),
        (np.float32([[0.1, -1]]), {"values": {"0.1": 5, "-1": 6}}, [[5, 6]]),
        ([[np.nan, -1.0]], {}, [[np.nan, -1]]),
        ([[np.nan, -1.0]], {"threshold": 0, "values": {0: 1}, "floor": 2}, [[np.nan, 2]]),
    ],
)
def test_keys(npy, array, keys, expected):
    values = npy(array, **keys)
    np.testing.assert_array_equal(values, np.array(expected, dtype=float), strict=True)
    assert values.flags.c_contiguous


@pytest.mark.parametrize(
    ("array", "keys", "message"),
    [
        (CUBE, {"layer": 3}, "from 1 to 2"),
        (CUBE, {"layer": 0}, "`layer`"),
        (CUBE, {"expected_shape": (2, 3, 4)}, 'axes = "xyz"'),
        (CUBE, {"axes": "yx"}, "names 2 axes"),
        (PLANE[:, None], {"shape": (3, 2)}, 'axes = "yx"'),
        (PLANE, {"shape": (3, 3)}, r"grid is \[3, 2\]"),
        (PLANE, {"shape": 6}, "`shape`"),
        (PLANE, {"axes": "xx"}, "`axes`"),
        (PLANE, {"flip": "z"}, "2D"),
        (PLANE, {"scale": "2"}, "`scale`"),
        (PLANE, {"format": "eclips"}, "Did you mean 'eclipse'"),
        (PLANE, {"values": {1: 1, 2: 1, 3: 1, 4: 1}}, "label 5, 6"),
        (PLANE, {"values": {"sand": 1}}, "'sand'"),
        (PLANE * 1j, {}, "not real numbers"),
        (np.array([{}, {}]), {}, "Pickled"),
        (np.zeros((0, 3)), {}, "empty"),
        (np.zeros((2, 2, 2, 2)), {}, "2 or 3 axes"),
    ],
)
def test_bad_keys_and_arrays(npy, array, keys, message):
    with pytest.raises(InputError, match=f"a.npy: .*{message}"):
        npy(array, **keys)


def test_npz_and_gzip(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", k=PLANE, phi=CUBE, dx=1.0, meta=np.array([{}]))
    (tmp_path / "a.NPZ.GZ").write_bytes(gzip.compress((tmp_path / "a.npz").read_bytes()))
    assert read_field(tmp_path / "a.NPZ.GZ", name="k").values.tolist() == PLANE.tolist()
    with pytest.raises(InputError, match="'k', 'phi'\\. Choose"):
        read_field(tmp_path / "a.npz")


def test_declared_sizes(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("k", (10**6, 10**6), "f8", chunks=(8, 8))
    tifffile.imwrite(tmp_path / "a.tif", PLANE, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6)
    for name, message in [("a.npy", "cut short"), ("a.h5", "limit"), ("a.tif", "limit")]:
        with pytest.raises(InputError, match=message):
            read_field(tmp_path / name)


def test_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rock/perm"], file["title"] = CUBE, "text"
    for name in (None, "perm", "/rock/perm"):
        assert read_field(tmp_path / "a.h5", name=name).values.tolist() == CUBE.tolist()


def test_both_matlab_versions_agree(tmp_path):
    scipy.io.savemat(tmp_path / "5.mat", {"K": CUBE, "n": 4, "s": "text"}, do_compression=True)
    with h5py.File(tmp_path / "7.mat", "w", userblock_size=512) as file:
        file["K"], file["s"] = CUBE.T, np.ones((9, 1), np.uint16)
        file["s"].attrs["MATLAB_class"] = np.bytes_("char")
    for name in ("5.mat", "7.mat"):
        assert read_field(tmp_path / name).values.tolist() == CUBE.tolist()


def test_raw(tmp_path):
    path = tmp_path / "a.raw"
    PLANE.astype(">u2").tofile(path)
    assert read_field(path, shape=(3, 2), dtype=">u2").values.tolist() == PLANE.tolist()
    with pytest.raises(InputError, match="`dtype` to a type of 16 bits"):
        read_field(path, shape=(3, 2))
    with pytest.raises(InputError, match="not a number type"):
        read_field(path, shape=(3, 2), dtype="object")


@pytest.mark.parametrize("name", ["a.PNG", "a.tif", "a.bmp"])
@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_the_first_row_of_a_picture_is_on_top(tmp_path, name, mode):
    Image.fromarray(PLANE).convert(mode).save(tmp_path / name)
    assert read_field(tmp_path / name).values.tolist() == [[4, 5, 6], [1, 2, 3]]


def test_stacks(tmp_path):
    pages = [Image.fromarray(page) for page in CUBE]
    pages[0].save(
        tmp_path / "a.tif", save_all=True, append_images=pages[1:], compression="tiff_lzw"
    )
    tifffile.imwrite(tmp_path / "b.tif", CUBE.astype("f4"), photometric="minisblack")
    (tmp_path / "c").mkdir()
    pages[0].save(tmp_path / "c" / "slice9.png")
    pages[1].save(tmp_path / "c" / "slice10.png")
    for name in ("a.tif", "b.tif", "c"):
        assert read_field(tmp_path / name).values.tolist() == CUBE[:, ::-1].tolist()


def test_colours(tmp_path):
    path = tmp_path / "a.png"
    Image.fromarray(np.uint8([[[255, 0, 0], [255, 255, 255]]])).save(path)
    assert read_field(path, values={"#ff0000": 2, "#FFFFFF": 3}).values.tolist() == [[2, 3]]
    assert read_field(path, threshold=128).values.tolist() == [[0, 1]]
    with pytest.raises(InputError, match="in colour.*#ff0000"):
        read_field(path)


VTI = """<VTKFile type="ImageData" version="0.1">
<ImageData WholeExtent="1 3 0 1 0 2" Origin="10 20 30" Spacing="1 2 3">
<Piece Extent="1 3 0 1 0 2"><CellData>
<DataArray type="Float64" Name="k" format="ascii">1 2 3 4</DataArray>
</CellData></Piece></ImageData></VTKFile>"""


def test_vti(tmp_path, capfd):
    path = tmp_path / "a.vti"
    path.write_text(VTI)
    field = read_field(path, axes="yx")
    assert field.values.tolist() == [[1, 2], [3, 4]]
    assert (field.spacing, field.origin) == ((1, 3), (11, 30))
    for text in (VTI[:200], VTI.replace("3 4<", "3<"), VTI.replace("1 3 0 1", "0 99999 0 99999")):
        path.write_text(text)
        with pytest.raises(InputError, match="damaged|limit"):
            read_field(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "tif", "png"])
def test_files_cut_short(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    array = np.random.default_rng(0).integers(0, 255, (6, 20, 20), dtype=np.uint8)
    pages = [Image.fromarray(page) for page in array]

    def hdf5():
        with h5py.File(path, "w") as file:
            file["k"] = array

    {
        "npy": lambda: np.save(path, array),
        "npz": lambda: np.savez(path, array),
        "mat": lambda: scipy.io.savemat(path, {"k": array}),
        "h5": hdf5,
        "tif": lambda: pages[0].save(path, save_all=True, append_images=pages[1:]),
        "png": lambda: pages[0].save(path),
    }[suffix]()
    data = path.read_bytes()
    for size in range(5, len(data) - 40, 37):
        path.write_bytes(data[:size])
        with pytest.raises(InputError):
            read_field(path)
