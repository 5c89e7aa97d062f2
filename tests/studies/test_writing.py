"""Observers that write to the state, and what a `Stepper` measures of it."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.observables import observables
from support import SELF, box

SCHEMES = [{}, {"stepper": "distributed"}, {"assembly": "spectral"}]
WANTED = ["l2", "h1", "energy", "mean(u * t)", "at(0.3)", "count(u > 0.5)", "max(u)"]


def noisy(comm=SELF, **options):
    equation = tamed.Equation("u - u**3", 0.1, kappa=0.01, **options)
    return tamed.Problem(box(16, comm=comm), equation, tamed.QWiener(3, "1"), boundary="neumann")


def nucleate(t, u):
    if np.isclose(t, 0.2):
        u.x.array[:] += u.function_space.tabulate_dof_coordinates()[:, 0] > 0.9


def by_hand(problem, scheme, steps):
    rows = []
    with tamed.Stepper(problem, scheme) as stepper:
        for n in range(steps + 1):
            if n:
                stepper.step()
            nucleate(stepper.t, stepper.u)
            rows.append(list(stepper.measure(WANTED).values()))
    return np.array(rows).T, stepper.u


@pytest.mark.mpi
@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize("steps", [4, 8])
def test_a_write_does_what_it_does_in_a_stepper(options, steps, comm):
    is_whole = "assembly" in options
    problem, scheme = noisy(SELF if is_whole else comm), tamed.TamedEuler(0.05, **options)
    own = {"observables": WANTED, "every": 0.05, "comm": comm if is_whole else None}
    path = tamed.solve(problem, scheme, 0.05 * steps, observers=[nucleate], **own)
    rows, u = by_hand(problem, scheme, steps)
    assert np.array(list(path.series.values())) == pytest.approx(rows, abs=1e-7)
    assert path.u.x.array == pytest.approx(u.x.array, abs=1e-7)
    assert path.series["count(u > 0.5)"][3:5].tolist() == [0, 1]


def test_a_write_to_one_field_of_a_system():
    fields = {"v": tamed.Field("w"), "w": tamed.Field(0)}
    problem = tamed.Problem(box(4), tamed.System(fields), boundary="neumann")

    def switch(t, u):
        u["w"].x.array[:] = t >= 0.5

    path = tamed.solve(problem, tamed.TamedEuler(0.25, taming="none"), 2, observers=[switch])
    assert path.u["v"].x.array == pytest.approx(1.5)


def test_a_write_may_stop_the_path_or_come_at_its_stop():
    seen, own = [], {"stop": "max(u) > 0.9", "observables": "max(u)", "every": 0.15}
    watchers = [tamed.Observer(lambda t, u: seen.append(t), 0.5), tamed.Observer(nucleate, 0.1)]
    path = tamed.solve(noisy(), tamed.TamedEuler(0.05), 1, observers=watchers, **own)
    assert (path.stopped, path.times.tolist(), seen) == (
        True,
        pytest.approx([0, 0.15, 0.2]),
        [0, 0.2],
    )
    assert path.observables["max(u)"] == path.u.x.array.max() > 0.9
    watchers = [tamed.Observer(lambda t, u: u.x.array.fill(0.1 if t else 1))]
    path = tamed.solve(noisy(), tamed.TamedEuler(0.05), 1, observers=watchers, stop="max(u) > 0.9")
    assert (path.stopped, path.t) == (True, 0)
    path = tamed.solve(noisy(), tamed.TamedEuler(0.05), 1, observers=watchers[:1], stop="t*l2 > 0")
    assert (path.stopped, path.t, path.observables["max"]) == (True, 0.05, 0.1)


def test_a_resumed_run_has_each_write_once(tmp_path):
    def run(t_end, checkpoints=None):
        own = {"observers": [nucleate], "every": 0.1, "checkpoints": checkpoints}
        return tamed.solve(noisy(), tamed.TamedEuler(0.05), t_end, **own).series["l2"]

    run(0.2, tamed.Checkpoints(tmp_path))
    assert np.array_equal(run(0.5, tamed.Checkpoints(tmp_path, resume=True)), run(0.5))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("bounds", "value", "message"),
    [(None, np.nan, "not finite"), ((-1, 1), 2, "An observer's u: it is 2")],
)
def test_a_bad_write_on_one_rank_stops_all(bounds, value, message, comm):
    def spoil(t, u):
        u.x.array[u.function_space.tabulate_dof_coordinates()[:, 0] > 0.99] = value

    problem = tamed.Problem(
        box(16, comm=comm), tamed.Equation("-u", bounds=bounds), boundary="neumann"
    )
    with pytest.raises(tamed.InputError, match=message):
        tamed.solve(problem, tamed.TamedEuler(0.05), 1, observers=[spoil])


@pytest.mark.filterwarnings("ignore:The step's bias")
def test_a_write_to_a_transition_is_refused():
    own = {"coordinate": "mean(u)", "target": 0.15, "replicas": 16, "rtol": 1}
    problem = tamed.Problem(
        box(2), tamed.Equation("-u", 0.1), tamed.QWiener(1, "1"), boundary="neumann"
    )
    with pytest.raises(tamed.InputError, match=r"u\.copy\(\)"):
        tamed.passage(
            problem,
            tamed.TamedEuler(0.05),
            method="splitting",
            observers=[lambda t, u: u.x.array.fill(7)],
            **own,
        )


@pytest.mark.mpi
def test_a_stepper_measures_its_state_and_its_problem_as_they_are(comm):
    equation = tamed.Equation("-a*u", parameters={"a": 2})
    problem = tamed.Problem(box(8, comm=comm), equation, None, "x", boundary="neumann")
    with tamed.Stepper(problem, tamed.TamedEuler(0.01)) as stepper:
        assert stepper.measure("mean(u)") == pytest.approx(0.5)
        stepper.u.x.array[:] = 3
        assert stepper.measure() == pytest.approx(
            {"l2": 3, "h1": 0, "energy": 9, "min": 3, "max": 3}
        )
        equation.parameters["a"] = 4
        assert stepper.measure("energy") == pytest.approx(18)
        with pytest.raises(tamed.InputError, match="varies over the mesh"):
            stepper.measure("u")

    def top(u):
        return comm.allreduce(u.x.array.max(), MPI.MAX)

    assert stepper.measure(top) == 3
    assert list(stepper.measure({"top": top, "m": "mean(2*u)"}).items()) == [
        ("top", 3),
        ("m", pytest.approx(6)),
    ]


def test_each_of_many_observables_handles_its_own_probes_alone(monkeypatch):
    """Or the cost would grow with the square of their number."""
    counts, evaluate = [], observables.evaluate

    def counted(tree, **values):
        counts.append(len(values))
        return evaluate(tree, **values)

    monkeypatch.setattr(observables, "evaluate", counted)
    problem = tamed.Problem(box(8), tamed.Equation(0), None, "x", boundary="x")
    points = np.arange(200) / 200
    wanted = [f"at({x})" for x in points]
    found = tamed.solve(problem, tamed.TamedEuler(0.1), 0.1, observables=wanted)
    assert list(found.observables.values()) == pytest.approx(points) and set(counts) == {2}
