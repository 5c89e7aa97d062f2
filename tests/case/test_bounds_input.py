"""How bounds are given and recorded, what they refuse, and the way to them."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import SELF, box

Euler, WHITE = tamed.TamedEuler, tamed.QWiener(basis="white")
CASE = """
mesh = {shape = "interval", cells = 8}
parameters = {least = 0}
equation = {f = "-u", g = "sqrt(u)", initial = "sin(pi*x)", bounds = ["least", inf]}
noise = {modes = 3, spectrum = 1}
scheme = {dt = 0.01}
run = {t_end = 0.1}
ensemble = {samples = 4}
convergence = {samples = 16, vary = "h", levels = 2}
"""


def test_bounds_follow_their_parameters():
    equation = tamed.Equation(0, parameters={"K": 2}, bounds=(" -Inf", "2*K"))
    assert pickle.loads(pickle.dumps(equation)).bounds == (-math.inf, 4)
    assert replace(equation, parameters={"K": 3}).bounds == (-math.inf, 6)
    equation.parameters["K"] = 5
    equation.refresh()
    assert equation.bounds == (-math.inf, 10)
    assert tamed.Equation(0, bounds=np.array([-np.inf, np.inf])).bounds is None


@pytest.mark.parametrize(
    "bounds",
    [
        1,
        "01",
        [0],
        [0, 1, 2],
        [1, 0],
        [1, 1],
        [0, math.nan],
        [0, "x"],
        [0, None],
        [0, True],
        [0, 1e99],
    ],
)
def test_other_bounds_are_refused(bounds):
    with pytest.raises(tamed.InputError, match=r"equation\.bounds"):
        tamed.Equation(0, bounds=bounds)


def test_a_case_records_its_bounds_and_notices_a_change(tmp_path):
    (path := tmp_path / "case.toml").write_text(CASE)
    tamed.run_case("run", path, out := tmp_path / "out", comm=SELF)
    case = json.loads((out / "result.json").read_text())["case"]
    assert case["equation"]["bounds"] == ["least", "inf"] and case["scheme"]["assembly"] == "lumped"
    with pytest.raises(tamed.InputError, match=r"equation\.bounds was"):
        tamed.run_case("run", path, out, ["equation.bounds=[0, 9]"], resume=True, comm=SELF)
    for command in ("ensemble", "convergence", "check"):
        tamed.run_case(command, path, comm=SELF)


def test_the_default_assembly_is_lumped_with_bounds_alone():
    problem = tamed.Problem(box(4), tamed.Equation(0, 0, bounds=[-9, 9]), None, "sin(pi*x)")
    schemes = replace(Euler(1), dt=0.1), Euler(0.1, assembly="lumped"), Euler(0.1, assembly="nodal")
    default, lumped, nodal = (tamed.solve(problem, k, 0.1).u.x.array.max() for k in schemes)
    assert default == lumped == pytest.approx(1 / (1 + 3.2 * (1 - 0.5**0.5))) != nodal
    assert Euler(0.1).assembly == "nodal" and schemes[0] == schemes[2]


@pytest.mark.parametrize(
    ("given", "scheme", "message"),
    [
        ({}, tamed.BackwardEuler(0.1), r"backward-euler\" cannot keep equation\.bounds"),
        ({}, Euler(0.1, assembly="spectral"), 'spectral" cannot keep'),
        ({}, Euler(0.1, assembly="quadrature"), 'quadrature" cannot keep'),
        ({}, Euler(0.1, assembly="nodal"), "leaves the nodes independent"),
        ({"degree": 2}, Euler(0.1), "degree = 2 cannot keep"),
        ({"initial": "4*x"}, Euler(0.1), r"initial = \"4\*x\": it is [23] at .* = \[0, 1\]"),
        ({"initial": "9*randn()"}, Euler(0.1), r"equation\.initial.*outside"),
        ({"boundary": {"xmin": 0, "xmax": 2}}, Euler(0.1), r"boundary\.xmax: it is 2 at \(1\)"),
        ({"boundary": "2*t"}, Euler(0.1), r"it is 1\.2 at .* and t = 0\.6"),
    ],
)
def test_what_cannot_keep_the_bounds_is_refused(given, scheme, message):
    problem = tamed.Problem(box(4), tamed.Equation(0, "sqrt(u)", bounds=[0, 1]), WHITE, **given)
    with pytest.raises(tamed.InputError, match=message):
        tamed.solve(problem, scheme, 1)


@pytest.mark.parametrize(
    "g", ["sqrt(max(u*(1 - u), 0))", "sqrt(abs(u))", lambda u: np.sqrt(np.clip(u, 0, None))]
)
def test_a_clipped_root_is_warned_of_once_u_passes_it(g):
    problem = tamed.Problem(box(16), tamed.Equation(0, g), WHITE, 0.05, boundary="neumann")
    scheme = Euler(0.001, assembly="lumped")
    tamed.solve(
        tamed.Problem(box(16), problem.equation, WHITE, 0.5, boundary="neumann"), scheme, 0.01
    )
    with pytest.warns(tamed.TamedWarning, match=r"took u past [01],.* Give equation\.bounds"):
        tamed.solve(problem, scheme, 1)


def test_a_clipped_root_in_a_system_is_warned_of():
    fields = {"v": tamed.Field(0), "n": tamed.Field(0, "sqrt(max(n, 0))", initial=0.1)}
    problem = tamed.Problem(box(16), tamed.System(fields), WHITE, boundary="neumann")
    with pytest.warns(tamed.TamedWarning, match=r"took n past 0,.* Give fields\.n\.bounds"):
        tamed.solve(problem, Euler(0.001), 0.1)


def test_a_root_that_fails_points_to_bounds():
    problem = tamed.Problem(box(16), tamed.Equation(0, "sqrt(u)"), WHITE, 0.1)
    with pytest.raises(tamed.NumericalError, match=r"root of a negative.* bounds = \[0, 1\]"):
        tamed.solve(problem, Euler(0.001), 1)
