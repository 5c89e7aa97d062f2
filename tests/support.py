"""Meshes, and an independent dense computation, for the tests."""

import itertools
import json
import math
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, graph, mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.meshes.partition import partitioned

SELF = MPI.COMM_SELF
ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
ENV = os.environ | {
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    # The ranks of a child share their cores with other tests. See scripts/mpi_pytest.sh.
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}


def slow_after(count, cases):
    """Parameters, of which all but the first few are marked `slow`."""
    cases = list(cases)
    return [*cases[:count], *(pytest.param(case, marks=pytest.mark.slow) for case in cases[count:])]


def box(*cells, comm=SELF, **corners):
    shape = ["interval", "rectangle", "box"][len(cells) - 1]
    return tamed.create_shape(shape, comm, cells=list(cells), **corners)


def distorted(*cells, comm=SELF):
    """The unit box with its nodes moved smoothly. The faces stay where they are."""
    domain, dim = box(*cells, comm=comm), len(cells)
    x = domain.geometry.x
    phase = 3 * x.sum(axis=1, keepdims=True) + np.arange(dim)
    x[:, :dim] += 0.07 * np.sin(np.pi * x[:, :dim]) * np.cos(phase) * (x[:, :dim] < 1)
    return domain


def bent(dim, comm=SELF, order=1, seed=0):
    """A bent box, with cells of this order whose vertices are listed at random."""
    flat = box(*[(70,), (7, 6), (3, 2, 3)][dim - 1])
    cells = np.random.default_rng(seed).permuted(flat.geometry.dofmaps[0].astype(np.int64), axis=1)
    x, name = flat.geometry.x[:, :dim], flat.topology.cell_name()
    element = basix.ufl.element("Lagrange", name, 1, shape=(dim,))
    space = fem.functionspace(mesh.create_mesh(SELF, cells, element, x), ("Lagrange", order))
    x = space.tabulate_dof_coordinates()[:, :dim]
    x = x + 0.06 * np.sin(3 * x.sum(axis=1, keepdims=True) + np.arange(dim))
    element = basix.ufl.element("Lagrange", name, order, shape=(dim,))
    mine = slice(None if comm.rank == 0 else 0)
    return partitioned(comm, space.dofmap.list[mine].astype(np.int64), element, x[mine])


def from_arrays(points, cells, comm=SELF):
    """A mesh that lies wholly on the last rank, so that the others own no cell."""
    points, cells = np.array(points, float), np.array(cells, np.int64)
    kind = ["interval", "triangle", "tetrahedron"][cells.shape[1] - 2]
    element = basix.ufl.element("Lagrange", kind, 1, shape=(points.shape[1],))
    mine = slice(None if comm.rank == 0 else 0)

    def last_rank(*_):
        ranks = np.full((len(cells[mine]), 1), comm.size - 1, np.int32)
        return graph.adjacencylist(ranks)._cpp_object

    return mesh.create_mesh(comm, cells[mine], element, points[mine], last_rank)


def by_position(u):
    """A function's values at all vertices, in an order that no partition changes."""
    space = u.function_space
    owned = space.dofmap.index_map.size_local
    rows = np.column_stack([space.tabulate_dof_coordinates(), u.x.array])[:owned]
    rows = np.vstack(space.mesh.comm.allgather(rows))
    return rows[np.lexsort(np.round(rows[:, :3].T + 0.123456789, 8)), 3]


class Dense:
    """P1 elements on the unit box by dense NumPy, sharing no code with the package."""

    def __init__(self, V):
        self.x, self.cells, self.dim = (
            V.tabulate_dof_coordinates().T,
            V.dofmap.list,
            V.mesh.topology.dim,
        )
        n, d = self.x.shape[1], self.dim
        self.M, self.K, self.volumes = np.zeros((n, n)), np.zeros((n, n)), []
        for cell in self.cells:
            corners = np.vstack([np.ones(d + 1), self.x[:d, cell]])
            volume = abs(np.linalg.det(corners)) / math.factorial(d)
            gradients = np.linalg.inv(corners)[:, 1:]
            self.M[np.ix_(cell, cell)] += volume * (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))
            self.K[np.ix_(cell, cell)] += volume * gradients @ gradients.T
            self.volumes.append(volume)
        self.fixed = np.any(abs(self.x[:d] - 0.5) > 0.5 - 1e-12, axis=0)

    def mass(self, assembly):
        return np.diag(self.M.sum(axis=1)) if assembly == "lumped" else self.M

    def load(self, function, *nodal, degree):
        """∫ function(x, *fields) v dx."""
        kind = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]
        points, weights = basix.make_quadrature(kind[self.dim - 1], degree)
        basis = np.column_stack([1 - points.sum(axis=1), points])
        b = np.zeros(len(self.M))
        for cell, volume in zip(self.cells, self.volumes, strict=True):
            values = function(self.x[:, cell] @ basis.T, *(basis @ v[cell] for v in nodal))
            b[cell] += volume * (values * weights / weights.sum()) @ basis
        return b

    def solve(self, A, b, boundary=0.0):
        z, free = np.where(self.fixed, boundary, 0.0), ~self.fixed
        z[free] = np.linalg.solve(A[np.ix_(free, free)], (b - A @ z)[free])
        return z


def sine_modes(x, counts, lengths):
    """Eigenvalues and nodal values in the order that the design fixes."""
    waves = itertools.product(*(range(1, n + 1) for n in counts))
    modes = sorted((round(np.sum((np.pi * np.array(k) / lengths) ** 2), 9), k) for k in waves)
    size = np.array(lengths, float)[:, None]
    values = [
        np.prod(np.sqrt(2 / size) * np.sin(np.pi * np.array(k)[:, None] * x[: len(k)] / size), 0)
        for _, k in modes
    ]
    return np.array([lam for lam, _ in modes]), np.array(values)


def launch(*arguments, ranks=1):
    """The command line of `dolfinx-tamed`."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "dolfinx_tamed", *map(str, arguments)]


def run(command, env=None, **options):
    options = {"capture_output": True, "text": True, "timeout": 300} | options
    return subprocess.run(command, env=ENV | (env or {}), stdin=subprocess.DEVNULL, **options)


def messages_of(done):
    """Its lines on stderr, less those of progress, which only a slow machine prints."""
    return [line for line in done.stderr.splitlines() if "% done: " not in line]


def scalar_chain(tau):
    """One free node under f = −u: a problem, its scheme, and E u(½)² after n steps."""
    problem = tamed.Problem(box(2), tamed.Equation("-u"), tamed.QWiener(1, "1"))
    gain, kick = ((1 - tau) / (1 + 8 * tau)) ** 2, 2 * tau / (1 + 8 * tau) ** 2
    return (
        problem,
        tamed.TamedEuler(tau, assembly="lumped"),
        lambda n: kick * (1 - gain**n) / (1 - gain),
    )


CASE = """\
[mesh]
shape = "rectangle"
cells = [8, 8]

[equation]
f = "(u - u**3) / eps**2"
g = "sqrt(1 + u**2)"
initial = "sin(pi*x) * sin(pi*y)"

[parameters]
eps = 0.5

[noise]
basis = "sine"
modes = [3, 3]
spectrum = "1000 / lam**2"

[scheme]
dt = 0.0009765625

[run]
t_end = 0.03125

[observables]
square = "l2**2"
centre = "at(0.5, 0.5)"

[ensemble]
samples = 20

[ergodic]
chains = 4

[convergence]
levels = 2
samples = 5

[mlmc]
rmse = 0.1
"""


def result_of(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((folder / "result.json").read_text(), parse_constant=refuse)


def table_of(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def frames_of(path):
    """The times, and each frame's values sorted by position, as pyvista reads them."""
    import pyvista

    reader, times, frames = pyvista.get_reader(path), [], []
    reader.reader.UpdateInformation()
    for k in range(reader.reader.GetNumberOfSteps()):
        reader.reader.SetStep(k)
        grid = reader.read()
        times.append(reader.reader.GetTimeValue())
        frames.append(np.array(grid["u"])[np.lexsort(grid.points.T)])
    return times, np.array(frames)
