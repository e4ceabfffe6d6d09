"""What a field file says beside its numbers is applied, or named in a warning or a refusal."""

import gzip
import shutil
from pathlib import Path

import flopy
import netCDF4
import numpy as np
import pytest
import rasterio
import resfo
from command_tools import summary
from hypothesis import given, settings
from hypothesis import strategies as st

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case.files.averaging import Averages

pytestmark = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
CASES = Path(__file__).with_name("formats")
DROP = "boundary = { xmin = { value = 1 }, xmax = { value = 0 } }\n"


def run(case, folder, *overrides):
    path = CASES / case / "case.toml" if isinstance(case, str) and "." not in case else CASES / case
    overrides = ["output.pictures=false", *overrides]
    solution = gms.run_case(path, folder / "out", overrides=overrides, overwrite=True)
    return solution, " ".join(summary(folder / "out")["warnings"])


@pytest.mark.parametrize(
    ("case", "overrides", "side", "inflow"),
    [
        ("eclipse-gridunit", [], "xmin", 200 / 3),
        ("eclipse-zero-porosity", [], "xmin", 0),
        ("gmsh-one-name-two-dimensions", [], "lake", -1),
        ("lpf-arrays-as-layers", ["equation.kappa.name=HYDRAULIC CONDUCTIVITY"], "xmin", 375),
        ("modflow-bcf-first-layer", [], "xmin", 500),
        ("modflow-comment-drops-layers", [], "zmin", 4 / 1000.12),
        ("modflow-k33-ratio", [], "zmin", 5),
        ("raster-finer-than-grid", [], "all", -200),
        ("raster-finer-than-grid", ["domain.refine=2"], "all", -200),
        ("raster-finer-than-grid", ["domain.size=[1000,1000]"], "all", -200),
        ("raster-finer-than-grid/barrier.toml", [], "xmin", 1 / (0.98 + 0.02 / 1e-4)),
    ],
)
def test_the_right_inflow(tmp_path, case, overrides, side, inflow):
    solution, warnings = run(case, tmp_path, *overrides)
    assert (solution.inflow[side][-1], warnings) == (pytest.approx(inflow, abs=1e-9), "")


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("egrid-connections-after-lgr", "1 connection between cells"),
        ("egrid-edited-flow", "2 edited transmissibilities in TRANX"),
        ("lpf-arrays-as-layers", "'PRIMARY STORAGE'. Choose one with `name`"),
        ("mrst-ntg", "2 transmissibility multipliers in rock.multipliers.x"),
        ("netcdf-layer-numbers", "domain.size is missing"),
        ("rasters-overlaid", "cover different places"),
        ("rasters-overlaid/degrees.toml", "cover different places"),
        ("world-file-in-degrees", "domain.size is missing.*degrees"),
    ],
)
def test_the_right_refusal(tmp_path, case, words):
    with pytest.raises(gms.InputError, match=words):
        run(case, tmp_path)


@pytest.mark.parametrize(
    ("file", "keys", "values"),
    [
        ("modflow-fixed-format/k.ref", {}, [[4, 5, 6], [1, 2, 3]]),
        ("modflow-fixed-format/numbered.ref", {}, [[4, 5, 6], [1, 2, 3]]),
        ("modflow-external-upside-down/hk_Layer_1.ref", {}, [[1] * 4] * 3 + [[100] * 4]),
        ("modflow-external-upside-down/hk_Layer_1.ref", {"flip": "y"}, [[1] * 4] * 3 + [[100] * 4]),
        ("lpf-arrays-as-layers/model.lpf", {"name": "vertical", "layer": 2}, [[4] * 4] * 3),
        ("netcdf-auxiliary-coordinates/k.nc", {}, [[4, 5, 6], [1, 2, 3]]),
        ("init-fewer-active/M.EGRID", {"name": "PERMX"}, [[10, 10, 10], [10, 10, None]]),
        ("mrst-ntg/model.mat", {"name": "perm", "scale": 1e3}, [[100, 200, 300], [400, 500, 600]]),
    ],
)
def test_the_right_field(file, keys, values):
    assert gms.read_field(CASES / file, **keys).values.round(9).tolist() == values


def test_a_missing_filter_is_named(monkeypatch):
    # Importing netCDF4 lends its filters to HDF5.
    monkeypatch.setattr("h5py.h5z.filter_avail", lambda number: number < 256)
    with pytest.raises(gms.InputError, match="filter zstd.*nccopy -d 1"):
        gms.read_field(CASES / "netcdf-zstd/k.nc")


def test_feet_in_a_metric_deck():
    field = gms.read_field(CASES / "eclipse-gridunit/model.DATA", name="PERMX")
    assert field.spacing == pytest.approx((30.48, 30.48))


def test_cells_of_fixed_head_are_active(tmp_path):
    negative = run("ibound-negative", tmp_path)[0].inflow["ymin"][-1]
    folder = shutil.copytree(CASES / "ibound-negative", tmp_path / "plain")
    (folder / "ibound.txt").write_text("0 1 1 0\n1 1 1 1\n1 1 1 1\n0 1 1 0\n")
    assert negative == run(folder / "case.toml", tmp_path)[0].inflow["ymin"][-1] > 0.5


def test_pore_volumes_and_a_stretching_projection_get_a_warning(tmp_path):
    assert "areas 2.63 times" in run("web-mercator", tmp_path)[1]
    assert "MULTPV" in run("egrid-edited-flow", tmp_path, "domain.size=[300,200]")[1]


@pytest.mark.parametrize(
    ("factor", "flaws"), [(1, ()), (0.5, ("1 edited transmissibility in TRANX",))]
)
def test_transmissibilities_are_compared_with_the_permeability(tmp_path, factor, flaws):
    folder, k = shutil.copytree(CASES / "egrid-edited-flow", tmp_path / "m"), np.arange(1.0, 7)
    faces = 0.17 / (1 / k + 1 / np.roll(k, -1)) * [factor, 1, 0, 1, 1, 0]
    arrays = dict(resfo.read(folder / "MODEL.INIT"))
    arrays |= {"PERMX   ": np.float32(k), "TRANX   ": np.float32(faces)}
    resfo.write(folder / "MODEL.INIT", [*arrays.items()])
    assert gms.read_field(folder / "MODEL.EGRID", name="PERMX").flaws == flaws


def test_a_gzipped_grid_finds_its_projection(tmp_path):
    shutil.copy(CASES / "world-file-in-degrees/k.prj", tmp_path)
    text = (CASES / "raster-finer-than-grid/k.asc").read_bytes()
    (tmp_path / "k.asc.gz").write_bytes(gzip.compress(text))
    assert gms.read_field(tmp_path / "k.asc.gz").spacing is None


def test_realizations_are_no_layers(tmp_path):
    with netCDF4.Dataset(tmp_path / "k.nc", "w") as file:
        for name in "realization", "y", "x":
            file.createVariable(name, "f8", file.createDimension(name, 2))[:] = [1, 2]
        file.createVariable("k", "f8", ("realization", "y", "x"))[:] = np.arange(8).reshape(2, 2, 2)
    with pytest.raises(gms.InputError, match="2 steps along 'realization'. Choose one"):
        gms.read_field(tmp_path / "k.nc")
    assert gms.read_field(tmp_path / "k.nc", layer=2).values.tolist() == [[4, 5], [6, 7]]


@pytest.mark.filterwarnings("ignore:The program")
def test_the_flags_of_an_lpf_package(tmp_path):
    model, keys = flopy.modflow.Modflow("m", model_ws=tmp_path), {"shape": (4, 3, 2)}
    flopy.modflow.ModflowDis(model, 2, 3, 4, botm=[0, -1])
    flopy.modflow.ModflowLpf(model, hk=[8, 6], vka=[4, 3], layvka=[1, 0], chani=2).write_file(False)
    assert gms.read_field(tmp_path / "m.lpf", name="vka", **keys).values[:, 0, 0].tolist() == [2, 3]
    assert "CHANI" in gms.read_field(tmp_path / "m.lpf", name="hk", **keys).warnings[0]
    assert not gms.read_field(tmp_path / "m.lpf", name="hk", scale=2, **keys).warnings


def test_packages_that_do_not_say_enough(tmp_path):
    def read(file, text, **keys):
        (tmp_path / file).write_text(text)
        return gms.read_field(tmp_path / file, **{"expected_shape": (2, 2)} | keys)

    with pytest.raises(gms.InputError, match="line 4: .*nothing says which"):
        read("a.bcf", "0 0\n1 0\nCONSTANT 1\nCONSTANT 5\nCONSTANT 7\n", layer=1)
    text = "0 0\n1 0\nCONSTANT 1\nCONSTANT 5 HY layer 1\nCONSTANT 7 TRAN layer 2\n"
    assert read("b.bcf", text, name="tran", layer=2).values[0, 0] == 7
    with pytest.raises(gms.InputError, match="of the layers 2"):
        read("b.bcf", text, name="tran", layer=1)
    text = "BEGIN GRIDDATA\nk ! m/d\nINTERNAL\n! north\n1 2\n3 4\n"
    field = read("c.npf", text + "k22\nCONSTANT 1\nangle1\nCONSTANT 30\n", name="k")
    assert field.values.tolist() == [[3, 4], [1, 2]] and "ANGLE1" in field.warnings[0]


def geotiff(path, values, pixel, system="EPSG:32632", corner=(500_000, 5_800_000)):
    """From rows that run from south to north."""
    values = np.array(values, float)[::-1]
    transform = rasterio.Affine(pixel, 0, corner[0], 0, -pixel, corner[1] + pixel * len(values))
    shape = dict(zip(("height", "width"), values.shape, strict=True))
    keys = {"count": 1, "dtype": "float64", "crs": system, "transform": transform}
    with rasterio.open(path, "w", "GTiff", **shape, **keys) as file:
        file.write(values, 1)


def solved(folder, text):
    (folder / "case.toml").write_text(text)
    return run(folder / "case.toml", folder)[0]


def test_rasters_of_two_systems_are_refused(tmp_path):
    text = DROP + 'equation = { kappa = { file = "k.tif" }, source = { file = "f.tif" } }'
    geotiff(tmp_path / "k.tif", np.ones((2, 2)), 10)
    geotiff(tmp_path / "f.tif", np.ones((2, 2)), 10, "EPSG:32633")
    with pytest.raises(gms.InputError, match="different coordinate systems"):
        solved(tmp_path, text)


@pytest.mark.parametrize(
    "keys",
    [
        "flux = 3",
        "transfer = 1e-9, ambient = 3e9",
        "flux = { field = 3 }",
        'transfer = { file = "r.tif", scale = 1e-9 }, '
        'ambient.field = { file = "r.tif", scale = 3e9 }',
    ],
)
def test_a_river_that_is_thinner_than_a_cell_keeps_its_area(tmp_path, keys):
    geotiff(tmp_path / "k.tif", np.ones((4, 4)), 10)
    geotiff(tmp_path / "r.tif", np.eye(20), 2)
    text = f'boundary = {{ xmin.value = 0, r = {{ where.file = "r.tif", {keys} }} }}\n'
    solution = solved(tmp_path, text + 'equation.kappa.file = "k.tif"')
    assert solution.inflow["r"][-1] == pytest.approx(20 * 4 * 3)


@pytest.mark.parametrize("wall", [0, np.nan])
@pytest.mark.parametrize("key", ["kappa", "active"])
def test_a_thin_wall_of_inactive_pixels_is_kept(tmp_path, wall, key):
    values = np.ones((20, 20))
    values[:, 11] = wall
    geotiff(tmp_path / "k.tif", values, 2)
    text = DROP + "domain.origin = [5e5, 5.8e6]\ndomain.size = [40, 40]\ndomain.cells = [4, 4]\n"
    field = {"kappa": "equation.kappa", "active": "equation.kappa = 1\ndomain.active"}[key]
    solution = solved(tmp_path, f'{text}{field}.file = "k.tif"')
    assert solution.inflow["xmin"][-1] == pytest.approx(0, abs=1e-12)


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_averages_keep_totals_and_the_flow_through_layers(seed, dim):
    random = np.random.default_rng(seed)
    pixels, cells = ([np.linspace(0, 1, n) for n in random.integers(2, 10, dim)] for _ in "pc")
    values = random.lognormal(0, 3, [len(line) - 1 for line in pixels[::-1]])
    averages = Averages(pixels, cells)
    assert averages.mean(values).mean() == pytest.approx(values.mean())
    layers = np.broadcast_to(values.reshape(-1, values.shape[-1])[0], values.shape)
    across, along, *_ = averages.conductivities(layers)
    assert (1 / across).mean() == pytest.approx((1 / layers).mean())
    assert along.mean() == pytest.approx(layers.mean())
