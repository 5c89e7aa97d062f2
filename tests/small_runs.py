"""Runs of a few steps, for the tests of folders."""

import dolfinx_tamed as tamed
from support import ROOT, box

CASE = ROOT / "tests/data/format1/case.toml"


def run(out, keys=(), command="run", **flags):
    return tamed.run_case(command, CASE, out, keys, **flags)


def solve(t_end=0.02, **options):
    problem = tamed.Problem(box(4), tamed.Equation(0), None, "x", boundary="neumann")
    return tamed.solve(problem, tamed.TamedEuler(0.01), t_end, observables={"a": "l2"}, **options)
