"""`run.stop`, on a decay whose every step is known."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box, frames_of, result_of, table_of

CASE = """
mesh = {shape = "interval", cells = 6}
equation = {f = "-u", initial = 1}
boundary.default = "neumann"
scheme.dt = 0.01
run = {t_end = 2, stop = "m < 0.5"}
output = {every = 0.1, fields_every = 0.25}
observables.m = "mean(u)"
"""


@pytest.fixture
def run(folder):
    if MPI.COMM_WORLD.rank == 0:
        (folder / "case.toml").write_text(CASE)
    return lambda *settings, **flags: tamed.run_case(
        "run", folder / "case.toml", folder / "out", settings, **flags
    )


@pytest.mark.mpi
def test_the_series_and_the_frames_end_at_that_step_also_after_resumes(run, folder):
    def check(steps, stopped):
        out, t = folder / "out", 0.01 * steps
        assert (result_of(out)["t"], result_of(out).get("stopped")) == (pytest.approx(t), stopped)
        rows = np.r_[np.arange(0, steps, 10), steps]
        assert table_of(out / "series.csv") == pytest.approx(np.c_[0.01 * rows, 0.99**rows])
        times, frames = frames_of(out / "u.vtkhdf")
        assert times == pytest.approx([*np.arange(0, t, 0.25), t])
        assert frames[-1] == pytest.approx(0.99**steps)

    run("run.t_end=0.4")
    check(40, False)
    for _ in range(2):
        run(resume=True)
        check(69, True)
    with pytest.warns(tamed.TamedWarning, match="tested only from the checkpoint"):
        run("run.stop=m < 0.25 or t > 5", resume=True)
    check(138, True)


def test_a_condition_may_hold_at_the_start(run):
    found = run("run.stop=max(u) > 0")
    assert (found.t, found.stopped, found.times.tolist()) == (0, True, [0])


@pytest.mark.parametrize(
    ("stop", "message"),
    [("m", "is no condition"), ("u > 0", "varies over the mesh"), ("log(m - 0.9) > 9", "t = 0.11")],
)
def test_refusals(stop, message, run):
    with pytest.raises(tamed.InputError, match=f"run.stop.*{message}"):
        run(f"run.stop={stop}")


@pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")
def test_a_path_that_fails_first_says_so():
    problem, scheme = (
        tamed.Problem(box(4), tamed.Equation("-u**3"), None, 50),
        tamed.TamedEuler(0.1, taming="none"),
    )
    messages = []
    for stop in (None, "t > 5"):
        with pytest.raises(tamed.NumericalError) as failure:
            tamed.solve(problem, scheme, 10, stop=stop)
        messages.append(str(failure.value))
    assert messages[0] == messages[1]
