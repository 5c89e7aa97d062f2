"""A callable's annotations may name what is imported only for type checking."""

import math
from typing import TYPE_CHECKING

import pytest

import dolfinx_tamed as tamed
from support import box

if TYPE_CHECKING:
    from numpy.typing import NDArray


def test_annotations_are_never_evaluated():
    def f(u: NDArray) -> NDArray:
        return -u

    def spectrum(lam: NDArray) -> NDArray:
        return 1 / (1 + lam)

    noise = tamed.QWiener(2, spectrum)
    problem = tamed.Problem(box(2), tamed.Equation(f, 0), noise, 1, boundary="neumann")
    path = tamed.solve(problem, tamed.TamedStrang(0.01), 1)
    assert path.observables["max"] == pytest.approx(math.exp(-1), rel=1e-4)
