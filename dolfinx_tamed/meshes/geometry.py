"""Checks on where a mesh's points lie."""

import itertools
import math

import numpy as np

from dolfinx_tamed.meshes.readers.raw import Fault, Indices, Points


def place(points: Points) -> str:
    """The centre of some points, for a message."""
    centre = np.atleast_2d(points).mean(axis=0)
    # Map coordinates differ only in their last digits.
    return "(" + ", ".join(f"{x:.{12 if abs(x) >= 1e4 else 6}g}" for x in centre) + ")"


def signed_volumes(points: Points, simplices: Indices) -> Points:
    """The length, area or volume of each simplex, with the sign of its orientation.

    A triangle in space has no sign.
    """
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    if edges.shape[1:] == (2, 3):
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    return np.linalg.det(edges) / math.factorial(points.shape[1])


def flatten(points: Points, dim: int, surface: bool = False) -> Points:
    """The points without constant coordinates, so that `dim` are left. A surface keeps three.

    Raises:
        Fault: A point is not finite, or the points do not span exactly `dim` axes.
    """
    bad = np.count_nonzero(~np.isfinite(points).all(axis=1))
    if bad:
        raise Fault(f"{bad} of its points are not finite (nan or inf). Export the mesh again.")
    extent = np.ptp(points, axis=0)
    if len(extent) < dim:
        raise Fault(f"its {dim}D cells have no volume in {len(extent)}D. Export the mesh again.")
    if surface:
        if dim != 2:
            raise Fault(
                f"mesh.surface = true needs triangles or quadrilaterals, but it has {dim}D cells. "
                "Remove mesh.surface, or save the surface alone."
            )
        return np.pad(points, [(0, 0), (0, 3 - len(extent))])
    axes = np.argsort(-extent, kind="stable")
    rounding = 1e-9 * extent.max() + 1e-15 * np.abs(points).max()
    if np.any(extent[axes[dim:]] > rounding):
        what, flat, group = (
            ("curve", "along an axis", "Surface"),
            ("surface", "in a coordinate plane", "Volume"),
        )[dim - 1]
        raise Fault(
            f"its cells form a {what} that does not lie {flat}. If this is only the boundary, "
            f"mesh and save the inside too (in gmsh, add a Physical {group})."
            + " To solve on the surface itself, set mesh.surface = true."
            * (dim == 2)
        )
    return np.ascontiguousarray(points[:, np.sort(axes[:dim])])


def edge_lengths(points: Points, cells: Indices) -> Points:
    """An array with a column of edge lengths for each cell."""
    pairs = itertools.combinations(cells.T, 2)
    return np.array([np.linalg.norm(points[a] - points[b], axis=1) for a, b in pairs])


def require_volume(points: Points, cells: Indices, longest_edges: Points) -> None:
    """Refuse cells whose height is lost in the rounding of their coordinates."""
    height = 1e-13 * longest_edges + 1e-15 * np.abs(points[cells[:, 0]]).max(axis=1)
    least = height * longest_edges ** (cells.shape[1] - 2)
    flat = cells[np.abs(signed_volumes(points, cells)) <= least]
    if len(flat):
        raise Fault(
            f"it has cells of no volume ({len(flat)} of {len(cells)}), the first near "
            f"{place(points[flat[0]])}. Remove them, mesh the domain again, or save more digits."
        )


def coincident(points: Points, shortest_edge: float) -> Points:
    """The points that another lies on, to a small fraction of the shortest edge."""
    from scipy.spatial import KDTree  # slow to import, and only mesh files need it

    distances, _ = KDTree(points).query(points, k=2, distance_upper_bound=1e-4 * shortest_edge)
    return points[np.isfinite(distances[:, 1])]
