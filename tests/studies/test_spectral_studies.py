"""The spectral assembly in the studies, against exact values."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.backends.choice import make_stepper
from dolfinx_tamed.backends.interface import Batch
from dolfinx_tamed.backends.spectral.interpolation import interpolate
from dolfinx_tamed.discretisation.box_noise import noise_for
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.observables.observables import Observables
from support import SELF, box, frames_of, result_of, table_of

WORLD = MPI.COMM_WORLD
SPECTRAL = ["scheme.assembly='spectral'", "scheme.method='tamed-strang'"]


def strang(dt):
    return tamed.TamedStrang(dt, assembly="spectral")


@pytest.mark.parametrize(
    ("boundary", "start"),
    [
        ("neumann", "exp(cos(pi*x))"),
        (0, "sin(2*sin(pi*x))"),
        ({"xmax": "neumann"}, "sin(2*sin(pi*x/2))"),
        ({"periodic": "x"}, "exp(sin(2*pi*x + 1) / 2)"),
    ],
)
def test_the_error_in_h_falls_faster_than_any_power(boundary, start):
    equation, ends = tamed.Equation("u - u**3", kappa=0.02), []
    for cells in (4, 8, 16, 64):
        problem = tamed.Problem(box(cells), equation, None, start, boundary=boundary)
        names = [f"at({k / 4})" for k in range(5)]
        path = tamed.solve(problem, strang(0.01), 0.5, observables=names)
        ends.append(list(path.observables.values()))
    errors = abs(np.array(ends[:-1]) - ends[-1]).max(axis=1)
    orders = -np.diff(np.log2(errors))
    assert orders[0] > 4 and orders[1] > 1.5 * orders[0]


def test_other_dirichlet_values_leave_order_two():
    exact, errors = "exp(-t) * cos(x + 2*y)", []
    for cells in (24, 48):
        problem = tamed.Problem(
            box(cells, cells), tamed.Equation(0, kappa=0.2), None, "cos(x + 2*y)", boundary=exact
        )
        x, y, _ = problem.V.tabulate_dof_coordinates().T
        u = tamed.solve(problem, strang(0.002), 0.2).u.x.array
        errors.append(abs(u - np.exp(-0.2) * np.cos(x + 2 * y)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("boundary", "wave"),
    [
        ("neumann", lambda x, y: 300 + np.cos(4 * np.pi * x) * np.cos(np.pi * y)),
        (
            {"periodic": "x", "ymax": "neumann"},
            lambda x, y: np.cos(4 * np.pi * x) * np.sin(2.5 * np.pi * y),
        ),
        ("1 + x - y", lambda x, y: 1 + x - y + np.sin(3 * np.pi * x) * np.sin(2 * np.pi * y)),
    ],
)
def test_waves_are_interpolated_exactly(boundary, wave):
    coarse = tamed.Problem(box(4, 3), tamed.Equation(0), boundary=boundary)
    fine = coarse.refined().refined()
    values = interpolate(coarse, wave(*coarse.nodes.x[:2])[None], fine)
    np.testing.assert_allclose(values[0], wave(*fine.nodes.x[:2]), rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("ignore:With white noise")
@pytest.mark.parametrize("boundary", ["neumann", {"periodic": "y", "xmin": "neumann"}])
def test_white_noise_keeps_its_law_on_a_finer_grids_path(boundary):
    noise = tamed.QWiener(basis="white")
    coarse = tamed.Problem(box(3, 4), tamed.Equation(0), noise, boundary=boundary)
    fine, scheme = coarse.refined(), strang(0.1)
    own = noise_for(coarse.first, scheme)
    x, y, _ = coarse.nodes.x[:, : (free := coarse.nodes.free)]
    variance = 12 * (1 + (x % 1 == 0)) * (1 + (y % 1 == 0) * (boundary == "neumann"))
    coupled = own.coupled_to(noise_for(fine.first, scheme))
    for each in (own, coupled):
        rows = each.fields(np.eye(len(each.indices)))[:, :free]
        np.testing.assert_allclose(rows.T @ rows, np.diag(variance), atol=1e-12)
    # The same lowest wave gets the same kicks on both grids.
    wave = "1" if boundary == "neumann" else "cos(pi*x/2)"
    kicks = []
    for problem, used in ((coarse, [coupled]), (fine, None)):
        step = Discretisation(problem, scheme, used)
        probes = Observables(problem, f"integral(u * {wave})").probes
        batch = Batch.start(step, [0, 1], np.zeros((2, problem.nodes.count)))
        kicks.append(make_stepper(step, probes, 2).advance(batch, Brownian(), 3, [3]))
    np.testing.assert_allclose(*kicks, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:With white noise")
def test_the_mean_square_under_white_noise():
    problem = tamed.Problem(
        box(2, 2), tamed.Equation(0, kappa=0.1), tamed.QWiener(basis="white"), boundary="neumann"
    )
    scheme, names = tamed.TamedEuler(0.1, assembly="spectral"), ["l2**2"]
    found = tamed.ensemble(problem, scheme, 0.3, 4000, observables=names).observables["l2**2"]
    gains = 1 / (1 + 0.01 * np.pi**2 * np.add.outer([0, 1, 4], [0, 1, 4])) ** 2
    assert abs(found.mean - 0.1 * np.sum(gains + gains**2 + gains**3)) < 3 * found.stderr


def test_the_lowest_rate():
    domain, equation = box(3, 2, upper=[2, 5]), tamed.Equation(0, kappa=3)
    step = Discretisation(tamed.Problem(domain, equation, boundary={"ymin": "neumann"}), strang(1))
    assert step.lowest_rate == pytest.approx(3 * np.pi**2 * (1 / 4 + 1 / 100), rel=1e-14)


@pytest.mark.parametrize("taming", ["slope", "both"])
@pytest.mark.filterwarnings("ignore:The taming")
def test_the_meter_reads_as_for_other_assemblies(taming):
    equation = tamed.Equation("(1 + x)*u - u**3", "u**2", source="x + t")
    problem = tamed.Problem(box(20), equation, tamed.QWiener(2, "0.01"), "2*sin(pi*x)")
    spectral, lumped = (
        vars(tamed.check(problem, tamed.TamedEuler(0.01, taming, assembly=kind)).reaction)
        for kind in ("spectral", "lumped")
    )
    assert spectral == pytest.approx(lumped, rel=1e-12)


def test_the_meter_leaves_a_state_of_rest_alone():
    problem = tamed.Problem(box(8), tamed.Equation("2 - u**2"), None, "sqrt(2)", boundary="neumann")
    reaction = tamed.solve(problem, strang(10), 100).reaction
    assert (reaction.removed, reaction.dt_slope) == (0, 0)


def test_convergence_in_h_sees_the_waves():
    equation = tamed.Equation("u - u**3", kappa=0.02)
    problem = tamed.Problem(box(4), equation, None, "sin(2*sin(pi*x))")
    assert tamed.convergence(problem, strang(0.01), 0.2, vary="h", levels=3).order > 6


def test_an_exact_solution_is_observed_like_a_level():
    problem = tamed.Problem(box(4), tamed.Equation(0), None, "sin(pi*x)")
    options = {"exact": "exp(-pi**2*t) * sin(pi*x)", "error": "weak", "observables": "h1"}
    assert tamed.convergence(problem, strang(0.01), 0.1, **options).order == pytest.approx(
        2, abs=0.02
    )


def test_white_noise_converges_in_h():
    problem = tamed.Problem(box(4), tamed.Equation(0), tamed.QWiener(basis="white"))
    options = {"vary": "h", "levels": 2, "reference": 2, "samples": 400, "error": "final"}
    found = tamed.convergence(problem, tamed.TamedEuler(1e-4, assembly="spectral"), 0.02, **options)
    # The error is the waves that a level lacks. The reference mesh's P1 norm weighs them.
    k = np.arange(1, 32)
    gain = 1 / (1 + 1e-4 * (np.pi * k) ** 2) ** 2
    squares = 1e-4 * gain * (1 - gain**200) / (1 - gain) * (2 + np.cos(np.pi * k / 32)) / 3
    for level, cells in zip(found.levels, (4, 8), strict=True):
        assert abs(level.error - np.sqrt(squares[k >= cells].sum())) < 3 * level.stderr


def test_every_command_runs(case, folder, cli):
    for command in ("ergodic", "convergence", "mlmc", "check"):
        assert cli(command, case, "-o", folder / command, settings=SPECTRAL)[0] == 0


@pytest.mark.mpi
@pytest.mark.parametrize("command", ["run", "ensemble"])
def test_neither_ranks_nor_a_resume_change_the_result(case, folder, cli, command):
    half, out = [*SPECTRAL, "run.t_end=0.0126953125", "output.every=0.0009765625"], folder / "out"
    whole = [*SPECTRAL, half[-1]]
    assert cli(command, case, "-o", out, settings=half)[0] == 0
    assert cli(command, case, "-o", out, "--resume", settings=whole)[0] == 0
    alone = folder / f"alone{WORLD.rank}"
    tamed.run_case(command, case, alone, whole, comm=SELF)
    assert result_of(out)["observables"] == result_of(alone)["observables"]
    np.testing.assert_array_equal(table_of(out / "series.csv"), table_of(alone / "series.csv"))
    if command == "run":
        last = [frames_of(next(place.glob("u.*")))[1][-1] for place in (out, alone)]
        np.testing.assert_array_equal(*last)


@pytest.mark.mpi
def test_solve_on_ranks_that_each_hold_the_mesh():
    problem = tamed.Problem(box(6, 5), tamed.Equation("-u**3"), tamed.QWiener(4, "1"), "x*y")
    shared, alone = (tamed.solve(problem, strang(0.01), 0.1, comm=comm) for comm in (WORLD, None))
    np.testing.assert_array_equal(shared.u.x.array, alone.u.x.array)
    problem.equation = tamed.Equation("sqrt(u - 1)")
    with pytest.raises(tamed.NumericalError, match="root of a negative"):
        tamed.solve(problem, strang(0.01), 0.1, comm=WORLD, observables="l2")
    if WORLD.size > 1:
        with pytest.raises(tamed.InputError, match="COMM_SELF"):
            tamed.solve(tamed.Problem(box(6, comm=WORLD), tamed.Equation(0)), strang(0.1), 1)
