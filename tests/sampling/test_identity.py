"""A checkpoint is used only when that is asked for, and only for the problem that made it."""

import argparse
import functools
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed.io.archive import read_archive, write_archive
from support import BIN, box, run

SCHEME = tamed.TamedEuler(0.1, "none")
NOISE = tamed.QWiener(2, "1")


def solve(store, f="-u", noise=NOISE, initial=0, domain=None, observables="l2", **given):
    boundary = given.pop("boundary", 0)
    equation = tamed.Equation(f, **given)
    problem = tamed.Problem(domain or box(8), equation, noise, initial, boundary=boundary)
    return tamed.solve(problem, SCHEME, 1, observables=observables, checkpoints=store)


def converge(store, exact):
    problem = tamed.Problem(box(4), tamed.Equation(0), NOISE)
    return tamed.convergence(
        problem, SCHEME, 0.2, levels=2, samples=4, exact=exact, checkpoints=store
    )


class Pulse:
    def __init__(self, height):
        self.height, self.calls = height, 0

    def shape(self, t):
        return self.height * (abs(t - 90.05) < 1e-3)

    def __call__(self, x, t):
        self.calls += 1
        return self.shape(t)


def bubble(a):
    """It is zero at every vertex."""
    u = fem.Function(fem.functionspace(box(8), ("Lagrange", 2)))
    u.interpolate(lambda x: a * (np.round(16 * x[0]) % 2))
    return {"domain": u.function_space.mesh, "initial": u}


def weighted(a):
    domain = box(8)
    w = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    w.x.array[:] = a
    return {"domain": domain, "observables": {"a": lambda u: w.x.array @ u.x.array}}


def in_ufl(a):
    domain = box(8)
    return {
        "domain": domain,
        "source": fem.Constant(domain, 1e-14 * a) * ufl.SpatialCoordinate(domain)[0],
    }


def bent(a):
    domain = box(8, lower=5e6, upper=5e6 + 1)
    domain.geometry.x[:, 0] += 1e-4 * a * (domain.geometry.x[:, 0] == 5e6 + 0.5)
    return {"domain": domain}


def tilted(ends):
    return lambda x: np.interp(x[0], [0, 1], ends)


def kernel(a):
    return {"noise": tamed.QWiener(9, basis="kernel", covariance=lambda r: np.exp(-r / a))}


CHANGES = {
    "observable": lambda a: {"observables": {"a": lambda u: float(np.mean(u.x.array**a))}},
    "its code": lambda a: {
        "observables": {"a": [lambda u: u.x.array.max(), lambda u: u.x.array.min()][a - 1]}
    },
    "its kind": lambda a: {
        "observables": {"a": [lambda u: 1.0, functools.partial(lambda k, u: k, 2.0)][a - 1]}
    },
    "its function": weighted,
    "covariance": kernel,
    "spectrum": lambda a: {"noise": tamed.QWiener(4, lambda lam: lam**-a / np.sum(lam**-a))},
    "tiny mode": lambda a: {"noise": tamed.QWiener(1, "1", [lambda x: a * 1e-14 * x[0]])},
    "pulse": lambda a: {"source": lambda x, t: a * ((t > 0.4) & (t < 0.9))},
    "later pulse": lambda a: {"boundary": Pulse(a)},
    "partial": lambda a: {"source": functools.partial(lambda t, h: h * (t == 77.7), h=a)},
    "default": lambda a: {"f": lambda u, a=a: -u + 1e-3 * a * (abs(u - 5) < 1e-6)},
    "tiny": lambda a: {"initial": lambda x: a * 1e-14 * np.sin(np.pi * x[0])},
    "offset": lambda a: {"initial": tilted([300, 300 + a * 1e-9])},
    "quadratic": bubble,
    "UFL": in_ufl,
    "map": lambda a: {"domain": box(8, lower=5e8 + a, upper=5e8 + a + 1)},
    "one node on a map": bent,
    "nanometres": lambda a: {"domain": box(8, upper=1e-9 * (1 + 1e-8 * a))},
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_refused_and_no_change_is_not(name, tmp_path):
    def study(a):
        return solve(
            tamed.Checkpoints(tmp_path, resume=any(tmp_path.iterdir())), **CHANGES[name](a)
        )

    first, again = study(1), study(1)
    assert (again.observables, again.timing.path_steps) == (first.observables, 0)
    with pytest.raises(tamed.InputError, match="has changed"):
        study(2)


def test_a_changed_exact_solution_or_start_is_refused(tmp_path):
    def chains(store, start):
        problem = tamed.Problem(box(4), tamed.Equation(0), NOISE)
        options = {"starts": [start], "burn_in": 0, "observables": "at(0.5)", "checkpoints": store}
        return tamed.ergodic(problem, SCHEME, 50, **options)

    for study, key in [(converge, "convergence.exact"), (chains, "ergodic.starts")]:
        study(tamed.Checkpoints(tmp_path, overwrite=True), lambda x: 1e-14 * x[0])
        study(tamed.Checkpoints(tmp_path, resume=True), lambda x: 1e-14 * x[0])
        with pytest.raises(tamed.InputError, match=key):
            study(tamed.Checkpoints(tmp_path, resume=True), lambda x: 2e-14 * x[0])


def test_state_that_is_no_part_of_the_problem_may_change(tmp_path):
    log, settings, table = [], argparse.Namespace(a=1, resume=False), {"a": 1, "t_end": 1}
    generator = np.random.default_rng(0)

    def observable(u):
        log.append(1.0)
        return settings.a * table["a"] * u.x.array.max()

    given = {"observables": {"a": observable}, "source": Pulse(1)}
    given["initial"] = lambda x: generator.normal(size=x.shape[1])
    first = solve(tamed.Checkpoints(tmp_path), **given)
    settings.resume, table["t_end"] = True, 2
    assert solve(tamed.Checkpoints(tmp_path, resume=True), **given).observables == first.observables
    settings.a = 2
    with pytest.raises(tamed.InputError, match=r"settings\.a was 1 and is now 2"):
        solve(tamed.Checkpoints(tmp_path, resume=True), **given)


SCRIPT = """
import sys
import dolfinx_tamed as tamed, numpy as np, ufl
from dolfinx import fem
from scipy.interpolate import make_interp_spline

mesh = tamed.create_shape("rectangle", cells=4)
comm, rank, spline = mesh.comm, mesh.comm.rank, make_interp_spline([-9, 0, 9], [9, 1, -9], k=1)
steps = fem.Function(fem.functionspace(mesh, ("DG", 0)))
steps.interpolate(lambda x: x[0] + x[1] ** 2)
owned = mesh.topology.index_map(2).size_local

def source(x, t):
    return np.sin(x[0] + t) * ("a" in {"a", "b", "c"}) * (rank >= 0)

def top(u):
    return comm.allreduce(steps.x.array[:owned].sum()) * max(comm.allgather(u.x.array.max()))

equation = tamed.Equation(lambda u: spline(u), steps, source=source)
noise = tamed.QWiener(3, lambda lam: 1 / lam)
problem = tamed.Problem(mesh, equation, noise, steps, boundary=ufl.sin(steps))
store = tamed.Checkpoints(sys.argv[1], resume=sys.argv[2] != "0.2")
scheme = tamed.TamedEuler(0.1, "none")
result = tamed.solve(problem, scheme, float(sys.argv[2]), observables={"a": top}, checkpoints=store)
if rank == 0:
    print(result.timing.path_steps)
"""


def test_an_unchanged_script_resumes_in_a_new_process_on_other_ranks(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    for launch, t_end, steps in [([], "0.2", "2"), ([BIN / "mpirun", "-n", "2"], "0.5", "3")]:
        done = run([*launch, sys.executable, script, tmp_path / "out", t_end])
        assert (done.stdout.strip(), done.stderr) == (steps, "")


def test_a_checkpoint_without_the_details_resumes(tmp_path):
    given = {"f": lambda u: -u, "observables": {"a": lambda u: u.x.array.max()}}
    solve(tamed.Checkpoints(tmp_path), **given)
    contents = read_archive(path := tmp_path / "checkpoint/run.npz")
    contents["identity"] = {k: v for k, v in contents["identity"].items() if "detail" not in k}
    with path.open("wb") as stream:
        write_archive(stream, contents)
    assert solve(tamed.Checkpoints(tmp_path, resume=True), **given).timing.path_steps == 0


def test_a_second_study_does_not_resume_unasked(tmp_path):
    problem = tamed.Problem(box(4), tamed.Equation(0), NOISE)

    def steps(store):
        options = {"observables": "at(0.5)", "bias": True, "checkpoints": store}
        return tamed.ensemble(problem, tamed.TamedEuler(1e-3), 1e-3, 4, **options).timing.path_steps

    store = tamed.Checkpoints(tmp_path)
    whole = steps(store)
    with pytest.raises(tamed.InputError, match="already holds results"):
        steps(store)
    store = tamed.Checkpoints(tmp_path, overwrite=True)
    assert steps(store) == steps(store) == whole
    assert steps(tamed.Checkpoints(tmp_path, resume=True)) == 0  # so every pass was kept
