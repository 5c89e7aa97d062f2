"""The studies on systems, and with t and means in f, against exact values."""

import json
import math

from mpi4py import MPI

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

import dolfinx_tamed as tamed
from support import SELF, box

Field, W = tamed.Field, tamed.QWiener
A, D, G = np.array([[-1.0, 2], [-3, -2]]), np.diag([0.1, 0.02]), np.diag([1.0, 0.5])
LINEAR = {
    "v": Field("2*w - v", kappa=0.1, initial="sqrt(2)*sin(pi*x)"),
    "w": Field("-3*v - 2*w", 0.5, kappa=0.02),
}
FLAT = {"v": Field("2*w - v", initial=1), "w": Field("-3*v - 2*w", 0.5)}
SEEN = {"v": "integral(v*sqrt(2)*sin(pi*x))", "vw": "integral(v*w)", "ww": "l2(w)**2"}

# The fields have different Dirichlet nodes, and sizes that are 1000 apart.
V, X = "(exp(-t)*sin(pi*x))", "(1e-3*cos(t)*cos(pi*x))"
MADE = {
    "v": Field(
        f"1e3*(w - {X}) - v**3 + {V}**3 + (0.1*pi**2 - 1)*{V}", kappa=0.1, initial="sin(pi*x)"
    ),
    "w": Field(
        f"1e-3*({V}**2 - v**2) + (0.2*pi**2 - tan(t))*{X}",
        kappa=0.2,
        initial="1e-3*cos(pi*x)",
        boundary="neumann",
    ),
}
EXACT = {"w": X, "v": V}


def moments(drift, t):
    """The mean and the second moments of one mode of the linear system."""
    mean = expm(drift * t)[:, 0]
    spread = quad_vec(lambda s: expm(drift * s) @ G @ G @ expm(drift.T * s), 0, t)[0]
    second = spread + np.outer(mean, mean)
    return {"v": mean[0], "vw": second[0, 1], "ww": second[1, 1]}


def stepped(dt):
    """The same for Euler's steps to t = 0.5, without diffusion."""
    step, mean, second = np.eye(2) + dt * A, np.array([1.0, 0]), np.diag([1.0, 0])
    for _ in range(round(0.5 / dt)):
        mean, second = step @ mean, step @ second @ step.T + dt * G @ G
    return {"v": mean[0], "vw": second[0, 1], "ww": second[1, 1]}


def flat(fields, noise=None, comm=SELF):
    noise = noise or W(1, 1)
    return tamed.Problem(box(2, comm=comm), tamed.System(fields), noise, boundary="neumann")


def test_a_manufactured_system_has_order_two_in_h_in_each_field():
    problem = tamed.Problem(box(8), tamed.System(MADE))
    result = tamed.convergence(problem, tamed.TamedStrang(1e-3), 0.25, "h", levels=3, exact=EXACT)
    v, w = result.by_field["v"], result.by_field["w"]
    assert [result.order, v.order, w.order] == pytest.approx([2] * 3, abs=0.1)
    assert result.predicted_order == 2 and "a system of 2 fields" in result.prediction_terms
    assert w.errors[0] < 1e-2 * v.errors[0] and "Of w alone" in str(result)


@pytest.mark.parametrize(("kind", "order"), [(tamed.TamedEuler, 1), (tamed.TamedStrang, 1.75)])
def test_a_manufactured_system_has_its_order_in_dt(kind, order):
    problem = tamed.Problem(box(32), tamed.System(MADE), degree=3)
    result = tamed.convergence(problem, kind(0.025), 0.5, exact=EXACT, error="final", levels=3)
    assert result.predicted_order == order
    assert all(order - 0.1 < k.order < kind.order + 0.1 for k in result.by_field.values())
    last = tamed.solve(problem, kind(0.025), 0.5, observables=[f"integral((v - {V})**2)"])
    v, w = (k.errors[0] for k in result.by_field.values())
    assert v**2 == pytest.approx(*last.observables.values(), rel=0.02)
    assert result.levels[0].error == pytest.approx(math.hypot(v, w), rel=1e-12)


@pytest.mark.parametrize(("kind", "order"), [(tamed.TamedEuler, 0.5), (tamed.TamedMilstein, 1)])
def test_each_field_follows_its_own_brownian_motion(kind, order):
    """Geometric Brownian motions. The first field has no noise, and c has b's."""
    fields = {"a": Field(0, 0), "b": Field(0, "b", initial=1), "d": Field(0, "d/2", initial=1)}
    fields["c"] = Field(0, "-c", initial=1, noise="b")

    def motion(g):
        return lambda x, t, beta: np.exp(g * beta[0] - g * g * t / 2) + 0 * x[0]

    exact = {"a": 0, "b": motion(1), "c": motion(-1), "d": motion(0.5)}
    result = tamed.convergence(flat(fields), kind(1 / 256), 1 / 16, exact=exact, samples=300)
    assert result.predicted_order == order
    assert [result.by_field[k].order for k in "bcd"] == pytest.approx([order] * 3, abs=0.12)


def test_a_g_of_a_field_without_noise_keeps_order_one():
    fields = {"v": Field("-v", "w"), "w": Field("-w", 0, initial=1)}
    result = tamed.convergence(flat(fields), tamed.TamedEuler(0.05), 0.5)
    assert result.predicted_order == 1 and result.order == pytest.approx(1, abs=0.1)


def test_the_roughest_noise_sets_the_order_in_h():
    fields = {"v": Field("w - v"), "w": Field("-w", noise=W(basis="white"))}
    problem = tamed.Problem(box(4), tamed.System(fields), W(2, 1))
    alone = tamed.Problem(box(4), tamed.Equation("-u"), W(basis="white"))
    result, plain = (
        tamed.convergence(k, tamed.TamedEuler(2**-12), 2**-5, "h", levels=2, error="final")
        for k in (problem, alone)
    )
    assert result.predicted_order == 0.5 and "rough noise" in result.prediction_terms
    w = result.by_field["w"]
    for error, stderr, level in zip(w.errors, w.stderr, plain.levels, strict=True):
        assert abs(error - level.error) < 4 * math.hypot(stderr, level.stderr) < 0.2 * error


@pytest.mark.parametrize(
    ("f", "start", "exact"),
    [
        ("-t*u*u", 1, "2/(2 + t*t)"),
        ("-mean(u)*u", "1 + cos(pi*x)", "(1 + exp(-0.1*pi**2*t)*cos(pi*x))/(1 + t)"),
    ],
)
@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
def test_t_and_means_keep_the_orders(kind, f, start, exact):
    equation = tamed.Equation(f, kappa=0.1)
    problem = tamed.Problem(box(24), equation, None, start, boundary="neumann", degree=3)
    result = tamed.convergence(problem, kind(0.05), 1, exact=exact, levels=3)
    assert result.predicted_order == kind.order and not result.by_field
    assert result.order == pytest.approx(kind.order, abs=0.1)


def test_weak_errors_of_a_system():
    options = {"error": "weak", "observables": "mean(v)"}
    result = tamed.convergence(flat(FLAT), tamed.TamedEuler(0.05), 0.5, samples=1000, **options)
    assert result.predicted_order == 1 and not result.by_field
    for level in result.levels:
        error = stepped(level.dt)["v"] - stepped(0.05 / 64)["v"]
        assert abs(level.error - abs(error)) < 4 * level.stderr < 0.3 * abs(error)
    problem = tamed.Problem(box(32), tamed.System(MADE), degree=3)
    options |= {"exact": EXACT, "observables": "at(w, 0.25)", "levels": 3}
    result = tamed.convergence(problem, tamed.TamedEuler(0.025), 0.5, **options)
    last = tamed.solve(problem, tamed.TamedEuler(0.025), 0.5, observables="at(w, 0.25)")
    error = last.observables["at(w, 0.25)"] - 1e-3 * math.cos(0.5) * 0.5**0.5
    assert result.levels[0].error == pytest.approx(abs(error), rel=1e-6)


@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
def test_mlmc_finds_the_moments_of_a_linear_system(kind):
    problem = tamed.Problem(box(4), tamed.System(LINEAR), W(1, 1))
    result = tamed.mlmc(problem, kind(0.1), 0.5, 0.01, observables=SEEN)
    assert result.converged and result.levels[1].dt == 0.1 / (4 / kind.order)
    for name, value in moments(A - math.pi**2 * D, 0.5).items():
        assert abs(result.observables[name].mean - value) < 0.03


def test_mlmc_with_a_mean_under_the_papers_taming():
    equation = tamed.Equation("-u*mean(u)**2")
    problem = tamed.Problem(box(2), equation, None, 1, boundary="neumann")
    result = tamed.mlmc(problem, tamed.TamedEuler(0.02, "drift"), 1, 1e-3)
    assert result.observables["l2"].mean == pytest.approx(3**-0.5, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The step's bias")
def test_the_bias_of_a_linear_system():
    seen, scheme = {"v": "mean(v)", "vw": "mean(v*w)", "ww": "mean(w*w)"}, tamed.TamedEuler(0.02)
    result = tamed.ensemble(flat(FLAT), scheme, 0.5, 4000, observables=seen, bias=True)
    for name, value in moments(A, 0.5).items():
        found, mean = result.observables[name], stepped(0.02)[name]
        assert abs(found.mean - mean) < 4 * found.stderr and found.bias.order == 1
        assert abs(found.bias.estimate - (mean - value)) < 4 * found.bias.stderr < 3e-3


def test_a_large_field_does_not_hide_the_bias_of_a_small_one():
    fields = {"T": Field(0, initial=300), "w": Field("-w", initial=1e-12)}
    problem = tamed.Problem(box(2), tamed.System(fields), boundary="neumann")
    with pytest.warns(tamed.TamedWarning, match="bias in"):
        result = tamed.ensemble(
            problem, tamed.TamedEuler(0.1), 1, 2, observables="mean(w)", bias=True
        )
    expected = 1e-12 * (0.9**10 - math.exp(-1))
    assert result.observables["mean(w)"].bias.estimate == pytest.approx(expected, rel=0.05, abs=0)


@pytest.mark.filterwarnings("ignore:The (step's bias|chains have|average of)")
def test_ergodic_starts_by_field(tmp_path):
    fields = {"v": Field("-v", 0.1, initial=3), "w": Field("v - w", 0, initial=4)}

    def run(t_end, last, **options):
        starts, seen = [{"v": 1, "w": "2"}, {"w": last}], ["mean(v)", "mean(w)"]
        options |= {"starts": starts, "observables": seen, "bias": True, "burn_in": 0.1}
        return tamed.ergodic(flat(fields), tamed.TamedEuler(0.05), t_end, 2, **options)

    def five(x):
        return 5 + 0 * x[0]

    first = run(2, five, checkpoints=tamed.Checkpoints(tmp_path))
    np.testing.assert_allclose([k[:, 0] for k in first.traces.values()], [[1, 3], [2, 5]])
    resumed = run(4, five, checkpoints=tamed.Checkpoints(tmp_path, resume=True))
    assert resumed.observables == run(4, five).observables
    for other in (lambda x: 6 + 0 * x[0], 5.5):
        with pytest.raises(tamed.InputError, match=r"ergodic\.starts"):
            run(4, other, checkpoints=tamed.Checkpoints(tmp_path, resume=True))


@pytest.mark.parametrize(
    ("exact", "message"),
    [
        ("x", "a value for each field"),
        ({"v": 0}, r"exact\.w is missing"),
        ({"v": 0, "ww": 0}, "Did you mean w"),
        ({"v": 0, "w": "log(x - 2)"}, r"exact\.w = .* not finite"),
    ],
)
def test_a_wrong_exact_solution_is_refused(exact, message):
    with pytest.raises(tamed.InputError, match=message):
        tamed.convergence(flat(LINEAR), tamed.TamedEuler(0.1), 0.2, exact=exact, samples=2)


CASE = """
mesh = {shape = "interval", cells = 6}
scheme = {dt = 0.02}
run = {t_end = 0.04}
noise = {modes = 2, spectrum = 1}
convergence = {vary = "h", levels = 2, samples = 4}
[fields]
v = {f = "w - v**3", g = "w", initial = "sin(pi*x)"}
w = {f = "-v - mean(w)", boundary = {default = "neumann"}, initial = "randn()"}
"""


@pytest.mark.mpi
@pytest.mark.parametrize("exact", [{}, {"convergence.exact": {"v": "sin(pi*x)", "w": 0}}])
def test_one_answer_on_any_ranks_and_after_a_resume(exact, comm, folder):
    folder /= str(comm.bcast(MPI.COMM_WORLD.rank))  # one for each group of ranks
    if comm.rank == 0:
        folder.mkdir()
        (folder / "case.toml").write_text(CASE)
    comm.barrier()

    def run(output, changes, ranks=comm, **options):
        case = folder / "case.toml"
        return tamed.run_case("convergence", case, output, exact | changes, comm=ranks, **options)

    whole = run(None, {}, SELF)
    run(folder / "out", {"convergence.samples": 2, "run.ranks_per_path": comm.size})
    resumed = run(folder / "out", {"run.ranks_per_path": 1}, resume=True)
    saved = json.loads((folder / "out" / "result.json").read_text())["by_field"]
    for name, own in whole.by_field.items():
        assert resumed.by_field[name].errors == pytest.approx(own.errors, rel=1e-6)
        assert saved[name]["errors"] == resumed.by_field[name].errors
    with pytest.raises(tamed.InputError, match=r"convergence\.exact"):
        run(folder / "out", {"convergence.exact": {"v": "sin(pi*x)", "w": 1}}, resume=True)
