"""One seed gives one path: in both steppers, on any number of ranks, for every noise."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_tamed as tamed
from support import SELF, box, by_position, distorted, from_arrays

W = tamed.QWiener
MIXED = {"default": "neumann", "xmin": "sin(50*t) + y", "ymax": 1}


def crossed(comm):
    """It has the square's symmetries, and so repeated eigenvalues."""
    return mesh.create_unit_square(comm, 18, 18, diagonal=mesh.DiagonalType.crossed)


def on_one_rank(comm):
    grid = box(6, 5)
    return from_arrays(grid.geometry.x[:, :2], grid.geometry.dofmaps[0], comm)


def ghosted(comm):
    return mesh.create_unit_cube(comm, 4, 5, 4, ghost_mode=mesh.GhostMode.shared_facet)


# A mesh, a noise, a boundary and an assembly.
CASES = {
    "sine on a line": (lambda c: box(33, comm=c), W(20, "50/lam"), 0, "nodal"),
    "sine on a grid": (lambda c: box(9, 12, comm=c), W([5, 7], "50/lam"), 0, "lumped"),
    "sine off a grid": (lambda c: distorted(5, 4, 6, comm=c), W(12, "50/lam"), 0, "quadrature"),
    "sine, iterative": (lambda c: distorted(14, 13, 12, comm=c), W(30, "50/lam"), 0, "nodal"),
    "lumped, iterative": (lambda c: box(14, 13, 12, comm=c), W(30, "50/lam"), MIXED, "lumped"),
    "laplace, repeated": (crossed, W(9, "50/lam/m", "laplace"), 0, "nodal"),
    "laplace, split pair": (crossed, W(2, "50/(1 + lam)", "laplace"), "neumann", "nodal"),
    "laplace, dense": (ghosted, W(8, "50/lam", "laplace"), 0, "quadrature"),
    "cosines": (lambda c: distorted(8, 7, comm=c), W(14, "9/(1 + lam)"), MIXED, "nodal"),
    "periodic": (
        lambda c: box(8, 7, comm=c),
        W(14, "9/(1 + lam)"),
        {"periodic": ["x", "y"]},
        "nodal",
    ),
    "periodic 3D": (ghosted, W(9, "9/lam"), {"periodic": ["x", "z"], "ymin": 1}, "quadrature"),
    "white": (lambda c: distorted(7, 6, comm=c), W(basis="white"), MIXED, "nodal"),
    "white, lumped": (lambda c: distorted(17, comm=c), W(basis="white"), 0, "lumped"),
    "matern": (ghosted, W(basis="matern", length=0.6, smoothness=1.5), MIXED, "lumped"),
    "kernel": (crossed, W(10, basis="kernel", covariance="exp(-r**2/0.2)"), 0, "nodal"),
    "user": (
        lambda c: box(7, 7, comm=c),
        W(None, [1, 2], ["x*y", lambda x: x[0] ** 2]),
        0,
        "nodal",
    ),
    "idle ranks, sine": (on_one_rank, W(6, "50/lam"), MIXED, "quadrature"),
    "idle ranks, laplace": (on_one_rank, W(6, "50/lam", "laplace"), {"periodic": "y"}, "nodal"),
    "idle ranks, matern": (on_one_rank, W(basis="matern", length=0.5), 0, "nodal"),
    "one free node": (lambda c: box(2, comm=c), W(1, "1"), 0, "lumped"),
}
OBSERVABLES = {"a": "l2", "b": "h1", "c": "energy", "d": "min(u*x)", "e": "max(u) + mean(u*t)"}


def path_of(case, comm, method=tamed.TamedEuler, **options):
    make, noise, boundary, assembly = CASES[case]
    domain = make(comm)
    equation = tamed.allen_cahn(0.5, g="sqrt(1 + u**2)")
    problem = tamed.Problem(domain, equation, noise, "x + 0.3*randn() - rand()", boundary=boundary)
    point = {"p": f"at({', '.join(['0.43'] * domain.topology.dim)})"}
    scheme = method(2e-3, assembly=assembly, **options)
    return tamed.solve(problem, scheme, 0.04, seed=11, sample=2, observables=OBSERVABLES | point)


def assert_same(a, b, tolerance):
    np.testing.assert_allclose(by_position(a.u), by_position(b.u), atol=tolerance)
    for name, values in a.series.items():
        np.testing.assert_allclose(values, b.series[name], tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings(
    "ignore:.*large values (start to )?grow",
    "ignore:The taming",
    "ignore:.*too fine for the mesh",
    "ignore:With white noise in",
)
def test_both_steppers_give_one_path(case):
    batched, distributed = (path_of(case, SELF, stepper=s) for s in ("batched", "distributed"))
    assert_same(batched, distributed, 1e-6 if "iterative" in case else 1e-10)


@pytest.mark.mpi
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs mpirun")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings(
    "ignore:.*large values (start to )?grow",
    "ignore:The taming",
    "ignore:.*too fine for the mesh",
    "ignore:With white noise in",
)
def test_any_number_of_ranks_gives_one_path(case, comm):
    assert_same(path_of(case, comm), path_of(case, SELF), 1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("case", ["sine off a grid", "idle ranks, laplace", "lumped, iterative"])
@pytest.mark.parametrize("method", [tamed.BackwardEuler, tamed.TamedMilstein])
@pytest.mark.filterwarnings(
    "ignore:.*large values (start to )?grow",
    "ignore:The taming",
    "ignore:.*too fine for the mesh",
    "ignore:With white noise in",
)
def test_other_methods_give_one_path(case, method, comm):
    assert_same(
        path_of(case, comm, method), path_of(case, SELF, method, stepper="distributed"), 1e-6
    )


@pytest.mark.mpi
def test_a_stepper_of_ones_own_follows_the_same_path(comm):
    problem = tamed.Problem(box(6, 6, comm=comm), tamed.allen_cahn(0.5), W(9, "50/lam"), "x")
    with tamed.Stepper(problem, tamed.TamedEuler(1e-3), seed=4, sample=1) as stepper:
        for _ in range(5):
            stepper.step()
    path = tamed.solve(problem, tamed.TamedEuler(1e-3), 5e-3, seed=4, sample=1)
    np.testing.assert_allclose(stepper.u.x.array, path.u.x.array, atol=1e-10)
    with pytest.raises(tamed.InputError, match="closed"):
        stepper.step()


@pytest.mark.mpi
@pytest.mark.parametrize("where", ["f", "initial", "observable", "observer", "boundary"])
def test_an_exception_on_one_rank_is_raised_on_all(where, comm):
    calls = iter(range(1000))

    def faulty(result, after=0):
        def function(first, second=None):
            if next(calls) >= after and comm.rank == comm.size - 1:
                raise KeyError("only here")
            return result(first)

        return function

    f = faulty(lambda u: -(u**3), 12) if where == "f" else "-u**3"
    initial = faulty(lambda x: x[0]) if where == "initial" else 1
    boundary = faulty(lambda x: x[0]) if where == "boundary" else 0
    options = {"observables": {"a": faulty(lambda u: 1.0, 3)}} if where == "observable" else {}
    options |= {"observers": [faulty(lambda t: None, 3)]} if where == "observer" else {}
    with pytest.raises(KeyError, match="only here"):
        problem = tamed.Problem(
            box(8, 8, comm=comm), tamed.Equation(f), None, initial, boundary=boundary
        )
        tamed.solve(problem, tamed.TamedEuler(1e-3), 0.05, **options)


def test_newtons_method_passes_on_a_callables_exception():
    def f(u):
        if np.any((u > 0.4) & (u < 0.6)):
            raise KeyError("mine")
        return -(u**3)

    with pytest.raises(KeyError, match="mine"):
        tamed.solve(
            tamed.Problem(box(4), tamed.Equation(f), initial=0.5), tamed.BackwardEuler(0.1), 1
        )
