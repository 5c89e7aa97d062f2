"""Reading a large XDMF file with a slice on each rank.

Only a mesh about which `clean` would have nothing to say is accepted. Any other is left to rank
0, so that errors and warnings have one source.
"""

import itertools
import os
import re
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dolfinx_tamed.exchange import Blocks, Route
from dolfinx_tamed.meshes import geometry
from dolfinx_tamed.meshes.curved import CELLS
from dolfinx_tamed.meshes.formats import choose_reader
from dolfinx_tamed.meshes.partition import partitioned
from dolfinx_tamed.meshes.readers.raw import Fault, Indices, Points, RawMesh
from dolfinx_tamed.meshes.readers.running import run_reader
from dolfinx_tamed.meshes.regions import MOST_LABELS, prefixes
from dolfinx_tamed.meshes.rows import distinct, keys, multiplicity
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.space.facets import facet_keys, to_judges
from dolfinx_tamed.space.regions import Regions, cell_numbers

LARGE = 200_000  # rows of cells or points

type _Read = tuple[Mesh, dict[str, Indices], Regions]


def read_sliced(
    comm: MPI.Comm, path: str | os.PathLike[str], timeout: float | None
) -> _Read | None:
    """The mesh and this rank's part of the groups and regions, or None on all ranks. Collective."""
    if comm.size == 1 or (file := on_root(comm, lambda: _if_large(path))) is None:
        return None
    raw, limit = None, 600 if timeout is None else timeout
    with together(comm):
        try:
            raw = run_reader("xdmf_slice", file, str(comm.rank), str(comm.size), timeout=limit)
        except Fault:
            raw = None
    if comm.allreduce(raw is None) or raw is None:
        return None
    try:
        return _assemble(comm, raw)
    except Fault:  # raised on all ranks alike
        return None


def _if_large(path: str | os.PathLike[str]) -> str | None:
    file = Path(os.path.expanduser(path)).absolute()
    try:
        if choose_reader(file) != "xdmf":
            return None
        with file.open("rb") as stream:
            rows = re.findall(rb"Dimensions=[\"'](\d{1,18})[^>]*HDF", stream.read(2**16))
            stream.seek(0)
            rows += re.findall(rb"HDF[^<>]*Dimensions=[\"'](\d{1,18})", stream.read(2**16))
    except Fault, OSError:
        return None
    return str(file) if any(int(count) >= LARGE for count in rows) else None


def _require(comm: MPI.Comm, sound: bool | np.bool_) -> None:
    if comm.allreduce(not sound):
        raise Fault("the mesh must be read whole.")


def _assemble(comm: MPI.Comm, raw: RawMesh) -> _Read:
    total = comm.allreduce(len(raw.points))
    _require(comm, all(b.nodes.min() >= 0 and b.nodes.max() < total for b in raw.blocks))
    cells = raw.blocks[0].nodes
    dim = cells.shape[1] - 1
    vertices, local = np.unique(cells, return_inverse=True)
    local = local.reshape(cells.shape)
    blocks = Blocks(comm, vertices, total)
    # A vertex arrives once from each rank that uses it.
    size = -(-total // comm.size)
    used = np.zeros(len(raw.points), bool)
    used[Route(comm, vertices // size).send(vertices % size)] = True
    numbers = sum(comm.allgather(int(used.sum()))[: comm.rank]) + np.cumsum(used) - 1

    x = blocks.fetch(raw.points.T.astype(np.float64)).T
    _require(comm, np.isfinite(x).all())
    ends = np.concatenate(comm.allgather([x.min(axis=0), x.max(axis=0)]))
    box = geometry.flatten(ends, dim)
    axes = np.sort(np.argsort(-np.ptp(ends, axis=0), kind="stable")[:dim])
    x, points = x[:, axes], np.ascontiguousarray(raw.points[used][:, axes], np.float64)
    lengths = geometry.edge_lengths(x, local)
    try:
        geometry.require_volume(x, local, lengths.max(axis=0))
        solid = True
    except Fault:
        solid = False
    _require(comm, solid)
    shortest = comm.allreduce(lengths.min(), MPI.MIN)
    _require(comm, raw.points.dtype.char != "f" or 2**-23 * abs(box).max() <= 0.01 * shortest)
    _require(comm, _apart(comm, points, box.min(axis=0), shortest))

    # Grids of cell tags list cells again.
    again = np.concatenate(
        [cells[:0], *(b.nodes for b in raw.blocks[1:] if b.kind == raw.blocks[0].kind)]
    )
    met, again = _meet(comm, cells), _meet(comm, again)
    _require(comm, (multiplicity(met) == 1).all() and _among(again, met).all())
    facets = _meet(
        comm, cells[:, list(itertools.combinations(range(dim + 1), dim))].reshape(-1, dim)
    )
    _require(comm, (multiplicity(facets) <= 2).all())

    regions = _regions(comm, raw)
    names, tagged = _tagged(comm, raw, dim)
    tagged = _meet(comm, tagged, dim)
    tagged = tagged[_among(tagged[:, :dim], facets)]
    renumbered = Blocks(comm, tagged[:, :dim].ravel(), total).fetch(numbers)
    tagged[:, :dim] = renumbered.reshape(-1, dim)
    counts = comm.allreduce(np.bincount(tagged[:, dim], minlength=len(names)))

    element = basix.ufl.element("Lagrange", CELLS[dim], 1, shape=(dim,), dtype=np.float64)
    mesh = partitioned(comm, blocks.fetch(numbers)[local], ufl.Mesh(element), points)
    tagged = _deliver(comm, tagged, np.asarray(mesh.geometry.input_global_indices))
    groups = {
        name: distinct(tagged[tagged[:, dim] == i, :dim])
        for i, name in enumerate(names)
        if counts[i]
    }
    if regions:  # the slices of the cells are such blocks
        own = Blocks(comm, cell_numbers(mesh), comm.allreduce(len(cells)))
        regions = Regions(own.fetch(regions.labels), regions.members)
    return mesh, groups, regions


def _regions(comm: MPI.Comm, raw: RawMesh) -> Regions:
    """Those of this slice's cells. A grid of tags lists any of the cells, in its own order."""
    regions, arrays = Regions(), {tags.source: tags for tags in raw.tags}
    # An array is one of labels only if it is so in every slice.
    if not (sources := set.intersection(*comm.allgather(set(arrays)))):
        return regions
    codes = facet_keys(raw.blocks[0].nodes)
    home = to_judges(comm, codes)
    met = home.send(codes)
    order = np.argsort(met)
    for source, prefix in prefixes(sources).items():
        block, _, values = arrays[source]
        if len(set().union(*comm.allgather(np.unique(values)[: MOST_LABELS + 1]))) > MOST_LABELS:
            continue
        listed = facet_keys(raw.blocks[block].nodes)
        route = to_judges(comm, listed)
        places = order[np.searchsorted(met, route.send(listed), sorter=order)]
        _require(comm, len(np.unique(places)) == len(places))
        answers = np.zeros((2, len(met)), np.int64)
        answers[0, places], answers[1, places] = 1, route.send(values)
        is_tagged, values = home.reply(answers)
        regions = regions.with_values(comm, is_tagged > 0, values, prefix)
    return regions


def _meet(comm: MPI.Comm, rows: Indices, width: int | None = None) -> Indices:
    """Send each row to the rank of its lowest vertex, which is among the first `width` columns."""
    return Route(comm, rows[:, :width].min(axis=1) % comm.size).send(rows.T).T


def _among(rows: Indices, others: Indices) -> np.ndarray:
    codes = keys(np.concatenate([rows, others[np.isin(others, rows).all(axis=1)]]))
    return np.isin(codes[: len(rows)], codes[len(rows) :])


def _apart(comm: MPI.Comm, points: Points, low: Points, shortest: float) -> bool:
    """Whether no points coincide. Each goes to the ranks of all the boxes that it is close to."""
    dim = points.shape[1]
    scaled, pairs = (points - low) / shortest + 0.371, []
    for shift in itertools.product((-2e-4, 2e-4), repeat=dim):
        codes = (scaled + shift).astype(np.int64) @ np.array([73856093, 19349663, 83492791])[:dim]
        pairs.append(np.arange(len(points)) * comm.size + codes % 1000003 % comm.size)
    which, ranks = np.divmod(np.unique(pairs), comm.size)
    near = Route(comm, ranks).send(points[which].T).T
    return not len(near) or not len(geometry.coincident(near, shortest))


def _tagged(comm: MPI.Comm, raw: RawMesh, dim: int) -> tuple[list[str], Indices]:
    """The names of all groups, and this slice's facets, each followed by its name's position."""
    blocks = [block for block in raw.blocks if block.groups]
    found = set(comm.allreduce([block.groups for block in blocks]))
    names = list(dict.fromkeys(g[0] for g in sorted(found, key=lambda g: (int(g[1]), int(g[2])))))
    rows = [np.insert(b.nodes, dim, names.index(b.groups[0]), axis=1) for b in blocks]
    return names, np.concatenate([np.empty((0, dim + 1), np.int64), *rows])


def _deliver(comm: MPI.Comm, tagged: Indices, vertices: Indices) -> Indices:
    """Give each tagged facet to all the ranks that have its lowest vertex."""
    tagged = _meet(comm, tagged, -1)
    asks = np.stack([vertices, np.full_like(vertices, comm.rank)])
    wanted, ranks = Route(comm, vertices % comm.size).send(asks)
    order, lowest = np.argsort(wanted), tagged[:, :-1].min(axis=1)
    first, last = (np.searchsorted(wanted[order], lowest, side) for side in ("left", "right"))
    counts = last - first
    places = np.repeat(last - np.cumsum(counts), counts) + np.arange(counts.sum())
    return Route(comm, ranks[order[places]]).send(np.repeat(tagged, counts, axis=0).T).T
