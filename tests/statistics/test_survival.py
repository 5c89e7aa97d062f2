"""Censored passage times, against SciPy and against laws whose means are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dolfinx_tamed.statistics.survival import Passages


@given(st.lists(st.tuples(st.integers(0, 6), st.booleans()), min_size=1, max_size=12))
def test_the_curve_is_scipys_and_the_mean_is_at_least_the_time_seen(paths):
    times, arrived = (np.array(column) for column in zip(*paths, strict=True))
    passages, at = Passages(times * 1e-9, arrived), np.arange(7) * 1e-9
    curve = stats.ecdf(stats.CensoredData.right_censored(passages.times, ~arrived)).sf
    assert passages.survival(at)[0] == pytest.approx(curve.evaluate(at))
    assert passages.mean().mean >= passages.times.mean() or not arrived.any()


@pytest.mark.parametrize("t_end", [50, 200])
def test_intervals_cover_a_wait_after_a_lag(t_end):
    """The plain estimate, all the time over all the arrivals, is too long by part of the lag."""
    random, covered, alarms = np.random.default_rng(0), 0, 0
    for _ in range(400):
        times = 8 + random.exponential(50, 2000)
        passages = Passages(np.minimum(times, t_end), times <= t_end)
        low, high = passages.mean().interval
        covered += low < 58 < high
        alarms += abs(passages.change_of_rate()) > 3.5 or passages.overdue() > 10
    assert 0.91 < covered / 400 < 0.99 and alarms <= 3
