import h5py
import meshio
import numpy as np
import pytest

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.readers import read_mesh

MSH2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 7 "left side"
2 3 "rock"
$EndPhysicalNames
$Nodes
5
1 9 9 0
2 0 0 0
3 1 0 0
4 1 1 0
5 0 1 0
$EndNodes
$Elements
2
1 1 2 7 1 2 5
2 3 2 3 1 2 3 4 5
$EndElements
"""
MSH4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
3
1 7 "left side"
1 8 "walls"
2 3 "rock"
$EndPhysicalNames
$Entities
0 1 1 0
1 0 0 0 0 1 0 2 7 8 0
1 0 0 0 1 1 0 1 3 0
$EndEntities
$Nodes
1 4 1 4
2 1 0 4
1
2
3
4
0 0 0
1 0 0
1 1 0
0 1 0
$EndNodes
$Elements
2 2 1 2
1 1 1 1
1 1 4
2 1 3 1
2 1 2 3 4
$EndElements
"""
XDMF = """<?xml version="1.0"?>
<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh" GridType="Uniform">
  <Topology TopologyType="Triangle">
    <DataItem Dimensions="2 3" Format="HDF">a.h5:/Mesh/mesh/topology</DataItem></Topology>
  <Geometry GeometryType="XY">
    <DataItem Dimensions="4 2" Format="XML">0 0 1 0 1 1 0 1</DataItem></Geometry>
</Grid>
<Grid Name="cells"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
  <Topology TopologyType="Triangle"><DataItem Dimensions="1 3">3 0 2</DataItem></Topology>
  <Attribute Name="cells" Center="Cell"><DataItem Dimensions="1 1">5</DataItem></Attribute>
</Grid>
<Grid Name="facets"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
  <Topology TopologyType="PolyLine"><DataItem Dimensions="1 2">0 3</DataItem></Topology>
  <Attribute Name="facets" Center="Cell"><DataItem Dimensions="1 1">7</DataItem></Attribute>
</Grid></Domain></Xdmf>
"""
CORNERS = np.array(
    [[x, y, z] for z in (0.0, 1.0) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]],
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(("text", "facet_tags"), [(MSH2, [7]), (MSH4, [7, 8])], ids=["2.2", "4.1"])
def test_gmsh(tmp_path, text, facet_tags, encoding):
    (tmp_path / "a.MSH").write_text(text, encoding=encoding, newline="\r\n")
    mesh = read_mesh(tmp_path / "a.MSH")
    assert mesh.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert (mesh.cell_type, mesh.cells.tolist()) == ("quadrilateral", [[0, 1, 3, 2]])
    assert mesh.cells.dtype == np.int64
    assert (mesh.cell_tags.tolist(), mesh.cell_names) == ([3], {"rock": 3})
    assert (mesh.facets[0].tolist(), mesh.facet_tags.tolist()) == ([0, 3], facet_tags)
    assert mesh.facet_names["left side"] == 7


@pytest.mark.parametrize("form", ["gmsh22", "gmsh", "xdmf"])
def test_hexahedra_are_in_tensor_order(tmp_path, form):
    path = tmp_path / ("a.xdmf" if form == "xdmf" else "a.msh")
    meshio.write(path, meshio.Mesh(CORNERS, [("hexahedron", [list(range(8))])]), form)
    mesh = read_mesh(path)
    expected = [[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)]
    assert mesh.points[mesh.cells[0]].tolist() == expected
    assert mesh.facets is None


def test_xdmf_with_tags_in_grids_of_their_own(tmp_path):
    (tmp_path / "a.xdmf").write_text(XDMF)
    with pytest.raises(InputError, match="a.h5, which is missing"):
        read_mesh(tmp_path / "a.xdmf")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Mesh/mesh/topology"] = [[0, 1, 2], [0, 2, 3]]
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert mesh.cell_tags.tolist() == [-1, 5]
    assert (mesh.facets.tolist(), mesh.facet_tags.tolist()) == ([[0, 3]], [7])


def test_xdmf_with_cells_and_facets_in_one_grid(tmp_path):
    cells = [("tetra", [[0, 1, 3, 4]]), ("triangle", [[0, 1, 4]])]
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(CORNERS, cells, cell_data={"id": [[2], [9]]}))
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert (mesh.cell_type, mesh.cell_tags.tolist()) == ("tetrahedron", [2])
    assert (mesh.facets.tolist(), mesh.facet_tags.tolist()) == ([[0, 1, 3]], [9])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 1 2 7 1 2 5", "1 2 2 3 1 1 2 3", "quad and triangle cells"),
        ("1 1 2 7 1 2 5", "1 3 2 3 1 2 3 4 5", "listed twice"),
        ("1 1 2 7 1 2 5", "1 1 2 7 1 1 5", "touch no cell"),
        ("2 3 2 3 1 2 3 4 5", "2 1 2 7 1 2 3", "no 2D or 3D cells"),
        ("4 1 1 0", "4 1 1 1", "plane of constant z"),
        ("4 1 1 0", "4 1 x 0", "damaged"),
        ("$Nodes\n5", "$Nodes\n5000000000", "declares 5,000,000,000"),
        ("$EndElements", "", "cut short"),
        ("$MeshFormat", "solid", "not a Gmsh mesh"),
    ],
)
def test_refusals(tmp_path, capfd, old, new, message):
    (tmp_path / "a.msh").write_text(MSH2.replace(old, new))
    with pytest.raises(InputError, match=f"a.msh: .*{message}"):
        read_mesh(tmp_path / "a.msh")
    assert capfd.readouterr() == ("", "")
