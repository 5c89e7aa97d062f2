"""Strang splitting against the design's formulas, and from huge data."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import Dense, box, distorted

TAU, KAPPA, GAMMA = 0.02, 0.6, 1 - 0.5**0.5


def tamed_f(u):
    return (3 * u - 2 * u**3) / np.sqrt(1 + (TAU / 2 * (3 - 6 * u**2)) ** 2)


def half_step(u):
    return u + TAU / 4 * (tamed_f(u) + tamed_f(u + TAU / 2 * tamed_f(u)))


@pytest.mark.parametrize(
    ("cells", "assembly"), [((11,), "lumped"), ((5, 4), "nodal"), ((3, 4, 3), "nodal")]
)
def test_steps_equal_the_dense_computation(cells, assembly, backend):
    equation = tamed.Equation("3*u - 2*u**3", "0.5 + u/4", kappa=KAPPA)
    noise = tamed.QWiener([2] * len(cells), "1")
    problem = tamed.Problem(distorted(*cells), equation, noise, "0.3 + cos(2*x)")
    dense = Dense(problem.V)
    M, scheme = dense.mass(assembly), tamed.TamedStrang(TAU, assembly=assembly, **backend)

    def solve(r):
        return dense.solve(M + GAMMA * TAU * KAPPA * dense.K, M @ r, 0.0)

    # With no drift and no diffusion, and g = 1, a path is the sum of its increments.
    sums = tamed.Problem(problem.mesh, tamed.Equation(0, 1, kappa=0), noise)
    W = [0, *(tamed.solve(sums, tamed.TamedEuler(TAU), k * TAU).u.x.array for k in (1, 2, 3))]
    z = np.where(dense.fixed, 0, 0.3 + np.cos(2 * dense.x[0]))
    for k in range(3):
        y = half_step(z)
        w = (0.5 + y / 4) * (W[k + 1] - W[k])
        y1 = solve(y + GAMMA * w)
        z = half_step(solve(y + (1 - GAMMA) / GAMMA * (y1 - y) + GAMMA * w))
    np.testing.assert_allclose(tamed.solve(problem, scheme, 3 * TAU).u.x.array, z, atol=1e-11)


@pytest.mark.parametrize("size", [1e3, 1e30])
@pytest.mark.parametrize("g", ["1", "1 + u", "1 + u**2/4"])
def test_huge_data_come_down_and_stay_down(size, g):
    noise, start = tamed.QWiener(5, "1/m**2"), f"{size}*sin(7*x)"
    problem = tamed.Problem(
        box(32), tamed.Equation("4*(u - u**3)", g), noise, start, boundary="neumann"
    )
    result = tamed.ensemble(
        problem, tamed.TamedStrang(0.01), 30, 16, observables=["l2"], every=0.01
    )
    means = result.mean["l2"]
    assert not result.failed
    assert means.max() == means[0]
    assert means[len(means) // 2 :].max() < 1.5


@pytest.mark.parametrize("taming", ["both", "drift"])
def test_the_papers_tamings_are_refused(taming):
    with pytest.raises(tamed.InputError, match="would lower the order"):
        tamed.TamedStrang(0.1, taming)
