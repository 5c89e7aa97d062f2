"""What `check` says of systems, and of t and means in f and g."""

import json
import math

import pytest

import dolfinx_tamed as tamed
from support import box

Field, W = tamed.Field, tamed.QWiener
CLAIMS = ["coercive", "nondegenerate", "stable", "rho", "dt_max_theory", "dt_max_stable"]
CLAIMS += ["mean_square_bound", "lyapunov"]
CASE = """
mesh = {shape = "rectangle", cells = 12}
scheme = {dt = 0.01}
run = {t_end = 0.1}
noise = {modes = 3, spectrum = [1, 2, 4]}
ensemble = {samples = 20}
[fields]
a = {f = "a - a**3 - b", g = 0, initial = 2}
b = {f = "3*a - b", kappa = 0, boundary = {default = "neumann"}}
c = {f = "-c", g = "a", noise = "b"}
d = {f = 0, noise = {basis = "matern", length = 0.4}}
"""


def claims_nothing(summary, reason):
    assert [summary[key] for key in CLAIMS] == [None] * len(CLAIMS)
    assert not summary["bound_is_proved"]
    assert all(k["holds"] is False and reason in k["reason"] for k in summary["theorems"])
    assert any(reason in text for text in summary["outside"])


@pytest.mark.parametrize("taming", ["auto", "drift"])
@pytest.mark.parametrize(
    ("f", "g", "reason"),
    [
        ("t*u - u**3", 1, "depends on t"),
        ("u - u**3", "1 + t", "depends on t"),
        ("u - u**3 - mean(u - u**3)", 1, "a mean or an integral"),
        ("u - u**3", "integral(u*u)", "a mean or an integral"),
    ],
)
def test_t_and_means_lie_outside_the_paper(f, g, reason, taming):
    problem = tamed.Problem(box(8), tamed.Equation(f, g), W(7, "1/lam**2"), "sin(pi*x)")
    result = tamed.check(problem, tamed.TamedEuler(1e-3, taming=taming))
    claims_nothing(result.summary(), reason)
    assert len(result.outside) == 1 and "lies outside the paper" in str(result)


def test_a_system_of_one_field_is_the_plain_equation():
    noise, scheme = W(7, "1/lam**2"), tamed.TamedEuler(1e-3)
    plain = tamed.Problem(box(8), tamed.Equation("u - u**3", "u"), noise, "sin(pi*x)")
    system = tamed.System({"v": Field("v - v**3", "v", initial="sin(pi*x)")})
    one, other = (tamed.check(k, scheme) for k in (plain, tamed.Problem(box(8), system, noise)))
    assert other.theorems == one.theorems and other.assumptions == one.assumptions
    assert other.mean_square_bound == one.mean_square_bound > 0 and not other.outside


def test_a_system_gets_what_can_be_said_of_it(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    result = tamed.run_case("check", tmp_path / "case.toml", tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "result.json").read_text())
    claims_nothing(summary, "a system of 4 fields")
    assert "no theorem" in " ".join(str(result).split()) and summary["taming"] == "slope"
    noises = summary["noise_by_field"]
    assert [noises[k]["driver"] for k in "abcd"] == [None, "b", "b", "d"]
    assert [noises[k]["trace"] for k in "abcd"] == [None, 7, 7, None]
    assert summary["noise"]["basis"] is None and noises["d"]["basis"] == "matern"
    # The Jacobian at a = 2 has the diagonal −11, −1 and the pair −1 and 3, among a and b.
    assert result.reaction.dt_slope_max == pytest.approx(0.01 * math.sqrt(121 + 1 + 2 * 3))
    assert all(cost.time_s for cost in result.estimate.studies.values())


def test_a_system_on_a_stand_in(tmp_path, monkeypatch):
    monkeypatch.setattr("dolfinx_tamed.case.stand_in.NODES", 200)
    (tmp_path / "case.toml").write_text(CASE)
    result = tamed.run_case("check", tmp_path / "case.toml", None, {"mesh.cells": 300}, quick=True)
    claims_nothing(result.summary(), "a system of 4 fields")
    assert result.stand_in and result.estimate.studies["run"].time_s


def test_the_disk_of_a_system_is_estimated(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    changes = {"mesh.cells": 60, "output.fields_every": 0.01}
    cost = tamed.run_case("check", tmp_path / "case.toml", None, changes).estimate.studies["run"]
    tamed.run_case("run", tmp_path / "case.toml", tmp_path / "out", changes)
    fields = sum(path.stat().st_size for path in (tmp_path / "out").glob("*.vtkhdf"))
    assert cost.disk_parts["fields"] == pytest.approx(fields, rel=0.25)
