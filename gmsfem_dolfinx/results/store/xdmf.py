"""The XML that lets ParaView and pyvista read solution.h5.

It has one temporal collection, all fields in every step, no includes and an explicit precision:
the one form that all of their readers take, in double precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from ..folder.files import FRAMES
from .atomic import replacing

#: The point fields of the estimate: in energy at the end, and at each node over the run.
ERROR_MAPS = ("error", "error_max")
#: XDMF goes round a face; DOLFINx numbers its vertices as a tensor product. It maps either way.
VERTEX_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


@dataclass(frozen=True)
class Outline:
    """The sizes of a stored mesh, and the names of its cell fields."""

    cell_type: str
    nodes: int
    cells: int
    vertices: int
    cell_fields: tuple[str, ...]
    has_flux: bool


def write_xdmf(
    path: Path, outline: Outline, times: Sequence[float], scenario: int, name: str, with_error: bool
) -> None:
    """Describe the first frames of one scenario."""
    # A named scenario has its folder two levels below solution.h5.
    data = f"../../{FRAMES}" if name else FRAMES

    def item(dataset: str, *shape: int, kind: str = "Float") -> str:
        return (
            f'<DataItem Dimensions="{" ".join(map(str, shape))}" NumberType="{kind}" '
            f'Precision="8" Format="HDF">{escape(data)}:/{dataset}</DataItem>'
        )

    def attribute(field: str, dataset: str, center: str, *width: int) -> str:
        values = item(dataset, outline.nodes if center == "Node" else outline.cells, *width)
        kind = "Vector" if width else "Scalar"
        return (
            f'<Attribute Name="{field}" AttributeType="{kind}" Center="{center}">{values}'
            "</Attribute>\n"
        )

    mesh = (
        f'<Topology TopologyType="{outline.cell_type.title()}" NumberOfElements="{outline.cells}">'
        f"{item('cells', outline.cells, outline.vertices, kind='Int')}</Topology>\n"
        f'<Geometry GeometryType="XYZ">{item("points", outline.nodes, 3)}</Geometry>\n'
    )
    steady = "".join(attribute(field, field, "Cell") for field in outline.cell_fields)
    for field in ERROR_MAPS if with_error else ():
        steady += attribute(field, f"{field}/{scenario}", "Node")
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
            f"<Grid Name={quoteattr(name or 'solution')} "
            'GridType="Collection" CollectionType="Temporal">\n'
        )
        for frame, time in enumerate(times):
            flux = attribute("flux", f"flux/{scenario}/{frame}", "Cell", 3) * outline.has_flux
            file.write(
                f'<Grid Name="mesh" GridType="Uniform">\n<Time Value="{float(time)!r}"/>\n{mesh}'
                f"{attribute('u', f'u/{scenario}/{frame}', 'Node')}{flux}{steady}</Grid>\n"
            )
        file.write("</Grid>\n</Domain>\n</Xdmf>\n")
