"""meshio's names for cells."""

from .raw import KINDS

_RENAMED = {"vertex": "point", "quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}


def kind_of(cell_type: str) -> str:
    """The kind of a linear meshio cell."""
    return cell_type if cell_type in KINDS else _RENAMED[cell_type]
