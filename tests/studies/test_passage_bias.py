"""The step's bias in a passage, against exact times and against the scheme's own Markov chain."""

import math
import re
import shutil

from mpi4py import MPI

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

import dolfinx_tamed as tamed
from dolfinx_tamed.parallel import on_root
from support import ROOT, SELF, box, result_of

LATE = "The step's bias makes the time too long"
STRIP = {"coordinate": "abs(mean(u))", "target": 1}
MEAN = {"coordinate": "mean(u)", "target": 1}
RARE = MEAN | {"method": "splitting", "replicas": 64, "rtol": 0.3}


def scalar(f, g, initial=0, **options):
    noise = tamed.QWiener(basis=["1"], spectrum=[1.0]) if g else None
    equation = tamed.Equation(f, g, **options)
    return tamed.Problem(box(1), equation, noise, initial, boundary="neumann")


def euler(dt, **options):
    return tamed.TamedEuler(dt, taming="none", **options)


def warned(message, *arguments, **options):
    """The result, and the dt that its warning advises."""
    with pytest.warns(tamed.TamedWarning, match=message) as caught:
        found = tamed.passage(*arguments, **options)
    return found, float(re.search(r"from \S+ to (\S+),", str(caught[-1].message))[1])


def time_of_chain(f, g, dt, start, low, high):
    """Euler's mean time to pass `high`, from its integral equation."""
    y, weights = np.polynomial.legendre.leggauss(400)
    y, weights = low + (high - low) * (y + 1) / 2, weights * (high - low) / 2
    origins, variance = np.r_[start, y][:, None], g**2 * dt
    moves = weights * np.exp(-((y - origins - dt * f(origins)) ** 2) / (2 * variance))
    moves /= math.sqrt(2 * math.pi * variance)
    return dt * (1 + moves[0] @ np.linalg.solve(np.eye(len(y)) - moves[1:], np.ones(len(y))))


def time_of_diffusion(potential, g, start, high):
    def slope(y):
        return quad(lambda z: math.exp(2 * (potential(y) - potential(z)) / g**2), -3, y)[0]

    return 2 / g**2 * quad(slope, start, high)[0]


def test_a_target_amid_the_noise_is_warned_of_and_the_advised_step_mends_it():
    found, dt = warned(f"{LATE}.*turn back", scalar(1, 1), euler(0.01), 20, samples=4000, **STRIP)
    assert found.time.bias is None and found.time.mean > 1.07 * math.tanh(1)
    mended = tamed.passage(scalar(1, 1), euler(dt), 20, samples=2000, **STRIP).time
    assert abs(mended.mean - math.tanh(1)) < 0.02 * math.tanh(1) + 2 * mended.stderr


def test_the_bias_of_the_time_is_that_of_the_chain():
    found, _ = warned(LATE, scalar(1, 1), euler(0.01), 20, samples=20000, bias=True, **STRIP)
    whole, half = (time_of_chain(np.ones_like, 1, dt, 0, -1, 1) for dt in (0.01, 0.005))
    time, bias = found.time, found.time.bias
    assert abs(bias.estimate - (whole - math.tanh(1))) < 3 * bias.stderr < 0.01
    assert abs(time.mean - bias.half_step_mean - (whole - half)) < bias.stderr
    assert bias.order == 0.5


def test_a_probability_gets_its_warning_and_its_bias():
    """Few paths are early enough, so a slight delay keeps many of them out."""
    g, end = 0.1, 0.86
    exact = ndtr((end - 1) / g / end**0.5) + math.exp(2 / g**2) * ndtr(-(end + 1) / g / end**0.5)
    options = MEAN | {"samples": 30000, "bias": True}
    with pytest.warns(tamed.TamedWarning, match="Only"):
        found, _ = warned("the probability too low", scalar(1, g), euler(0.01), end, **options)
    chance = found.probability
    error = math.hypot(chance.stderr, chance.bias.stderr)
    assert abs(chance.mean - chance.bias.estimate - exact) < 3 * error


@pytest.mark.parametrize("unit", [1, 3600])
def test_a_path_without_noise_gets_its_bias_whatever_the_rounding(unit):
    problem, options = scalar(f"-u / {unit}", 0, 1), MEAN | {"target": 0.05, "samples": 1}
    for steps in 9, 10, 13:
        scheme = euler(unit / steps)
        found, dt = warned("too short", problem, scheme, 5 * unit, bias=True, **options)
        right = pytest.approx(unit * math.log(20), 0.003)
        assert found.time.mean - found.time.bias.estimate == right
        found = tamed.passage(problem, euler(dt), 5 * unit, **options)
        assert found.time.mean == pytest.approx(unit * math.log(20), 0.02)


@pytest.mark.filterwarnings("ignore:.*overshoots")
def test_a_passage_that_only_the_step_makes_is_warned_of():
    """The first step overshoots the rest point, which is short of the target."""
    with pytest.warns(tamed.TamedWarning, match="none of the same paths arrives"):
        tamed.passage(scalar("0.9 - u", 0), euler(1.5), 15, samples=1, **MEAN)


def test_splitting_warns_of_a_target_amid_the_noise():
    warned(f"{LATE}.*turn back", scalar("-u", 0.35), euler(0.02), **RARE)


def test_the_bias_of_a_rare_time_is_that_of_the_chain():
    """Euler's step widens the law in a well, so the paths get out too early."""
    g, dt, options = 0.18, 0.2, RARE | {"target": 0.8, "replicas": 256, "bias": True}
    problem = scalar("2.5*max(u + 0.8, 0) - 2*(u + 1)", g, -1, kappa=1e-3)  # so the order is known
    time = warned("too short", problem, euler(dt), **options)[0].time
    chain = time_of_chain(lambda u: 2.5 * np.maximum(u + 0.8, 0) - 2 * (u + 1), g, dt, -1, -3, 0.8)
    exact = time_of_diffusion(lambda u: (u + 1) ** 2 - 1.25 * max(u + 0.8, 0) ** 2, g, -1, 0.8)
    share, error = time.bias.estimate / time.mean, time.bias.stderr / time.mean
    assert abs(share - (1 - exact / chain)) < 3 * error < exact / chain - 1


@pytest.mark.parametrize("method", ["direct", "splitting"])
def test_a_target_past_the_barrier_draws_no_warning(method):
    g, dt = (0.55, 0.01) if method == "direct" else (0.3, 0.04)
    problem = scalar("u - u**3", g, -1)
    for seed in range(2):
        options = RARE | {"target": 0.8, "method": method, "seed": seed}
        assert tamed.passage(problem, tamed.TamedStrang(dt), 500, **options).time.bias is None


def two_fields():
    fields = {"u": tamed.Field("v - u", g=1), "v": tamed.Field("-v", g=0.5, initial="0.1*randn()")}
    noise = tamed.QWiener(20, "1 / (1 + lam)")
    return tamed.Problem(box(24), tamed.System(fields), noise, boundary="neumann")


@pytest.mark.filterwarnings("ignore:The step's bias")
def test_twins_in_the_compiled_loop_are_those_of_single_steps(monkeypatch):
    monkeypatch.setattr("dolfinx_tamed.studies.passage.paired_samples._CHEAP", 0)
    options = MEAN | {"target": 0.4, "samples": 20, "bias": True}
    compiled, single = (
        tamed.passage(two_fields(), euler(0.1, stepper=stepper), 30, **options).time.bias
        for stepper in ("batched", "distributed")
    )
    assert compiled.estimate == pytest.approx(single.estimate, 1e-5) and compiled.estimate


@pytest.mark.mpi
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("method", ["direct", "splitting"])
def test_twins_give_one_verdict_on_any_ranks_and_after_resumes(method, bias, folder, monkeypatch):
    world, problem = MPI.COMM_WORLD, scalar("-u", 0.6)
    options = RARE | {"method": method, "samples": 200, "replicas": 32, "bias": bias, "t_end": 500}

    def run(**more):
        with pytest.warns(tamed.TamedWarning, match="The step's bias makes") as caught:
            found = tamed.passage(problem, euler(0.2), **options | more)
        return found.time, [str(k.message) for k in caught]

    alone = run(comm=SELF)
    spans = property(lambda self: 300, lambda self, value: None)
    monkeypatch.setattr("dolfinx_tamed.sampling.control.RunControl.span", spans, raising=False)
    for resume, comm in (False, world), (True, SELF), (True, world):
        store, pauses = tamed.Checkpoints(folder, resume=resume), []

        def interrupt(done, total, store=store, pauses=pauses):
            pauses.append((folder / "checkpoint/passage.npz").exists())
            store.signal = 15 * (sum(pauses) > 2)

        if comm is world or world.rank == 0:
            own = {"comm": comm, "checkpoints": store, "progress": interrupt}
            with pytest.raises(tamed.Interrupted):
                tamed.passage(problem, euler(0.2), **options | own)
        world.Barrier()
    assert (folder / "checkpoint/passage_half_step.npz").exists()
    assert run(comm=world, checkpoints=tamed.Checkpoints(folder, resume=True)) == alone


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["direct", "splitting"])
def test_a_case_goes_on_from_stored_twins(method, folder):
    out, stored = folder / "out", ROOT / "tests/data/format2/passage_twins" / method
    on_root(MPI.COMM_WORLD, lambda: shutil.copytree(stored, out))
    with pytest.warns(tamed.TamedWarning, match="The step's bias makes"):
        resumed = tamed.run_case("passage", out / "case.toml", out, resume=True)
        fresh = tamed.run_case("passage", stored / "case.toml", folder / "fresh")
    assert resumed.timing.path_steps < fresh.timing.path_steps
    assert result_of(out)["time"]["bias"] == pytest.approx(fresh.time.summary()["bias"])
