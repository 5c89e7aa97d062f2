"""A file's field at the nodes of a mesh, once it is seen to fit that mesh."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.reading import units
from dolfinx_tamed.reading.pieces import Field
from dolfinx_tamed.reading.source import Rows
from dolfinx_tamed.reading.transfer import CHUNK, loss, transfer, transfer_cells

_MOST_LOSS = 0.02


@dataclass(frozen=True, eq=False)
class Target:
    """A mesh of `dim` dimensions with `gdim` coordinates, and the user's `length_unit`.

    `is_run` says that the file is an earlier run's, whose coordinates are no pixels.
    """

    dim: int
    gdim: int
    box: AnyArray
    unit: float | None
    is_run: bool = False


class Sampled(NamedTuple):
    """The values at the nodes, a digest of the whole field, and any warning."""

    values: AnyArray
    digest: str
    note: str | None


def sample(field: Field, target: Target, x: AnyArray) -> Sampled:
    source, unit, digest = field.source, target.unit or 1, hashlib.sha256()
    if source.dim != target.dim:
        raise InputError(f"its mesh is {source.dim}D. Give a field on a {target.dim}D mesh.")
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    are_indices = np.full(3, target.unit is None and not target.is_run)
    for start, points in source.points.chunks(CHUNK):
        points = _in_3d(points) * unit
        low, high = np.minimum(low, points.min(axis=0)), np.maximum(high, points.max(axis=0))
        are_indices &= [units.are_indices(line) for line in points.T]
        if field.owners is None:
            points = np.c_[points, field.values.read(start, start + len(points))]
        digest.update((points + 0.0).astype("<f8").tobytes())
    if field.owners is not None:
        for rows in source.cells, field.values:
            digest.update((rows.whole() + 0.0).astype("<f8").tobytes())
    # As when a mesh is read, coordinates that are constant are dropped.
    axes = np.flatnonzero(high - low > 1e-9 * (high - low).max())
    axes = axes if len(axes) == target.gdim else np.arange(3)
    kept = Rows(source.points.count, lambda a, b: _in_3d(source.points.read(a, b))[:, axes] * unit)
    rounding = 1e-12 * (high - low).max() + 1e-14 * abs(np.r_[low[axes], high[axes]]).max()
    nodes = x[:, : len(axes)]
    if field.owners is None:
        values, outside = transfer(source, kept, field.values, nodes, rounding)
    else:
        values, outside = transfer_cells(source, kept, field.values, field.owners, nodes)
    extent = np.array([low, high])[:, axes[: target.gdim]]
    spanned = (np.ptp(target.box[:, : target.gdim], axis=0) > 0) & (np.ptp(extent, axis=0) > 0)
    own, box = extent[:, spanned], target.box[:, : target.gdim][:, spanned]
    if outside.any():
        advice = units.advice(own / unit, box) if spanned.any() else "in the same plane"
        raise InputError(
            f"the node at {_place(x[outside][0], target)} is well outside its mesh, which lies in "
            f"{units.sides(extent)}. Give a field that covers this mesh, {advice}."
        )
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{field.name} is not finite at {_place(x[bad][0], target)}, or has two values there. "
            "Give one finite number at each point."
        )
    note = units.doubt(own, box) if target.unit is None and spanned.any() else None
    if spanned.any() and are_indices[axes[: target.gdim]][spanned].all():
        note = units.doubt_about_pixels(own, box, source.points.count) or note
    if not note and field.skipped is not None:
        share = loss(source, kept, field.values, field.skipped, nodes, rounding)
        if share > _MOST_LOSS:
            note = (
                f"its higher-order cells are taken as linear between their corners, which is off "
                f"by up to {share:.0%} of the field's range. Save it at degree 1 on a finer mesh, "
                "or at degree 2 on triangles or tetrahedra."
            )
    return Sampled(values, digest.hexdigest()[:12], note)


def _in_3d(points: AnyArray) -> AnyArray:
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _place(point: AnyArray, target: Target) -> str:
    return f"({', '.join(f'{c:g}' for c in point[: target.gdim])})"
