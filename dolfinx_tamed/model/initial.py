"""Initial data, which may be random."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy
from dolfinx import fem

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import Call, parse
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.expressions.tokens import Unreadable
from dolfinx_tamed.model.inputs.ufl_data import is_ufl
from dolfinx_tamed.model.values import callables_in, function_tree

_FILE_NAME = r"(?i)[^()]*\.(npy|csv|tsv|txt|png|jpe?g|tiff?|vt[uki]|pvd|vtkhdf|xdmf|msh|bp)"


@dataclass(frozen=True)
class Initial:
    """X₀ as a tree in x, y, z and some nodal fields.

    Attributes:
        value: As it was given, but a `Stored` for an array or a file.
        function: The value, if it is a `fem.Function`, or a file's field on this mesh.
        draws: Symbols that each stand for an independent standard normal at every node.
        parts: That of each field, if this is a whole problem's.
    """

    value: Any
    key: str
    tree: Tree
    function: fem.Function | None = None
    draws: tuple[sympy.Symbol, ...] = ()
    parts: tuple[Initial, ...] = ()

    @property
    def draws_by_itself(self) -> bool:
        """Whether it is a callable that was seen to draw random numbers of its own."""
        return any(function.is_random for function in callables_in(self.tree))

    @classmethod
    def joined(cls, each: Iterable[Initial]) -> Initial:
        parts = tuple(each)
        draws = tuple(draw for part in parts for draw in part.draws)
        return cls(None, "", sympy.Tuple(*(part.tree for part in parts)), None, draws, parts)

    @classmethod
    def parse(cls, value: Any, key: str, parameters: Mapping[str, float]) -> Initial:
        if callable(value) or is_ufl(value):
            tree = function_tree(value, key, [s.x], parameters, live=True)
            return cls(value, key, tree, value if isinstance(value, fem.Function) else None)
        if isinstance(value, str) and re.fullmatch(_FILE_NAME, value.strip()):
            name = shorten(value)
            raise InputError(f"{key} = {name}: text is a formula. Write {{file = {name}}}.")
        draws: list[sympy.Symbol] = []

        def normal(arguments: list[Tree]) -> Tree:
            if arguments:
                raise Unreadable("it takes no argument. Scale its result, as in 0.1 * randn().")
            draws.append(sympy.Symbol(f"draw{len(draws)}"))
            return draws[-1]

        calls: dict[str, Call] = {
            "randn": normal,
            "rand": lambda arguments: (1 + s.erf(normal(arguments) * 0.5**0.5)) / 2,
        }
        tree = parse(value, key, s.POSITION, parameters, calls)
        return cls(value, key, tree, draws=tuple(draws))
