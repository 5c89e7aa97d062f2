"""Arrange the sum over a rule's points so that the compiled kernel has the least to do."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.native.cells import Cells


def in_parts(rule: Cells) -> list[Cells]:
    """Rules that add up to this one."""
    return [_by_nodes(part) for part in _share_edges(rule)]


def _by_nodes(rule: Cells) -> Cells:
    """A grid's nodes are not in DOLFINx's order of cells, and would keep missing the cache."""
    order = np.argsort(rule.cells.min(axis=1), kind="stable")
    rows = {name: getattr(rule, name)[order] for name in ("cells", "corners", "scales")}
    return replace(rule, **rows)


def _share_edges(rule: Cells) -> list[Cells]:
    """For linear functions on straight tetrahedra, take the midpoint of each edge just once.

    Six of the 14 points of the rule of degree 4 are midpoints, and five cells meet at an edge.
    """
    midway = (rule.basis == 0.5).sum(axis=1) == 2
    if rule.basis.shape[1] != 4 or rule.corners.shape[1] != 4 or midway.sum() != 6:
        return [rule]
    size = rule.corners.max(initial=0) + 1
    volumes = sp.csr_array((size, size))
    for a, b in itertools.combinations(rule.corners.T, 2):
        ends = np.minimum(a, b), np.maximum(a, b)
        volumes += sp.csr_array((rule.scales[:, 0], ends), volumes.shape)
    edges, node = volumes.tocoo(), np.zeros(size, np.int32)
    node[rule.corners] = rule.cells
    corners, halves = np.column_stack(edges.coords).astype(np.int32), np.full((1, 2), 0.5)
    inner = {name: getattr(rule, name)[~midway] for name in ("basis", "shape_basis", "weights")}
    weight, scales = rule.weights[midway][:1], edges.data[:, None]
    return [replace(rule, **inner), Cells(node[corners], halves, corners, halves, weight, scales)]
