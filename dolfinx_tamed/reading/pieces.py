"""The pieces of a mesh file, joined into simplices that carry one field."""

from typing import NamedTuple, Self

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.meshes.readers.raw import KINDS
from dolfinx_tamed.reading.source import Rows, Source, rows_of

_SIMPLICES = {
    "quadrilateral": "012 023",
    "pyramid": "0124 0234",
    "prism": "0123 1234 2345",
    "hexahedron": "0126 0236 0376 0746 0456 0516",
}
_QUADRATIC = {"line": 3, "triangle": 6, "tetrahedron": 10}


class Piece(NamedTuple):
    """Each block has a kind of cell, the nodes of such cells, and their places in `in_cells`."""

    points: AnyArray
    blocks: list[tuple[str, AnyArray, AnyArray]]
    at_points: dict[str, AnyArray]
    in_cells: dict[str, AnyArray]

    @classmethod
    def of(
        cls,
        points: AnyArray,
        blocks: list[tuple[str, AnyArray, AnyArray]],
        at_points: dict[str, AnyArray],
        in_cells: dict[str, AnyArray],
        cells: int,
    ) -> Self:
        """Without the arrays that are not one number for each point or cell."""
        at_points = {k: v.ravel() for k, v in at_points.items() if v.size == len(points)}
        in_cells = {k: v.ravel() for k, v in in_cells.items() if v.size == cells}
        return cls(points, blocks, at_points, in_cells)


class Field(NamedTuple):
    """Values at the source's points, or else in the file's cells.

    In the second case, `owners` gives the file's cell that each simplex is a part of.
    `skipped` numbers the points of higher-order cells of which only the corners are used.
    """

    name: str
    source: Source
    values: Rows
    owners: AnyArray | None = None
    skipped: AnyArray | None = None


def joined(pieces: list[Piece], dim: int, name: str, is_at_points: bool) -> Field:
    """A series may hold each field in files of its own, so pieces without this one are left out."""
    pieces = [p for p in pieces if name in (p.at_points if is_at_points else p.in_cells)]
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks, values = [], []
    for piece, start in zip(pieces, starts, strict=False):
        own = [block for block in piece.blocks if KINDS[block[0]].dim == dim]
        blocks += [(kind, nodes + start) for kind, nodes, _ in own]
        if is_at_points:
            values.append(piece.at_points[name])
        else:
            values += [piece.in_cells[name][places] for *_, places in own]
    is_quadratic = all(nodes.shape[1] == _QUADRATIC.get(kind) for kind, nodes in blocks)
    cells, owners, count = [], [], 0
    for kind, nodes in blocks:
        for corners in _SIMPLICES.get(kind, "0123"[: dim + 1]).split():
            cells.append(nodes if is_quadratic else nodes[:, list(map(int, corners))])
            owners.append(count + np.arange(len(nodes)))
        count += len(nodes)
    points = rows_of(np.vstack([piece.points for piece in pieces]))
    frame = rows_of(np.concatenate(values).astype(float))
    source = Source(dim, points, rows_of(np.vstack(cells)), {name: (0.0,)}, lambda *_: frame)
    if not is_at_points:
        return Field(name, source, frame, np.concatenate(owners))
    inner = [nodes[:, KINDS[kind].corners :].ravel() for kind, nodes in blocks]
    return Field(name, source, frame, skipped=None if is_quadratic else np.concatenate(inner))
