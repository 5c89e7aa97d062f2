"""Functions and expressions of UFL count at every node of a higher degree, not only at vertices."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_tamed as tamed
from support import SELF, box, by_position

SCHEME = tamed.TamedEuler(0.1, "none", assembly="nodal")


def function(domain, formula, element):
    u = fem.Function(fem.functionspace(domain, element))
    u.interpolate(formula)
    return u


def end_with(domain, value, degree):
    """With `value` in every place that takes data."""
    noise = tamed.QWiener(2, [1, 0.5], [value, "x"])
    equation = tamed.Equation(value, value, source=value)
    boundary = {"default": "neumann", "xmax": value}
    problem = tamed.Problem(domain, equation, noise, value, boundary=boundary, degree=degree)
    return by_position(tamed.solve(problem, SCHEME, 0.2, observables="l2").u)


@pytest.mark.parametrize("degree", [2, pytest.param(3, marks=pytest.mark.mpi)])
def test_data_act_like_their_formula(degree):
    domain = box(3, 2, comm=MPI.COMM_WORLD)
    x = ufl.SpatialCoordinate(domain)
    quartic = function(domain, lambda x: x[0] ** 4 + x[1] ** 3, ("Lagrange", 4))
    broken = function(domain, lambda x: x[0] * x[1], ("DG", 2))
    kinds = {"x**4 + y**3": quartic, "sin(5*y) + x*y": ufl.sin(5 * x[1]) + broken}
    for text, value in kinds.items():
        expected = end_with(box(3, 2), text, degree)
        np.testing.assert_allclose(end_with(domain, value, degree), expected, atol=1e-6)


@pytest.mark.parametrize(("shape", "degree"), [("disk", 3), ("ball", 2)])
def test_a_function_keeps_every_value_on_curved_cells_in_nanometres(shape, degree):
    domain = tamed.create_shape(shape, SELF, size=1, degree=degree)
    domain.geometry.x[:, 0] += 100
    domain.geometry.x[:] *= 1e-9
    rough = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    rough.x.array[:] = np.random.default_rng(0).random(len(rough.x.array))
    equation = tamed.Equation(0, kappa=0, source=rough)
    problem = tamed.Problem(domain, equation, None, 2 * rough, boundary="neumann", degree=degree)
    end = tamed.solve(problem, SCHEME, 0.1, observables="l2").u
    np.testing.assert_allclose(end.x.array, 2.1 * rough.x.array, atol=1e-7)
