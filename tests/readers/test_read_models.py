"""Files of MODFLOW, Eclipse, MRST, Gmsh and pandas, mostly written by their own libraries."""

import flopy
import numpy as np
import pandas as pd
import pytest
import resfo
import scipy.io
from reader_tools import FIELD, ORIGIN, SPACING, X, Y, assert_same

from gmsfem_dolfinx.errors import AccuracyWarning, InputError
from gmsfem_dolfinx.readers import read_field, read_mesh

pytestmark = pytest.mark.filterwarnings("error::gmsfem_dolfinx.errors.AccuracyWarning")
LAYERS = np.random.default_rng(2).integers(1, 400, (3, 4, 25)) / 4
LAYERS[1] = 6


@pytest.fixture
def saved(tmp_path):
    def save(text, name="k.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize("external", [False, True])
def test_a_modflow_6_package(tmp_path, external):
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    flopy.mf6.ModflowGwfdis(model, nlay=3, nrow=4, ncol=25, botm=[0, -1, -2])
    first = {"data": LAYERS[0] * 2, "factor": 0.5} | ({"filename": "k1.txt"} if external else {})
    package = flopy.mf6.ModflowGwfnpf(model, k=[first, 6.0, LAYERS[2]], k33=LAYERS / 10)
    package.write()
    path = tmp_path / "m.npf"
    assert np.allclose(read_field(path, name="k", shape=(25, 4, 3)).values, LAYERS[:, ::-1])
    assert np.allclose(read_field(path, name="K33", shape=(25, 4, 3)).values, LAYERS[:, ::-1] / 10)
    with pytest.raises(InputError, match="'k', 'k33'.*`name`"):
        read_field(path)


@pytest.mark.filterwarnings("ignore:The program")
@pytest.mark.parametrize("is_free", [True, False])
def test_a_modflow_2005_package(tmp_path, is_free):
    model = flopy.modflow.Modflow("m", model_ws=tmp_path)
    flopy.modflow.ModflowDis(model, 3, 4, 25, botm=[0, -1, -2])
    flopy.modflow.ModflowBas(model, ifrefm=is_free)
    model.array_free_format = is_free
    package = flopy.modflow.ModflowLpf(model, hk=[LAYERS[0], 6.0, LAYERS[2]], vka=2.0)
    package.write_file(check=False)
    found = read_field(tmp_path / "m.lpf", name="hk", expected_shape=(25, 4, 3))
    assert np.array_equal(found.values, LAYERS[:, ::-1])


@pytest.mark.parametrize(
    "text",
    [
        "INTERNAL FACTOR 0.5 IPRN 0\n2 4 6\n3*8\n",
        "# hk\ninternal\n1 2\n3\n4 4\n4\n",
        "INTERNAL 0 (FREE) -1\n1,2,3\n4,4,4\n",
        "INTERNAL 1e-2 (3I3) 1\n100200300\n400400400\n",
        "        11       1.0(3F4.1)                      -1\n  10  20 3.0\n  40  40  40\n",
    ],
)
def test_control_records(saved, text):
    assert read_field(saved(text)).values.tolist() == [[4, 4, 4], [1, 2, 3]]


def wrapped(field, width):
    lines = [row[at : at + width] for row in field for at in range(0, len(row), width)]
    return "".join("".join(f"{value:15.6E}" for value in line) + "\n" for line in lines)


@pytest.mark.parametrize("width", [5, 10, 20])
def test_rows_that_are_wrapped_over_lines(saved, width):
    field = np.round(np.exp(np.add.outer(np.arange(10) / 30, np.sin(np.arange(40) / 3))), 3)
    path = saved(wrapped(field, width))
    with pytest.raises(InputError, match=r"shape = \[40, 10\]"):
        read_field(path, expected_size=(400, 100))
    assert np.array_equal(read_field(path, shape=(40, 10), axes="yx").values, field)
    if width != 10:  # that could be a transposed table
        assert np.array_equal(read_field(path, expected_shape=(40, 10)).values, field)


def test_short_last_lines_give_the_rows(saved):
    assert np.array_equal(read_field(saved(wrapped(LAYERS[0], 10))).values, LAYERS[0])


def test_a_smooth_grid_on_a_long_domain_is_not_taken_for_wrapped(saved):
    field = np.round(np.add.outer(np.arange(20.0), np.sin(np.arange(20))) + 2, 3)
    found = read_field(saved(wrapped(field, 20)), expected_size=(400, 100))
    assert np.array_equal(found.values, field)


def cells(names):
    x, y = np.meshgrid(X, Y)
    return pd.DataFrame(dict(zip(names, (x.ravel(), y.ravel(), FIELD.data.ravel()), strict=True)))


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (["X (m)", "Y (m)", "k (mD)"], {"index": False}),
        (["x_m", "y_m", "k"], {}),
        (["Easting", "Northing", "K"], {"index_label": "id", "sep": ";", "decimal": ","}),
        (["POINT_X", "POINT_Y", "perm"], {"index_label": "FID", "sep": "\t"}),
        (["x", "y", "z"], {"index": False, "header": False, "sep": " "}),
        (["x", "y", "z"], {"header": False}),
        (["横", "縦", "値"], {"index": False}),
    ],
)
def test_a_row_per_cell_in_any_order(tmp_path, names, keys):
    frame = cells(names).sample(frac=1, random_state=0).reset_index(drop=True)
    frame.to_csv(tmp_path / "k.csv", **keys)
    assert_same(read_field(tmp_path / "k.csv"), FIELD.data)


def test_cells_without_a_row_have_no_data(tmp_path):
    cells(["x", "y", "k"])[~FIELD.mask.ravel()].to_csv(tmp_path / "k.csv")
    with pytest.warns(AccuracyWarning, match="3 cells.*no row"):
        assert_same(read_field(tmp_path / "k.csv"))
    assert_same(read_field(tmp_path / "k.csv", nodata=[]))


def test_scattered_points_are_refused(tmp_path):
    pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=[*"xyk"]).to_csv(tmp_path / "k")
    with pytest.raises(InputError, match="do not lie on a grid"):
        read_field(tmp_path / "k")


@pytest.mark.parametrize(("index", "columns"), [("y", "x"), ("x", "y")])
def test_pivot_tables(tmp_path, index, columns):
    cells(["x", "y", "k"]).pivot(index=index, columns=columns, values="k").to_csv(
        tmp_path / "k.csv"
    )
    assert_same(read_field(tmp_path / "k.csv"), FIELD.data)


@pytest.mark.parametrize(
    "text",
    [
        '"V1" "V2"\n"1" 1.5 2\n"2" 7 4\n"3" 5 6\n',
        '"a","b"\n"4",1.5,2\n"9",7,4\n"11",5,6\n',
        "a b\n1 1.5 2\n2 7 4\n3 5 6\n",
        '"","V1","V2"\n"r1",1.5,2\n"r2",7,4\n"r3",5,6\n',
        "row,a,b\n1,1.5,2\n2,7,4\n3,5,6\n",
        "index;a;b\n0;1,5;2\n1;7;4\n2;5;6\n",
        "A 1.5 2\nB 7 4\nC 5 6\n",
        "nx = 2, ny = 3\n1.5 2 7 4 5 6\n",
    ],
)
def test_labels_are_not_values(saved, text):
    assert read_field(saved(text)).values.tolist() == [[1.5, 2], [7, 4], [5, 6]]


def test_row_numbers_with_no_header(saved):
    path = saved("0,1.5,2\n1,7,4\n2,5,6\n")
    with pytest.warns(AccuracyWarning, match=r"shape = \[2, 3\] if they are labels"):
        read_field(path)
    assert read_field(path, shape=(2, 3)).values.tolist() == [[1.5, 2], [7, 4], [5, 6]]
    assert read_field(path, shape=(3, 3)).values[2].tolist() == [2, 5, 6]


@pytest.mark.parametrize(
    ("line", "keys", "complaint"),
    [
        ("Scale factor 0.001", {"scale": 1}, pytest.raises(InputError, match="scale = 0.001")),
        ("# factor: 1e-3", {"scale": 1}, pytest.warns(AccuracyWarning, match="scale = 0.001")),
        ("log10(K) of layer 2", {"transform": "none"}, pytest.warns(match="transform")),
        ("# rows run north to south", {"flip": ""}, pytest.warns(match="flip")),
        ("rotation = 30", {"shape": (3, 2)}, pytest.warns(match="is skipped")),
    ],
)
def test_only_a_plain_title_is_skipped(saved, line, keys, complaint):
    path = saved(f"{line}\n1 2 3\n4 5 9\n")
    with complaint:
        read_field(path)
    assert read_field(path, **keys).values.tolist() == [[1, 2, 3], [4, 5, 9]]


def test_markers_that_a_header_or_a_format_declares(saved):
    assert read_field(saved("# nodata = 0\n1 0\n3 4\n")).values.tolist() == [[1, None], [3, 4]]
    path = saved("k (2x2x1)\n1\nk\n1\n-9966699\n3\n4\n", "k.sgems")
    assert read_field(path).values.tolist() == [[1, None], [3, 4]]
    path = saved("points\n3\nx\ny\nk\n5 3 3\n15 3 4\n5 1 1\n15 1 2\n", "k.gslib")
    assert_same(read_field(path), np.array([[1, 2], [3, 4]]), (10, 2), (0, 0))


CUBE = np.ma.stack([FIELD, 2 * FIELD[::-1]])
DEPTHS = np.array([1000.0, 1002, 1004])
EDGES = [ORIGIN[a] + SPACING[a] * np.arange(FIELD.shape[1 - a] + 1) for a in (0, 1)]


@pytest.mark.parametrize("suffixes", [("EGRID", "INIT"), ("FEGRID", "FINIT")])
def test_a_simulators_binary_files(tmp_path, suffixes):
    def write(suffix, **arrays):
        form = resfo.Format.FORMATTED if suffix[0] == "F" else resfo.Format.UNFORMATTED
        items = [(name.ljust(8), np.ravel(array)) for name, array in arrays.items()]
        resfo.write(tmp_path / f"M.{suffix}", items, form)

    pillars = [[x, y, z] for y in EDGES[1] for x in EDGES[0] for z in DEPTHS[::2]]
    write(
        suffixes[0],
        GRIDHEAD=np.int32([1, 7, 5, 2]),
        COORD=np.float32(pillars),
        ZCORN=np.float32(np.repeat(DEPTHS[[0, 1, 1, 2]], 4 * 35)),
        ACTNUM=np.int32(~CUBE.mask),
    )
    arrays = {"INTEHEAD": np.int32([0] * 8 + [7, 5, 2, CUBE.count()])}
    arrays |= {"PERMX": np.float32(CUBE.compressed()), "PORO": np.ones(CUBE.count(), "f4")}
    write(suffixes[1], **arrays)
    for suffix in suffixes:
        found = read_field(tmp_path / f"M.{suffix}", name="kx")
        assert_same(found, CUBE, (*SPACING, 2), (*ORIGIN, 1000))
    write(suffixes[1], **arrays, MULTX=np.float32(np.arange(CUBE.count()) > 2))
    with pytest.warns(AccuracyWarning, match="3 transmissibility multipliers in MULTX"):
        read_field(tmp_path / f"M.{suffixes[1]}", name="kx")


@pytest.mark.parametrize("edit", ["MULTPV\n4*2 /", "EQUALS\nMULTPV 2 /\n/", "MINPV\n5 /"])
def test_what_a_deck_sets_and_is_not_applied_is_reported(saved, edit):
    path = saved(f"DIMENS\n2 2 1 /\nPERMX\n4*3 /\nACTNUM\n1 0 2*1 /\n{edit}\n", "a.DATA")
    with pytest.warns(AccuracyWarning, match="would change pore volumes"):
        assert read_field(path, name="PERMX").values.tolist() == [[3, None], [3, 3]]


def test_mrst_lists_active_cells_only(tmp_path):
    nodes = [[x, y, z] for z in DEPTHS for y in EDGES[1] for x in EDGES[0]]
    index = np.flatnonzero(~CUBE.mask)[:, None] + 1
    grid = {"cartDims": [7, 5, 2], "cells": {"indexMap": index}, "nodes": {"coords": nodes}}
    rock = {"perm": np.outer(CUBE.compressed(), [1, 1, 0.5]), "poro": CUBE.compressed()[:, None]}
    scipy.io.savemat(path := tmp_path / "m.mat", {"G": grid, "rock": rock})
    for name, values in {"kx": CUBE, "PERMZ": CUBE / 2, "rock.poro": CUBE}.items():
        assert_same(read_field(path, name=name), values, (*SPACING, 2), (*ORIGIN, 1000))
    with pytest.raises(InputError, match='name = "kx"'):
        read_field(path, name="rock.perm")
    scipy.io.savemat(path, {"rock": rock})
    with pytest.raises(InputError, match="64 rows for 70 cells.*indexMap"):
        read_field(path, name="rock.poro", shape=(7, 5, 2))


def test_a_field_of_a_struct(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"model": {"layer": {"K": FIELD.data}, "name": "a"}})
    for name in (None, "K", "model.layer.K"):
        assert np.array_equal(read_field(tmp_path / "m.mat", name=name).values, FIELD.data)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"Binary": 1},
        {"SaveAll": 1},
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "Binary": 1},
    ],
    ids=str,
)
def test_gmsh_groups_with_signs_and_overlaps(tmp_path, options):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        for x, y in [(0, 0), (1, 0), (3, 0), (3, 1), (1, 1), (0, 1)]:
            geo.addPoint(x, y, 0, 0.5)
        for start, end in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)]:
            geo.addLine(start, end)
        for loop in ([1, 7, 5, 6], [2, 3, 4, -7]):
            geo.addPlaneSurface([geo.addCurveLoop(loop)])
        geo.synchronize()
        for dim, members, tag in [(1, [1, -2], 4), (1, [2, 3], 5), (2, [1, -2], 1), (2, [2], 2)]:
            gmsh.model.addPhysicalGroup(dim, members, tag)
        gmsh.model.mesh.generate(2)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(str(tmp_path / "a.msh"))
    finally:
        gmsh.finalize()
    mesh = read_mesh(tmp_path / "a.msh")
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.facets], axis=1)[:, 0], axis=1)
    assert np.bincount(mesh.facet_tags, lengths) == pytest.approx([0, 0, 0, 0, 3, 3])
    areas = abs(np.linalg.det(np.diff(mesh.points[mesh.cells], axis=1))) / 2
    [(both, groups)] = mesh.overlaps.items()
    assert groups == (1, 2)
    assert [areas[mesh.cell_tags == tag].sum() for tag in (1, both)] == pytest.approx([1, 2])
