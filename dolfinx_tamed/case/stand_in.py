"""A coarser mesh of a case's shape, on which `check` can answer at once."""

import math
from dataclasses import replace

import numpy as np

from dolfinx_tamed.case import schema
from dolfinx_tamed.meshes import estimate_size
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.space.footprint import MeshSize

NODES = 20_000  # of a stand-in
QUICK_NODES = 100_000  # up to which the case's own mesh is checked in seconds
_GMSH_SLOWNESS = 3  # a node of the ball takes as long as so many others


def with_refinements(spec: schema.Mesh, times: int) -> schema.Mesh:
    return spec if times == spec.refine else spec.model_copy(update={"refine": times})


def effort(spec: schema.Mesh, dim: int, vertices: float) -> float:
    """The nodes of a shape with so many vertices, weighted by the time that they take."""
    slow = spec.shape == "ball" and spec.degree == 1
    return float(vertices) * spec.degree**dim * (_GMSH_SLOWNESS if slow else 1)


def coarser(spec: schema.Mesh, dim: int, vertices: int) -> schema.Mesh:
    """With about `NODES` nodes, from the `vertices` before refinement. A file keeps its own."""
    times, plain = spec.refine, with_refinements(spec, 0)
    room = NODES / max(effort(spec, dim, vertices), 1)
    if room >= 1 or spec.shape is None:
        return with_refinements(spec, min(max(round(math.log2(room) / dim), 0), times))
    if spec.size is not None:
        while effort(plain, *_size(plain)) > NODES:
            plain = plain.model_copy(update={"size": 1.05 * (plain.size or 0)})
        return plain
    # All axes shrink alike, to keep the shape of the cells, but a thin one keeps a few.
    counts = _counts(spec, dim)
    least, cells = np.minimum(counts, 4), np.array(counts, float)
    while effort(plain, dim, np.prod(np.rint(cells) + 1)) > NODES:
        cells = np.maximum(cells / 1.05, least)
    return plain.model_copy(update={"cells": np.rint(cells).astype(int).tolist()})


def full_size(spec: schema.Mesh, used: schema.Mesh, problem: Problem) -> MeshSize:
    """The counts of `spec`, from a problem on the mesh of `used`. Exact unless `size` differs."""
    size, times = MeshSize.of(problem.nodes), spec.refine
    if spec.cells is not None:
        counts = [n * 2**times for n in _counts(spec, size.dim)]
        return MeshSize.of_grid(counts, size.degree, problem.nodes.periodic)
    if spec.size != used.size and spec.size and used.size:
        vertices, side = _size(spec)[1], (used.size / spec.size) ** (size.dim - 1)
        facets = round(size.facets * side)
        # By Euler's formula in 2D. In 3D, a vertex on the boundary has fewer cells than the rest.
        weight = (vertices - facets / 4) / (size.vertices - size.facets / 4)
        added = 2 * (vertices - size.vertices) - (facets - size.facets)
        cells = size.cells + added if size.dim == 2 else round(size.cells * weight)
        size = replace(size, vertices=vertices, cells=cells, facets=facets)
    return replace(size, euler=2 if spec.shape == "sphere" else size.euler).refined(
        times - used.refine
    )


def _size(spec: schema.Mesh) -> tuple[int, int]:
    """The dimension, and the vertices before any refinement."""
    sizes = spec.model_dump(include={"cells", "lower", "upper", "size"}, exclude_none=True)
    return estimate_size(spec.shape or "", **sizes)


def _counts(spec: schema.Mesh, dim: int) -> list[int]:
    return spec.cells if isinstance(spec.cells, list) else [spec.cells or 1] * dim
