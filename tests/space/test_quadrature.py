"""Integrals at quadrature points, against the mass matrix."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.space import quadrature
from dolfinx_tamed.space.quadrature import ALL, Quadrature
from support import bent


def problem_on(domain, degree, boundary="neumann"):
    problem = tamed.Problem(domain, tamed.Equation(0), boundary=boundary, degree=degree)
    problem.prepare()
    return problem


@pytest.mark.parametrize(("dim", "degree", "order"), [(1, 3, 1), (2, 3, 2), (3, 2, 2), (3, 3, 1)])
def test_the_schemes_rule_gives_the_mass_matrix(dim, degree, order, monkeypatch):
    monkeypatch.setattr(quadrature, "BLOCK_POINTS", 100)
    problem = problem_on(bent(dim, order=order), degree)
    rule, mass = Quadrature.for_reaction(problem.matrices, 2), problem.matrices.consistent_mass
    interpolation, load = rule.as_matrices()
    assert rule.weights.min() > 0
    assert abs(load @ interpolation - mass).max() < 1e-13 * mass.max()
    z, r = (np.random.default_rng(0).normal(size=n) for n in (mass.shape[0], rule.size))
    expected = load @ (r * (interpolation @ z))
    assert rule.own_load([(ALL, r * rule.interpolate(z))]) == pytest.approx(expected, abs=1e-14)
    weighted = problem.matrices.rows_of(rule.own_mass([(ALL, r)]))
    assert weighted @ z == pytest.approx(expected, abs=1e-14)


def test_a_rule_without_symmetry_ignores_the_order_of_the_vertices():
    loads = []
    for seed in (1, 2):
        problem = problem_on(bent(3, seed=seed), 3)
        rule, x = Quadrature.for_reaction(problem.matrices, 2), problem.nodes.x
        r = abs(rule.interpolate(np.sin(40 * x.sum(axis=0))) - rule.x()[1])
        loads.append(rule.own_load([(ALL, r)])[np.argsort([1, np.pi, np.e] @ x)])
    assert loads[0] == pytest.approx(loads[1], abs=1e-14)
