"""The equation dX = (∇·κ∇X + f(X) + source) dt + g(X) dW."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import MAX_POWER, OVER_THE_DOMAIN
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.bounds import confine_callables, read_bounds
from dolfinx_tamed.model.inputs.settings import (
    contents,
    held_by,
    is_unedited,
    read_parameters,
    read_positive,
    source_of,
)
from dolfinx_tamed.model.inputs.ufl_data import constants_in, is_ufl
from dolfinx_tamed.model.kappa import Material, read_kappa
from dolfinx_tamed.model.values import choice, function_tree, settle

type Coefficient = str | float | Callable[..., Any]


class Unset(int):
    """A default that can be told from the same number given by a user."""


ONE = Unset(1)


@dataclass(frozen=True)
class Coefficients:
    """The arguments that `Equation` and `Field` share. A new one goes here, as keyword-only.

    Each lists kappa, q, source, calculus and bounds itself, since only one takes them by position.
    """

    f: Coefficient
    g: Coefficient = ONE


@dataclass(frozen=True)
class Equation(Coefficients):
    """A stochastic reaction–diffusion equation.

    A `fem.Constant` may stand for any number. f, g and source may also be a `fem.Function` or an
    expression of UFL.

    Args:
        f: The reaction: an expression in u, x, y, z and t, which may use `mean()` and
            `integral()` over the domain. Or a callable `f(u)`, `f(u, x)` or `f(u, x, t)`.
        g: The noise's amplitude (not its variance), given like `f`.
        parameters: Named numbers for every expression of the problem.
        kappa: The diffusion coefficient: a number, an expression in x, y, z and `region("name")`,
            a callable of x, or an object of DOLFINx or UFL. Or a symmetric matrix of those, as
            rows. It is taken at the midpoint of each cell.
        q: f grows like |u|^(q+1). By default it is found from f.
        source: Added to f, untamed: an expression in x, y, z, t, or a callable `source(x, t)`.
        calculus: "ito" or "stratonovich".
        bounds: The least and the greatest value that u may take. Either may be infinite.
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    kappa: Any = 1.0
    q: float | None = None
    source: Coefficient = 0
    calculus: str = "ito"
    bounds: Any = None

    f_tree: Tree = field(init=False, repr=False, compare=False)
    g_tree: Tree = field(init=False, repr=False, compare=False)
    source_tree: Tree = field(init=False, repr=False, compare=False)
    material: Material | None = field(init=False, repr=False, compare=False)
    _constants: list[Any] = field(init=False, repr=False, compare=False)
    _read: tuple[dict[str, float], list[bytes]] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        known, key = read_parameters(self.parameters or {}), self.key
        q = None if self.q is None else read_positive(self.q, f"{key}.q", known, or_zero=True)
        if (q or 0) > MAX_POWER:
            raise InputError(f"{key}.q = {q:g}: the limit is {MAX_POWER}.")

        def tree(name: str, unknowns: Mapping[str, Any]) -> Tree:
            given, earlier = getattr(self, name), getattr(self, f"{name}_tree", None)
            if earlier is not None and callable(given) and not is_ufl(given):
                return earlier  # with what is known of the callable
            arguments, calls = {**unknowns, "x": s.x, "t": s.t}, OVER_THE_DOMAIN if unknowns else {}
            return function_tree(given, f"{key}.{name}", arguments, known, not unknowns, calls)

        kappa, material = read_kappa(self.kappa, f"{key}.kappa", known, self.unknowns)
        settle(
            self,
            parameters=known,
            kappa=kappa,
            material=material,
            q=q,
            bounds=read_bounds(self.bounds, f"{key}.bounds", known),
            calculus=choice(self.calculus, f"{key}.calculus", ["ito", "stratonovich"]),
            f_tree=tree("f", self.unknowns),
            g_tree=tree("g", self.unknowns),
            source_tree=tree("source", {}),
        )
        confine_callables(self, {k: self.bounds for k, v in self.unknowns.items() if v == s.u})
        given = [self.f, self.g, self.kappa, self.q, *(self.bounds or ()), *known.values()]
        constants = [constant for value in given for constant in constants_in(source_of(value))]
        in_matrix = held_by(value for value, _ in material.entries.values()) if material else []
        settle(self, _constants=constants + in_matrix)
        settle(self, _read=(dict(known), contents(self._constants)))

    def refresh(self) -> object:
        """Follow edits to `parameters`, the Constants that the trees hold, and κ's Functions.

        Returns an object that stays the same for as long as the trees do.
        """
        table: Any = self.parameters
        if not is_unedited(table, self._read[0]) or contents(self._constants) != self._read[1]:
            self.__post_init__()
            table.clear()  # a user may hold on to it
            table.update(self.parameters)
            settle(self, parameters=table)
        return self._read

    def __getstate__(self) -> dict[str, Any]:
        """The trees cannot be pickled, so they are made again."""
        made = {f.name for f in fields(Equation) if not f.init}
        return {name: value for name, value in vars(self).items() if name not in made}

    def __setstate__(self, state: dict[str, Any]) -> None:
        settle(self, **state)
        Equation.__post_init__(self)

    @property
    def key(self) -> str:
        """Its table in a case file, by which messages and checkpoints name its arguments."""
        return "equation"

    @property
    def data(self) -> dict[str, tuple[Any, Tree]]:
        """By key, all that may vary over the mesh: as it was given, and its tree.

        A problem checks and follows what is listed here, and a checkpoint is known by it.
        """
        trees = {"f": self.f_tree, "g": self.g_tree, "source": self.source_tree}
        data = {f"{self.key}.{name}": (getattr(self, name), tree) for name, tree in trees.items()}
        return data | (self.material.entries if self.material else {})

    @property
    def unknowns(self) -> dict[str, Any]:
        """The symbol of each field that f and g may use, by its name."""
        return {"u": s.u}

    @property
    def g_slope(self) -> Tree:
        """g g′, which Stratonovich's drift and Milstein's term share."""
        return s.slope(self.g_tree, factor=self.g_tree)

    def ito_drift(self, noisy: bool) -> Tree:
        """f, plus for Stratonovich noise the correction ½ g g′ Σ q_m e_m²."""
        if self.calculus == "ito" or not noisy:
            return self.f_tree
        return self.f_tree + self.g_slope * s.variance / 2


def allen_cahn(
    epsilon: float = 1.0,
    g: Coefficient = ONE,
    *,
    parameters: Mapping[str, float] | None = None,
    kappa: Any = 1.0,
    source: Coefficient = 0,
    calculus: str = "ito",
) -> Equation:
    """The Allen–Cahn equation, f = (u − u³)/ε².

    Expressions may use the parameter `epsilon`. The other arguments are those of `Equation`.
    """
    known = {**(parameters or {}), "epsilon": read_positive(epsilon, "epsilon", {})}
    return Equation("(u - u**3) / epsilon**2", g, known, kappa, None, source, calculus)
