"""The random streams. Stored seeds depend on every bit of them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dolfinx_tamed as tamed
from dolfinx_tamed.native.compiler import kernels, pointer
from dolfinx_tamed.noise.streams import Brownian, Normals
from support import box

# The known answers that are published with Random123: counter, key, result.
KNOWN = [
    "00000000 00000000 00000000 00000000 00000000 00000000 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff ffffffff ffffffff ffffffff ffffffff ffffffff 408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
]


def philox(counter, key):
    words = np.array(counter, np.uint32)
    kernels().tamed_philox(pointer(words), pointer(np.array(key, np.uint32)))
    return words.tolist()


def series(seed, sample, index, steps=4000):
    normals = Normals(np.array([index]))
    return np.array([normals.draw(Brownian(seed), sample, n)[0] for n in range(steps)])


@pytest.mark.parametrize("line", KNOWN)
def test_philox_gives_the_published_answers(line):
    words = [int(word, 16) for word in line.split()]
    assert philox(words[:4], words[4:6]) == words[6:]


@given(*(st.integers(0, 2**bits - 1) for bits in (64, 14, 32, 47, 32)))
def test_normals_follow_the_documented_recipe(seed, stream, sample, step, pair):
    counter = [pair, step % 2**32, sample, stream << 16 | step >> 32]
    a, b, c, d = philox(counter, [seed % 2**32, seed >> 32])
    radius = np.sqrt(-2 * np.log((((a << 32 | b) >> 12) + 0.5) / 2**52))
    angle = 2 * np.pi * ((c << 32 | d) >> 12) / 2**52
    drawn = Normals(2 * pair + np.arange(2)).draw(Brownian(seed, stream), sample, step)
    np.testing.assert_allclose(drawn, radius * np.array([np.cos(angle), np.sin(angle)]), atol=1e-14)


def test_normals_are_standard():
    values = Normals(np.arange(2_000_000)).draw(Brownian(0), 0, 0)
    assert stats.kstest(values, "norm").pvalue > 1e-4
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (4, 3, 96)]:
        assert abs(np.mean(values**power) - mean) < 4 * np.sqrt(variance / len(values))


@pytest.mark.parametrize(
    "other", [(8, 3, 0), (7, 4, 0), (8, 2, 0), (7, 3, 1), (7, 3, 2), (7 + 2**32, 3, 0)]
)
def test_neighbours_are_uncorrelated_at_every_lag(other):
    a, b = series(7, 3, 0), series(*other)
    # The largest of 8,000 standard normals passes 5.2 once in 600 times; a shifted copy gives 63.
    assert abs(np.correlate(a, b, "full")).max() / np.sqrt(len(a)) < 5.2


def test_coarse_and_fine_steps_share_one_brownian_path():
    normals = Normals(np.arange(50_000))
    fine = [normals.draw(Brownian(1), 2, n) for n in range(4, 8)]
    np.testing.assert_allclose(normals.draw(Brownian(1, merge=4), 2, 1), sum(fine) / 2, atol=1e-14)
    halves = np.array([normals.draw(Brownian(1, split=True), 2, n) for n in (8, 9)])
    np.testing.assert_allclose(halves.sum(axis=0) / np.sqrt(2), fine[0], atol=1e-14)
    np.testing.assert_allclose(np.cov(halves), np.eye(2), atol=4 * np.sqrt(2 / 50_000))


def test_random_initial_data_have_their_laws():
    def first(initial, **options):
        problem = tamed.Problem(box(20_000), tamed.Equation(0), None, initial, boundary="neumann")
        with tamed.Stepper(problem, tamed.TamedEuler(1), **options) as stepper:
            return stepper.u.x.array

    assert stats.kstest(first("rand()"), "uniform").pvalue > 1e-4
    assert stats.kstest(first("(randn() - randn()) / sqrt(2)"), "norm").pvalue > 1e-4
    for other in ({"seed": 1}, {"sample": 1}):
        assert abs(np.mean(first("randn()") * first("randn()", **other))) < 4 / np.sqrt(20_000)
