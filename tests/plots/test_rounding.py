"""A value and its error are rounded together."""

import math

import pytest

from dolfinx_tamed.tables import with_error


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (0.123456, 0.00123, "0.1235 0.0012"),
        (0.5, 0.0996, "0.50 0.10"),
        (-0.00004, 0.02, "0.000 0.020"),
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
