from dataclasses import dataclass
from math import factorial

from mpi4py import MPI

import numpy as np
import pytest


@dataclass
class Whole:
    """A distributed mesh, gathered in its input numbering."""

    points: np.ndarray
    cells: np.ndarray
    groups: dict

    @property
    def summary(self):
        """Dimension, vertices, cells and measure."""
        dim = self.points.shape[1]
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        measure = np.abs(np.linalg.det(edges)).sum() / factorial(dim)
        return dim, len(self.points), len(self.cells), pytest.approx(measure, rel=1e-9)

    def group(self, name):
        """The number of facets in a group, and the corners of the box around them."""
        facets = self.groups[name]
        points = self.points[facets.ravel()].round(9)
        return len(facets), points.min(axis=0).tolist(), points.max(axis=0).tolist()


@pytest.fixture
def gather():
    def gather(mesh):
        dim, numbers = mesh.topology.dim, np.asarray(mesh.geometry.input_global_indices)
        assert mesh.geometry.dim == dim
        assert mesh.geometry.x.dtype == np.float64
        assert mesh.topology.index_map(dim).num_ghosts == 0
        points = np.full((mesh.topology.index_map(0).size_global, dim), np.nan)
        for rows, x in mesh.comm.allgather((numbers, mesh.geometry.x[:, :dim])):
            points[rows] = x
        cells = np.concatenate(mesh.comm.allgather(numbers[mesh.geometry.dofmaps[0]]))
        return Whole(points, cells, getattr(mesh, "groups", {}))

    return gather


@pytest.fixture
def write(folder):
    """Write a file that every rank can read."""

    def write(name, content):
        if MPI.COMM_WORLD.rank == 0:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        MPI.COMM_WORLD.barrier()
        return folder / name

    return write
