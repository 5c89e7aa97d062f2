"""A weak term is one function: the engine solves it, and all else steps aside with no edit."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed import Field
from dolfinx_tamed.model import terms
from dolfinx_tamed.model.terms import Term
from support import SELF, Dense, box, by_position, distorted

TAU = 0.02


def stiffness(u, v):
    return ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx


def advection(field, speed=3.0):
    b = fem.Constant(field.mesh, speed)
    return Term("advection", lambda u, v, z, t: b * u[0].dx(0) * v[0] * ufl.dx, data=speed)


def bending(field):
    """0.01 Δ²u, with the hidden w = −Δu."""

    def implicit(u, v, z, t):
        return stiffness(u[1], v[0]) + u[1] * v[1] * ufl.dx - stiffness(u[0], v[1])

    return Term("bending", implicit, factor=0.01, hidden=1)


def sink(field):
    """t z u on the left, and the load of a flux z along x."""
    return Term(
        "sink",
        lambda u, v, z, t: t * z[field.name] * u[0] * v[0] * ufl.dx,
        lambda v, z, t: -z[field.name] * v[0].dx(0) * ufl.dx,
    )


def cross(field):
    """The first field flows down the gradient of the last."""
    if field.name != "a":
        return None
    return Term("cross", lambda u, v, z, t: stiffness(u[1], v[0]), factor=0.5, partners=("c",))


def slopes(dense):
    """∫ ∂u/∂x v dx."""
    D = np.zeros_like(dense.M)
    for cell, volume in zip(dense.cells, dense.volumes, strict=True):
        gradients = np.linalg.inv(np.vstack([np.ones(len(cell)), dense.x[: dense.dim, cell]]))
        D[np.ix_(cell, cell)] += volume / len(cell) * gradients[:, 1]
    return D


def weighted_mass(dense, z):
    return np.array([dense.load(lambda _, z, e: z * e, z, e, degree=3) for e in np.eye(len(z))])


@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.BackwardEuler])
@pytest.mark.parametrize("boundary", ["neumann", "300 + x*y + t"])
@pytest.mark.parametrize("make", [advection, bending, sink])
def test_a_term_is_solved_as_the_dense_equations_are(monkeypatch, make, boundary, kind):
    monkeypatch.setattr(terms, "FURTHER", [make])
    equation = tamed.Equation("300 - u", 0, kappa=0.2)
    problem = tamed.Problem(distorted(5, 4), equation, None, "300 + x*y", boundary=boundary)
    dense = Dense(problem.V)
    dense.fixed &= boundary != "neumann"
    M, K, z = dense.M, dense.K, (start := 300 + dense.x[0] * dense.x[1])
    for n in range(1, 4):
        A, b = M + TAU * 0.2 * K, M @ (z + 300 * TAU)
        A, b = (A + TAU * M, b) if kind.is_implicit else (A, b - TAU * M @ z)
        if make is advection:
            A = A + TAU * 3 * slopes(dense)
        elif make is bending:
            A = A + TAU * 0.01 * K @ np.linalg.solve(M, K)
        else:
            A, b = A + TAU * n * TAU * weighted_mass(dense, z), b + TAU * slopes(dense).T @ z
        z = dense.solve(A, b, start + n * TAU)
    path = tamed.solve(problem, kind(TAU), 3 * TAU)
    np.testing.assert_allclose(path.u.x.array, z, rtol=1e-9)
    assert path.solver.backend == "engine"


def three_fields(bounds=None):
    return tamed.System(
        {
            "a": Field("-b", 0, initial="1 + x", boundary="neumann", bounds=bounds),
            "b": Field("a", 0, kappa=0, initial="y", boundary="neumann"),
            "c": Field(0, 0, kappa=0.1, initial="1 + x*y", boundary="1 + x*y"),
        }
    )


@pytest.mark.parametrize("bounds", [None, [-9, 9]])
def test_fields_that_a_term_couples_are_one_block(monkeypatch, bounds):
    monkeypatch.setattr(terms, "FURTHER", [cross])
    problem = tamed.Problem(distorted(5, 4), three_fields(bounds))
    dense = Dense(problem.V)
    M, K, (x, y, _) = dense.mass("lumped"), dense.K, dense.x
    a, b, c = 1 + x, y, 1 + x * y
    for _ in range(3):
        c = dense.solve(M + TAU * 0.1 * K, M @ c, 1 + x * y)
        a, b = np.linalg.solve(M + TAU * K, M @ (a - TAU * b) - TAU * 0.5 * K @ c), b + TAU * a
    path = tamed.solve(problem, tamed.TamedEuler(TAU, "none", assembly="lumped"), 3 * TAU)
    np.testing.assert_allclose([k.x.array for k in path.u.values()], [a, b, c], atol=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [tamed.TamedStrang, tamed.BackwardEuler])
def test_all_terms_together_have_one_path_on_any_ranks(monkeypatch, kind):
    monkeypatch.setattr(terms, "FURTHER", [advection, cross, bending, sink])

    def final(comm):
        problem = tamed.Problem(box(6, 5, comm=comm), three_fields(), degree=2)
        return [by_position(k) for k in tamed.solve(problem, kind(1e-3), 3e-3).u.values()]

    np.testing.assert_allclose(final(MPI.COMM_WORLD), final(SELF), atol=1e-7)


def test_what_does_not_list_a_term_steps_aside(monkeypatch):
    problem = tamed.Problem(box(16), tamed.allen_cahn(), tamed.QWiener(4, "lam**-2"))
    scheme = tamed.TamedEuler(0.01, assembly="quadrature")
    assert any(finding.holds for finding in tamed.check(problem, scheme).theorems)
    assert tamed.ensemble(problem, scheme, 0.02, 4).solver.backend == "batched"
    monkeypatch.setattr(terms, "FURTHER", [advection])
    verdict = tamed.check(problem, scheme)
    assert not any(finding.holds for finding in verdict.theorems)
    assert verdict.stable is None and verdict.lyapunov is None
    assert "the equation has the advection term" in str(verdict)
    assert tamed.ensemble(problem, scheme, 0.02, 4).solver.backend == "engine"
    for options in ({"stepper": "batched"}, {"assembly": "spectral"}):
        with pytest.raises(tamed.InputError, match="advection term"):
            tamed.solve(problem, tamed.TamedEuler(0.01, **options), 0.01)
    with pytest.raises(tamed.InputError, match="energy does not know the advection term"):
        tamed.solve(problem, scheme, 0.01, observables="energy")


def test_a_checkpoint_knows_a_term_by_its_data(monkeypatch, tmp_path):
    def run(speed, resume):
        monkeypatch.setattr(terms, "FURTHER", [lambda field: advection(field, speed)])
        problem = tamed.Problem(box(8), tamed.Equation(0), None, "sin(pi*x)")
        store = tamed.Checkpoints(tmp_path, resume=resume)
        return tamed.solve(problem, tamed.TamedEuler(0.01), 0.02, checkpoints=store)

    assert run(1.0, False).u.x.array == pytest.approx(run(1.0, True).u.x.array)
    with pytest.raises(tamed.InputError, match=r"equation\.advection"):
        run(2.0, True)
