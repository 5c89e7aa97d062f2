"""Passage times, directly and by splitting, against the exact integral and against `solve`."""

import math
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import dolfinx_tamed as tamed
from support import SELF, box, frames_of, result_of

SCHEME = tamed.TamedEuler(0.01)
FLIP = {"coordinate": "mean(u)", "target": 0.8}
SPLIT = FLIP | {"method": "splitting"}
COARSE = pytest.mark.filterwarnings("ignore:The step's bias makes")


def scalar(epsilon, f="u - u**3", initial=-1, comm=SELF, **options):
    equation = tamed.Equation(f, math.sqrt(2 * epsilon), **options)
    return tamed.Problem(
        box(2, comm=comm), equation, tamed.QWiener(1, "1"), initial, boundary="neumann"
    )


def exact(epsilon, start=-1, potential=lambda y: y**4 / 4 - y**2 / 2):
    y = np.linspace(-2.2, 0.8, 300_001)
    inner = cumulative_trapezoid(np.exp(-potential(y) / epsilon), y, initial=0)
    outer = np.exp(potential(y) / epsilon) * inner
    return np.trapezoid(outer[y >= start], y[y >= start]) / epsilon


def field(f="u - u**3", comm=SELF, g=0.9, boundary="neumann"):
    equation, noise = tamed.Equation(f, g), tamed.QWiener(3, "1 / (1 + lam)")
    return tamed.Problem(
        box(6, comm=comm), equation, noise, "-0.5 + 0.1*randn()", boundary=boundary
    )


def near(estimate, value):
    return abs(estimate.mean - value) < 4 * estimate.stderr


def test_the_integral_gives_the_published_times():
    assert [exact(e) for e in (0.1, 0.05, 0.0125)] == pytest.approx(
        [64.237, 726.82, 2.1986e9], 1e-4
    )


@pytest.mark.parametrize("t_end", [2000, 60])
def test_direct_meets_the_exact_time_with_and_without_censoring(t_end):
    found = tamed.passage(scalar(0.1), SCHEME, t_end, samples=2000, **FLIP)
    assert near(found.time, exact(0.1)) and found.time.stderr < 2.5
    assert found.arrived.all() == (t_end == 2000)
    assert found.probability.mean == pytest.approx(found.arrived.mean())
    assert np.all(found.times[~found.arrived] == t_end)
    t, survival = found.survival["t"][:-1], found.survival["survival"][:-1]
    assert survival == pytest.approx(np.mean(found.times > t[:, None], axis=1))


@pytest.mark.parametrize(
    ("epsilon", "start"), [(0.0125, -1), (0.1, -1), (0.05, 0), (0.4, -2), (0.045, 0.45)]
)
def test_splitting_meets_the_exact_time(epsilon, start):
    """Rare, common, from the barrier's top, with no basin, and from where few fall back."""
    scheme = tamed.TamedEuler(0.001 if epsilon > 0.1 else 0.01)
    replicas = 256 if epsilon < 0.1 else 64
    found = tamed.passage(scalar(epsilon, initial=start), scheme, replicas=replicas, **SPLIT)
    assert near(found.time, exact(epsilon, start))
    assert found.converged and found.time.stderr <= 0.1 * found.time.mean
    assert len(found.paths) == 6
    for path in found.paths:
        assert path["mean(u)"][-1] >= 0.8 > path["mean(u)"][:-1].max()
        assert path["mean(u)"][0] <= (found.basin[0] if found.basin else start) + 1e-12


@COARSE
def test_splitting_counts_the_time_in_a_basin_on_the_way():
    """Paths rarely get there, but then stay long, and half of them come back."""
    problem = scalar(0.03, "u - u**3 - 10*u*exp(-u**2 / 0.02)")
    time = exact(0.03, potential=lambda y: y**4 / 4 - y**2 / 2 - 0.1 * np.exp(-(y**2) / 0.02))
    assert near(tamed.passage(problem, tamed.TamedStrang(0.02), replicas=64, **SPLIT).time, time)


@COARSE
def test_splitting_agrees_with_direct_for_a_system_that_falls():
    """The noise is coloured, so the coordinate is not all of the state."""
    fields = {
        "v": tamed.Field("v - v**3 + w", g=0, initial=1),
        "w": tamed.Field("-2*w", g=1, kappa=0),
    }
    problem = tamed.Problem(box(2), tamed.System(fields), tamed.QWiener(1, "1"), boundary="neumann")
    scheme, course = tamed.TamedEuler(0.04), {"coordinate": "mean(v)", "target": -0.8}
    direct = tamed.passage(problem, scheme, 4000, **course).time
    split = tamed.passage(problem, scheme, method="splitting", replicas=128, **course)
    assert split.basin[0] > split.basin[1] > 0
    assert abs(split.time.mean - direct.mean) < 4 * math.hypot(direct.stderr, split.time.stderr)


def one_value(u):
    return float(u.function_space.mesh.comm.allreduce(u.x.array.max(), MPI.MAX))


CASES = {
    "batched": (field, {}, "mean(u)"),
    "time in f": (lambda: field("u - u**3 + t/4"), {}, "mean(u)"),
    "time at a wall": (lambda: field(boundary={"xmin": "t - 1", "xmax": "neumann"}), {}, "mean(u)"),
    "time in the coordinate": (field, {}, "mean(u) + t/8"),
    "a callable f": (lambda: field(lambda u: u - u**3), {}, "at(0.5)"),
    "a callable coordinate": (field, {}, one_value),
    "distributed": (field, {"stepper": "distributed"}, "mean(u)"),
    "spectral": (field, {"assembly": "spectral"}, "mean(u)"),
}


@pytest.mark.parametrize("case", CASES)
@COARSE
@pytest.mark.filterwarnings("ignore:The taming")
def test_each_sample_arrives_when_its_own_path_does(case):
    make, options, coordinate = CASES[case]
    problem, scheme = make(), tamed.TamedEuler(0.02, **options)
    count = 6 if case in ("distributed", "a callable coordinate") else 40
    course = {"coordinate": coordinate, "target": 0.5, "samples": count, "seed": 3}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only .* paths arrived")
        found = tamed.passage(problem, scheme, 8, **course)
    assert found.arrived.any()
    for k in (0, count // 2, count - 1):
        own = {"seed": 3, "sample": k, "observables": {"c": coordinate}}
        path = tamed.solve(problem, scheme, 8, every=0.02, **own)
        reached = np.flatnonzero(path.series["c"] >= 0.5)
        assert (found.arrived[k], found.times[k]) == (
            reached.size > 0,
            path.times[[*reached, -1][0]],
        )
        stop = "c >= 0.5" if isinstance(coordinate, str) else lambda u: coordinate(u) >= 0.5
        short = tamed.solve(problem, scheme, 8, stop=stop, **own)
        assert (short.stopped, short.t, short.times[-1]) == (
            found.arrived[k],
            *[found.times[k]] * 2,
        )
        assert short.series["c"] == pytest.approx(
            np.interp(short.times, path.times, path.series["c"])
        )


def test_a_path_reaches_the_target_from_its_own_side():
    problem = tamed.Problem(box(2), tamed.Equation("-u"), None, "randn()", boundary="neumann")
    scheme = tamed.TamedEuler(0.01, assembly="lumped")
    course = {"coordinate": "mean(u) - t", "target": 0, "samples": 40}
    with pytest.warns(tamed.TamedWarning, match="long after the last"):
        found = tamed.passage(problem, scheme, 3, **course)
    starts = tamed.ensemble(problem, scheme, 0.01, 40, observables="mean(u)").values["mean(u)"]
    assert np.array_equal(found.arrived, starts > 0)


@pytest.mark.parametrize("method", ["direct", "splitting"])
@COARSE
def test_kelvin_nanometres_and_hours_change_nothing(method):
    length, hour, kelvin = 3e-9, 3600.0, 0.01
    u = f"((u - 300) / {kelvin})"
    g = kelvin * math.sqrt(0.24 * length / hour)
    equation = tamed.Equation(f"{kelvin / hour} * ({u} - {u}**3)", g, kappa=length**2 / hour)
    noise, mesh = tamed.QWiener(1, "1"), box(2, upper=length)
    odd = tamed.Problem(mesh, equation, noise, 300 - kelvin, boundary="neumann")
    options = {
        "method": method,
        "samples": 64,
        "replicas": 32,
        "rtol": 0.3,
        "coordinate": "mean(u)",
    }
    times = [
        tamed.passage(
            problem,
            tamed.TamedEuler(0.04 * unit, taming="slope"),
            2000 * unit,
            target=end,
            **options,
        ).time.mean
        / unit
        for problem, unit, end in [(scalar(0.12), 1, 0.8), (odd, hour, 300 + 0.8 * kelvin)]
    ]
    assert times[0] == pytest.approx(times[1], 1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["direct", "splitting"])
@COARSE
def test_one_answer_on_any_ranks_and_after_resumes(method, folder, monkeypatch):
    world, scheme = MPI.COMM_WORLD, tamed.TamedEuler(0.05)
    options = FLIP | {"method": method, "samples": 50, "replicas": 24, "rtol": 0.3, "t_end": 500}
    alone = tamed.passage(field(g=0.5), scheme, **options)
    spans = property(lambda self: 20 if method == "direct" else 400, lambda self, value: None)
    monkeypatch.setattr("dolfinx_tamed.sampling.control.RunControl.span", spans, raising=False)
    for share, comm in (0.1, world), (0.3, SELF), (0.5, world):
        store = tamed.Checkpoints(folder, resume=share > 0.1)

        def interrupt(done, total, store=store, share=share):
            store.signal = 15 * (done > share * total)

        own = {"comm": comm, "checkpoints": store, "progress": interrupt}
        if comm is world or world.rank == 0:
            with pytest.raises(tamed.Interrupted):
                tamed.passage(field(g=0.5), scheme, **own, **options)
        world.Barrier()
    shares, store = [], tamed.Checkpoints(folder, resume=True)
    options |= {
        "comm": world,
        "checkpoints": store,
        "progress": lambda *a: shares.append(a[0] / a[1]),
    }
    resumed = tamed.passage(field(g=0.5), scheme, **options)
    assert resumed.time == alone.time and resumed.timing.path_steps < alone.timing.path_steps
    for name, table in alone.tables().items():
        for column, values in table.items():
            assert np.array_equal(resumed.tables()[name][column], values)
    assert world.rank or (shares[0] > 0.3 and shares[-1] == 1)
    with pytest.raises(tamed.InputError, match=r"passage\.target"):
        tamed.passage(field(g=0.5), scheme, **options | {"target": 0.7})


@pytest.mark.mpi
@COARSE
def test_a_split_mesh_gives_the_same_passages(comm):
    options = {"coordinate": "mean(u)", "target": 0, "samples": 3, "comm": MPI.COMM_WORLD}
    whole, split = (
        tamed.passage(field(comm=c), tamed.TamedEuler(0.05), 50, **options) for c in (SELF, comm)
    )
    assert np.array_equal(whole.times, split.times)
    path = tamed.solve(field(comm=comm), tamed.TamedEuler(0.05), 50, sample=2, stop="mean(u) >= 0")
    assert path.t == whole.times[2]


def test_a_resume_takes_more_samples_and_a_later_end(tmp_path):
    def run(t_end, samples, **store):
        checkpoints = tamed.Checkpoints(tmp_path, **store) if store else None
        return tamed.passage(
            scalar(0.2), SCHEME, t_end, samples=samples, checkpoints=checkpoints, **FLIP
        )

    run(30, 60, overwrite=True)
    with pytest.warns(tamed.TamedWarning, match="run again"):
        assert np.array_equal(run(60, 80, resume=True).times, run(60, 80).times)
    assert np.array_equal(run(25, 80, resume=True).times, run(25, 80).times)
    with pytest.raises(tamed.InputError, match="at least that many"):
        run(60, 70, resume=True)


@pytest.mark.parametrize(
    ("t_end", "message"), [(0.2, "None of the 400 paths arrived"), (10, r"Only \d+ of 400")]
)
def test_too_few_arrivals_are_warned_of(t_end, message):
    with pytest.warns(tamed.TamedWarning, match=message):
        found = tamed.passage(scalar(0.1), SCHEME, t_end, samples=400, **FLIP)
    assert math.isnan(found.time.mean) == (t_end < 1) and found.probability.stderr > 0


def test_censoring_is_warned_of_where_the_rate_is_not_constant():
    with pytest.warns(tamed.TamedWarning, match="still rises"):
        tamed.passage(scalar(0.01, f="1 + 0*u"), SCHEME, 1.85, samples=2000, **FLIP)


@COARSE
def test_a_few_paths_in_a_deep_basin_are_warned_of():
    with pytest.warns(tamed.TamedWarning, match="deep basin"):
        tamed.passage(scalar(0.02, initial=0.35), SCHEME, 30, **FLIP)


def test_a_target_that_is_out_of_reach_is_soon_warned_of_and_then_refused():
    options = SPLIT | {"target": 80, "replicas": 16}
    with pytest.warns(tamed.TamedWarning, match="not a tenth"), pytest.raises(tamed.NumericalError):
        tamed.passage(scalar(0.01, "-1 - u"), tamed.TamedEuler(0.01), **options)


def test_a_poor_coordinate_is_warned_of():
    """w follows v only once that has all but flipped, and is noise until then."""
    fields = {
        "v": tamed.Field("v - v**3", g=0.28, initial=-1),
        "w": tamed.Field("max(v, 0) - w", g=0.2),
    }
    problem = tamed.Problem(box(1), tamed.System(fields), tamed.QWiener(1, "1"), boundary="neumann")
    options = {"method": "splitting", "rtol": 0.5, "replicas": 64, "target": 0.9}
    with pytest.warns(tamed.TamedWarning, match="poor coordinate"):
        tamed.passage(problem, tamed.TamedEuler(0.05), coordinate="mean(w)", **options)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (lambda: scalar(0.1), {"method": "direct"}, "run.t_end is missing"),
        (lambda: scalar(0.1), {"method": "ams"}, "direct, splitting"),
        (lambda: scalar(0.1), {"coordinate": "u"}, "passage.coordinate.*varies over the mesh"),
        (lambda: scalar(0.1), {"coordinate": "log(mean(u))"}, "not finite at the start"),
        (lambda: scalar(0.1), {"coordinate": "mean(u) + t"}, "depends on t"),
        (lambda: scalar(0.1), {"coordinate": lambda u, t: t}, "depends on t"),
        (lambda: scalar(0.1, "u - u**3 + sin(t)"), {}, "depends on t"),
        (lambda: scalar(0.01), {"coordinate": "count(u > 0)"}, "stays at 0"),
        (lambda: scalar(0.1, initial="randn()"), {"target": 0}, "one side"),
        (lambda: scalar(0.01, initial=0), {"target": 2}, "different values"),
        (lambda: tamed.Problem(box(2), tamed.Equation("-u")), {}, "needs noise"),
    ],
)
def test_refusals(problem, options, message):
    with pytest.raises(tamed.InputError, match=message):
        tamed.passage(problem(), SCHEME, **SPLIT | options)


def test_a_trap_or_a_wall_on_the_way_ends_the_study():
    scheme, options = tamed.TamedEuler(0.05), SPLIT | {"replicas": 16}
    with pytest.raises(tamed.NumericalError, match=r"near (0\.9|1).*basin of its own"):
        tamed.passage(scalar(0.015), scheme, **options | {"target": 2.5})
    with pytest.raises(tamed.NumericalError, match=r"No repeat got .* beyond -0\.[67]"):
        tamed.passage(scalar(0.015), scheme, **options | {"coordinate": "min(mean(u), -0.7)"})


def test_a_path_may_blow_up_after_it_has_arrived():
    problem, scheme = scalar(0.01, "exp(u)", 0), tamed.TamedEuler(0.01, taming="none")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(large values|coercive|grow)")
        found = tamed.passage(problem, scheme, 10, samples=40, coordinate="mean(u)", target=2)
    assert not found.failed and near(found.time, 1 - math.exp(-2) + 0.02)


def test_a_transition_reaches_the_observers_and_the_folder(tmp_path):
    (tmp_path / "case.toml").write_text(
        """
        mesh = {shape = "interval", cells = 2}
        equation = {f = "u - u**3", g = 0.3, initial = -1}
        boundary.default = "neumann"
        noise = {modes = 1, spectrum = 1}
        scheme.dt = 0.05
        observables = {m = "mean(u)", square = "l2**2"}
        passage = {coordinate = "m", target = 0.8, method = "splitting", replicas = 32, rtol = 0.3}
        """
    )
    found = tamed.run_case("passage", tmp_path / "case.toml", out := tmp_path / "out")
    assert result_of(out)["time"] == {"mean": found.time.mean, "stderr": found.time.stderr}
    (first, *_), (times, frames) = found.paths, frames_of(out / "u.vtkhdf")
    assert list(first) == ["t", "m", "square"] and first["square"] == pytest.approx(first["m"] ** 2)
    assert times == pytest.approx(first["t"]) and frames[:, 1] == pytest.approx(first["m"])
    with pytest.raises(tamed.InputError, match=r"observables\.m"):
        tamed.run_case("passage", tmp_path / "case.toml", out, ["observables.m=at(0)"], resume=True)
    assert {"passage.png", "field.png"} <= {path.name for path in tamed.plot(out)}
