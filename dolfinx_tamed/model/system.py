"""Several fields, each with an equation whose f and g may use them all."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import sympy

from dolfinx_tamed.errors import InputError, prefixed, shorten, suggest
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import FUNCTIONS
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.expressions.tokens import is_name, normal_name
from dolfinx_tamed.model.bounds import confine_callables
from dolfinx_tamed.model.equation import Coefficient, Coefficients, Equation
from dolfinx_tamed.model.inputs.settings import is_unedited, read_parameters
from dolfinx_tamed.model.values import settle
from dolfinx_tamed.model.wiener import QWiener

MAX_FIELDS = 32
_TAKEN = {*"xyzt", "time", "and", "or", "not", *FUNCTIONS}
_TAKEN |= {"mean", "integral", "at", "l2", "h1", "energy", "region", "count", "interface"}
_OWN_KEYS = ("initial", "boundary", "noise")


@dataclass(frozen=True)
class Field(Coefficients):
    """One field of a `System`. The arguments that are not listed are those of `Equation`.

    Args:
        f: An expression in the fields, x, y, z and t, or a callable that names those it needs.
        initial: As for `Problem`.
        boundary: As for `Problem`, whose own is the default. All fields wrap around alike.
        noise: A `QWiener`, or the name of a field whose Brownian motions this one shares. The
            default is an independent copy of the problem's.
    """

    _: KW_ONLY
    kappa: Any = 1.0
    source: Coefficient = 0
    calculus: str = "ito"
    q: float | None = None
    bounds: Any = None
    initial: Any = 0
    boundary: Any = None
    noise: QWiener | str | None = None


@dataclass(frozen=True)
class Member(Equation):
    """A field's equation. In its trees u is the field itself, and `s.field(k)` another.

    Attributes:
        partners: The symbol and the g of each other field that has the same Brownian motions.
    """

    names: tuple[str, ...] = ()
    number: int = 0
    partners: tuple[tuple[sympy.Symbol, Tree], ...] = ()

    @property
    def key(self) -> str:
        return f"fields.{self.names[self.number]}"

    @property
    def unknowns(self) -> dict[str, sympy.Symbol]:
        return {name: s.u if k == self.number else s.field(k) for k, name in enumerate(self.names)}

    @property
    def g_slope(self) -> Tree:
        terms = (s.slope(self.g_tree, g, of=other) for other, g in self.partners)
        return sympy.Add(super().g_slope, *terms)


@dataclass(frozen=True)
class System:
    """Coupled equations, which a `Problem` takes in place of an `Equation`.

    Args:
        fields: By name. Results and observers then have a mapping from these names to functions.
        parameters: Named numbers for every expression of the problem.

    Attributes:
        drivers: For each field, the one whose Brownian motions it has.
    """

    fields: Mapping[str, Field]
    parameters: Mapping[str, float] = field(default_factory=dict)
    equations: list[Member] = field(init=False, repr=False, compare=False)
    drivers: list[int] = field(init=False, repr=False, compare=False)
    _read: tuple[Any, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        known = read_parameters(self.parameters or {})
        given = _checked(self.fields, known)
        names, equations = tuple(given), []
        for number, (name, spec) in enumerate(given.items()):
            own = {k: v for k, v in vars(spec).items() if k not in _OWN_KEYS}
            with naming(f"fields.{name}"):
                equations.append(Member(**own, parameters=known, names=names, number=number))
        drivers = [names.index(_driver(given, name)) for name in names]
        for i, equation in enumerate(equations):
            confine_callables(equation, {names[k.number]: k.bounds for k in equations})
            others = [j for j, driver in enumerate(drivers) if driver == drivers[i] and j != i]
            amplitudes = (s.seen_from(i, s.seen_by_all(j, equations[j].g_tree)) for j in others)
            settle(equation, partners=tuple(zip(map(s.field, others), amplitudes, strict=True)))
        read = dict(known), dict(given), [equation.refresh() for equation in equations]
        settle(self, fields=given, parameters=known, equations=equations, drivers=drivers)
        settle(self, _read=read)

    def refresh(self) -> object:
        """As `Equation.refresh`. It follows edits to `fields` too."""
        tables: Any = self.parameters, self.fields
        readings = zip(self.equations, self._read[2], strict=True)
        is_same = all(equation.refresh() is reading for equation, reading in readings)
        if not is_same or not all(map(is_unedited, tables, self._read, strict=False)):
            self.__post_init__()
            for name, table in zip(("parameters", "fields"), tables, strict=True):
                table.clear()  # a user may hold on to it
                table.update(getattr(self, name))
                settle(self, **{name: table})
        return self._read

    def __reduce__(self) -> tuple[Any, ...]:
        """The trees cannot be pickled, so they are made again."""
        return System, (self.fields, self.parameters)


def naming(key: str) -> AbstractContextManager[None]:
    """Put a field's key before an error that does not begin with it, such as its boundary's."""
    return prefixed(f"{key}: ", unless=(f"{key}.", f"{key}:"))


def _checked(fields: Any, parameters: Mapping[str, float]) -> dict[str, Field]:
    if not isinstance(fields, Mapping) or not 1 <= len(fields) <= MAX_FIELDS:
        raise InputError(
            f"fields = {shorten(fields)}: give from 1 to {MAX_FIELDS} of them by name, like "
            '{"v": Field(...), "w": Field(...)}.'
        )
    checked: dict[str, Field] = {}
    for given, spec in fields.items():
        name, key = normal_name(str(given)), f"fields.{shorten(str(given))[1:-1]}"
        if not is_name(name) or len(name) > 40:
            raise InputError(f"{key}: use up to 40 letters, digits and _, with a letter first.")
        if name in _TAKEN or name in parameters or name in checked:
            raise InputError(
                f"{key}: {name} already names a variable, a function, a parameter or a field. "
                f"Rename it, say to {name}0."
            )
        if not isinstance(spec, Field):
            raise InputError(f"{key} is a {type(spec).__name__}: give a Field.")
        if not isinstance(spec.noise, QWiener | str | None):
            raise InputError(
                f"{key}.noise = {shorten(spec.noise)}: give a noise of its own, or a field's name."
            )
        checked[name] = spec
    return checked


def _driver(fields: Mapping[str, Field], name: str) -> str:
    chain = [name]
    while isinstance(other := fields[chain[-1]].noise, str):
        label = f"fields.{chain[-1]}.noise = {shorten(other)}"
        if (other := normal_name(other.strip())) not in fields:
            raise InputError(f"{label}: there is no such field. {suggest(other, fields)}")
        if other in chain:
            raise InputError(f"{label}: these fields only name each other. Remove one name.")
        chain.append(other)
    return chain[-1]
