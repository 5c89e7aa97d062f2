"""The default preconditioner is the one that needs less work, in any units."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.backends.forms.engine import Engine
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.linalg import preconditioner
from dolfinx_tamed.linalg.solver import LinearSolver
from support import SELF, box

# Cells, lengths, τκ, and the winner. The bar's cells are as stiff as the cube's.
CASES = {
    "cube": ((14, 14, 14), (1, 1, 1), 100, "jacobi"),
    "bar": ((400, 2, 2), (400 / 14, 1 / 7, 1 / 7), 100, "gamg"),
    "bar, short step": ((400, 2, 2), (400 / 14, 1 / 7, 1 / 7), 1e-2, "jacobi"),
    "flat cells": ((24, 24, 8), (1, 1, 0.005), 1e-2, "jacobi"),
}


def solver_for(name, comm, unit=1, **options):
    cells, lengths, spread, _ = CASES[name]
    domain = box(*cells, comm=comm, upper=[unit * length for length in lengths])
    matrices = tamed.Problem(domain, tamed.Equation(0), boundary="neumann").matrices
    matrix, sums = matrices.combine(1, spread * unit**2), matrices.integrals
    return LinearSolver(matrices.layout, matrix, True, options, row_sums=sums), matrices


def chosen(solver):
    kind = "jacobi" if solver.relaxed else solver.report()["pc"]
    solver.close()
    return kind


@pytest.mark.parametrize("name", CASES)
def test_the_winner_needs_less_work(name):
    """An iteration with GAMG costs about 30 of `SgsCG`, by benchmarks/solvers.py."""
    work = {}
    for kind, cost in (("jacobi", 1), ("gamg", 30)):
        solver, matrices = solver_for(name, SELF, pc_type=kind)
        b = matrices.weights * np.random.default_rng(7).standard_normal(len(matrices.weights))
        solver.solve(b, np.zeros(len(b)))
        work[kind] = cost * solver.iterations
        solver.close()
    assert chosen(solver_for(name, SELF)[0]) == min(work, key=work.get) == CASES[name][-1]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_no_unit_changes_the_choice(name, unit):
    assert chosen(solver_for(name, SELF, unit)[0]) == CASES[name][-1]


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["cube", "bar"])
def test_all_ranks_make_that_choice(name, comm):
    assert chosen(solver_for(name, comm)[0]) == CASES[name][-1]


def composite():
    domain = box(3000, 2, 2, upper=[3000, 2, 2])
    return tamed.Problem(
        domain, tamed.Equation(0, kappa="where(x < 700, 1e6, 0.1)"), None, "x", boundary="neumann"
    )


def test_a_good_conductor_in_a_small_part_gets_multigrid():
    """The typical cell is not stiff at all."""
    step = Discretisation(composite(), tamed.TamedEuler(1))
    assert chosen(Engine(step).solvers[0]) == "gamg"


def test_a_jump_of_kappa_on_which_the_plain_multigrid_breaks_down(monkeypatch):
    problem = composite()

    def end(**options):
        return tamed.solve(problem, tamed.TamedEuler(1, petsc_options=options), 1).u.x.array

    direct = end(pc_type="lu")
    np.testing.assert_allclose(end(), direct, rtol=1e-6)
    monkeypatch.setattr(preconditioner, "_GAMG", {"pc_type": "gamg"})
    np.testing.assert_allclose(end(ksp_type="cg"), direct, rtol=1e-6)
