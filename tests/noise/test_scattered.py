"""Series of waves at scattered points, several at once."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.backends.forms.engine import Engine
from dolfinx_tamed.backends.interface import Batch
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.noise.box_modes import Axis, Ends
from dolfinx_tamed.noise.separable import Scattered
from dolfinx_tamed.noise.streams import Brownian
from support import distorted


@pytest.mark.parametrize("ends", Ends)
@pytest.mark.parametrize("count", [1, 3, 4, 5, 6, 7, 8, 10, 12, 33])
def test_they_equal_the_sums_of_their_terms(ends, count):
    rng = np.random.default_rng(0)
    x, c = rng.random((3, 37)), rng.standard_normal((3, 2, 5, count))
    x[2, :5] = 0, 1, 1e-20, 1e-160, 1 - 1e-16  # where the first wave vanishes
    axes = [Axis(k, 0.0, 1.0, ends) for k in range(3)]
    tables = [axis.table(x[axis.number], n) for axis, n in zip(axes, c.shape[1:], strict=True)]
    found = Scattered(axes, c.shape[1:], x)(c.reshape(3, -1))
    np.testing.assert_allclose(found, np.einsum("sijk,pi,pj,pk->sp", c, *tables), atol=1e-12)


def test_a_path_is_the_same_bits_when_another_stepper_takes_it_over():
    problem = tamed.Problem(
        distorted(14, 13, 12), tamed.allen_cahn(0.3, "u + 1"), tamed.QWiener(20, "99/lam")
    )
    step, states = Discretisation(problem, tamed.TamedStrang(1e-3)), []
    assert step.noise.steps_at_once > 3
    for stops in ([11], [3, 11]):
        batch = Batch.start(step, [0], [np.zeros(problem.nodes.count)])
        for stop in stops:
            Engine(step).advance(batch, Brownian(), stop)
        states.append(batch.state)
    np.testing.assert_array_equal(*states)
