"""Wells, rivers, layers and grids from a case file, with their files and across a resume."""

import json
import shutil
from itertools import product
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from command_tools import assert_same_run, frames, gmsfem, history, sets, summary
from mpi4py import MPI

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
CASES = Path(__file__).with_name("geometry")
DROP = "boundary = { xmin = { value = 1 }, xmax = { value = 0 } }\n"


def run(folder, text, *overrides, **options):
    (folder / "case.toml").write_text(text)
    overrides = ["output.pictures=false", *overrides]
    return gms.run_case(
        folder / "case.toml", folder / "out", overrides=overrides, overwrite=True, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "global", "transient", "gmsfem"])
@pytest.mark.parametrize(
    ("name", "side", "wanted"),
    [
        ("diagonal-wall", "xmin", 0),
        ("interior-river", "river", 1),
        ("partly-interior-tag", "river", 1),
        ("layer-thickness", "xmin", 1019),
        ("source-patch-strict", "all", -6.25),
        ("small-source", None, np.pi * 1e-4),
    ],
)
def test_the_right_value(tmp_path, name, side, wanted, method):
    solution = gms.run_case(
        CASES / name / "case.toml", tmp_path, overrides=f"basis.method={method}"
    )
    found = solution.inflow[side] if side else solution.stored
    assert found[-1] == pytest.approx(wanted, rel=1e-5, abs=1e-9)
    assert solution.probes.get("on_river", [1])[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "words"), [("diagonal-barrier", "refine"), ("unwelded-mesh", "coincident")]
)
def test_the_right_warning(tmp_path, name, words):
    gms.run_case(CASES / name / "case.toml", tmp_path)
    [warning] = summary(tmp_path)["warnings"]
    assert words in warning


FIELD = """
[domain]
spacing = [10, 10, [2, 5, 1]]
cells = [12, 9, 3]
periodic = "y"
active = "abs(x - y - 20) > 5 or z > 7"

[equation]
kappa = [["2 + x / 50", 0.5, 0], [0.5, 3, 0], [0, 0, 0.2]]
storage = 0.05
initial = 10
leakage = { conductance = "1e-2 * (z < 2)", level = { times = [0, 4], values = [10, 11] } }

[boundary]
xmax = { value = 10 }
lake = { where = "x < 10 and y > 60", value = { field = "9 + y / 100" } }

[[well]]
file = "wells.csv"
radius = 0.1
open = { times = [0, 1.5, 3], values = [1, 0, 1], interpolation = "step" }

[[well]]
name = "plain"
at = [100, 15, 3]
rate = 2

[[probe]]
name = "rate:P 1"
at = [50, 70, 1]

[time]
end = 4
step = 0.25

[output]
flux = true
every = 4
"""
WELLS = """Well;x (m);y (m);top;bottom;rate;BHP;skin;note
P 1;35;75;0;8;;7,5;;deep
007;85;25;0;7;12,5;;1,5;
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fine", "gmsfem"])
def test_all_new_keys_resume_on_other_ranks_and_reach_the_files(tmp_path, method):
    (tmp_path / "wells.csv").write_text(WELLS)
    keys = [
        f"basis.method={method}",
        *["basis.modes=4", "basis.coarse=[3,3,1]"] * (method != "fine"),
    ]
    whole = run(tmp_path, FIELD, *keys)
    gmsfem(
        tmp_path,
        "run",
        "case.toml",
        "--out",
        "cut",
        *sets(*keys, "time.end=2", "output.pictures=false"),
        ranks=2,
    )
    gms.run_case(tmp_path / "case.toml", tmp_path / "cut", overrides=keys, resume=True)
    assert_same_run(tmp_path / "cut", tmp_path / "out", 1e-8)

    columns, result = history(tmp_path / "out"), gms.load_result(tmp_path / "cut")
    assert list(columns)[-4:] == ["rate:P 1", "pressure:P 1", "rate:007", "pressure:007"]
    assert result.probes["rate:P 1"] == pytest.approx(whole.probes["rate:P 1"])
    assert result.wells["007"]["rate"][1:].tolist() == [12.5] * 6 + [0] * 6 + [12.5] * 4
    flows = columns["source"] + sum(
        columns[f"inflow:{side}"] for side in ("xmax", "lake", "leakage")
    )
    assert np.diff(columns["stored"]) / 0.25 == pytest.approx(
        flows[1:], abs=1e-8 * abs(flows).max()
    )
    final = summary(tmp_path / "out")["final"]["wells"]
    assert final["plain"] == {"rate": 2, "pressure": None}
    assert final["P 1"] == {"rate": columns["rate:P 1"][-1], "pressure": 7.5}
    labels = [axes.get_ylabel() for axes in result.plot(kind="history").axes]
    assert {"well rate", "well pressure"} <= set(labels)

    reader = pyvista.get_reader(tmp_path / "cut/solution.xdmf")
    reader.set_active_time_value(2.0)
    mesh = reader.read()
    assert mesh.cell_data["flux"].shape == (mesh.n_cells, 3)
    low, high = (mesh.point_data["u"][mesh.points[:, 1] == y] for y in (0, 90))
    assert len(set(low) & set(high)) > 40
    flux = whole.flux(2).x.array.reshape(-1, 3)
    assert abs(mesh.cell_data["flux"]).sum(axis=0) == pytest.approx(abs(flux).sum(axis=0))


def test_the_flux_of_a_tensor(tmp_path):
    text = "domain = { size = [2, 1], cells = [4, 3] }\nequation.kappa = [[3, 1], [1, 2]]\n"
    run(tmp_path, text + 'boundary.all.value = "x"\noutput.flux = true')
    with h5py.File(tmp_path / "out/solution.h5") as file:
        assert file["flux/0/0"][:] == pytest.approx(np.tile([-3, -1, 0], (12, 1)))


def test_released_files_with_corner_contacts_open_and_resume(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("released-wall"), tmp_path / "out")
    with h5py.File(folder / "solution.h5") as file:
        old = dict(zip(map(tuple, file["points"][:]), file["u/0/2"][:], strict=True))
    gms.run_case(folder / "case.toml", folder, overrides="time.end=2", resume=True)
    with h5py.File(folder / "solution.h5") as file:
        points = file["points"][:]
    assert len(points) == len(old) + 5 and summary(folder)["first_step"] == 2
    assert frames(folder)[2].tolist() == [old[tuple(point)] for point in points]
    assert list(frames(folder)) == [0, 1, 2, 3, 4]


def words(keyword, values):
    return f"{keyword}\n{' '.join(map(str, np.ravel(values)))} /\n"


def corner_point(z=None, shear=0.0, step=0.0):
    """3 x 2 x 2 cells of 10 x 5, in layers of 1 and 3 at a depth of 1000."""
    k, j, i = np.indices((3, 3, 4))
    z = 1000.0 + np.array([0, 1, 4])[k] if z is None else z
    zcorn = np.empty((2, 2, 2, 2, 3, 2))
    for a, b, c in product((0, 1), repeat=3):
        zcorn[:, a, :, b, :, c] = z[a : a + 2, b : b + 2, c : c + 3]
    zcorn[:, :, :, :, 2] += step
    pillars = np.stack(
        [10 * i[0], 5 * j[0], 0 * i[0] + 1000, 10 * i[0], 5 * j[0] + 100 * shear, 0 * i[0] + 1100],
        2,
    )
    return (
        "SPECGRID\n3 2 2 1 F /\n"
        + words("COORD", pillars)
        + words("ZCORN", zcorn)
        + "PERMX\n6*100 6*2 /\n"
    )


BLOCKS = "DIMENS\n3 2 2 /\nDXV\n5 10 15 /\nDY\n12*5 /\nDZ\n6*1 6*3 /\nTOPS\n6*1000 /\n"
BLOCKS += "PERMX\n6*100 6*2 /\n"
DECK = 'equation.kappa = { file = "g.grdecl", name = "PERMX" }\n' + DROP
ALONG = (100 * 1 + 2 * 3) * 10 / 30


@pytest.mark.parametrize("refine", [1, 2])
@pytest.mark.parametrize(
    ("deck", "inflow", "volume"),
    [
        (BLOCKS, ALONG, 1200),
        (corner_point(), ALONG, 1200),
        (corner_point(shear=0.7), ALONG, 1200),
        (BLOCKS + "NTG\n6*0.5 6*1 /\nMULTZ\n12*1 /\n", (50 + 6) / 3, 1200),
        (BLOCKS + "ACTNUM\n6*1 6*0 /\n", 100 / 3, 300),
        # The top layer grows from 1 to 3 thick along y.
        (
            corner_point(1000.0 + np.array([[0, -1, -2], [1] * 3, [4] * 3])[..., None] + [0] * 4),
            206 / 3,
            1500,
        ),
    ],
    ids=["blocks", "corners", "sheared", "NTG", "ACTNUM", "wedge"],
)
def test_eclipse_grids_become_their_true_cells(tmp_path, deck, inflow, volume, refine):
    (tmp_path / "g.grdecl").write_text(deck)
    solution = run(
        tmp_path, DECK + 'probe = [{ name = "p", at = [15, 5, 1000.5] }]', f"domain.refine={refine}"
    )
    assert solution.inflow["xmin"][-1] == pytest.approx(inflow)
    assert (solution.probes["p"][-1], solution.stored[-1]) == pytest.approx((0.5, volume / 2))
    assert summary(tmp_path / "out")["warnings"] == []


def test_ntg_leaves_the_vertical_flow_alone_and_sections_keep_their_shape(tmp_path):
    (tmp_path / "g.grdecl").write_text(BLOCKS + "NTG\n12*0.5 /\nPORO\n12*0.2 /\n")
    sides = "boundary={ zmin = { value = 1 }, zmax = { value = 0 } }"
    assert run(tmp_path, DECK, sides).inflow["zmin"][-1] == pytest.approx(300 / (1 / 100 + 3 / 2))
    assert gms.read_field(tmp_path / "g.grdecl", name="PORO").values == pytest.approx(0.1)
    (tmp_path / "g.grdecl").write_text(
        "DIMENS\n3 1 2 /\nDX\n6*10 /\nDY\n6*5 /\nDZV\n1 3 /\nPERMX\n3*100 3*2 /\n"
    )
    section = run(tmp_path, DECK, "equation.kappa.axes=yx", "equation.kappa.flip=y")
    assert section.inflow["xmin"][-1] == pytest.approx(106 / 30)


def test_block_centred_tops_give_a_dipping_grid(tmp_path):
    (tmp_path / "g.grdecl").write_text(BLOCKS.replace("6*1000", "1000 1002 1004 " * 2))
    field = gms.read_field(tmp_path / "g.grdecl", name="PERMX")
    assert field.corners[0, 0, :, 2].tolist() == [1000, 1001, 1003, 1004]
    assert np.diff(field.corners[..., 2], axis=0) == pytest.approx(
        np.array([1, 3])[:, None, None] + np.zeros((3, 4))
    )
    mesh = gms.grid_mesh(MPI.COMM_SELF, corners=field.corners)
    assert gms.solve(gms.Problem(mesh, field.values, initial=1.0)).stored[-1] == pytest.approx(1200)


@pytest.mark.parametrize(
    ("deck", "flaw"),
    [
        (corner_point(step=2), "4 cell faces on faults"),
        (
            corner_point(1000.0 + np.array([[0] * 4, [1, 1, 0, 0], [4] * 4])[:, None] + [[0]] * 3),
            "4 pinched-out cells",
        ),
        (BLOCKS + "MULTZ\n9*1 3*0.1 /\n", "3 transmissibility multipliers in MULTZ"),
        (
            BLOCKS + "EQUALS\n'MULTX-' 0 2 2 1 1 1 1 /\n/\n",
            "1 transmissibility multiplier in MULTX-",
        ),
        (BLOCKS + "MULTFLT\n F1 0.1 /\n 'F2' 0 /\n/\n", "2 changes of transmissibility in MULTFLT"),
    ],
    ids=["fault", "pinch", "MULTZ", "MULTX-", "MULTFLT"],
)
def test_what_no_mesh_can_hold_is_refused_unless_the_case_gives_a_size(tmp_path, deck, flaw):
    (tmp_path / "g.grdecl").write_text(deck)
    with pytest.raises(gms.InputError, match=f"{flaw}.*domain.size"):
        run(tmp_path, DECK)
    assert run(tmp_path, DECK, "domain.size=[30, 10, 4]").inflow["xmin"][-1] == pytest.approx(68)
    assert flaw in summary(tmp_path / "out")["warnings"][0]


def test_a_second_order_mesh_is_read_by_its_corners(tmp_path):
    points = [[0, 0], [2, 0], [0, 1], [2, 1], [1, 0], [1, 0.5], [0, 0.5], [2, 0.5], [1, 1]]
    mesh = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 1))), [("triangle6", [[0, 1, 2, 4, 5, 6], [1, 3, 2, 7, 8, 5]])]
    )
    for name, form in (("m.msh", "gmsh22"), ("m.xdmf", "xdmf")):
        mesh.write(tmp_path / name, form)
        solution = run(tmp_path, f'domain.mesh = "{name}"\nequation.kappa = 1\n{DROP}')
        assert (solution.fine_dofs, solution.inflow["xmin"][-1]) == (4, pytest.approx(0.5))
        assert "corners" in solution.notes[0]


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_effective_command(tmp_path, ranks):
    text = 'domain.spacing = [[1, 1, 1], [1, 3]]\nequation.kappa = "where(y < 1, 9, 1)"\n'
    (tmp_path / "layers.toml").write_text(text + DROP)
    printed = gmsfem(tmp_path, "effective", "layers.toml", "--sides", "periodic", ranks=ranks)
    assert "Wiener bounds 1.28571 to 3" in printed and "Only the medium counts" in printed
    found = json.loads((tmp_path / "results/layers-effective/effective.json").read_text())
    assert np.array(found["tensor"]) == pytest.approx(np.diag([3, 9 / 7]))
    assert (found["format_version"], found["periodic"]) == (1, "xy")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,x,y,rat\nA,1,1,1\n", "'rat'.*rate"),
        ("name,x,rate\nA,1,1\n", "has no y"),
        ("name,x,y,rate\nA,1,1,\n", "either a rate or a pressure"),
        ("name,x,y,rate\nA,1,1,1,5\n", "5 cells for 4 headings"),
        ("name,x,y,rate\nA,one,1,1\n", "x must be a number"),
        ("name;x;y;rate\nA;1;1;1.500\n", "decimals or thousands"),
    ],
)
def test_a_faulty_table_of_wells(tmp_path, table, message):
    (tmp_path / "w.csv").write_text(table)
    with pytest.raises(gms.InputError, match=f"w.csv: .*{message}"):
        gms.read_wells(tmp_path / "w.csv")
