"""Integrals at quadrature points, against forms that FFCx compiles."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.space import quadrature
from dolfinx_tamed.space.forms import compile_form
from dolfinx_tamed.space.quadrature import Quadrature
from support import SELF, box, distorted

CELLS = {1: (70,), 2: (7, 6), 3: (3, 2, 3)}


def shuffled(dim, comm=SELF, order=1, seed=0):
    """A bent box, with cells of this order whose vertices are listed at random."""
    flat = box(*CELLS[dim])
    cells = np.random.default_rng(seed).permuted(flat.geometry.dofmaps[0].astype(np.int64), axis=1)
    x, name = flat.geometry.x[:, :dim], flat.topology.cell_name()
    element = basix.ufl.element("Lagrange", name, 1, shape=(dim,))
    space = fem.functionspace(mesh.create_mesh(SELF, cells, element, x), ("Lagrange", order))
    x = space.tabulate_dof_coordinates()[:, :dim]
    x = x + 0.06 * np.sin(3 * x.sum(axis=1, keepdims=True) + np.arange(dim))
    element = basix.ufl.element("Lagrange", name, order, shape=(dim,))
    mine = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, space.dofmap.list[mine].astype(np.int64), element, x[mine])


def problem_on(domain, degree, boundary="neumann"):
    problem = tamed.Problem(domain, tamed.Equation(0), boundary=boundary, degree=degree)
    problem.prepare()
    return problem


def assemble(problem, integrand, degree):
    """∫ integrand v dx at the nodes, by DOLFINx."""
    nodes = problem.nodes
    form = integrand * ufl.TestFunction(nodes.space) * ufl.dx(degree=degree)
    b = fem.assemble_vector(compile_form(form, nodes.comm))
    b.scatter_reverse(la.InsertMode.add)
    return b.array[: nodes.count]


@pytest.mark.parametrize(("dim", "degree", "order"), [(1, 3, 1), (2, 2, 2), (3, 2, 2), (3, 3, 1)])
def test_the_schemes_rule_gives_the_mass_matrix(dim, degree, order, monkeypatch):
    monkeypatch.setattr(quadrature, "BLOCK_POINTS", 100)
    problem = problem_on(shuffled(dim, order=order), degree)
    rule, mass = Quadrature.for_reaction(problem.matrices, 2), problem.matrices.consistent_mass
    interpolation, load = rule.as_matrices()
    assert rule.weights.min() > 0
    assert abs(load @ interpolation - mass).max() < 1e-13 * mass.max()
    z, r = (np.random.default_rng(0).normal(size=n) for n in (mass.shape[0], rule.size))
    expected = load @ (r * (interpolation @ z))
    assert rule.load(r * rule.interpolate(z)) == pytest.approx(expected, abs=1e-14)
    assert rule.weighted_mass(r) @ z == pytest.approx(expected, abs=1e-14)


def test_a_rule_without_symmetry_ignores_the_order_of_the_vertices():
    loads = []
    for seed in (1, 2):
        problem = problem_on(shuffled(3, seed=seed), 3)
        rule, x = Quadrature.for_reaction(problem.matrices, 2), problem.nodes.x
        r = abs(rule.interpolate(np.sin(40 * x.sum(axis=0))) - rule.x()[1])
        loads.append(rule.load(r)[np.argsort([1, np.pi, np.e] @ x)])
    assert loads[0] == pytest.approx(loads[1], abs=1e-14)
