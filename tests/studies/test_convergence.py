"""Measured orders, and the error that they are measured in."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.streams import Brownian, Normals
from support import SELF, Dense, box, distorted

W = tamed.QWiener


@pytest.mark.parametrize(
    ("g", "method", "order"),
    [
        (10, tamed.TamedEuler, 1),
        (10, tamed.BackwardEuler, 1),
        ("10*u", tamed.TamedEuler, 0.5),
        ("10*u", tamed.TamedMilstein, 1),
    ],
)
def test_orders_in_dt(g, method, order):
    problem = tamed.Problem(
        box(32), tamed.Equation("4*(u - u**3)", g), W(15, "lam**-2"), "sin(pi*x)"
    )
    dt, t_end, samples = (2**-9, 2**-6, 4) if method is tamed.BackwardEuler else (2**-11, 0.125, 96)
    result = tamed.convergence(problem, method(dt), t_end, levels=3, reference=4, samples=samples)
    assert result.predicted_order == order
    assert result.order == pytest.approx(order, abs=0.12)
    assert result.order_interval[0] < result.order < result.order_interval[1]


@pytest.mark.parametrize(
    ("cells", "noise", "levels"),
    [
        ((8,), W(63, "100/lam**2"), 4),
        ((8,), W(basis="matern", length=0.5, smoothness=2.5), 3),
        ((8, 8), W(3, "1000/lam**3"), 2),
        ((8, 8), W(3, "1000/lam**3", "laplace"), 2),
        ((5, 5, 5), W(1, "1000/lam**3"), 2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too fine for the mesh")
def test_order_in_h(cells, noise, levels):
    initial = "*".join(f"sin(pi*{axis})" for axis in "xyz"[: len(cells)])
    problem = tamed.Problem(distorted(*cells), tamed.Equation("4*(u - u**3)", "u"), noise, initial)
    result = tamed.convergence(
        problem, tamed.TamedEuler(0.005), 0.02, "h", levels=levels, samples=4
    )
    assert result.predicted_order == 2
    assert result.order == pytest.approx(2, abs=0.15)


def test_white_noise_has_order_one_half_in_h():
    problem = tamed.Problem(box(4), tamed.allen_cahn(), W(basis="white"))
    result = tamed.convergence(
        problem, tamed.TamedEuler(2e-6), 4e-3, "h", levels=3, reference=3, samples=32
    )
    assert result.predicted_order == 0.5
    assert result.order == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.filterwarnings("ignore:The taming")
def test_the_error_is_the_papers(p):
    """Against loops of one's own that sum the reference's increments."""
    problem = tamed.Problem(box(6), tamed.allen_cahn(0.5, "u + 1"), W(1, "3"), "5*sin(3*pi*x)")
    dense, dW = Dense(problem.V), fem.Function(problem.V)
    mode = np.sqrt(3 * 2) * np.sin(np.pi * dense.x[0])

    def path(sample, halvings):
        beta = 0.005**0.5 * np.array(
            [Normals(np.arange(1)).draw(Brownian(9), sample, n) for n in range(24)]
        )
        states = []
        with tamed.Stepper(problem, tamed.TamedEuler(0.04 / 2**halvings, "drift")) as stepper:
            for increment in beta.reshape(3 * 2**halvings, -1).sum(axis=1):
                dW.x.array[:] = increment * mode
                stepper.step(dW)
                states.append(stepper.u.x.array.copy())
        return np.array(states)[2**halvings - 1 :: 2**halvings]

    gaps = np.array([[path(k, level) - path(k, 3) for k in range(5)] for level in (0, 1)])
    norms = np.sqrt(np.einsum("lkni,ij,lknj->lkn", gaps, dense.M, gaps))
    errors = (norms**p).mean(axis=1) ** (1 / p)
    exact = errors.max(axis=1)
    assert np.all(exact > errors[:, -1])  # or the error at the end would pass too
    result = tamed.convergence(
        problem,
        tamed.TamedEuler(0.04, "drift"),
        0.12,
        levels=2,
        reference=2,
        samples=5,
        p=p,
        seed=9,
    )
    assert [level.error for level in result.levels] == pytest.approx(exact, rel=1e-10)
    assert result.order == pytest.approx(np.log2(exact[0] / exact[1]))


def test_error_bars_match_the_scatter_between_seeds():
    problem = tamed.Problem(box(4), tamed.Equation("-u"), W(2, "1"))
    options = {"levels": 2, "reference": 2, "samples": 300}
    results = [
        tamed.convergence(problem, tamed.TamedEuler(0.05), 0.05, seed=k, **options)
        for k in range(50)
    ]
    errors, stderr = np.array([[r.levels[0].error, r.levels[0].stderr] for r in results]).T
    assert errors.std() == pytest.approx(stderr.mean(), rel=0.4)
    widths = [np.ptp(r.order_interval) / (2 * 1.96) for r in results]
    assert np.std([r.order for r in results]) == pytest.approx(np.mean(widths), rel=0.4)


def test_an_exact_solution_as_text():
    problem = tamed.Problem(
        box(4), tamed.Equation(0, source="2*t - 6*x"), None, "x**3", boundary="x**3 + t**2"
    )
    result = tamed.convergence(
        problem, tamed.TamedEuler(1e-5), 1e-3, "h", levels=3, exact="x**3 + t**2"
    )
    assert (result.samples, result.levels[0].stderr) == (1, 0)
    assert result.order == pytest.approx(2, abs=0.05)
    assert r"\begin{tabular}" in result.latex()


@pytest.mark.mpi
@pytest.mark.parametrize("vary", ["dt", "h"])
@pytest.mark.parametrize(
    "noise", [W(3, "9/lam", "laplace"), W(basis="matern", length=1)], ids=["laplace", "matern"]
)
@pytest.mark.filterwarnings("ignore:convergence.reference = 1")
@pytest.mark.filterwarnings("ignore:noise.length")
def test_the_ranks_do_not_matter(vary, noise, comm):
    def errors(space, samples, **options):
        problem = tamed.Problem(
            box(3, 3, comm=space), tamed.allen_cahn(), noise, "rand()", boundary={"periodic": "x"}
        )
        options |= {"levels": 2, "reference": 1, "samples": samples}
        result = tamed.convergence(problem, tamed.TamedEuler(0.01), 0.02, vary, **options)
        return [*result.order_interval, *(level.error for level in result.levels)]

    assert errors(SELF, 35, comm=comm) == errors(SELF, 35)
    assert errors(comm, 2) == pytest.approx(errors(SELF, 2), rel=1e-6)


def test_a_mesh_that_cannot_fit_is_refused():
    problem = tamed.Problem(box(8, 8, 8), tamed.allen_cahn())
    with pytest.raises(tamed.InputError, match=r"GB of memory.*convergence\.levels"):
        tamed.convergence(problem, tamed.TamedEuler(0.01), 0.1, "h", levels=12)


def test_a_noise_that_reaches_the_boundary_lowers_the_order():
    problem = tamed.Problem(box(8), tamed.allen_cahn(), W(basis=[1], spectrum=[1]))
    result = tamed.convergence(problem, tamed.TamedEuler(4e-6), 4e-3, "h", levels=3, samples=16)
    assert result.predicted_order == 1.5
    assert result.order == pytest.approx(1.5, abs=0.15)


def test_one_random_sample_has_no_error_bar():
    problem = tamed.Problem(box(4), tamed.allen_cahn(), W(2, "1"))
    result = tamed.convergence(problem, tamed.TamedEuler(0.1), 0.1, samples=1)
    assert np.isnan([result.levels[0].stderr, *result.order_interval]).all()
