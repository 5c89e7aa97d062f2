"""Each accelerator gives the engine's path, on problems drawn from all the features."""

from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.discretisation.formula import Formula
from dolfinx_tamed.linalg import ksp
from dolfinx_tamed.native.cells import CellKernel
from support import SELF, box, distorted, slow_after

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")

METHODS = {
    "euler": tamed.TamedEuler,
    "milstein": tamed.TamedMilstein,
    "strang": tamed.TamedStrang,
    "backward": tamed.BackwardEuler,
}
FEATURES = {
    "cells": [(13,), (5, 4), (3, 2, 3)],
    "degree": [1, 2, 3],
    "assembly": ["nodal", "lumped", "quadrature", "spectral"],
    "method": list(METHODS),
    "taming": ["auto", "slope", "both", "drift", "none"],
    "noise": ["auto", "laplace", "white", "matern", "kernel", "user", None],
    "boundary": ["fixed", "moving", "insulated", "periodic", "flux"],
    "kappa": ["number", "varying", "tensor"],
    "calculus": ["ito", "stratonovich"],
    **{name: [False, True] for name in ("bounds", "system", "means", "time", "odd units")},
}


def can_run(p):
    """The combinations that the manual excludes are drawn again."""
    spectral, backward = p["assembly"] == "spectral", p["method"] == "backward"
    corrected = p["method"] == "milstein" or p["calculus"] == "stratonovich"
    wider = p["bounds"] or p["system"] or p["means"]
    return not (
        (p["degree"] > 1 and (p["bounds"] or p["assembly"] in ("lumped", "spectral")))
        or (spectral and (backward or wider or p["kappa"] != "number" or p["boundary"] == "flux"))
        or (p["bounds"] and (backward or p["assembly"] == "quadrature"))
        or (p["bounds"] and p["noise"] == "white" and p["assembly"] != "lumped")
        or (p["taming"] != "auto" and backward)
        or (
            p["taming"] in ("both", "drift")
            and (wider or p["odd units"] or p["method"] == "strang")
        )
        or (p["taming"] == "both" and p["method"] == "milstein")
        or (corrected and p["noise"] == "white")
    )


def draw(count):
    """Of many problems that can run, each time the one with the most new values, then pairs."""
    random, seen = np.random.default_rng(0), set()
    picks = ({k: v[random.integers(len(v))] for k, v in FEATURES.items()} for _ in range(6000))
    pool = [(p, {*p.items(), *combinations(p.items(), 2)}) for p in picks if can_run(p)]
    for _ in range(count):
        picked, pairs = max(pool, key=lambda k: (len(k[0].items() - seen), len(k[1] - seen)))
        seen |= pairs
        yield picked


PROBLEMS = list(draw(30))
QUICK = 8


def build(p, comm):
    """With u = a v + b, t = c s and x = l ξ, where v stays between 0 and 1 under bounds."""
    a, b, c, length = (1e-3, 300.0, 3600.0, 1e-9) if p["odd units"] else (1.0, 0.0, 1.0, 1.0)
    dim, u = len(p["cells"]), "v" if p["system"] else "u"
    known = {"a": a, "b": b, "c": c, "l": length, "volume": length**dim}
    is_flat = p["assembly"] == "spectral" or p["boundary"] == "periodic"
    domain = (box if is_flat else distorted)(*p["cells"], comm=comm)
    domain.geometry.x[:] *= length
    v = f"(({u} - b)/a)"
    f = f"6*{v}*(1 - {v})*({v} + 0.3*x/l)" + " * (1 + sin(40*t/c))" * p["time"]
    f += f" + (mean({v}**2) - {v})" * p["means"] + f" + {v}*(1 - {v})*w" * p["system"]
    size = "0.05*sqrt(volume)" if p["noise"] == "white" else "0.4"
    tensor = [[f"l*l/c * {0.3 if i == j else 0.1}" for i in range(dim)] for j in range(dim)]
    own = {
        "f": f"a/c * ({f})",
        "g": f"a/sqrt(c) * {size} * " + (f"{v}*(1 - {v})" if p["bounds"] else f"sin({v})"),
        "kappa": {"number": "0.3*l*l/c", "varying": "l*l/c*(0.1 + x/l)", "tensor": tensor}[
            p["kappa"]
        ],
        "calculus": p["calculus"],
        "bounds": ["b", "b + a"] if p["bounds"] else None,
    }
    noise = {
        "auto": {"modes": 3, "spectrum": "volume / (1 + lam*l**2)"},
        "laplace": {"modes": 3, "spectrum": "volume / (1 + lam*l**2)", "basis": "laplace"},
        "white": {"basis": "white"},
        "matern": {"basis": "matern", "length": "0.9*l"},
        "kernel": {"modes": 3, "basis": "kernel", "covariance": "1 + exp(-(10*r/l)**2)/9"},
        "user": {"spectrum": [1, 0.5], "basis": ["1", "cos(2*pi*x/l)"]},
    }.get(p["noise"])
    boundary = {
        "fixed": "b + a/4",
        "moving": {"default": "neumann", "xmax": "b + a*cos(30*t/c)**2"},
        "insulated": "neumann",
        "periodic": {"default": "neumann", "periodic": "x"},
        "flux": {"default": "neumann", "xmax": {"flux": "(b + a/2)*l/c", "transfer": "l/c"}},
    }[p["boundary"]]
    start = "b + a*(0.5 + 0.3*cos(2*pi*x/l) + 0.1*rand())"
    if p["system"]:
        insulated = boundary if p["boundary"] == "periodic" else "neumann"
        other = tamed.Field(
            f"3/c * ({v} - w**3)", 0, kappa="0.1*l*l/c", initial="x/l", boundary=insulated
        )
        equation = tamed.System({"v": tamed.Field(**own, initial=start), "w": other}, known)
    else:
        equation = tamed.Equation(**own, parameters=known)
    given = equation, noise and tamed.QWiener(**noise), *[start] * (not p["system"])
    problem = tamed.Problem(domain, *given, boundary=boundary, degree=p["degree"])
    scheme = METHODS[p["method"]](4e-3 * c, p["taming"], assembly=p["assembly"])
    wanted = {"mean": f"mean({v}**2)", "max": f"max({v})"}
    wanted |= {} if p["system"] else {"h1": "h1 * l / a / sqrt(volume)"}
    if not any(p[name] for name in ("system", "means", "time", "odd units")):
        wanted["energy"] = "energy"

    def run(**options):
        path = tamed.solve(problem, replace(scheme, **options), 0.02 * c, observables=wanted)
        fields = path.u if p["system"] else {u: path.u}
        values = [(k.x.array - b) / a if name == u else k.x.array for name, k in fields.items()]
        return np.concatenate([*values, *path.series.values()]), path.solver

    return run


@pytest.fixture
def kernels(monkeypatch):
    """Counts the formulas that are made in C, and the calls of the cell kernel."""
    counts, make, add = Counter(), Formula.__init__, CellKernel.add

    def made(self, *arguments, **options):
        make(self, *arguments, **options)
        counts["formula"] += not self.in_python

    monkeypatch.setattr(Formula, "__init__", made)
    monkeypatch.setattr(CellKernel, "add", lambda *k: (counts.update(["cell"]), add(*k)))
    return counts


def test_the_quick_problems_have_every_feature():
    for name, values in FEATURES.items():
        assert {p[name] for p in PROBLEMS[:QUICK]} == set(values)


@pytest.mark.mpi
@pytest.mark.parametrize("number", slow_after(QUICK, range(len(PROBLEMS))))
def test_each_accelerator_equals_the_engine(number, comm, kernels, monkeypatch):
    p = PROBLEMS[number]
    spectral, linear = p["assembly"] == "spectral", p["method"] != "backward"
    run = build(p, SELF if spectral else comm)
    plain, solver = run(accelerate=False)
    assert (solver.backend, +kernels) == ("spectral" if spectral else "engine", {})
    assert solver.pc != "python"

    def equal(backend, **options):
        values, solver = run(**options)
        # Five solves to 1e-8, through a mass matrix whose condition is some tens at degree 3.
        np.testing.assert_allclose(values, plain, rtol=2e-6, atol=2e-6, err_msg=str(p))
        assert solver.backend == backend
        return solver

    equal(solver.backend, stepper="distributed")
    assert kernels["formula"]
    assert bool(kernels["cell"]) == (p["assembly"] == "quadrature")
    if linear and comm.size == 1:
        equal("spectral" if spectral else "batched", stepper="batched")
    if linear and not spectral:  # so small a mesh would be solved directly
        monkeypatch.setattr(ksp, "preconditioner", lambda *_: {"pc_type": "jacobi"})
        solver = equal("engine", stepper="distributed")
        assert (solver.ksp, solver.pc) == ("richardson", "python")
        assert solver.iterations > 1
