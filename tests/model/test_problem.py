"""One `Problem` serves an equation and a system, and its messages name the right field."""

import copy
import dataclasses
import gc
import inspect
import warnings
import weakref

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed import Equation, Field, Problem, System, TamedEuler
from dolfinx_tamed.case import schema
from dolfinx_tamed.case.text import parse_toml
from dolfinx_tamed.studies.check.coarse import coarse_warnings
from tests.support import box

NOISE = tamed.QWiener(3, 1)


def end_of(problem):
    return tamed.solve(problem, TamedEuler(0.01), 0.03).u


def second(common=NOISE, **own):
    """Runs a system whose second field is v."""
    system = System({"w": Field("-w"), "v": Field(**{"f": "-v"} | own)})
    return end_of(Problem(box(4), system, common))


def test_the_signature_shows():
    names = list(inspect.signature(Problem).parameters)
    assert names[:5] == ["mesh", "equation", "noise", "initial", "boundary"]


def test_an_equation_is_a_system_of_one():
    alone = Problem(box(4), Equation("-u", "0.1*u"), NOISE, "sin(pi*x)")
    system = Problem(box(4), System({"u": Field("-u", "0.1*u", initial="sin(pi*x)")}), NOISE)
    assert type(alone) is type(system) is Problem
    assert [k.fields["u"].key for k in (alone, system)] == ["equation", "fields.u"]
    assert np.array_equal(end_of(alone).x.array, end_of(system)["u"].x.array)
    for problem, other in ((alone, system), (system, alone)):
        with pytest.raises(tamed.InputError, match="cannot replace each other"):
            problem.equation = other.equation


def test_a_subclass_takes_a_system_and_a_copy_goes_its_own_way():
    class Decay(Problem):
        def __init__(self, rate):
            self.kappa = rate
            super().__init__(
                box(4), System({"v": Field("-a*v", 0, initial=1)}, {"a": rate}), boundary="neumann"
            )

    problem = Decay(2)
    twin = copy.copy(problem)
    twin.equation = dataclasses.replace(problem.equation, parameters={"a": 5})
    assert type(twin) is Decay and twin.kappa == 2
    assert end_of(twin)["v"].x.array == pytest.approx(0.95**3)
    assert end_of(problem)["v"].x.array == pytest.approx(0.98**3)


def test_a_problem_is_freed_without_the_collector():
    """It holds MPI communicators, of which a process has few."""
    problem = Problem(box(4), System({"v": Field(0), "w": Field(0)}), NOISE).refined()
    assert problem.fields["w"].matrices is problem.matrices
    held = [weakref.ref(k) for k in (problem, *problem.fields.values(), problem.first.root)]
    gc.disable()
    try:
        del problem
        assert [k() for k in held] == [None] * 4
    finally:
        gc.enable()


def test_all_tables_take_the_arguments_of_an_equation():
    shared = set(inspect.signature(Equation).parameters) - {"parameters"}
    assert set(schema.Equation.model_fields) == shared | {"initial"}
    assert set(inspect.signature(Field).parameters) == set(schema.Fields.model_fields)


@pytest.mark.parametrize(
    ("own", "begins"),
    [
        ({"f": "equation.x"}, 'fields.v.f = "equation.x"'),
        ({"kappa": "equation.x"}, 'fields.v.kappa = "equation.x"'),
        ({"kappa": [[1, 2]]}, "fields.v.kappa = [[1, 2]]"),
        ({"kappa": "x - 1"}, 'fields.v.kappa = "x - 1"'),
        ({"kappa": "region('equation.a')"}, 'fields.v.kappa: the mesh has no region "equation.a"'),
        ({"bounds": "equation.x"}, 'fields.v.bounds = "equation.x"'),
        ({"calculus": "equation.x"}, 'fields.v.calculus = "equation.x"'),
        ({"q": -1}, "fields.v.q = -1"),
        ({"source": "1/x"}, "fields.v.source: it is not finite"),
        ({"initial": "equation.npy"}, 'fields.v.initial = "equation.npy"'),
        ({"initial": {"file": "equation.npy"}}, 'fields.v.initial = {file = "equation.npy"}'),
        ({"boundary": "fields.v"}, 'fields.v: boundary.default = "fields.v"'),
        ({"boundary": {"equation.a": 1}}, "fields.v: boundary.equation.a: "),
        (
            {"noise": tamed.QWiener(3, "equation.x"), "g": 1},
            'fields.v: noise.spectrum = "equation.x"',
        ),
    ],
)
def test_an_error_has_the_key_and_the_users_own_words(own, begins):
    with pytest.raises(tamed.InputError) as caught:
        second(**own)
    assert str(caught.value).startswith(begins)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"source": "mean(x)"}, r"^fields\.v\.source.*means and integrals in a source"),
        ({"initial": [1, 2]}, r"^fields\.v\.initial.*vector-valued"),
        ({"initial": 2, "bounds": (0, 1)}, r"outside fields\.v\.bounds = \[0, 1\]"),
        ({"kappa": 0, "boundary": {"xmin": {"flux": 1}}}, r"but fields\.v\.kappa is 0"),
    ],
)
def test_the_rest_of_an_error_knows_the_field(own, message):
    with pytest.raises(tamed.InputError, match=message):
        second(**own)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"source": lambda x, t: np.random.default_rng().random(x.shape[1])}, "source gives"),
        ({"kappa": "1e15*(x > 0.5) + 1"}, "kappa ranges"),
    ],
)
def test_a_warning_has_the_key(own, message):
    with pytest.warns(tamed.TamedWarning, match=rf"^fields\.v\.{message}"):
        second(**own)


def test_a_field_may_start_from_random_numbers_of_its_own():
    with warnings.catch_warnings(action="error"):
        u = second(initial=lambda x: 5 + np.random.default_rng().random(x.shape[1]))
    assert u["v"].x.array.max() > 2


def test_check_drops_a_warning_by_its_cause_and_not_by_its_words():
    with pytest.warns(tamed.TamedWarning) as caught, coarse_warnings():
        second(tamed.QWiener(9, 1))
        tamed.errors.warn('{file = "refine the mesh.npy"} is odd.')
    assert [str(k.message).split(": ")[1] for k in caught] == [
        '{file = "refine the mesh.npy"} is odd.'
    ]


def test_a_key_is_not_taken_for_the_words_of_the_toml_reader():
    with pytest.raises(tamed.InputError, match=r"line 2, .*not TOML \(Cannot mutate"):
        parse_toml("twice = {}\ntwice.a = 'b'\n")
    with pytest.raises(tamed.InputError, match=r"line 3, .*given twice"):
        parse_toml("['a (at line 1, column 1)']\n\n['a (at line 1, column 1)']\n")
