"""Parse an expression into a SymPy tree through a whitelist. Nothing is ever evaluated as code.

Parameters are replaced by their values and constants are folded in floating point, so no name
that a user chose reaches the tree. A region's does, but such a tree never becomes C.
"""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import sympy

from dolfinx_tamed import unsupported
from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.expressions.tokens import Token, Unreadable, is_name, normal_name, tokenise

MAX_LENGTH = 10_000
MAX_DEPTH = 50
MAX_POWER = 100

type Call = Callable[[list[Tree]], Tree]

_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e, "E": math.e}


def parse(
    value: object,
    key: str,
    variables: Sequence[sympy.Symbol] | Mapping[str, sympy.Symbol] = (),
    parameters: Mapping[str, float] | None = None,
    calls: Mapping[str, Call] | None = None,
) -> Tree:
    """The tree of a number or of an expression.

    Args:
        value: What the user gave.
        key: Its name in error messages.
        variables: The symbols that it may use, under their own names or by name.
        parameters: Named numbers that it may use.
        calls: Functions beyond the usual ones, each given its list of arguments.
    """
    try:
        if isinstance(value, Real) and not isinstance(value, bool):
            return _constant(value)
        if not isinstance(value, str):
            raise Unreadable("give a number, or an expression in quotes.")
        if len(value) > MAX_LENGTH:
            raise Unreadable(f"its length is {len(value)}, and the limit is {MAX_LENGTH}.")
        return _Parser(
            value, by_name(variables), parameters or {}, FUNCTIONS | dict(calls or {})
        ).whole()
    except Unreadable as reason:
        known = [*map(str, variables), *(parameters or ()), *FUNCTIONS, *(calls or ())]
        lack = unsupported.of_value(key, value, known)
        raise InputError(f"{key} = {shorten(value)}: {lack or reason}") from None


def by_name(
    symbols: Sequence[sympy.Symbol] | Mapping[str, sympy.Symbol],
) -> dict[str, sympy.Symbol]:
    return dict(symbols) if isinstance(symbols, Mapping) else {k.name: k for k in symbols}


def parse_parameters(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Values by name. Each may be an expression in the ones before it."""
    values: dict[str, float] = {}
    for given, value in parameters.items():
        name, key = normal_name(str(given)), f"parameters.{given}"
        if not is_name(name):
            raise InputError(f"{key}: use letters, digits and _ in a name, with a letter first.")
        if name in ("u", "x", "y", "z", "t") or name in values:
            raise InputError(
                f"{key}: {name} already names a variable or parameter. Rename it, say to {name}0."
            )
        values[name] = float(parse(value, key, parameters=values))
    return values


def _constant(value: Any) -> Tree:
    try:
        number = float(value)
    except TypeError, OverflowError:
        number = math.nan
    if not math.isfinite(number):
        raise Unreadable("a constant in it is not a finite real number (the limit is 1.8e308).")
    return sympy.Float(number)


def _checked(tree: Tree) -> Tree:
    """Refuse what SymPy's merging of constants and powers has taken out of range."""
    for term in sympy.Add.make_args(tree):
        for factor in sympy.Mul.make_args(term):
            if factor.is_Atom and not factor.is_Symbol:
                _constant(factor)
            elif factor.is_Pow and abs(factor.exp) > MAX_POWER:
                raise Unreadable(f"the power {float(factor.exp):g} is past the limit, {MAX_POWER}.")
    return tree


def _apply(function: Any, *arguments: Tree) -> Tree:
    if not all(argument.is_Number for argument in arguments):
        return function(*arguments)
    with np.errstate(all="ignore"):
        return _constant(function.numpy(*map(float, arguments)))


def _power(base: Tree, exponent: Tree) -> Tree:
    if base.is_Number or not exponent.is_Number:
        return _apply(s.power, base, exponent)
    value = float(exponent)
    if abs(value) > MAX_POWER:
        raise Unreadable(f"the power {value:g} is past the limit, {MAX_POWER}.")
    if not (2 * value).is_integer():
        return s.power(base, exponent)
    return _checked(base ** sympy.Rational(int(2 * value), 2))


def _fixed(count: int, build: Callable[..., Tree]) -> Call:
    def call(arguments: list[Tree]) -> Tree:
        if len(arguments) != count:
            raise Unreadable(f"a function that takes {count} argument(s) got {len(arguments)}.")
        return build(*arguments)

    return call


def _extreme(function: Any) -> Call:
    def call(arguments: list[Tree]) -> Tree:
        if not 2 <= len(arguments) <= 10:
            raise Unreadable("min and max take 2 to 10 arguments here, as in max(u, 0).")
        return functools.reduce(functools.partial(_apply, function), arguments)

    return call


def _heaviside(arguments: list[Tree]) -> Tree:
    """0 below zero and 1 above. At zero it is the second argument, or ½."""
    if len(arguments) not in (1, 2):
        raise Unreadable("it takes one argument, and may take its value at 0 as a second.")
    a, at_zero = [*arguments, sympy.Float(0.5)][:2]
    return _apply(s.where, a, _apply(s.less, sympy.Float(0), a), at_zero)


def _truth(tree: Tree) -> Tree:
    return _apply(s.where, tree, sympy.Float(1), sympy.Float(0))


def _all(conditions: list[Tree]) -> Tree:
    """1 if none is 0. As in Python, one that is 0 hides those after it, which may be undefined."""
    if len(conditions) > MAX_DEPTH:
        raise Unreadable(f"it joins {len(conditions)} conditions. The limit is {MAX_DEPTH}.")
    return functools.reduce(
        lambda known, last: _apply(s.where, known, _truth(last), sympy.Float(0)), conditions
    )


def _plain(count: int, **functions: Any) -> dict[str, Call]:
    return {name: _fixed(count, functools.partial(_apply, f)) for name, f in functions.items()}


FUNCTIONS: dict[str, Call] = {
    **_plain(1, sin=s.sin, cos=s.cos, tan=s.tan, sinh=s.sinh, cosh=s.cosh, tanh=s.tanh),
    **_plain(1, asin=s.asin, acos=s.acos, atan=s.atan, arcsin=s.asin, arccos=s.acos, arctan=s.atan),
    **_plain(1, exp=s.exp, log=s.log, ln=s.log, erf=s.erf, sign=s.sign, floor=s.floor),
    **_plain(1, abs=s.absolute, Abs=s.absolute, fabs=s.absolute),
    **_plain(1, asinh=s.asinh, acosh=s.acosh, atanh=s.atanh),
    **_plain(1, arcsinh=s.asinh, arccosh=s.acosh, arctanh=s.atanh),
    **_plain(2, atan2=s.atan2, arctan2=s.atan2, mod=s.mod, Mod=s.mod),
    **dict.fromkeys(["heaviside", "Heaviside"], _heaviside),
    **_plain(3, where=s.where),
    **dict.fromkeys(["pow", "power"], _fixed(2, _power)),
    **dict.fromkeys(["min", "minimum"], _extreme(s.minimum)),
    **dict.fromkeys(["max", "maximum"], _extreme(s.maximum)),
    "sqrt": _fixed(1, lambda a: _power(a, sympy.Float(0.5))),
}

OVER_THE_DOMAIN = {"mean": _fixed(1, s.mean), "integral": _fixed(1, s.integral)}
IN_REGIONS = {"region": _fixed(1, lambda inside: inside)}
_REGION = "region:"  # no other symbol has a colon


def regions_in(tree: Tree) -> dict[sympy.Symbol, str]:
    """The symbols that are 1 in a region and 0 outside it, with the regions' names."""
    symbols = sorted((k for k in tree.free_symbols if k.name.startswith(_REGION)), key=str)
    return {symbol: symbol.name.removeprefix(_REGION) for symbol in symbols}


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(
        self,
        text: str,
        variables: Mapping[str, sympy.Symbol],
        parameters: Mapping[str, float],
        calls: Mapping[str, Call],
    ) -> None:
        self.text, self.variables, self.parameters, self.calls = text, variables, parameters, calls
        self.tokens = tokenise(text)
        self.position = self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *operators: str) -> str | None:
        if self.next.kind != "operator" or self.next.text not in operators:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def take_word(self, word: str) -> bool:
        found = self.next == ("name", word)
        self.position += found
        return found

    def whole(self) -> Tree:
        tree = self.either()
        if self.next.kind != "end":
            raise self.unexpected()
        return tree

    def either(self) -> Tree:
        options = [self.both()]
        while self.take_word("or"):
            options.append(self.both())
        return options[0] if len(options) == 1 else 1 - _all([1 - _truth(o) for o in options])

    def both(self) -> Tree:
        conditions = [self.negation()]
        while self.take_word("and"):
            conditions.append(self.negation())
        return _all(conditions)

    def negation(self) -> Tree:
        if "not" not in self.parameters and self.take_word("not"):
            return 1 - _truth(self.comparison())
        return self.comparison()

    def comparison(self) -> Tree:
        left, links = self.sum(), []
        while operator := self.take("<", ">", "<=", ">="):
            right = self.sum()
            strict = _apply(s.less, *((left, right) if operator in ("<", ">=") else (right, left)))
            links.append(strict if len(operator) == 1 else 1 - strict)
            left = right
        return _all(links) if links else left

    def sum(self) -> Tree:
        terms = [self.product()]
        while operator := self.take("+", "-"):
            terms.append(self.product() if operator == "+" else -self.product())
        return _checked(sympy.Add(*terms))

    def product(self) -> Tree:
        factors, remainders = [self.factor()], 0
        while operator := self.take("*", "/", "%"):
            factor = self.factor()
            if operator != "*" and factor.is_Number and not float(factor):
                raise Unreadable("it divides by zero.")
            if operator == "%":
                if (remainders := remainders + 1) > MAX_DEPTH:
                    raise Unreadable(f"it is nested too deeply. The limit is {MAX_DEPTH} levels.")
                factors = [_apply(s.mod, sympy.Mul(*factors), factor)]
            else:
                factors.append(factor if operator == "*" else 1 / factor)
        return _checked(sympy.Mul(*factors))

    def factor(self) -> Tree:
        self.depth += 1
        if self.depth > MAX_DEPTH + 1:
            raise Unreadable(f"it is nested too deeply. The limit is {MAX_DEPTH} levels.")
        if operator := self.take("+", "-"):
            tree = self.factor() if operator == "+" else -self.factor()
        else:
            tree = self.atom()
            if self.take("**"):
                tree = _power(tree, self.factor())
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        token = self.next
        if self.take("("):
            return self.closed(self.either())
        if token.kind not in ("number", "name"):
            raise self.unexpected()
        self.position += 1
        if token.kind == "number":
            return _constant(token.text)
        if token.text in self.calls and self.take("("):
            return self.call(token.text)
        if token.text == "x" and self.take("["):
            index = [k.text for k in self.tokens[self.position :][:2] if k.kind != "text"]
            if index not in (["0", "]"], ["1", "]"], ["2", "]"]):
                raise Unreadable("the coordinates are x[0], x[1] and x[2], or x, y and z.")
            self.position += 2
            return self.name("xyz"[int(index[0])])
        return self.name(token.text)

    def call(self, name: str) -> Tree:
        first = self.region if name in IN_REGIONS else self.either
        arguments = [] if self.next == ("operator", ")") else [first()]
        while self.take(","):
            arguments.append(self.either())
        try:
            return self.calls[name](self.closed(arguments))
        except Unreadable as reason:
            raise Unreadable(f"in {name}(): {reason}{self.decimal_comma()}") from None

    def region(self) -> Tree:
        kind, name = self.next
        if kind != "text" and not (kind == "number" and name.isdigit()):
            raise Unreadable(
                'give a name in quotes or a number, as in region("core") or region(3).'
            )
        self.position += 1
        return sympy.Symbol(_REGION + (name if kind == "text" else name.lstrip("0") or "0"))

    def closed[T](self, inside: T) -> T:
        if not self.take(")"):
            raise self.unexpected()
        return inside

    def name(self, name: str) -> Tree:
        if name in self.variables and name in self.parameters:
            raise Unreadable(
                f"{name} is both a variable here and a parameter. Rename the parameter, say "
                f"to {name}0."
            )
        if name in self.variables:
            return self.variables[name]
        numbers = _CONSTANTS | dict(self.parameters)
        if name in numbers:
            return _constant(numbers[name])
        if name in self.calls:
            raise Unreadable(f"{name} is a function. Write {name}(...).")
        if self.next.text == "(":
            raise Unreadable(f"the function {name} is unknown. {suggest(name, self.calls)}")
        known = [*self.variables, *self.parameters, "pi"]
        for first in (*known, "π"):
            if name.startswith(first) and name[len(first) :] in known:
                raise Unreadable(f"{name} is unknown. Write {first}*{name[len(first) :]}.")
        raise Unreadable(f"the name {shorten(name, 30)} is unknown here. {suggest(name, known)}")

    def decimal_comma(self) -> str:
        found = re.search(r"(?<![\d.])(\d{1,20}),(\d{1,20})", self.text)
        return f" For a decimal comma, write {found[1]}.{found[2]}." if found else ""

    def unexpected(self) -> Unreadable:
        before, token = self.tokens[self.position - 1], self.next
        if token.kind == "end":
            return Unreadable("it ends too early. Look for a missing ) or a last operator.")
        if token.kind == "text":
            return Unreadable('only region("name") takes quotes. Remove them.')
        if token.text == ",":
            return Unreadable(f"a comma stands outside a function.{self.decimal_comma()}")
        if token.kind != "operator" or token.text == "(":
            fix = shorten(f"{before.text}*{token.text}")[1:-1]
            return Unreadable(f"an operator is missing. For a product, write {fix}.")
        return Unreadable(f"{token.text} is out of place. Check the operators and parentheses.")
