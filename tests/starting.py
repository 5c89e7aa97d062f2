"""What a start gives, for the tests of files."""

import numpy as np

import dolfinx_tamed as tamed
from support import SELF, box


def first(domain, path, **keys):
    """The coordinates of the degrees of freedom, and the first state there."""
    initial = {"file": path, **keys}
    problem = tamed.Problem(domain, tamed.Equation(0, 0), None, initial, boundary="neumann")
    with tamed.Stepper(problem, tamed.TamedEuler(0.1)) as stepper:
        return problem.V.tabulate_dof_coordinates().T, stepper.u.x.array.copy()


def warmth(x, y=0, z=0):
    return 300 + 5 * x + 2.5 * y + z


def assert_is_warmth(path, dim=2, comm=SELF, **keys):
    """On [0, 2] × [0, 1] × [0, 1], at nodes that few files have."""
    x, values = first(box(*(7, 3, 2)[:dim], upper=[2, 1, 1][:dim], comm=comm), path, **keys)
    np.testing.assert_allclose(values, warmth(*x), rtol=1e-11)
