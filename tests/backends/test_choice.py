"""One rule chooses the back end, `check` foretells it, and the results name it."""

import pickle
import re
from dataclasses import dataclass, fields, replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.sampling.results import Solver
from support import ROOT, SELF, box, result_of

Euler, DT = tamed.TamedEuler, 2**-10
BACKENDS = {"distributed": "engine", "batched": "batched", "spectral": "spectral"}
ITERATING = {"ksp_type": "cg", "pc_type": "jacobi"}


def noisy(*cells, comm=SELF, **options):
    equation = tamed.Equation("u - u**3", "1")
    return tamed.Problem(box(*cells, comm=comm), equation, tamed.QWiener(1, "1"), **options)


@pytest.mark.parametrize(
    ("cells", "degree", "scheme", "paths", "alone", "together"),
    [
        ((499,), 1, Euler(DT), 2, "batched", "batched"),
        ((500,), 1, Euler(DT), 2, "engine", "batched"),
        ((12, 12), 2, Euler(DT), 2, "engine", "batched"),
        ((8, 8), 1, Euler(DT, assembly="quadrature"), 2, "engine", "batched"),
        ((8, 8, 8), 1, Euler(DT), 7, "engine", "engine"),
        ((8, 8, 8), 1, Euler(DT), 8, "engine", "batched"),
        ((8, 8, 8), 1, Euler(DT, stepper="batched"), 2, "batched", "batched"),
        ((8,), 1, Euler(DT, stepper="distributed"), 16, "engine", "engine"),
        ((8,), 1, Euler(DT, accelerate=False), 16, "engine", "engine"),
        ((8,), 1, Euler(DT, petsc_options={"ksp_rtol": 1e-9}), 16, "engine", "engine"),
        ((8,), 1, tamed.BackwardEuler(DT), 16, "engine", "engine"),
        ((8,), 1, Euler(DT, assembly="spectral", accelerate=False), 2, "spectral", "spectral"),
    ],
)
@pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")
def test_check_names_the_back_end_that_then_runs(cells, degree, scheme, paths, alone, together):
    problem = noisy(*cells, degree=degree)
    costs = tamed.check(problem, scheme, studies={"ensemble": {"samples": paths}}).estimate.studies
    many = tamed.ensemble(problem, scheme, DT, paths)
    assert (
        BACKENDS[costs["run"].stepper] == tamed.solve(problem, scheme, DT).solver.backend == alone
    )
    assert BACKENDS[costs["ensemble"].stepper] == many.solver.backend == together
    assert many.stepper == costs["ensemble"].stepper


def test_check_says_that_batched_would_refuse_a_split_mesh():
    estimate = tamed.check(noisy(8), Euler(DT, stepper="batched"), ranks=4).estimate
    assert estimate.studies["run"] is None
    assert "needs the whole mesh on each rank" in estimate.notes[0]


def test_no_other_code_asks_which_back_end_runs():
    classes = r"(Batched|Spectral)Stepper|\bEngine\b"
    words = r"""["'](batched|distributed|spectral|engine)["']"""
    asks = rf"{classes}|(stepper|backend|\.name) (==|!=|in|not in) \(?{words}|discr\.box\b"
    for path in (ROOT / "dolfinx_tamed").rglob("*.py"):
        text = path.read_text()
        # The back ends, the rule, and the scheme, which checks the user's word.
        if not re.search(r"\(Backend\):|def choose\(needs|class Scheme:", text):
            assert not re.search(asks, text), path


def test_an_unknown_kind_of_term_falls_to_the_engine(monkeypatch):
    known = Discretisation._kinds
    monkeypatch.setattr(Discretisation, "_kinds", lambda self: known(self) | {"memory"})
    assert tamed.ensemble(noisy(8), Euler(DT), DT, 16).solver.backend == "engine"
    with pytest.raises(tamed.InputError, match='"batched" cannot run the memory term'):
        tamed.solve(noisy(8), Euler(DT, stepper="batched"), DT)
    for call in (tamed.check, tamed.Stepper, lambda *given: tamed.solve(*given, DT)):
        with pytest.raises(tamed.InputError, match='"spectral" cannot run the memory term'):
            call(noisy(8), Euler(DT, assembly="spectral"))


@pytest.mark.parametrize("options", [{"stepper": "batched"}, {"assembly": "spectral"}])
@pytest.mark.parametrize("noise", [tamed.QWiener(2, "1"), None])
def test_a_loop_may_mix_drawn_and_given_increments(options, noise):
    """Without diffusion or reaction, a path is the sum of its increments."""
    problem = tamed.Problem(box(8), tamed.Equation(0, kappa=0), noise, boundary="neumann")
    scheme, given = Euler(DT, **options), np.cos(np.arange(9.0))
    W = [tamed.solve(problem, scheme, k * DT).u.x.array for k in (1, 2, 3)]
    with tamed.Stepper(problem, scheme) as stepper:
        for dW in (None, given, None):
            stepper.step(dW)
        np.testing.assert_allclose(stepper.u.x.array, W[0] + given + W[2] - W[1], atol=1e-13)


def test_accelerate_is_checked_and_comes_last():
    @dataclass(frozen=True)
    class Own(Euler):
        weight: float = 1.0

    scheme = Own(DT, "auto", 1, "nodal", None, "auto", 2.0)
    assert (scheme.weight, scheme.accelerate) == (2, True)
    with pytest.raises(tamed.InputError, match='accelerate = "no": give true or false'):
        Euler(DT, accelerate="no")
    with pytest.raises(tamed.InputError, match='Use stepper = "auto", or leave accelerate out'):
        Euler(DT, stepper="batched", accelerate=False)


def test_an_option_that_only_looks_leaves_the_choice(monkeypatch, capfd):
    assert tamed.solve(noisy(8), Euler(DT, petsc_options={"log_view": None}), DT).solver.ksp is None
    looking = Euler(DT, petsc_options={"ksp_view": None})
    with pytest.warns(tamed.TamedWarning, match='ksp_view has nothing.*"distributed"') as notes:
        assert tamed.solve(noisy(8), looking, DT).solver == Solver("batched")
    assert len(notes) == 1
    solver = tamed.solve(noisy(8), replace(looking, stepper="distributed"), DT).solver
    assert f"type: {solver.ksp}" in capfd.readouterr().out
    monkeypatch.setenv("PETSC_OPTIONS", "-ksp_monitor")
    PETSc.Options()["ksp_monitor"] = None
    try:
        with pytest.warns(tamed.TamedWarning, match="ksp_monitor has nothing"):
            assert tamed.solve(noisy(8), Euler(DT), DT).solver.backend == "batched"
    finally:
        PETSc.Options().delValue("ksp_monitor")


def test_the_iterations_are_those_that_petsc_counts(capfd):
    scheme = tamed.TamedStrang(DT, petsc_options=ITERATING | {"ksp_converged_reason": None})
    solver = tamed.solve(noisy(12, 12), scheme, 3 * DT).solver
    counts = [int(k) for k in re.findall(r"iterations (\d+)", capfd.readouterr().out)]
    assert solver == Solver("engine", "cg", "jacobi", sum(counts) / 6)


@pytest.mark.mpi
@pytest.mark.parametrize("paths", [2, 5])
def test_the_mean_is_over_all_groups_of_ranks(paths, comm):
    scheme = Euler(DT, petsc_options=ITERATING)
    alone = [tamed.solve(noisy(12, 12), scheme, 4 * DT, sample=k).solver for k in range(paths)]
    found = tamed.ensemble(noisy(12, 12, comm=comm), scheme, 4 * DT, paths, comm=MPI.COMM_WORLD)
    assert found.solver.iterations == pytest.approx(np.mean([k.iterations for k in alone]))
    assert set(MPI.COMM_WORLD.allgather(found.solver)) == {found.solver}


@pytest.mark.parametrize(
    "command", ["run", "ensemble", "ergodic", "convergence", "mlmc", "passage"]
)
def test_every_study_records_its_solver(command, case, cli):
    out, settings = case.parent / "out", ["scheme.accelerate=false", "ensemble.samples=2"]
    settings += ["passage.coordinate=l2", "passage.target=0.45", "passage.method=direct"]
    settings += ["passage.samples=2", "mesh.cells=4", "noise.modes=1", "mlmc.rmse=1"]
    settings += [f"run.t_end={(32 if command == 'ergodic' else 1) * DT}"]
    assert cli(command, case, "-o", out, *(f"--set={k}" for k in settings))[0] == 0
    expected = {"backend": "engine", "ksp": "preonly", "pc": "cholesky", "iterations": 1}
    assert result_of(out)["solver"] == expected


def test_a_resumed_job_records_its_own_solver(folder):
    def run(steps, **options):
        checkpoints = tamed.Checkpoints(folder, resume=steps > 1)
        return tamed.solve(noisy(8), Euler(DT, **options), steps * DT, checkpoints=checkpoints)

    assert run(1).solver == Solver("batched")
    assert run(2, accelerate=False).solver == Solver("engine", "preonly", "cholesky", 1)
    assert run(2, accelerate=False).solver == Solver("engine", "preonly", "cholesky", None)


def test_a_result_without_a_solver_still_works():
    result = tamed.solve(noisy(8), Euler(DT), DT)
    rebuilt = type(result)(*(getattr(result, k.name) for k in fields(result) if k.name != "solver"))
    del vars(result)["solver"]  # as in an older pickle
    for old in (rebuilt, pickle.loads(pickle.dumps(result))):
        assert old.summary()["solver"] is None
        assert old.observables == result.observables
