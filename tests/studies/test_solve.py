"""One path: its clock, its observables and its observers."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_tamed as tamed
from support import Dense, box, distorted


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
@pytest.mark.parametrize("assembly", ["nodal", "lumped"])
def test_observables_have_their_definitions(assembly, stepper):
    equation = tamed.Equation("1 + u - u**3 + sin(u) + x", kappa=0.3)
    problem = tamed.Problem(distorted(5, 6), equation, None, "2*x - y", boundary="2*x - y")
    dense = Dense(problem.V)
    x, y = dense.x[:2, 17]
    wanted = {name: name for name in ("l2", "h1", "energy", "integral(u*x + t)", "mean(2)")}
    wanted |= {"range": "max(u) - min(u - y)", "node": f"at({x}, {y})", "edge": "at(1, 0.37)"}
    scheme = tamed.TamedEuler(0.01, assembly=assembly, stepper=stepper)
    path = tamed.solve(problem, scheme, 0.03, observables=wanted)
    z, w = path.u.x.array, dense.M.sum(axis=1)
    potential = -(z + z**2 / 2 - z**4 / 4 + 1 - np.cos(z) + dense.x[0] * z)
    exact = [np.sqrt(z @ dense.mass(assembly) @ z), np.sqrt(z @ dense.K @ z)]
    exact += [0.3 * z @ dense.K @ z / 2 + w @ potential, w @ (z * dense.x[0] + 0.03), 2]
    exact += [z.max() - (z - dense.x[1]).min(), z[17], 2 - 0.37]
    assert list(path.observables.values()) == pytest.approx(exact, rel=1e-12)


@pytest.mark.mpi
def test_callable_observables(comm):
    def square(u):
        return comm.allreduce(fem.assemble_scalar(fem.form(u * u * ufl.dx)))

    problem = tamed.Problem(box(6, 6, comm=comm), tamed.allen_cahn(), tamed.QWiener(4, "1"), "x")
    wanted = {"own": square, "built in": "l2**2"}
    result = tamed.ensemble(problem, tamed.TamedEuler(0.01), 0.02, 3, observables=wanted)
    np.testing.assert_allclose(result.mean["own"], result.mean["built in"])
    if comm.size > 1:
        with pytest.raises(tamed.InputError, match="differs between the ranks"):
            tamed.solve(
                problem, tamed.TamedEuler(0.01), 0.02, observables={"a": lambda u: comm.rank}
            )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("at(2, 0.5)", "outside the mesh"),
        ("at(0.5)", "2 number"),
        ("u + 1", "inside integral"),
        ("max(l2)", "in u, x"),
    ],
)
def test_bad_observables_are_named(text, message):
    problem = tamed.Problem(box(3, 3, comm=MPI.COMM_SELF), tamed.allen_cahn())
    with pytest.raises(tamed.InputError, match=f"observables.a = .*{message}"):
        tamed.solve(problem, tamed.TamedEuler(0.01), 0.02, observables={"a": text})


def test_a_run_ends_exactly_at_t_end():
    problem = tamed.Problem(box(2), tamed.Equation(1), boundary="neumann")
    with pytest.warns(tamed.TamedWarning, match="dt is 0.025"):
        path = tamed.solve(problem, tamed.TamedEuler(0.03), 0.1, every=0.075)
    assert path.t == path.times[-1] == 0.1
    np.testing.assert_allclose(path.times, [0, 0.075, 0.1])
    np.testing.assert_allclose(path.series["max"], path.times)


def test_observers_see_their_own_times():
    events = []

    class Log(tamed.Observer):
        every = 0.4

        def start(self, problem):
            events.append("start")

        def handle(self, t, u):
            events.append(round(u.x.array[0], 9))

        def finish(self):
            events.append("finish")

    times, shares = [], []
    problem = tamed.Problem(box(2), tamed.Equation(1), boundary="neumann")
    options = {
        "observers": [Log(), lambda t, u: times.append(t)],
        "progress": lambda a, b: shares.append(a / b),
    }
    tamed.solve(problem, tamed.TamedEuler(0.1), 1, every=0.5, **options)
    assert events == ["start", 0, 0.4, 0.8, 1, "finish"]
    assert times == [0, 0.5, 1]
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_a_periodic_box_has_no_seam():
    def end(shift):
        initial = f"sin(2*pi*(x + {shift})) + cos(2*pi*(y + {shift}))"
        problem = tamed.Problem(
            box(8, 8), tamed.allen_cahn(0.2), None, initial, boundary={"periodic": ["x", "y"]}
        )
        points = [f"at({x - shift}, {y - shift})" for x, y in [(0.5, 0.5), (1, 0.625), (0.9, 1)]]
        return list(
            tamed.solve(
                problem, tamed.TamedEuler(1e-3), 0.02, observables=points
            ).observables.values()
        )

    assert end(0.375) == pytest.approx(end(0), abs=1e-12)


def test_a_problem_is_freed_without_the_garbage_collector():
    """Its mesh holds MPI communicators, which a long sweep would otherwise run out of."""
    gc.disable()
    try:
        for stepper in ("batched", "distributed"):
            problem = tamed.Problem(box(4, 4), tamed.allen_cahn(), tamed.QWiener(3, "1"))
            nodes = weakref.ref(problem.nodes)
            tamed.ensemble(problem, tamed.TamedEuler(0.01, stepper=stepper), 0.02, 2)
            tamed.solve(problem, tamed.TamedEuler(0.01, stepper=stepper), 0.02)
            del problem
            assert nodes() is None
    finally:
        gc.enable()


def test_a_periodic_seam_counts_for_both_faces():
    problem = tamed.Problem(box(8, 4), tamed.Equation(0), boundary={"periodic": ["x", "y"]})
    path = tamed.solve(
        problem, tamed.TamedEuler(1), 1, observables=["mean(x*y)", "max(x + y)", "min(x)"]
    )
    assert list(path.observables.values()) == pytest.approx([0.25, 2, 0])


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_the_longest_expressions_run(stepper):
    k = np.arange(1, 801)
    equation = tamed.Equation("+".join(f"sin({n}*u)" for n in k))
    problem = tamed.Problem(box(2), equation, initial=0.01, boundary="neumann")
    path = tamed.solve(problem, tamed.TamedEuler(1e-6, stepper=stepper), 1e-6)
    assert path.observables["max"] == pytest.approx(0.01 + 1e-6 * np.sin(k / 100).sum())
    assert path.series["energy"][0] == pytest.approx(np.sum((np.cos(k / 100) - 1) / k))
