"""Rasters, netCDF and TIFF files, each written by the library of its format."""

import sys

import h5py
import netCDF4
import numpy as np
import pytest
import pyvista
import rasterio
import tifffile
from PIL import Image, ImageOps
from rasterio.transform import Affine
from reader_tools import FIELD, ORIGIN, SPACING, X, Y, assert_same

from gmsfem_dolfinx.errors import AccuracyWarning, InputError
from gmsfem_dolfinx.readers import read_field

pytestmark = pytest.mark.filterwarnings("error::gmsfem_dolfinx.errors.AccuracyWarning")
NORTH_UP = Affine(SPACING[0], 0, ORIGIN[0], 0, -SPACING[1], ORIGIN[1] + 5 * SPACING[1])


def raster(path, bands=FIELD[None, ::-1], nodata=-9999, dtype="float32", tags=None, **keys):
    keys = {"driver": "GTiff", "transform": NORTH_UP, "crs": "EPSG:32633"} | keys
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", width=width, height=height, count=count, dtype=dtype, nodata=nodata, **keys
    ) as file:
        file.write(np.ma.filled(bands, 0 if nodata is None else nodata).astype(dtype))
        if nodata is None:
            file.write_mask(~np.ma.getmaskarray(bands[0]))
        for name, value in (tags or {}).items():
            setattr(file, name, value)
    return path


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("k.tif", {}),
        ("k.tif", {"compress": "lzw", "predictor": 3, "nodata": np.nan}),
        ("k.tif", {"compress": "zstd", "tiled": True, "nodata": np.finfo("f4").min}),
        ("k.tif", {"nodata": None}),
        ("k.asc", {"driver": "AAIGrid"}),
        ("k.txt", {"driver": "AAIGrid", "nodata": np.finfo("f4").min}),
        ("k.asc", {"driver": "AAIGrid", "nodata": np.nan}),
        ("k.flt", {"driver": "EHdr"}),
        ("k.img", {"driver": "HFA"}),
        ("k.dat", {"driver": "ENVI"}),
        ("k.grd", {"driver": "GS7BG", "dtype": "float64", "nodata": 1.701410009187828e38}),
    ],
)
def test_rasters_come_back(tmp_path, name, keys):
    assert_same(read_field(raster(tmp_path / name, **keys)))


def test_a_packed_raster_whose_first_row_is_south(tmp_path):
    south_up = Affine(SPACING[0], 0, ORIGIN[0], 0, SPACING[1], ORIGIN[1])
    tags = {"scales": [0.25], "offsets": [-2]}
    path = raster(
        tmp_path / "k.tif", 4 * FIELD[None] + 8, 65535, "uint16", tags, transform=south_up
    )
    assert_same(read_field(path))
    assert_same(read_field(path, scale=3), 3 * FIELD)


def test_bands_are_fields_or_layers(tmp_path):
    bands = np.ma.stack([FIELD[::-1], 2 * FIELD[::-1]])
    path = raster(tmp_path / "k.tif", bands, tags={"descriptions": ["k", "phi"]})
    assert_same(read_field(path, name="phi"), 2 * FIELD)
    assert_same(read_field(path, layer=2), 2 * FIELD)
    with pytest.raises(InputError, match="'k', 'phi'.*`name`"):
        read_field(path)


def test_a_rotated_raster_has_its_corners(tmp_path):
    transform = Affine.translation(100, 200) @ Affine.rotation(30) @ Affine.scale(2, -3)
    found = read_field(raster(tmp_path / "k.tif", transform=transform))
    assert_same(found, spacing=None, origin=None)
    for (row, column), pixel in {(0, 0): (0, 5), (5, 0): (0, 0), (2, 7): (7, 3)}.items():
        assert found.corners[row, column] == pytest.approx(transform @ pixel)


@pytest.mark.parametrize(("name", "driver"), [("k.tif", "GTiff"), ("k.asc", "AAIGrid")])
def test_degrees_are_no_lengths(tmp_path, name, driver):
    transform = Affine(0.1, 0, 8, 0, -0.1, 50)
    found = read_field(raster(tmp_path / name, driver=driver, crs="EPSG:4326", transform=transform))
    assert_same(found, spacing=None, origin=None)
    assert "degrees" in found.notes[-1]


def test_without_rasterio_the_extra_is_named(tmp_path, monkeypatch):
    path = raster(tmp_path / "k.tif", FIELD.data[None, ::-1])
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r'gmsfem-dolfinx\[formats\].*format = "picture"'):
        read_field(path)
    assert np.array_equal(read_field(path, format="picture").values, FIELD.data)


GRID = "ncols 2\nnrows 2\nxllcenter 5\nyllcenter 15\ncellsize 10\n1 2\n3 4\n"
GRASS = "north: 30\nsouth: 10\neast: 20\nwest: 0\nrows: 2\ncols: 2\nmultiplier: 2\n.5 1\n1.5 2\n"


@pytest.mark.parametrize("text", [GRID, GRID.upper().replace("2\n3", "2 3"), GRASS])
def test_ascii_grids(tmp_path, text):
    (path := tmp_path / "k.asc").write_text(text)
    assert_same(read_field(path), np.array([[3, 4], [1, 2]]), (10, 10), (0, 10))
    # This flip is how the first release read such a grid the right way up.
    with pytest.warns(AccuracyWarning, match="done once"):
        assert read_field(path, flip="y").values.tolist() == [[3, 4], [1, 2]]


@pytest.mark.parametrize(
    ("text", "message"), [(GRID[:-2], "but 3 follow"), ("zfactor 2\n" + GRID, "'zfactor'")]
)
def test_bad_ascii_grids(tmp_path, text, message):
    (tmp_path / "k.asc").write_text(text)
    with pytest.raises(InputError, match=message):
        read_field(tmp_path / "k.asc")


def test_a_world_file_places_a_picture(tmp_path):
    Image.fromarray(np.uint8([[1, 2], [3, 4]])).save(tmp_path / "k.png")
    (tmp_path / "k.pgw").write_text("10\n0\n0\n-20\n5\n40\n")
    assert_same(read_field(tmp_path / "k.png"), np.array([[3, 4], [1, 2]]), (10, 20), (0, 10))


def netcdf(path, values, axes, form="NETCDF4", dtype="f8", fill=None, **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, centres in axes.items():
            file.createDimension(name, len(centres))
            file.createVariable(name, "f8", (name,))[:] = centres
        variable = file.createVariable("k", dtype, tuple(axes), fill_value=fill)
        variable.setncatts(attributes)
        variable[:] = values
    return path


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
@pytest.mark.parametrize(
    ("values", "axes", "keys"),
    [
        (FIELD, {"y": Y, "x": X}, {}),
        (FIELD[::-1, ::-1], {"northing": Y[::-1], "easting": X[::-1]}, {"fill": np.nan}),
        (FIELD.T[:, ::-1], {"x": X, "y": Y[::-1]}, {"dtype": "f4", "missing_value": -1.0}),
        (FIELD[None], {"time": [3], "y": Y, "x": X}, {"fill": 1e30}),
        (FIELD, {"y": Y, "x": X}, {"dtype": "i2", "scale_factor": 0.25, "add_offset": 500.0}),
        (FIELD.filled(-5), {"y": Y, "x": X}, {"valid_range": [0.0, 2000.0]}),
    ],
)
def test_netcdf_comes_back(tmp_path, form, values, axes, keys):
    assert_same(read_field(netcdf(tmp_path / "k.nc", values, axes, form, **keys)))


def test_netcdf_with_uneven_layers_and_with_times(tmp_path):
    cube = np.ma.stack([FIELD, 2 * FIELD, 3 * FIELD])
    path = netcdf(tmp_path / "k.nc", cube[::-1], {"z": [-1, -4, -11], "y": Y, "x": X})
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("ends", 2)
        file.createVariable("z_bnds", "f8", ("z", "ends"))[:] = [[0, -2], [-2, -6], [-6, -16]]
        file["z"].bounds = "z_bnds"
    assert_same(found := read_field(path), cube, None, None)
    assert found.corners[:, 0, 0].tolist() == [[*ORIGIN, z] for z in (-16, -6, -2, 0)]

    path = netcdf(tmp_path / "t.nc", cube, {"time": [0, 1, 2], "y": Y, "x": X})
    with pytest.raises(InputError, match="3 times.*`layer`"):
        read_field(path)
    assert_same(read_field(path, layer=2), 2 * FIELD)


def test_keys_that_did_the_work_of_attributes_are_not_applied_twice(tmp_path):
    path = netcdf(tmp_path / "k.nc", FIELD.T[:, ::-1], {"x": X, "y": Y[::-1]}, scale_factor=0.25)
    with pytest.warns(AccuracyWarning, match="once"):
        assert_same(read_field(path, axes="xy", flip="y", scale=0.25))


def test_unknown_attributes_are_reported(tmp_path):
    with h5py.File(path := tmp_path / "k.h5", "w") as file:
        file["k"] = FIELD.data
        file["k"].attrs.update(gain=2.0, operator="someone")
    with pytest.warns(AccuracyWarning, match="gain.*`scale`"):
        assert "gain, operator are skipped" in read_field(path).notes[0]
    assert np.array_equal(read_field(path, scale=2).values, 2 * FIELD.data)


def test_a_mirrored_image_with_hidden_cells(tmp_path):
    top = (ORIGIN[0], ORIGIN[1] + 5 * SPACING[1], 0)
    image = pyvista.ImageData(dimensions=(8, 6, 1), spacing=(*SPACING, 1), origin=top)
    image.direction_matrix = np.diag([1.0, -1, -1])
    image.cell_data["k"] = FIELD.data[::-1].ravel()
    image.cell_data["vtkGhostType"] = np.uint8(32 * FIELD.mask[::-1].ravel())
    image.save(tmp_path / "k.vti")
    assert_same(read_field(tmp_path / "k.vti"))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("codec", [None, "lzw", "zlib", "packbits", "zstd"])
def test_a_tiff_means_the_same_under_every_codec(tmp_path, codec, orientation):
    pixels = np.arange(6, dtype=np.uint8).reshape(2, 3)
    shown = Image.fromarray(pixels)
    shown.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(shown))[::-1]
    keys = {"compression": codec, "extratags": [(274, "H", 1, orientation, True)]}
    for photometric, stored, values in [
        ("minisblack", pixels, expected),
        ("miniswhite", pixels, expected),
        ("rgb", np.dstack([pixels] * 3), expected),
    ]:
        tifffile.imwrite(tmp_path / "k.tif", stored, photometric=photometric, **keys)
        assert read_field(tmp_path / "k.tif").values.tolist() == values.tolist()


@pytest.mark.parametrize("codec", [None, "group4", "group3", "tiff_lzw", "packbits"])
def test_black_and_white_tiffs(tmp_path, codec):
    is_white = np.array([[True, False, False], [True, True, False]])
    Image.fromarray(is_white).save(tmp_path / "k.tif", compression=codec)
    assert np.array_equal(read_field(tmp_path / "k.tif").values, 255 * is_white[::-1])


@pytest.mark.parametrize("marker", [-999, -9999, -999.25, 1e30, -1e30, 3.4028235e38, 65535])
def test_undeclared_markers_warn(tmp_path, marker):
    np.save(path := tmp_path / "k.npy", FIELD.filled(marker).astype("f4"))
    with pytest.warns(AccuracyWarning, match="3 of its cells.*Set nodata = ") as caught:
        read_field(path, floor=1)
    advised = float(str(caught[0].message).split("nodata = ")[1].split()[0])
    assert_same(read_field(path, nodata=advised), spacing=None, origin=None)
    assert np.array_equal(read_field(path, nodata=marker, fill=7, scale=1).values, FIELD.filled(7))
    assert not np.ma.is_masked(read_field(path, nodata=[]).values)


def test_a_marker_that_values_names_is_a_label(tmp_path):
    path = raster(tmp_path / "k.tif", np.ma.masked_equal([[[1, 0]]], 0))
    assert read_field(path, values={1: 5, -9999: 2}).values.tolist() == [[5, 2]]
    assert read_field(path, values={1: 5}).values.tolist() == [[5, None]]


def test_logarithms(tmp_path):
    np.savez(path := tmp_path / "k.npz", logK=np.log10(FIELD).filled(-999))
    with pytest.warns(AccuracyWarning, match="transform"):
        read_field(path, nodata=-999)
    assert_same(read_field(path, nodata=-999, transform="exp10", scale=2), 2 * FIELD, None, None)
    natural = FIELD ** (1 / np.log(10))
    assert_same(read_field(path, nodata=-999, transform="exp"), natural, None, None)
