import numpy as np
import pytest

from gmsfem_dolfinx.readers import forget, read_field, read_mesh, read_table

SPE10 = (60, 220, 85)
SPE11 = "spe11/SPE11A_PROPS_ECLIPSE_OCT23.GRDECL"


def test_spe10(data_dir):
    folder = data_dir / "spe10"
    for layer in (1, 36, 85):
        field = read_field(folder / "spe_perm.dat.gz", shape=SPE10, layer=layer)
        assert np.array_equal(field.values, read_field(folder / f"layer{layer}.npy").values)
    kx = read_field(folder / "spe_perm.dat.gz", shape=SPE10, name="kx").values
    assert (kx.shape, kx[0, 0, 1]) == ((85, 220, 60), 28.5927)
    porosity = read_field(folder / "spe_phi.dat.gz", expected_shape=SPE10).values
    assert np.count_nonzero(porosity == 0) == 27579
    forget()


@pytest.mark.parametrize(
    ("file", "keys", "shape", "last"),
    [
        ("spe10_model1/PERM_SPE10MODEL1.INC", {"shape": (100, 1, 20)}, (20, 1, 100), 26.544),
        ("spe10_model1/SPE10_MODEL1.DATA", {"name": "kx", "axes": "yx"}, (20, 100), 26.544),
        ("spe9/PERMVALUES.DATA", {"shape": (24, 25, 15), "name": "kz"}, (15, 25, 24), 0.4705342),
        ("egg/PERM_realization1.INC", {"shape": (60, 60, 7), "name": "kz"}, (7, 60, 60), 87.2),
        ("vti/structured.vti", {"name": "index"}, (4, 4), 15),
        ("vti/structured.vti", {"name": "vdata"}, (5, 5), 24),
    ],
)
def test_last_value(data_dir, file, keys, shape, last):
    values = read_field(data_dir / file, **keys).values
    assert (values.shape, values.flat[-1]) == (shape, pytest.approx(last))


@pytest.mark.parametrize(
    ("file", "keys", "shape", "zeros"),
    [
        (SPE11, {"shape": (280, 1, 120), "name": "PORO"}, (120, 1, 280), 2566),
        (SPE11, {"shape": (280, 1, 120), "name": "kx", "axes": "yx"}, (120, 280), 2566),
        ("egg/ACTIVE.INC", {"shape": (60, 60, 7)}, (7, 60, 60), 25200 - 18553),
        ("gslib/ti_strebelle.sgems", {}, (250, 250), 45786),
        ("microct/100_fiberform.tif", {"threshold": 89}, (100, 100, 100), 832860),
        ("microct/100x100.raw", {"shape": (100, 100)}, (100, 100), 9032),
    ],
)
def test_zeros(data_dir, file, keys, shape, zeros):
    values = read_field(data_dir / file, **keys).values
    assert (values.shape, np.count_nonzero(values == 0)) == (shape, zeros)


def test_spacing(data_dir):
    deck = read_field(data_dir / "spe10_model1/SPE10_MODEL1.DATA", name="PORO")
    assert deck.spacing == (25, 25, 2.5)
    assert read_field(data_dir / "vti/structured.vti", name="index").spacing == (200, 100)


@pytest.mark.parametrize(
    ("file", "ends"), [("h30", (0.1, -0.04, 830, -1.088)), ("h90", (1.5, -0.015, 845, -0.716))]
)
def test_theis(data_dir, file, ends):
    times, heads = read_table(data_dir / f"theis/piezometer_{file}.txt")
    assert (times[0], heads[0], times[-1], heads[-1]) == ends


def test_fracture_mesh(data_dir):
    mesh = read_mesh(data_dir / "gmsh/complex_equi_coarse_tri.msh")
    assert (mesh.points.shape, mesh.cells.shape, mesh.facets) == ((2880, 2), (5718, 3), None)
    assert set(mesh.cell_tags) == {0, 1, 2, 3}
