"""Finding the cell that holds a point."""

import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.space.points import point_weights
from dolfinx_tamed.space.sampler import Sampler
from support import SELF


@pytest.mark.parametrize("sides", [(1, 1, 1e-6), (1e-3, 1e-3, 1e-9)])
def test_no_point_of_a_thin_film_falls_between_its_cells(sides):
    film = mesh.create_box(SELF, [[0, 0, 0], sides], [6, 6, 6])
    problem = tamed.Problem(film, tamed.Equation(0))
    u = fem.Function(problem.V)
    u.interpolate(lambda x: (x.T / sides).sum(axis=1))
    x = fem.functionspace(film, ("Lagrange", 3)).tabulate_dof_coordinates()
    exact = (x / sides).sum(axis=1)
    np.testing.assert_allclose(Sampler(u)(*x.T), exact, atol=1e-12)
    values = problem.nodes.from_function(u)
    found = [(point_weights(problem.nodes, point) @ values)[0] for point in x[::50]]
    np.testing.assert_allclose(found, exact[::50], atol=1e-12)
    assert point_weights(problem.nodes, np.multiply(sides, [0.5, 0.5, 1.001])) is None
