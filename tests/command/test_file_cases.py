"""Users' files in a case: what is inactive, where a field lies, and what `gmsfem check` shows."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from command_tools import gmsfem, summary
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.results.pictures import fonts

CASES = Path(__file__).with_name("files")
DROP = "boundary = { xmin = { value = 1 }, xmax = { value = 0 } }\n"


def run(case, out, *overrides):
    return gms.run_case(case, out, overrides=["output.pictures=false", *overrides], overwrite=True)


def kappa_at(out, *point):
    with h5py.File(out / "solution.h5") as file:
        middles = file["points"][:][file["cells"][:]].mean(axis=1)[:, : len(point)]
        return file["kappa"][np.linalg.norm(middles - point, axis=1).argmin()]


@pytest.mark.parametrize(
    ("name", "overrides", "side", "inflow"),
    [
        ("eclipse-actnum", [], "zmin", 0),
        ("esri-asc", [], "xmin", 10.7),
        ("geotiff-nodata-65535", [], "xmin", 7.5),
        ("geotiff-nodata-9999", [], "xmin", 7.5),
        ("gmsh-signed-curve", [], "3", 1),
        ("modflow-factor", [], "xmin", 0.004),
        ("modflow-wrapped", ["domain.cells=[40, 10]"], "xmin", 100 / 202),
        ("modflow-wrapped", ["equation.kappa.shape=[40, 10]"], "xmin", 100 / 202),
        ("netcdf-packed", [], "xmin", 10.7),
        ("eclipse-actnum", ["equation.kappa.file=dz_by_equals.DATA"], "zmin", 100 * 800 / 102),
    ],
)
def test_the_right_inflow(tmp_path, name, overrides, side, inflow):
    run(CASES / name / "case.toml", tmp_path, *overrides)
    assert summary(tmp_path)["final"]["inflow"][side] == pytest.approx(inflow, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("esri-asc", {(5, 187.5): 100, (5, 12.5): 1}),
        ("netcdf-packed", {(5, 75): 100, (5, 5): 1}),
        ("row-labels", {(5, 5): 1.5, (35, 5): 4.5, (35, 25): 12.5}),
        ("xyk-units", {(5, 5): 6.5, (35, 5): 36.5, (35, 25): 38.5}),
    ],
)
@pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
def test_kappa_is_in_its_place(tmp_path, name, values):
    run(CASES / name / "case.toml", tmp_path)
    assert {point: kappa_at(tmp_path, *point) for point in values} == pytest.approx(values)


@pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
def test_row_numbers_are_not_the_time_of_a_rate(tmp_path):
    solution = run(CASES / "rate-index/case.toml", tmp_path)
    assert solution.wells["P"]["rate"][1:].sum() == pytest.approx(-25)


def test_what_the_file_alone_leaves_open_is_refused(tmp_path):
    with pytest.raises(gms.InputError, match=r"shape = \[40, 10\]"):
        run(CASES / "modflow-wrapped/case.toml", tmp_path)


def test_a_decks_edits():
    deck = CASES / "eclipse-actnum"
    assert (gms.read_field(deck / "partial_defaults.DATA", name="PERMX").values == 7).sum() == 8
    with pytest.warns(gms.AccuracyWarning) as caught:
        found = gms.read_field(deck / "multz_by_equals.DATA", name="PERMX")
    said = " ".join(str(one.message) for one in caught)
    assert (found.values == 50).all() and "MULTPV" in said and "8 transmissibility" in said


def grid(path, rows, corner=(1000, 2000), width=10):
    lines = [f"ncols {len(rows[0])}", f"nrows {len(rows)}", f"cellsize {width}", "nodata_value -1"]
    lines += [f"xllcorner {corner[0]}", f"yllcorner {corner[1]}"]
    path.write_text("\n".join(lines + [" ".join(map(str, row)) for row in rows]))


@pytest.fixture
def solved(tmp_path):
    grid(tmp_path / "k.asc", [[1, 2, 4, 8], [-1, -1, -1, -1], [3, 3, 3, 3]])

    def solve(text):
        (tmp_path / "case.toml").write_text(text)
        return run(tmp_path / "case.toml", tmp_path / "out")

    return solve


def test_a_raster_gives_the_domain_or_a_window_is_cut_from_it(solved):
    kappa = 'equation = { kappa = { file = "k.asc" } }\n'
    whole = solved(DROP + kappa + 'probe = [{ name = "p", at = [1010, 2025] }]')
    assert whole.inflow["xmin"][-1] == pytest.approx(3 / 4 + 8 / 15)
    assert whole.probes["p"][-1] == pytest.approx(7 / 15)
    window = solved(DROP + kappa + "domain = { origin = [1010, 2020], size = [20, 10] }")
    assert window.inflow["xmin"][-1] == pytest.approx(4 / 3)


def test_rasters_meet_at_their_own_places(solved, tmp_path):
    text = DROP + 'equation = { kappa = { file = "k.asc" }, source = { file = "f.asc" } }'
    grid(tmp_path / "f.asc", [[9, 9, 9, 9], [9, 1, 1, 9], [9, 2, 2, 9]], (980, 1990), 20)
    inflow = solved(text).inflow
    assert inflow["xmin"][-1] + inflow["xmax"][-1] == pytest.approx(-400 * (1 + 2))
    grid(tmp_path / "f.asc", [[1, 1]], (0, 0), 20)
    with pytest.raises(gms.InputError, match="f.asc covers x from 0 to 40"):
        solved(text)


def test_a_mesh_takes_a_raster_by_position(solved, tmp_path):
    shutil.copy(CASES / "gmsh-signed-curve/signed_4.1.msh", tmp_path / "a.msh")
    grid(tmp_path / "k.asc", [[1, 1, 1], [1, 7, 1], [1, 1, 1]], (-1, -1), 1)
    text = 'domain.mesh = "a.msh"\nequation.kappa = { file = "k.asc" }\n'
    inflow = solved(text + "boundary = { 3 = { value = 1 }, 2 = { value = 0 } }").inflow
    assert next(iter(inflow.values()))[-1] == pytest.approx(7)


@pytest.mark.parametrize(
    "key",
    ["storage = {}", "source = {}", "initial = {}", "leakage = {{ conductance = {}, level = 0 }}"],
)
@pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
def test_no_data_in_another_field_matter_only_in_active_cells(solved, tmp_path, key):
    def text(field):
        return f'{DROP}time.end = 1\n[equation]\nkappa = {{ file = "k.asc" }}\n' + key.format(field)

    wanted = solved(text("2")).stored[-1]
    grid(tmp_path / "c.asc", [[2] * 4, [-1] * 4, [2] * 4])
    assert solved(text('{ file = "c.asc" }')).stored[-1] == pytest.approx(wanted)
    grid(tmp_path / "c.asc", [[2, -1, 2, 2], [-1] * 4, [2] * 4])
    with pytest.raises(gms.InputError, match="no data.*`fill`"):
        solved(text('{ file = "c.asc" }'))
    assert solved(text('{ file = "c.asc", fill = 2 }')).stored[-1] == pytest.approx(wanted)


def test_an_undeclared_marker_in_kappa_is_named(solved, tmp_path):
    (tmp_path / "k.csv").write_text("1,1,1\n-999,-999,-999\n")
    text = DROP + 'domain.size = [3, 2]\nequation.kappa = { file = "k.csv" }'
    with pytest.raises(gms.InputError, match="`nodata`"):
        solved(text)
    assert solved(text[:-1] + ", nodata = -999 }").inflow["xmin"][-1] == pytest.approx(1 / 3)


def test_masked_cells_are_inactive_in_python():
    field = gms.read_field(CASES / "geotiff-nodata-65535/k.tif")
    mesh = gms.box_mesh(MPI.COMM_SELF, (500, 500), (20, 20))
    boundary = {"xmin": gms.Dirichlet(1), "xmax": gms.Dirichlet(0)}
    problem = gms.Problem(mesh, field.values, storage=field.values, boundary=boundary)
    assert gms.solve(problem).inflow["xmin"][-1] == pytest.approx(7.5)


def test_materials_of_cells_in_two_groups(solved, tmp_path):
    text = (CASES / "gmsh-signed-curve/signed_4.1.msh").read_text()
    (tmp_path / "a.msh").write_text(text.replace("1 1 0 1 9 5", "1 1 0 2 9 -4 5"))
    case = 'domain.mesh = "a.msh"\nboundary = { 3 = { value = 1 }, 2 = { value = 0 } }\n'
    inflow = solved(case + "equation.kappa.values = { 4 = 6 }").inflow
    assert next(iter(inflow.values()))[-1] == pytest.approx(6)
    with pytest.raises(gms.InputError, match="groups 4 and 9.*different values"):
        solved(case + "equation.kappa.values = { 4 = 6, 9 = 1 }")


@pytest.mark.slow
def test_check_shows_every_field_as_read(tmp_path):
    grid(tmp_path / "k.asc", [[1, 2, 400], [-1, 3, 5]])
    (tmp_path / "c.csv").write_text("Porosity of layer two\n0.1,0.2,0.3\n0.4,0.5,0.25\n")
    (tmp_path / "a.toml").write_text(
        'equation = { kappa = { file = "k.asc" }, storage = { file = "c.csv" } }\n'
        'probe = [{ name = "井戸\U000e0fff", at = [1015, 2015] }]\n' + DROP,
        encoding="utf-8",
    )
    said = " ".join(gmsfem(tmp_path, "check", "a.toml", ranks=2).replace("│", " ").split())
    assert "k.asc: 3 x 2 values, from 1 to 400, 1 inactive" in said
    assert "c.csv: 3 x 2 values, from 0.1 to 0.5" in said
    assert "'Porosity of layer two' is taken as a heading" in said
    assert "<U+E0FFF>" in said and "Glyph" not in said
    assert (tmp_path / "results/a-check-fields.png").stat().st_size > 10_000


def test_names_that_a_font_has_are_kept():
    assert fonts.drawable("Скважина κ₁") == "Скважина κ₁"
    assert fonts.font_notes(["Скважина"]) == []
