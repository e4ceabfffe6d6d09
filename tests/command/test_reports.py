"""What goes into a report: probes of regions, totals, shapes and maps in, and exported maps."""

import json
from datetime import datetime

import meshio
import netCDF4
import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.warp
import shapely
from command_tools import gmsfem, history, sets, summary
from mpi4py import MPI
from test_format_cases import geotiff

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.results.pictures.axes import Units
from gmsfem_dolfinx.results.pictures.charts import fit_figure

pytestmark = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
X, Y = 500_000, 5_800_000
# u = t + x, since the flux through the sides balances its slope.
RISING = """
domain = { size = [4, 2], cells = [8, 4] }
equation = { kappa = 1, initial = "x", source = 1 }
boundary = { xmin.flux = -1, xmax.flux = 1 }
time = { end = 2, step = 0.25 }
probe = [
  { name = "mean", where = "x > 1" },
  { name = "top", where = "x < 3", take = "max" },
  { name = "low", where = "x > 1", take = "min" },
  { name = "edge", side = "ymin" },
]
"""


def run(folder, text, *overrides, **options):
    (folder / "case.toml").write_text(text)
    overrides = ["output.pictures=false", *overrides]
    return gms.run_case(
        folder / "case.toml", folder / "out", overrides=overrides, overwrite=True, **options
    )


@pytest.mark.parametrize("method", ["fine", "global", "transient"])
def test_probes_of_regions(tmp_path, method):
    solution = run(tmp_path, RISING, f"basis.method={method}", compare="grid")
    for name, start in {"mean": 2.5, "top": 3, "low": 1, "edge": 2}.items():
        assert solution.probes[name] == pytest.approx(start + solution.times)
    assert summary(tmp_path / "out")["final"]["range"] == pytest.approx([2, 6])
    assert solution.array(1.0).data[0] == pytest.approx(1.25 + np.arange(8) / 2)
    assert solution.array(change=True).data == pytest.approx(np.full((4, 8), 2))


@pytest.mark.slow
def test_peaks_resume_on_other_ranks(tmp_path):
    (tmp_path / "case.toml").write_text(RISING)
    keys = sets("output.pictures=false", "time.end=1")
    gmsfem(tmp_path, "run", "case.toml", "--out", "out", *keys, ranks=2)
    gms.run_case(tmp_path / "case.toml", tmp_path / "out", resume=True)
    assert history(tmp_path / "out")["top"] == pytest.approx(3 + np.arange(9) / 4)


@pytest.mark.parallel
def test_the_error_of_a_peak_is_within_its_estimate():
    mesh = gms.box_mesh(MPI.COMM_WORLD, (1, 1), (32, 32))
    probes = {"hot": gms.Region("x > 0.5", take="max"), "cold": gms.Region(side="ymax", take="max")}
    source, sides = "(x < 0.7) * (y < 0.3) * (t < 0.02)", {"xmin": gms.Dirichlet(0.0)}
    problem = gms.Problem(mesh, gms.channels((32, 32), 100), source, boundary=sides, probes=probes)
    times = {"end": 0.1, "step": 0.002}
    ours = gms.solve(problem, gms.build_basis(problem, method="global"), **times)
    fine = gms.solve_fine(problem, **times)
    for name, values in fine.probes.items():
        error = abs(ours.probes[name] - values).max() / ours.estimate.movements[f"probe:{name}"]
        assert 0 < error <= ours.estimate.outputs[f"probe:{name}"]
    assert f"0 to {ours.probes['hot'].max():.6g} in the run" in str(ours)


def test_an_ensemble_refuses_a_peak(tmp_path):
    text = (
        RISING.replace("kappa = 1", 'kappa = "k"') + "parameters.k = { value = 1, range = [1, 2] }"
    )
    with pytest.raises(gms.InputError, match="probe 'top' cannot take a largest"):
        run(tmp_path, text, "ensemble.samples=3")


def test_totals_are_spread_over_active_cells(tmp_path):
    text = 'domain = { size = [3, 2], cells = [6, 4], active = "y < 1" }\ntime.end = 2\n'
    sources = '[{ total = 5 }, { total = "t", where = "x < 1.2" }, { field = 1 }]'
    solution = run(tmp_path, f"{text}equation = {{ kappa = 1, source = {sources} }}")
    assert solution.stored[-1] == pytest.approx(10 + 2 + 3 * 2)
    assert solution.array().mask.all(axis=1).tolist() == [False, False, True, True]


ON_MAP = """
units = { length = "m", u = "m" }
equation = { kappa.file = "k.tif", initial = "x - 5e5 + 2 * (y - 5.8e6)", source = 1 }
time = { start = 2024-01-01, unit = "day", end = 2, step = 1 }
"""


def test_an_exported_map_lies_on_its_input(tmp_path):
    kappa = np.full((4, 6), 1e-12)
    kappa[0] = kappa[2, 3] = np.nan
    geotiff(tmp_path / "k.tif", kappa, 10)
    solution = run(tmp_path, ON_MAP)
    for name in "u.tif", "u.nc", "u.vtu":
        gmsfem(tmp_path, "export", "out", name, "--time", "2024-01-02")
    with rasterio.open(tmp_path / "k.tif") as given:
        for name in "u.tif", "u.nc":
            with rasterio.open(tmp_path / name) as ours:
                assert (ours.crs.to_epsg(), ours.bounds) == (32632, given.bounds)
                assert next(ours.sample([(X + 15, Y + 35)])) == pytest.approx(86)
                assert np.array_equal(ours.read_masks(1) == 0, np.isnan(given.read(1)))
            assert np.ma.allclose(gms.read_field(tmp_path / name).values, solution.array(1))
    mesh = meshio.read(tmp_path / "u.vtu")
    assert mesh.point_data["u"] == pytest.approx(1 + (mesh.points - [X, Y, 0]) @ [1, 2, 0])
    gmsfem(tmp_path, "export", "out", "change.tif", "--change")
    assert gms.read_field(tmp_path / "change.tif").values.compressed() == pytest.approx(2)
    assert "no field at t = 0.5" in gmsfem(
        tmp_path, "export", "out", "a.nc", "--time=0.5", status=2
    )


def test_unequal_cells_are_interpolated_for_a_geotiff(tmp_path):
    text = 'domain.spacing = [[1, 3], [2, 1]]\nequation.kappa = 1\nboundary.all.value = "x + y"'
    run(tmp_path, text)
    assert "interpolated" in gmsfem(tmp_path, "export", "out", "u.tif")
    with rasterio.open(tmp_path / "u.tif") as file:
        assert next(file.sample([(2.5, 0.5)])) == pytest.approx(3, abs=0.01)
    assert "steady state" in gmsfem(tmp_path, "export", "out", "u.tif", "--change", status=2)


def write_shapes(path, shapes, system="EPSG:32632", **columns):
    def placed(points):
        return np.transpose(rasterio.warp.transform("EPSG:32632", system, *(points + [X, Y]).T))

    encoded = shapely.to_wkb(shapely.transform(shapes, placed))
    values = [
        np.array(one, object if isinstance(one[0], str) else float) for one in columns.values()
    ]
    pyogrio.raw.write(
        path, encoded, values, [*columns], geometry_type=shapes[0].geom_type, crs=system
    )


@pytest.mark.parametrize(
    ("suffix", "system"), [("geojson", "EPSG:4326"), ("shp", "EPSG:32632"), ("gpkg", "EPSG:32633")]
)
def test_zones_an_outline_and_a_river_from_shapes(tmp_path, suffix, system):
    geotiff(tmp_path / "s.tif", np.ones((4, 6)), 10)
    zones = [shapely.box(0, 0, 60, 40), shapely.box(21, -5, 39, 50)]
    write_shapes(tmp_path / f"zones.{suffix}", zones, system, rock=["sand", "clay"])
    write_shapes(tmp_path / f"outline.{suffix}", [shapely.box(-9, 1, 70, 29)], system)
    write_shapes(tmp_path / f"river.{suffix}", [shapely.LineString([(52, -5), (54, 45)])], system)
    text = f"""
    domain.active.file = "outline.{suffix}"
    equation.kappa = {{ file = "zones.{suffix}", name = "rock", values = {{ sand = 4, clay = 1 }} }}
    equation.storage.file = "s.tif"
    boundary = {{ xmin.value = 1, river = {{ where.file = "river.{suffix}", value = 0 }} }}
    """
    assert run(tmp_path, text).inflow["xmin"][-1] == pytest.approx(30 / (30 / 4 + 20))


def test_a_line_along_the_edges_of_cells_counts_once(tmp_path):
    line = {"type": "LineString", "coordinates": [[2, 0], [2, 2]]}
    (tmp_path / "r.geojson").write_text(json.dumps(line))
    text = "domain = { size = [4, 2], cells = [4, 2] }\nequation.kappa = 1\n"
    text += 'boundary = { xmin.value = 0, r = { where.file = "r.geojson", flux = 1 } }'
    assert run(tmp_path, text).inflow["r"][-1] == pytest.approx(2)
    with pytest.raises(gms.InputError, match="No shape of r.geojson lies on a cell"):
        run(tmp_path, text, "domain.origin=[10,10]")


@pytest.mark.parametrize("pixel", [10, 4])
def test_monthly_maps_are_a_source(tmp_path, pixel):
    geotiff(tmp_path / "k.tif", np.ones((4, 6)), 10)
    maps = np.random.default_rng(0).random((4, 40 // pixel, 60 // pixel))
    with netCDF4.Dataset(tmp_path / "r.nc", "w") as file:
        lines = {"time": [15, 45, 75, 105], "y": Y + np.arange(pixel / 2, 40, pixel)[::-1]}
        for name, line in (lines | {"x": X + np.arange(pixel / 2, 60, pixel)}).items():
            file.createVariable(name, "f8", file.createDimension(name, len(line)))[:] = line
        file["time"].units = "days since 2024-1-1 0:0:0"
        file.createVariable("recharge", "f8", ("time", "y", "x"))[:] = maps[:, ::-1]
    keys = 'equation.source={file="r.nc"}', "equation.initial=0", "time.end=2024-03-11"
    solution = run(tmp_path, ON_MAP, *keys)
    assert solution.stored[-1] == pytest.approx(2400 * maps.mean(axis=(1, 2)) @ [31, 29, 10, 0])
    assert not [text for text in solution.warnings if "table" in text]


def test_a_name_starts_no_formula_after_a_semicolon(tmp_path):
    run(tmp_path, RISING.replace('"mean"', '"a;=2+2"'))
    assert ";=" not in (tmp_path / "out/history.csv").read_text()
    assert "a;=2+2" in gms.load_result(tmp_path / "out").probes


def test_a_run_takes_the_values_of_a_fit(tmp_path):
    text = 'parameters.k = { value = 1, range = [0.1, 9] }\nequation.kappa = "k"\n'
    text += (
        "domain = { size = [1, 1], cells = [2, 2] }\nboundary = { xmin.value = 1, xmax.value = 0 }"
    )
    (tmp_path / "case.toml").write_text(text)
    for name, status in ("k", 0), ("kk", 2):
        fit = {"format_version": 1, "parameters": {name: {"value": 3.5}}}
        (tmp_path / "fit.json").write_text(json.dumps(fit))
        gmsfem(tmp_path, "run", "case.toml", "--out", name, "--parameters=fit.json", status=status)
    assert summary(tmp_path / "k")["final"]["inflow"]["xmin"] == pytest.approx(3.5)


def test_pictures_have_units_dates_and_places(tmp_path):
    geotiff(tmp_path / "k.tif", np.ones((4, 6)), 10)
    run(tmp_path, ON_MAP + f'probe = [{{ name = "P", at = [{X + 5}, {Y + 5}] }}]')
    result = gms.load_result(tmp_path / "out")
    kappa, _, u, _ = result.plot().axes
    assert (u.get_title(), u.get_xlabel()) == ("u (m) at 2024-01-03", "x (m)")
    assert [text.get_text() for text in kappa.texts] == ["P"] and u.collections
    line = result.plot(kind="history").axes[0].lines[0]
    assert line.get_xdata()[-1] == np.datetime64(datetime(2024, 1, 3))


@pytest.mark.parametrize(
    ("times", "scale"), [(np.arange(1.0, 401), "linear"), (np.geomspace(1, 400), "log")]
)
def test_only_readings_that_crowd_early_get_a_logarithmic_axis(times, scale):
    figure = fit_figure(times, {"probe:p": times}, {"probe:p": (times, times)}, "", Units())
    assert figure.axes[0].get_xscale() == scale
