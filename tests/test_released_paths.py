"""What release 0.1.0 computed and stored. Never write tests/data/released again: add to it."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial import KDTree

from released_cases import CASES, DATA, nodes_and_values

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")

# A solve leaves a residual of up to 1e-8 of its right side. The error may be larger by the
# condition of the scaled mass matrix, which is about 5 at degree 1 and some tens at degree 3, and
# the steps' errors may add up. A direct solve repeats to rounding, but any solver may be chosen.
TOLERANCE_PER_STEP = 5 * 1e-8
WHOLE = [n for n, case in CASES.items() if "spectral" in n or case.scheme.stepper == "batched"]


def assert_pinned(name, u):
    pinned, (x, values) = np.load(DATA / f"states/{name}.npz")["rows"], nodes_and_values(u)
    distances, nearest = KDTree(x).query(pinned[:, :3])
    assert distances.max() < 1e-12
    # Every case varies by about 1, also the one at 300 K.
    tolerance = TOLERANCE_PER_STEP * CASES[name].steps * CASES[name].degree
    np.testing.assert_allclose(values[nearest], pinned[:, 3:], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_a_path_repeats(name):
    assert_pinned(name, CASES[name].solve().u)


@pytest.mark.mpi
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("name", [name for name in CASES if name not in WHOLE])
def test_a_path_repeats_on_a_split_mesh(name):
    assert_pinned(name, CASES[name].solve(MPI.COMM_WORLD).u)
