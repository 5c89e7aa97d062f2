"""Sorting and moving arrays over ranks, against NumPy on the whole array."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_tamed.exchange import Blocks
from dolfinx_tamed.space.sorting import rank_by

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def uneven_share(rng, count):
    """Rank 0 has nothing half of the time."""
    cuts = np.sort(rng.integers(0, count + 1, WORLD.size - 1))
    cuts[:1] *= rng.integers(2)
    return np.split(np.arange(count), cuts)[WORLD.rank]


def test_the_places_are_those_of_a_stable_sort_of_all_columns():
    rng = np.random.default_rng(12)
    for count in [0, 1, 2, 5, 100, 3000] * 6:
        distinct = rng.choice([1, 2, 7, 10**9], (rng.integers(1, 5), 1))
        keys = rng.integers(0, distinct, (len(distinct), count)) * rng.choice([1, -0.5], count)
        mine = uneven_share(rng, count)
        assert np.array_equal(rank_by(WORLD, keys[:, mine]), np.argsort(np.lexsort(keys))[mine])


@pytest.mark.parametrize("shape", [(), (0,), (3,), (5, 4)])
def test_blocks_hold_the_values_in_the_order_of_their_numbers(shape):
    rng = np.random.default_rng(13)
    for total in (1, 2, 101):
        values, numbers = rng.random((*shape, total)), rng.permutation(total)
        mine = numbers[uneven_share(rng, total)]
        blocks = Blocks(WORLD, mine, total)
        block = blocks.collect(values[..., mine])
        assert np.array_equal(block, values[..., blocks.own])
        assert len(blocks.own) <= total / WORLD.size + 1
        repeats = np.r_[mine, 0, 0]
        assert np.array_equal(Blocks(WORLD, repeats, total).fetch(block), values[..., repeats])
