"""The compiled pass over the cells, and its stand-in in NumPy, against forms that FFCx compiles."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import sympy
import ufl
from dolfinx import fem, la

import dolfinx_tamed as tamed
from dolfinx_tamed.discretisation.integral import Integral
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.space import quadrature
from dolfinx_tamed.space.forms import compile_form
from dolfinx_tamed.space.quadrature import Quadrature
from support import SELF, bent, box, by_position, from_arrays

SCHEME = tamed.TamedEuler(0.01, "none", assembly="quadrature", stepper="distributed")


def integrand(u, dW, x, z, variance, t, sqrt):
    return u**2 * x + sqrt(4 + t * u) * dW + variance - z


def compare(domain, degree, rule_degree, boundary="neumann", in_python=False):
    problem = tamed.Problem(domain, tamed.Equation(0), boundary=boundary, degree=degree)
    problem.prepare()
    nodes, rule = problem.nodes, Quadrature(problem.matrices, rule_degree)
    u, dW, variance = np.sin(np.array([[3, 1, 2], [9, 7, 8], [5, 6, 4]]) @ nodes.x)
    sqrt = s.wrap(np.sqrt, s.u).func if in_python else sympy.sqrt
    tree = integrand(s.u, s.dW, s.x, s.POSITION[2], s.variance, s.t, sqrt)
    integral = Integral(rule, tree, np.vstack([nodes.x, variance]))
    assert integral.in_python == in_python
    ours = integral(0.7, {s.u: u, s.dW: dW}, level=0.25)

    x, v = ufl.SpatialCoordinate(domain), ufl.TestFunction(nodes.space)
    u, dW, variance = map(nodes.to_function, (u, dW, variance))
    r = integrand(u, dW, x[0], x[2] if len(x) == 3 else 0, variance, 0.7, ufl.sqrt) - 0.25
    b = fem.assemble_vector(compile_form(r * v * ufl.dx(degree=rule_degree), nodes.comm))
    b.scatter_reverse(la.InsertMode.add)
    assert ours == pytest.approx(b.array[: nodes.count], rel=1e-12, abs=1e-15)


@pytest.mark.parametrize(
    ("dim", "degree", "order"),
    [*itertools.product([1, 2, 3], [1, 2, 3], [1]), (1, 2, 2), (2, 3, 2), (3, 1, 2)],
)
def test_the_kernel_equals_the_form(dim, degree, order):
    # FFCx would take the vertices in another order for a rule that is not symmetric.
    compare(bent(dim, order=order), degree, min(2 * degree + 2, 6) if dim == 3 else 2 * degree + 2)


@pytest.mark.mpi
@pytest.mark.parametrize("in_python", [False, True])
@pytest.mark.parametrize("case", ["curved", "periodic", "idle ranks"])
def test_on_several_ranks(case, in_python, monkeypatch):
    monkeypatch.setattr(quadrature, "BLOCK_POINTS", 100)
    comm = MPI.COMM_WORLD
    if case == "curved":
        compare(bent(3, comm, order=2), 2, 6, 0, in_python)
    elif case == "periodic":  # with so few cells across that edges join a node to itself
        compare(box(1, 2, 7, comm=comm), 1, 4, {"periodic": ["x", "y"], "zmin": 1}, in_python)
    else:
        shape = box(2, 2, 2).geometry
        compare(from_arrays(shape.x, shape.dofmaps[0], comm), 1, 4, "neumann", in_python)


@pytest.mark.parametrize("method", [tamed.TamedMilstein, tamed.TamedStrang])
def test_both_steppers_agree_on_curved_cells(method):
    equation, noise = tamed.Equation("-(u**3)", "sin(u)", source="x*t"), tamed.QWiener(3, "9/lam")
    problem = tamed.Problem(bent(2, order=2), equation, noise, "x*y", boundary="x + t", degree=3)
    schemes = (method(0.01, assembly="quadrature", stepper=s) for s in ("batched", "distributed"))
    batched, distributed = (tamed.solve(problem, scheme, 0.03, seed=1).u for scheme in schemes)
    assert distributed.x.array == pytest.approx(batched.x.array, abs=1e-9)


def test_a_rule_without_symmetry_integrates_polynomials():
    problem = tamed.Problem(bent(3), tamed.Equation(0), boundary="neumann", degree=3)
    problem.prepare()
    nodes, rule = problem.nodes, Quadrature.for_reaction(problem.matrices, 2)
    u = np.random.default_rng(0).normal(size=nodes.count)
    x, v = ufl.SpatialCoordinate(problem.mesh), ufl.TestFunction(nodes.space)
    form = compile_form(nodes.to_function(u) * x[0] ** 2 * v * ufl.dx, nodes.comm)
    ours = Integral(rule, s.u * s.x**2, nodes.x)(0, {s.u: u})
    assert ours == pytest.approx(fem.assemble_vector(form).array, abs=1e-15)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [tamed.TamedEuler, tamed.BackwardEuler])
@pytest.mark.parametrize("kind", ["callable", "mean", "function", "random"])
def test_blocks_change_nothing(kind, method, monkeypatch):
    comm = SELF if kind == "mean" else MPI.COMM_WORLD
    domain = box(3, 2, 2, comm=comm)
    rate = fem.Function(fem.functionspace(domain, ("DG", 0)))
    data = {
        "callable": (lambda u, x: 300 + x[0] - u, 0, lambda x: 300 + x[1] ** 2),
        "mean": (lambda u: u.mean() - u, 0, lambda x: x[0] - x[0].mean()),
        "function": ("-u", rate, rate),
        "random": ("-u", "x*t", "x + rand()"),
    }
    f, source, initial = data[kind]
    ends = []
    for points in (10**6, 50):
        monkeypatch.setattr(quadrature, "BLOCK_POINTS", points)
        rate.interpolate(lambda x: x[0] + x[1] ** 2)
        problem = tamed.Problem(
            domain, tamed.Equation(f, source=source), None, initial, boundary="neumann"
        )
        scheme = method(0.01, assembly="quadrature", stepper="distributed")
        with tamed.Stepper(problem, scheme) as stepper:
            for _ in range(3):
                stepper.step()
                rate.x.array[:] *= 2
            ends.append(by_position(stepper.u))
    assert ends[0] == pytest.approx(ends[1], abs=1e-9)


@pytest.mark.parametrize("f", ["u - u**3 + x", lambda u, x: u - u**3 + x[0]])
def test_a_run_makes_no_array_over_all_points(f, monkeypatch):
    monkeypatch.setattr(quadrature, "BLOCK_POINTS", 1000)
    sizes = []

    def spy(method):
        def spied(*arguments):
            result = method(*arguments)
            sizes.append(result.shape[-1])
            return result

        return spied

    for name in ("x", "at", "dx"):
        monkeypatch.setattr(Quadrature, name, spy(getattr(Quadrature, name)))
    problem = tamed.Problem(box(4, 4, 4), tamed.Equation(f), None, "sin(pi*x)")
    tamed.solve(problem, SCHEME, 0.02)
    assert 0 < max(sizes) <= 1000


@pytest.mark.parametrize("points", [10**6, 50])
def test_a_failure_names_the_first_bad_point(points, monkeypatch):
    monkeypatch.setattr(quadrature, "BLOCK_POINTS", points)
    problem = tamed.Problem(
        box(100), tamed.Equation("log(u)"), None, "0.705 - x", boundary="neumann"
    )
    with pytest.raises(tamed.NumericalError, match=r"f takes the logarithm .* at \(0\.70"):
        tamed.solve(problem, SCHEME, 0.02)
