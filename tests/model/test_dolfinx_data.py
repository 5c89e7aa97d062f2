"""Constants, Functions and expressions of UFL as data, and edits to a problem."""

import copy
import dataclasses
import gc
import pickle
import weakref

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_tamed as tamed
from support import SELF, box, by_position, from_arrays

SCHEME = tamed.TamedEuler(0.1, "none")


def function(domain, formula, element=("Lagrange", 2)):
    u = fem.Function(fem.functionspace(domain, element))
    u.interpolate(formula)
    return u


def problem_with(domain, value):
    """`value` in every place that takes data."""
    noise = tamed.QWiener(2, [1, 0.5], [value, "x"])
    boundary = {"default": "neumann", "xmax": value}
    equation = tamed.Equation(value, value, source=value)
    return tamed.Problem(domain, equation, noise, value, boundary=boundary)


def end_of(problem, scheme=SCHEME):
    return by_position(tamed.solve(problem, scheme, 0.3, observables="l2").u)


def kinds(domain):
    x, c = ufl.SpatialCoordinate(domain), fem.Constant(domain, 2.0)
    square = function(domain, lambda x: x[0] ** 2 + x[1])
    vector = function(domain, lambda x: x[:2] ** 2, ("Lagrange", 2, (2,)))
    condition = ufl.conditional(ufl.And(x[0] > 0.4, ufl.le(x[1], 0.7)), c, ufl.max_value(*x))
    return {
        "2": c,
        "x**2 + y": square,
        "x*y": function(domain, lambda x: x[0] * x[1], ("DG", 2)),
        "2*sin(x) + exp(x**2 + y)/3": c * ufl.sin(x[0]) + ufl.exp(square) / 3,
        "sin(x) - 2": -ufl.div(ufl.grad(ufl.sin(x[0]) + x[1] ** 2)),
        "x**3 + y**3": ufl.dot(vector, x),
        "y**2": vector.sub(1),
        "where((x > 0.4)*(y <= 0.7), 2, max(x, y))": condition,
        "abs(x - 2)**1.3 + log(2) + atan2(y, 2)": abs(x[0] - c) ** 1.3
        + ufl.ln(c)
        + ufl.atan2(x[1], c),
    }


@pytest.mark.parametrize(
    ("stepper", "assembly", "refined"),
    [
        ("batched", "nodal", False),
        ("batched", "quadrature", True),
        ("distributed", "lumped", True),
        ("distributed", "quadrature", False),
    ],
)
def test_dolfinx_objects_equal_their_text(stepper, assembly, refined):
    domain, scheme = box(3, 2), tamed.TamedEuler(0.1, "none", 1, assembly, stepper=stepper)
    for text, value in kinds(domain).items():
        problems = [problem_with(domain, given) for given in (text, value)]
        ends = [end_of(p.refined() if refined else p, scheme) for p in problems]
        np.testing.assert_allclose(*ends, atol=1e-9, err_msg=text)


@pytest.mark.mpi
@pytest.mark.parametrize(("lower", "length"), [(0, 1), (0, 1e-9), (5e6, 10)])
@pytest.mark.parametrize("refined", [False, True])
def test_a_piecewise_constant_keeps_its_integral_on_any_ranks(lower, length, refined, comm):
    def end(comm):
        domain = box(4, 4, comm=comm, lower=lower, upper=lower + length)
        steps = function(
            domain, lambda x: 1.0 * (x[0] + x[1] / 3 < 4 / 3 * lower + length / 2), ("DG", 0)
        )
        equation = tamed.Equation(0, kappa=0, source=steps)
        problem = tamed.Problem(domain, equation, None, steps, boundary="neumann")
        scheme = tamed.TamedEuler(1, assembly="lumped")
        result = tamed.solve(
            problem.refined() if refined else problem, scheme, 1, observables="mean(u)"
        )
        cells = steps.x.array[: domain.topology.index_map(2).size_local]
        assert result.observables["mean(u)"] == pytest.approx(2 * comm.allreduce(cells.sum()) / 32)
        return np.sort(by_position(result.u))

    np.testing.assert_allclose(end(comm), end(SELF), atol=1e-8)


@pytest.mark.mpi
def test_functions_serve_when_ranks_own_no_cell(comm):
    domain = from_arrays([[0], [0.5], [1]], [[0, 1], [1, 2]], comm)
    value = function(domain, lambda x: x[0] ** 2)
    ends = [end_of(problem_with(domain, v)) for v in (value, lambda x: x[0] ** 2, "x**2")]
    np.testing.assert_allclose(ends[:2], [ends[2]] * 2, atol=1e-9)


def test_a_quadratic_start_reaches_the_fine_levels_whole():
    domain, k = box(3), np.pi * np.arange(1, 200, 2)
    start = function(domain, lambda x: 4 * x[0] * (1 - x[0]))
    problem = tamed.Problem(domain, tamed.Equation(0), None, start)
    result = tamed.mlmc(problem, tamed.TamedEuler(0.0125), 0.05, 1e-3, observables="integral(u)")
    exact = np.sum(64 / k**4 * np.exp(-0.05 * k**2))
    assert result.observables["integral(u)"].mean == pytest.approx(exact, abs=1e-3)


def test_an_exact_solution_may_be_ufl():
    domain = box(4)
    exact = ufl.sin(ufl.pi * ufl.SpatialCoordinate(domain)[0])
    equation = tamed.Equation(0, source=-ufl.div(ufl.grad(exact)))
    problem = tamed.Problem(domain, equation, None, exact)
    result = tamed.convergence(problem, tamed.TamedEuler(1), 1, "h", levels=3, exact=exact)
    assert result.order == pytest.approx(2, abs=0.1)


def test_the_rest_is_refused():
    domain = box(3, 2)
    u, c = function(domain, lambda x: x[0]), fem.Constant(domain, 1.0)
    points = basix.ufl.quadrature_element("triangle", degree=2)
    mixed = fem.functionspace(domain, basix.ufl.mixed_element([u.ufl_element()] * 2))
    for given, message in [
        ({"source": fem.Function(mixed)[0]}, "mixed space"),
        ({"source": [fem.dirichletbc(u, np.zeros(0, np.int32))]}, "DirichletBC objects"),
        ({"source": fem.Constant(domain, (1.0, 2.0))}, "vector-valued"),
        ({"source": fem.Constant(domain, 1j)}, "complex"),
        ({"source": 1j * u}, "complex"),
        ({"source": function(box(2, 2), lambda x: x[0])}, "own mesh"),
        ({"source": u.dx(0)}, "Interpolate the expression"),
        ({"source": ufl.CellDiameter(domain)}, "Interpolate the expression"),
        ({"source": ufl.TestFunction(u.function_space)}, "cannot be evaluated"),
        ({"source": u * ufl.dx}, "no measure"),
        ({"source": fem.Function(fem.functionspace(domain, points))}, "quadrature function"),
        ({"kappa": function(box(2, 2), lambda x: x[0])}, "own mesh"),
        ({"kappa": fem.Constant(domain, np.ones(2))}, "square matrix"),
        ({"parameters": {"a": u}}, "one number"),
        ({"f": lambda u: c * u}, "Constant's .value"),
        ({"f": lambda u: np.sin(c * u)}, "Constant's .value"),
        ({"f": lambda u: ufl.sin(u)}, "NumPy's functions"),
    ]:
        with pytest.raises(tamed.InputError, match=message):
            end_of(tamed.Problem(domain, tamed.Equation(**{"f": 0} | given)))
    for observable in (u * ufl.dx, lambda u: u * ufl.dx, lambda u: None, lambda u: u.x.array):
        with pytest.raises(tamed.InputError, match=r"observables\.a"):
            tamed.solve(problem_with(domain, 1), SCHEME, 0.1, observables={"a": observable})


class Level:
    value = 0.0

    def __call__(self, x):
        return self.value + 0 * x[0]


def build(domain, place, value):
    given = {"f": "a - u", "g": 1, "source": 0, "kappa": 1, "a": 1, "boundary": "a", "mode": "x"}
    given |= {"spectrum": "a/m", place: value}
    parameters = {"b": given["a"], "a": "b"}
    equation = tamed.Equation(
        *map(given.get, "fg"), parameters, given["kappa"], None, given["source"]
    )
    noise = tamed.QWiener(1, given["spectrum"], [given["mode"]])
    return tamed.Problem(domain, equation, noise, "a*x", boundary={"xmax": given["boundary"]})


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "place"),
    [("constant", place) for place in ("kappa", "a", "spectrum")]
    + [
        (kind, place)
        for kind in ("constant", "function", "object")
        for place in ("f", "g", "source", "boundary", "mode")
    ],
)
def test_changes_between_steps_and_between_studies_are_followed(kind, place, comm):
    domain = box(6, comm=comm)
    value = {"constant": fem.Constant(domain, 0.0), "object": Level()}.get(kind)
    value = function(domain, lambda x: 0 * x[0]) if value is None else value

    def change(level):
        if kind == "function":
            value.x.array[:] = level
        else:
            value.value = level

    def second_step(level, u):
        with tamed.Stepper(build(domain, place, level), SCHEME) as stepper:
            stepper.step()
            stepper.u.x.array[:] = u
            stepper.step()
            return stepper.u.x.array

    change(1.0)
    problem = build(domain, place, value)
    with tamed.Stepper(problem, SCHEME) as stepper:
        for level in (1.0, 3.0):
            before = stepper.u.x.array.copy()
            change(level)
            stepper.step()
    if place != "boundary":  # where the step starts from the old value, as for one that moves
        np.testing.assert_allclose(stepper.u.x.array, second_step(3.0, before), atol=1e-8)
    assert place != "boundary" or by_position(stepper.u)[-1] == pytest.approx(3)
    change(2.0)
    np.testing.assert_allclose(end_of(problem), end_of(build(domain, place, 2.0)), atol=1e-8)


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_an_observer_may_steer_a_source_but_not_kappa(stepper):
    domain, scheme = box(2), tamed.TamedEuler(0.25, stepper=stepper)
    c = fem.Constant(domain, 1.0)
    options = {"observables": "mean(u)", "observers": [lambda t, u: setattr(c, "value", t)]}
    problem = tamed.Problem(domain, tamed.Equation(0, source=c), boundary="neumann")
    assert tamed.solve(problem, scheme, 1, **options).observables["mean(u)"] == pytest.approx(3 / 8)
    problem.equation = tamed.Equation(0, kappa=c)
    with pytest.raises(tamed.InputError, match="Use a Stepper"):
        tamed.solve(problem, scheme, 1, **options)


def base(domain, a=1.0, **changes):
    given = {"noise": tamed.QWiener(3, "a/(1 + lam)"), "initial": "a*x", "boundary": {"xmin": "a"}}
    equation = tamed.Equation("a - u", parameters={"a": a}, kappa="a/2")
    return tamed.Problem(domain, equation, **given | changes)


def with_a(problem, a):
    problem.equation = dataclasses.replace(problem.equation, parameters={"a": a})


EDITS = [
    (lambda p: setattr(p, "noise", None), {"noise": None}),
    (lambda p: setattr(p, "noise", tamed.QWiener(2, "9")), {"noise": tamed.QWiener(2, "9")}),
    (lambda p: setattr(p, "boundary", "neumann"), {"boundary": "neumann"}),
    (lambda p: setattr(p, "boundary", {"periodic": "x"}), {"boundary": {"periodic": "x"}}),
    (lambda p: p.boundary.update(xmin=5), {"boundary": {"xmin": 5}}),
    (lambda p: p.equation.parameters.update(a=2), {"a": 2}),
    (lambda p: with_a(p, 2), {"a": 2}),
]


@pytest.mark.mpi
@pytest.mark.parametrize(("edit", "changes"), EDITS)
def test_edits_are_obeyed(edit, changes, comm):
    domain = box(8, comm=comm)
    problem, fresh = base(domain), base(domain, **changes)
    with tamed.Stepper(problem, SCHEME) as stepper, tamed.Stepper(fresh, SCHEME) as other:
        stepper.step(), other.step()
        edit(problem)
        other.u.x.array[:] = stepper.u.x.array
        stepper.step(), other.step()
        np.testing.assert_allclose(stepper.u.x.array, other.u.x.array, atol=1e-8)
    problem = base(domain)
    end_of(problem)
    edit(problem)
    np.testing.assert_allclose(end_of(problem), end_of(fresh), atol=1e-8)


def test_a_new_start_is_obeyed_by_a_study_and_refused_by_an_open_stepper():
    problem = base(box(4))
    with tamed.Stepper(problem, SCHEME) as stepper:
        problem.initial = 3
        with pytest.raises(tamed.InputError, match=r"stepper\.u"):
            stepper.step()
    np.testing.assert_array_equal(end_of(problem), end_of(base(box(4), initial=3)))


def test_the_start_keeps_a_parameter_that_a_new_equation_lacks():
    problem = base(box(4), 2, noise=None)
    problem.equation = tamed.Equation("2 - u")
    np.testing.assert_allclose(end_of(problem), end_of(base(box(4), 2, noise=None)))


def test_an_open_stepper_follows_petsc_options():
    scheme = tamed.TamedEuler(0.1)
    with tamed.Stepper(base(box(4)), scheme) as stepper:
        stepper.step()
        scheme.petsc_options["ksp_type"] = "unheard_of"
        with pytest.raises(tamed.InputError, match="unheard_of"):
            stepper.step()


def test_edits_that_cannot_be_obeyed_are_refused():
    problem = base(box(4))
    for name, value in {"mesh": box(8), "kappa": 2, "noise": "white", "equation": "-u"}.items():
        with pytest.raises(tamed.InputError):
            setattr(problem, name, value)
    problem.mesh.geometry.x[:] *= 2
    with pytest.raises(tamed.InputError, match="have moved"):
        end_of(problem)


def test_tables_and_lists_are_copied_when_they_are_given():
    boundary, spectrum, parameters = {"default": 1}, [0.0], {"a": 1}
    equation, noise = tamed.Equation("a - u", 1, parameters), tamed.QWiener(1, spectrum)
    problem = tamed.Problem(box(4), equation, noise, 1, boundary=boundary)
    boundary["default"] = spectrum[0] = parameters["a"] = 2
    np.testing.assert_allclose([*end_of(problem), *end_of(problem.refined())], 1)


def test_a_copy_of_a_problem_is_edited_alone():
    problem = base(box(4))
    before, twin = end_of(problem), copy.copy(problem)
    twin.boundary["xmin"] = 3
    np.testing.assert_array_equal(end_of(twin), end_of(base(box(4), boundary={"xmin": 3})))
    np.testing.assert_array_equal(end_of(problem), before)


@pytest.mark.parametrize(
    "clone",
    [copy.copy, copy.deepcopy, dataclasses.replace, lambda v: pickle.loads(pickle.dumps(v))],
)
def test_equations_and_schemes_can_be_copied(clone):
    equation = tamed.Equation("-a*sin(u)", np.cos, {"b": 1, "a": "2*b"}, "a/4")
    assert (clone(equation), clone(SCHEME)) == (equation, SCHEME)
    problems = [
        tamed.Problem(box(4), e, tamed.QWiener(2, "1")) for e in (equation, clone(equation))
    ]
    np.testing.assert_array_equal(*map(end_of, problems))


def test_replace_keeps_a_constant_alive():
    c = fem.Constant(box(2), 1.0)
    equation = dataclasses.replace(tamed.allen_cahn(c, kappa=2 * c), g=0)
    c.value = 0.5
    problems = [tamed.Problem(box(4), e, None, "x") for e in (equation, tamed.allen_cahn(0.5))]
    np.testing.assert_array_equal(*(end_of(p, tamed.TamedEuler(0.01)) for p in problems))


def test_a_problem_lets_go_of_its_functions():
    """A process has communicators for only about 2,000 of them."""
    domain = box(2)
    u = function(domain, lambda x: x[0])
    end_of(problem_with(domain, u * fem.Constant(domain, 2.0)))
    alive = weakref.ref(u)
    del u
    gc.collect()
    assert alive() is None
