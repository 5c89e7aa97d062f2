"""Flux and Robin boundaries, against exact values and dense computations."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import brentq

import dolfinx_tamed as tamed
from dolfinx_tamed.discretisation.discretisation import Discretisation
from support import SELF, bent, box, by_position, distorted, from_arrays

Equation, Field, W = tamed.Equation, tamed.Field, tamed.QWiener
Euler, Strang, Backward = tamed.TamedEuler, tamed.TamedStrang, tamed.BackwardEuler
STEPPERS = ["batched", "distributed"]
ROBIN = {"default": "neumann", "xmin": {"flux": 2}, "xmax": {"flux": 3, "transfer": 1}}


@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize(("cells", "degree"), [((5,), 1), ((3, 2), 3), ((2, 2, 2), 2)])
def test_the_steady_state_of_a_flux_and_a_robin_face(cells, degree, stepper):
    problem = tamed.Problem(box(*cells), Equation(0), boundary=ROBIN, degree=degree)
    result = tamed.solve(problem, Euler(1e9, stepper=stepper), 2e9)
    x = problem.V.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(result.u.x.array, 7 - 2 * x, rtol=1e-9)
    assert result.observables["h1"] == pytest.approx(2)
    assert result.observables["energy"] == pytest.approx(4 / 2 + 25 / 2 - 2 * 7 - 3 * 5)


@pytest.mark.parametrize(
    "scheme",
    [Euler(0.02, assembly=a, stepper=s) for a in ("nodal", "lumped") for s in STEPPERS]
    + [Backward(0.02), Backward(0.02, assembly="lumped")],
)
def test_steps_and_energy_against_a_dense_computation(scheme):
    n, dt = 6, scheme.dt
    x, slopes = np.linspace(0, 1, n + 1), n * np.diff(np.eye(n + 1), axis=0)
    A = slopes.T * (1 + (x[1:] - 0.5 / n) ** 2) / n @ slopes + np.diag([0] * n + [4])
    ends = abs(slopes) / n
    M = (ends.T @ ends + np.diag(ends.sum(axis=0))) / (6 * n)
    M, weights = np.diag(M.sum(axis=1)) if scheme.lumped else M, M.sum(axis=1)
    z = 2 + x
    for t in dt * np.arange(1, 4):
        b = np.r_[math.sin(9 * t), [0] * (n - 1), 3]
        new, old = (1 + dt, 1) if isinstance(scheme, Backward) else (1, 1 - dt)
        z = np.linalg.solve(new * M + dt * A, old * M @ z + dt * b)
    boundary = {"xmin": {"flux": "sin(9*t)"}, "xmax": {"Flux": "3*x", "transfer": "4*x"}}
    problem = tamed.Problem(
        box(n), Equation("-u", kappa="1 + x*x"), None, "2 + x", boundary=boundary
    )
    result = tamed.solve(problem, scheme, 3 * dt)
    np.testing.assert_allclose(by_position(result.u), z, rtol=1e-8)
    energy = z @ A @ z / 2 - b @ z + weights @ z**2 / 2
    assert result.observables["energy"] == pytest.approx(energy, rel=1e-7)


@pytest.mark.parametrize("stepper", STEPPERS)
def test_the_heat_that_a_flux_in_time_brings_in_stays_in(stepper):
    """Strang's stages integrate a flux that is linear in t exactly, over several tables."""
    boundary = {"default": {"flux": "t * x**2"}, "ymax": {"flux": lambda x, t: 1 + 0 * t}}
    problem = tamed.Problem(distorted(5, 4), Equation(0, kappa="1 + y"), boundary=boundary)
    steps = 4096 if stepper == "batched" else 4
    result = tamed.solve(
        problem, Strang(2 / steps, stepper=stepper), 2, observables=["integral(u)"]
    )
    assert result.observables["integral(u)"] == pytest.approx(2 * (1 + 1 / 3) + 2, rel=1e-8)


def test_a_curved_boundary_has_its_true_length():
    disk = tamed.create_shape("disk", SELF, size=0.4, degree=2)
    problem = tamed.Problem(disk, Equation(0), boundary={"default": {"flux": 1}}, degree=2)
    result = tamed.solve(problem, Euler(1.0), 1, observables=["integral(u)"])
    assert result.observables["integral(u)"] == pytest.approx(2 * math.pi, rel=1e-4)


@pytest.mark.parametrize(("kind", "order"), [(Euler, 1), (Strang, 2)])
def test_the_order_in_time(kind, order):
    """u = cos(x + 1) exp(−t)."""
    right = {"flux": "(3*cos(2) - sin(2)) * exp(-t)", "transfer": 3}
    boundary = {"xmin": {"flux": "sin(1) * exp(-t)"}, "xmax": right}
    problem = tamed.Problem(box(32), Equation(0), None, "cos(x + 1)", boundary=boundary, degree=3)
    seen = {"error": "max(abs(u - cos(x + 1) * exp(-t)))"}
    errors = [tamed.solve(problem, kind(dt), 1, observables=seen) for dt in (1 / 32, 1 / 64)]
    ratio = errors[0].observables["error"] / errors[1].observables["error"]
    assert math.log2(ratio) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("stepper", STEPPERS)
def test_strang_keeps_order_two_with_a_reaction_and_a_source(stepper):
    """With the plain flux in its stages, the order would be 3/2."""
    exact = "cos(x + 1) * exp(-3*t)"
    right = {"flux": "(3*cos(2) - sin(2)) * exp(-3*t)", "transfer": 3}
    boundary = {"xmin": {"flux": "sin(1) * exp(-3*t)"}, "xmax": right}
    equation = Equation("-u - u**3", source=f"({exact})**3 - {exact}")
    problem = tamed.Problem(box(32), equation, None, "cos(x + 1)", boundary=boundary, degree=3)
    seen = {"error": f"max(abs(u - {exact}))"}
    schemes = (Strang(dt, stepper=stepper) for dt in (1 / 64, 1 / 128))
    errors = [tamed.solve(problem, k, 0.5, observables=seen).observables["error"] for k in schemes]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("scheme", [*(Euler(1e12, stepper=k) for k in STEPPERS), Backward(1e12)])
@pytest.mark.parametrize("transfer", [0, 1e-12, 1e9])
def test_a_long_step_keeps_the_balance_of_heat(scheme, transfer):
    boundary = {"xmin": {"flux": 1e-12}, "xmax": {"flux": 5 * transfer, "transfer": transfer}}
    problem = tamed.Problem(box(50), Equation(0, kappa="1 + x"), None, 1, boundary=boundary)
    exact = (2 + 5e12 * transfer) / (1 + 1e12 * transfer)
    np.testing.assert_allclose(tamed.solve(problem, scheme, 1e12).u.x.array, exact, rtol=1e-9)


@pytest.mark.parametrize("stepper", STEPPERS)
def test_a_small_signal_on_300_kelvin_in_nanometres_and_hours(stepper):
    def run(L, T, size, base):
        h = f"{L / T} * (1 + y/{L})"
        right = {"flux": f"{h} * ({base} + {size})", "transfer": h}
        boundary = {
            "default": "neumann",
            "xmin": {"flux": f"{size * L / T} * t/{T}"},
            "xmax": right,
        }
        k = L * L / T
        kappa = [[f"{k} * (1 + 9*(x > {L / 2}))", k / 2], [k / 2, k]]
        equation = Equation(f"({base} - u) / {T}", size * L / T**0.5, kappa=kappa)
        domain = box(6, 5, upper=[L, L])
        problem = tamed.Problem(domain, equation, W([2, 2], "1"), base, boundary=boundary)
        u = tamed.solve(problem, Strang(0.05 * T, stepper=stepper), 0.5 * T, seed=3).u
        return (u.x.array - base) / size

    np.testing.assert_allclose(run(1e-9, 3600, 1e-5, 300), run(1, 1, 1, 0), atol=1e-6)


def test_the_lowest_rate_has_the_robin_term_and_the_noise_has_not():
    boundary = {"xmin": {"flux": 1}, "xmax": {"transfer": 3}}
    problem = tamed.Problem(box(40), Equation(0, kappa=2), W(3, "1"), boundary=boundary, degree=2)
    step, k = Discretisation(problem, Euler(0.1)), brentq(lambda k: 2 * k * math.tan(k) - 3, 0, 1.5)
    assert step.lowest_rate == pytest.approx(2 * k * k, rel=1e-7)
    np.testing.assert_allclose(step.noise.eigenvalues, (np.pi * np.arange(3)) ** 2, atol=1e-4)
    assert (step.fields[0].kappa_range, step.fields[0].diffusion.is_simple) == ((2, 2), False)


def one_field(domain, degree):
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    kappa.interpolate(lambda x: 1 + x[0] ** 2)
    boundary = {"default": {"flux": "sin(20*t + 5*x)", "transfer": "exp(y)"}}
    noise = W(basis=["1", "x"], spectrum=[1, 1])
    return tamed.Problem(
        domain, Equation("u - u**3", kappa=kappa), noise, 1, boundary=boundary, degree=degree
    )


def two_fields(domain, degree):
    own = {"default": {"transfer": 2}, "xmin": 1, "ymax": {"flux": "t + x"}}
    v = Field("w - v**3", kappa=[[1, "x/2"], ["x/2", 1]], initial=1)
    fields = {"v": v, "w": Field("-v", kappa=0.5, boundary=own, initial=1)}
    return tamed.Problem(
        domain, tamed.System(fields), W([2, 2], "1"), boundary=ROBIN, degree=degree
    )


SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]]
PATHS = {
    "curved": (lambda comm: one_field(bent(2, comm, order=2), 2), Strang, "nodal"),
    "solid": (lambda comm: one_field(bent(3, comm), 1), Euler, "lumped"),
    "idle ranks": (lambda comm: one_field(from_arrays(*SQUARE, comm), 1), Euler, "quadrature"),
    "system": (lambda comm: two_fields(distorted(5, 4, comm=comm), 1), Strang, "nodal"),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", PATHS)
def test_one_path_in_both_steppers_on_any_ranks_and_after_a_resume(name, comm, folder):
    make, kind, assembly = PATHS[name]

    def run(ranks, stepper, t_end=0.02, **options):
        scheme = kind(0.005, assembly=assembly, stepper=stepper)
        return tamed.solve(make(ranks), scheme, t_end, seed=7, **options)

    whole, folder = run(SELF, "batched"), folder / str(comm.bcast(MPI.COMM_WORLD.rank))
    run(comm, "distributed", 0.01, checkpoints=tamed.Checkpoints(folder))
    split = run(comm, "distributed", checkpoints=tamed.Checkpoints(folder, resume=True))
    a, b = (k.u["w"] if name == "system" else k.u for k in (whole, split))
    np.testing.assert_allclose(by_position(a), by_position(b), atol=1e-7)
    assert split.observables == pytest.approx(whole.observables, rel=1e-6)


def test_a_stepper_follows_constants_and_edits():
    domain = box(4)
    flux, transfer = fem.Constant(domain, 3.0), fem.Constant(domain, 1.0)
    boundary = {"xmin": {"flux": 2}, "xmax": {"flux": flux, "transfer": transfer}}
    problem, ends = tamed.Problem(domain, Equation(0), boundary=boundary), []
    with tamed.Stepper(problem, Euler(1e9)) as stepper:
        for flux.value, transfer.value, left in [(3, 1, 2), (4, 1, 2), (4, 2, 2), (4, 2, 4)]:
            problem.boundary["xmin"]["flux"] = left
            stepper.step()
            ends.append(by_position(stepper.u)[-1])
    assert ends == pytest.approx([5, 6, 3, 4])
    assert boundary["xmin"] == {"flux": 2}


@pytest.mark.parametrize("change", [{"flux": 3, "transfer": 2}, {"transfer": 1}, "neumann"])
def test_a_checkpoint_notices_another_condition(change, tmp_path):
    def run(boundary, resume):
        problem = tamed.Problem(box(4), Equation(0), boundary=boundary)
        tamed.solve(problem, Euler(1.0), 1, checkpoints=tamed.Checkpoints(tmp_path, resume=resume))

    run(ROBIN, False)
    with pytest.raises(tamed.InputError, match=r"boundary\.xmax\.(flux|transfer) was"):
        run(ROBIN | {"xmax": change}, True)


@pytest.mark.parametrize(
    ("boundary", "kappa", "message"),
    [
        ({"xmin": {"flx": 1}}, 1, "Did you mean flux"),
        ({"xmin": {}}, 1, "give each key once"),
        ({"flux": 1}, 1, "write default = "),
        ({"xmin": "robin"}, 1, r"write \{flux"),
        ({"xmax": {"transfer": "-x"}}, 1, r"transfer is -1 at \(1\)"),
        ({"xmin": {"transfer": "t"}}, 1, "a transfer that depends on u or t"),
        ({"xmin": {"flux": "-u**4"}}, 1, "a flux that depends on u"),
        ({"xmin": {"flux": "1/x"}}, 1, r"xmin\.flux: it is not finite at \(0\)"),
        ({"xmin": {"flux": "y"}}, 1, "flux uses y"),
        ({"xmin": {"flux": 1}, "periodic": "x"}, 1, "periodic face"),
        ({"xmin": {"flux": 1}}, 0, "kappa is 0 and cannot carry it"),
        ({"default": {"flux": "t"}}, "x > 0.5", r"not 0 at \(0\), where"),
    ],
)
def test_a_bad_condition_is_refused(boundary, kappa, message):
    with pytest.raises(tamed.InputError, match=message):
        tamed.solve(tamed.Problem(box(4), Equation(0, kappa=kappa), boundary=boundary), Euler(1), 1)


def test_spectral_refuses_a_flux_unless_it_is_0():
    scheme = Euler(1.0, assembly="spectral")
    tamed.solve(tamed.Problem(box(4), Equation(0), boundary={"default": {"flux": 0}}), scheme, 1)
    with pytest.raises(
        tamed.InputError, match=r"cannot run the flux or transfer of boundary\.xmin"
    ):
        tamed.solve(tamed.Problem(box(4), Equation(0), boundary=ROBIN), scheme, 1)
