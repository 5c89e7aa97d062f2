"""Meshes of few or loose cells are shared out, on which ParMETIS would abort the job."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.meshes.curved import CELLS
from dolfinx_tamed.meshes.partition import partitioned
from dolfinx_tamed.meshes.refine import Refinement, refined
from dolfinx_tamed.space.geometry import Geometry
from support import box

pytestmark = pytest.mark.mpi


def shared(comm, x, cells, is_sliced):
    """Rank 0 gives all the cells and points, or each rank a slice."""
    element = basix.ufl.element("Lagrange", CELLS[x.shape[1]], 1, shape=x.shape[1:])
    if is_sliced:
        cells, x = (np.array_split(rows, comm.size)[comm.rank] for rows in (cells, x))
    elif comm.rank > 0:
        cells, x = cells[:0], x[:0]
    return partitioned(comm, cells, element, x)


def loose(dim, count):
    """Unit simplices that do not touch."""
    x = np.eye(dim + 1)[:, 1:] + 2 * np.arange(count)[:, None, None]
    return x.reshape(-1, dim), np.arange(count * (dim + 1)).reshape(count, -1)


def shares(domain):
    """The cells of each rank, and the volume."""
    dim = domain.topology.dim
    count = domain.topology.index_map(dim).size_local
    x = domain.geometry.x[domain.geometry.dofmaps[0][:count], :dim]
    volume = abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / math.factorial(dim)
    return domain.comm.allgather(count), domain.comm.allreduce(volume)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_loose_cells_are_shared_evenly_and_refined(dim, comm):
    for count, is_sliced in (1, False), (2, True), (100, False), (100, True):
        domain = shared(comm, *loose(dim, count), is_sliced)
        counts, volume = shares(domain)
        assert (sum(counts), volume) == (count, pytest.approx(count / math.factorial(dim)))
        assert np.ptp(counts) <= 1
        for fine, times in (refined(domain, 2), 2), (Refinement(Geometry(domain)).mesh, 1):
            counts, total = shares(fine)
            assert (sum(counts), total) == (count * 2 ** (dim * times), pytest.approx(volume))


@pytest.mark.parametrize("cells", [(1,), (2,), (3,), (90,), (1, 1), (7, 6), (1, 1, 1), (3, 3, 2)])
def test_a_body_with_loose_cells_beside_it(cells, comm):
    body, dim = box(*cells).geometry, len(cells)
    for count in 0, 3 * len(body.dofmaps[0]):
        x, rows = loose(dim, count + 1)
        x, rows = (
            np.vstack([body.x[:, :dim], x + 2]),
            np.vstack([body.dofmaps[0], rows + len(body.x)]),
        )
        for is_sliced in False, True:
            counts, volume = shares(shared(comm, x, rows, is_sliced))
            assert volume == pytest.approx(1 + (count + 1) / math.factorial(dim))
            assert max(counts) <= 1.1 * len(rows) / comm.size + 2


def test_a_large_mesh_in_any_order_has_short_borders(comm):
    whole = box(60, 60).geometry
    cells = np.random.default_rng(0).permutation(whole.dofmaps[0])
    for is_sliced in False, True:
        domain = shared(comm, whole.x[:, :2], cells, is_sliced)
        assert max(shares(domain)[0]) < 1.06 * len(cells) / comm.size
        assert comm.allreduce(domain.topology.index_map(0).num_ghosts) < 61 * comm.size


def test_a_file_of_one_cell_is_solved(comm, folder):
    path = folder / "one.inp"
    if MPI.COMM_WORLD.rank == 0:
        path.write_text("*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3\n1, 1, 2, 3\n")
    MPI.COMM_WORLD.Barrier()
    for refine in 0, 2:
        domain = tamed.read_mesh(path, comm, refine=refine)
        problem = tamed.Problem(domain, tamed.Equation(0), initial="x", boundary="neumann")
        u = tamed.solve(problem, tamed.TamedEuler(1), 10).u
        np.testing.assert_allclose(u.x.array, 1 / 3, rtol=1e-5)
