"""A value and its error are rounded together."""

import math

import pytest

from dolfinx_tamed.statistics.estimates import Bias, Estimate, estimates_as_text
from dolfinx_tamed.studies.convergence.result import ConvergenceResult, LevelError
from dolfinx_tamed.tables import with_error, with_interval


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (0.123456, 0.00123, "0.1235 0.0012"),
        (0.5, 0.0996, "0.50 0.10"),
        (-0.00004, 0.02, "0.000 0.020"),
        (2.0591e-4, 5.9e-6, "0.0002059 0.0000059"),
        (1234.5, 131, "1230 130"),
        (2.1986e9, 1.3e8, "2.20e+09 0.13e+09"),
        (-9.9996e-10, 2e-11, "-1.000e-09 0.020e-09"),
        (0.0, 2e-7, "0.0e-07 2.0e-07"),
        (300.00001, 2e-6, "300.0000100 2.0e-06"),
        (0.5, 1e-300, "0.5000000000000000 1.0e-300"),
        (300.00001, 0.0, "300.00001 0"),
        (-0.0, 0.0, "0 0"),
        (1 / 3, math.nan, "0.333333 nan"),
        (1 / 3, math.inf, "0.333333 inf"),
        (math.inf, 0.123, "inf 0.12"),
        (math.nan, math.nan, "nan nan"),
    ],
)
def test_the_error_has_two_digits_and_the_value_ends_with_it(value, error, expected):
    assert " ".join(with_error(value, error)) == expected


def test_an_order_ends_with_its_interval():
    assert with_interval(2.03712, 2.03401, 2.04023) == ("2.0371", "2.0340", "2.0402")
    assert with_interval(0.5123, 0.3011, 0.7555) == ("0.51", "0.30", "0.76")
    assert with_interval(2.0, 2.0, 2.0) == ("2.00",) * 3


def test_a_table_of_estimates_rounds_the_mean_and_the_bias():
    estimate = Estimate(2.1986e9, 1.3e8, 1234.56, 1.00123, Bias(0, -0.012345, 0.00456))
    row = estimates_as_text({"a": estimate}).splitlines()[1]
    assert " ".join(row.split()) == "a 2.20e+09 0.13e+09 1235 1.001 -0.0123 0.0046 1"


def test_a_convergence_table_is_rounded_for_people_only():
    levels = [LevelError(0.1, 0.5, 0.0123456, 0.00234), LevelError(0.05, 0.5, 6.1728e-5, 1.2e-6)]
    result = ConvergenceResult("dt", levels, 1, (0.9, 1.1), 1, "", 8, 2, None, "none", None)
    assert str(result).splitlines()[1].split() == ["0.1", "0.5", "0.0123", "0.0023", "-"]
    assert r"$6.17 \times 10^{-5}$ & $0.12 \times 10^{-5}$ & $7.64$ \\" in result.latex()
    assert result.tables()["convergence"]["error"] == [0.0123456, 6.1728e-5]
