"""A feedback through a mean has no slope at any node, and still limits the step."""

from mpi4py import MPI

import pytest

import dolfinx_tamed as tamed
from support import box
from warned import caught

THERMOSTAT, LOGISTIC = ("-10*(mean(u) - 600)", 300, 600), ("3*mean(u)*(1 - u)", 0.01, 1)


@pytest.mark.mpi
@pytest.mark.parametrize("is_system", [False, True])
@pytest.mark.parametrize(
    ("case", "kind", "dt"),
    [
        (THERMOSTAT, tamed.TamedEuler, 0.25),
        (THERMOSTAT, tamed.TamedStrang, 0.5),
        (LOGISTIC, tamed.BackwardEuler, 1),
    ],
)
def test_a_step_too_long_warns_and_the_advised_one_reaches_the_balance(case, kind, dt, is_system):
    (f, start, balance), equation = case, tamed.Equation(case[0], 0)
    if is_system:
        equation, start = (
            tamed.System({"w": tamed.Field(0, 0), "u": tamed.Field(f, 0)}),
            {"u": start},
        )
    domain = box(4, upper=1e-8, comm=MPI.COMM_WORLD)
    problem = tamed.Problem(domain, equation, None, start, boundary="neumann")

    def final(dt):
        return tamed.solve(problem, kind(dt), 6, observables="max(u)").observables["max(u)"]

    wrong, text = caught(lambda: final(dt))
    assert wrong != pytest.approx(balance, rel=0.5) and "Through its mean" in text
    advised = float(text.split("Lower dt to about ")[1].split()[0].rstrip("."))
    assert caught(lambda: final(6 / round(6 / advised))) == (pytest.approx(balance, rel=1e-4), "")
