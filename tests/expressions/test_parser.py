"""Expressions mean what they would in Python, and everything else is refused by name."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_tamed as tamed
from dolfinx_tamed.discretisation.formula import Formula
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import FUNCTIONS, MAX_DEPTH, parse, parse_parameters
from dolfinx_tamed.expressions.printing import evaluate

U, X = 0.7, 0.3


def value(text, **parameters):
    tree = parse(text, "key", [s.u, *s.POSITION], parse_parameters(parameters))
    return float(evaluate(tree, u=U, x=X, y=2.0, z=3.0))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-u**2", -(U**2)),
        ("2**-10", 2**-10),
        ("2^3^2", 512),
        ("-u^2*3", -3 * U**2),
        ("1/2/u", 0.5 / U),
        ("u − u³·2 × π", U - U**3 * 2 * math.pi),
        ("np.sin(np.pi*x[0]) + ufl.cos(x[2])", math.sin(math.pi * X) + math.cos(3)),
        (" 1_000 *\n .5e-1\xa0", 50),
        ("sqrt((u - 1)**2)", 1 - U),
        ("u**(1/3) + 2**u + u**u", U ** (1 / 3) + 2**U + U**U),
        ("where(x < 0.5, 1, -1) + (u >= 0.7) + (u > 0.7) + max(u, x, 0)", 2 + U),
        ("atanh(u) + asinh(u) + acosh(1 + u)", math.atanh(U) + math.asinh(U) + math.acosh(1 + U)),
        ("heaviside(u) + 2*heaviside(-u) + 4*heaviside(x - x) + 8*heaviside(0, 1)", 11),
        ("mod(-u, 0.3) + 2 * u % -0.3 * 3", -U % 0.3 + 2 * U % -0.3 * 3),
        ("(0 < x < u <= 0.7) + 2*(0 < u < x) + 4*(3 > y > 1) + 8*(x < 2 < 1)", 5),
        ("(x > 0 and u > 1 or y) + 2*(x > 1 or u > 0 and 0) + 4*(not x > 1 and 5)", 5),
        ("x < 0 and log(-x) > 0", 0),
        (3, 3),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        "ε",
        "lambda",
        "int",
        "I",
        "E",
        "S",
        "gamma",
        "oo",
        "pi",
        "exp",
        "not",
        "or",
        "mod",
        "dW",
        "p",
        "__x",
    ],
)
def test_a_parameter_may_have_any_name(name):
    assert value(f"{name} * u + exp(0)", **{name: "2**2"}) == pytest.approx(4 * U + 1)


def test_look_alike_letters_are_one_name():
    assert value("µ + ϵ", μ=1, ε="2*μ") == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,01", "write 0.01"),
        ("sin(0,5)", "write 0.5"),
        ("2u", r"write 2\*u"),
        ("2(u + 1)", r"write 2\*\("),
        ("πx", r"Write π\*x"),
        ("sine(u)", "Did you mean sin"),
        ("sin", r"sin\(...\)"),
        ("(u", r"missing \)"),
        ("", "ends too early"),
        ("u // 2", "out of place"),
        ("x[3]", "coordinates"),
        ("1/(u - u)", "divides by zero"),
        ("log(-1)", "not a finite real"),
        ("9**9**9**9", "not a finite real"),
        ("(1e300*u)**2", "not a finite real"),
        ("u**1e9", "past the limit"),
        ("((u + 1)**99)**99", "past the limit"),
        ("(" * 60 + "u" + ")" * 60, "nested too deeply"),
        ("-" * 5000 + "u", "nested too deeply"),
        ("u+" * 6000 + "u", "limit is 10000"),
        ("__import__('os').getcwd()", "has no meaning"),
        ("u.real", "has no meaning"),
        (True, "give a number"),
        (math.nan, "not a finite real"),
    ],
    ids=lambda item: str(item)[:20],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(tamed.InputError, match=f"^key = .*{message}"):
        value(text)


@pytest.mark.parametrize("name", ["u", "x", "t"])
def test_a_parameter_may_not_hide_a_variable(name):
    with pytest.raises(tamed.InputError, match=f"parameters.{name}.*Rename it"):
        parse_parameters({name: 1})


def test_the_deepest_expression_can_be_differentiated_and_compiled():
    tree = parse("sin(1 + 0.9*" * MAX_DEPTH + "u" + ")" * MAX_DEPTH, "key", [s.u])
    exact, slope, w = U, 1.0, np.zeros(1)
    for _ in range(MAX_DEPTH):
        exact, slope = math.sin(1 + 0.9 * exact), 0.9 * math.cos(1 + 0.9 * exact) * slope
    Formula(s.slope(tree), np.zeros((3, 1)))(0, {s.u: np.array([U])}, w)
    assert w[0] == pytest.approx(slope, rel=1e-12, abs=0)


def test_c_numpy_and_slopes_agree_for_every_function():
    calls = {"where": "(u > 0.5, u**2, x*u)", "acosh": "(1 + u)", "arccosh": "(2 + u)"}
    calls |= {"mod": "(-u, 0.31*x + u/7)", "Mod": "(u, 0.333)"}
    calls |= dict.fromkeys(
        ["atan2", "arctan2", "pow", "power", "min", "max", "minimum", "maximum"], "(u, x*u + 0.2)"
    )
    text = " + ".join(
        f"{k + 1}*{name}{calls.get(name, '(0.9*u)')}" for k, name in enumerate(FUNCTIONS)
    )
    tree = parse(f"{text} + u**-2.5 + 1/u", "key", [s.u, s.x])
    u, fields, w = np.linspace(0.11, 0.97, 37), np.full((3, 37), X), np.zeros(37)
    Formula(tree, fields)(0, {s.u: u}, w)
    np.testing.assert_allclose(w, evaluate(tree, u=u, x=X), rtol=1e-14)
    difference = (evaluate(tree, u=u + 1e-6, x=X) - evaluate(tree, u=u - 1e-6, x=X)) / 2e-6
    np.testing.assert_allclose(evaluate(s.slope(tree), u=u, x=X), difference, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "slopes"),
    [
        ("u*sqrt(abs(u))", [1.5, 0, 3]),
        ("where(u > 0, sqrt(u), 0)", [0, 0, 0.25]),
        ("sqrt(max(u, 0))", [0, 0, 0.25]),
        ("sin(u)*abs(u)**0.3 - sin(1)*u", [None, -math.sin(1), None]),
    ],
)
def test_a_slope_has_no_zero_times_infinity(text, slopes):
    u, w, tree = np.array([-1.0, 0, 4]), np.zeros(3), s.slope(parse(text, "key", [s.u]))
    Formula(tree, np.zeros((3, 3)))(0, {s.u: u}, w)
    known = [k for k, slope in enumerate(slopes) if slope is not None]
    for found in (w, evaluate(tree, u=u)):
        assert found[known] == pytest.approx([slopes[k] for k in known])


@pytest.mark.parametrize("size", [1e-12, 1e-5, 1, 1e9])
@pytest.mark.parametrize("origin", [0, 3e7])
def test_a_callables_slope_assumes_no_scale(size, origin):
    u = size * (origin + np.array([0, 1e-20, 1e-9, 0.01, -0.7, 3]))
    v = (u - size * origin) / size
    for f, exact in [
        (lambda v: 1 - np.exp(v), -np.exp(v)),
        (np.tanh, np.cosh(v) ** -2),
        (lambda v: np.sqrt(1 + v**2), v / np.sqrt(1 + v**2)),
        (lambda v: -(v**3), -3 * v**2),
    ]:
        tree = s.wrap(lambda u, f=f: size * f((u - size * origin) / size), s.u)
        np.testing.assert_allclose(evaluate(s.slope(tree), u=u), exact, 1e-6, 1e-7)


def test_the_slope_tamings_factor_never_overflows():
    u, w = np.r_[0, -np.geomspace(1e-300, 1e300, 10_000)], np.zeros(10_001)
    Formula(s.damping(s.u), np.zeros((3, len(u))))(0, {s.u: u}, w)
    np.testing.assert_allclose(w, [1 / math.hypot(1, v) for v in u], rtol=1e-15)


def test_the_taming_root_is_exact_to_rounding():
    u, w = np.geomspace(1, 1e300, 100_001), np.zeros(100_001)
    Formula(s.rsqrt(s.u), np.zeros((3, len(u))))(0, {s.u: u}, w)
    np.testing.assert_allclose(w, u**-0.5, rtol=5e-16)


def _grow(parts):
    def join(a, b, sign):
        result = {"+": a[1] + b[1], "-": a[1] - b[1], "*": a[1] * b[1]}[sign]
        return f"({a[0]} {sign} {b[0]})", result

    return st.one_of(
        st.builds(join, parts, parts, st.sampled_from("+-*")),
        parts.map(lambda a: (f"cos({a[0]})", math.cos(a[1]))),
        parts.map(lambda a: (f"(-abs({a[0]})^1.5)", -(abs(a[1]) ** 1.5))),
        parts.map(lambda a: (f"(1/(1 + {a[0]}**2))", 1 / (1 + a[1] ** 2))),
    )


LEAVES = st.sampled_from([("u", U), ("x", X)]) | st.floats(0, 2).map(lambda v: (repr(v), v))


@given(st.recursive(LEAVES, _grow, max_leaves=10))
def test_random_expressions_have_their_values(pair):
    assert value(pair[0]) == pytest.approx(pair[1], rel=1e-9, abs=1e-9)


PIECES = [*"ux()+-*/^,<[]. 0129eπ²'", "**", "sin", "max", "1e308", "np.", "x[0]", "sqrt(", "u**99"]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_tree_or_an_input_error(text):
    try:
        tree = parse(text, "key", [s.u, s.x])
    except tamed.InputError as error:
        assert str(error).startswith("key = ")
        assert "\n" not in str(error)
    else:
        assert evaluate(tree, u=U, x=X).shape == ()
