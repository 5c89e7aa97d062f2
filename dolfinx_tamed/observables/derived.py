"""Functions of the observables' means."""

from collections.abc import Mapping

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions.parser import parse
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.expressions.tokens import is_name, normal_name
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.observables.observables import Wanted, by_names


class Derived:
    """Each may use the observables' names, the parameters, and the ones before it.

    Attributes:
        observables: The names of the means that it takes, in order.
    """

    def __init__(
        self, problem: Problem, wanted: Mapping[str, str] | None, observables: Wanted
    ) -> None:
        if not isinstance(wanted, Mapping | None):
            raise InputError(
                f'derived = {shorten(wanted)}: give formulas by name, as in {{"ratio": "a / b"}}.'
            )
        self.observables = list(by_names(problem, observables))
        self._symbols = [sympy.Symbol(f"mean{k}") for k in range(len(self.observables))]
        known: dict[str, Tree] = dict(zip(map(str, self.observables), self._symbols, strict=True))
        usable = {normal_name(k): v for k, v in known.items() if is_name(normal_name(k))}
        self._trees: dict[str, Tree] = {}
        for name, text in (wanted or {}).items():
            key = f"derived.{shorten(str(name))[1:-1]}"
            if not isinstance(name, str) or not name or not name.isprintable():
                raise InputError(f"{key}: its name must be one line of text.")
            if name in known:
                raise InputError(f"{key}: an observable has that name already. Choose another.")
            known[name] = self._trees[name] = parse(text, key, usable, problem.equation.parameters)
            if is_name(normal_name(name)):
                usable[normal_name(name)] = known[name]
        self.names = list(self._trees)

    def __call__(self, means: Array) -> Array:
        """From [..., observable] to [..., name]."""
        values = {symbol.name: means[..., k] for k, symbol in enumerate(self._symbols)}
        each = [
            evaluate(
                tree, shape=means[..., 0], **{k.name: values[k.name] for k in tree.free_symbols}
            )
            for tree in self._trees.values()
        ]
        return np.stack(each, axis=-1) if each else means[..., :0]

    def rounding(self, means: Array, of_means: Mapping[str, float]) -> dict[str, float]:
        """What rounding may do to each observable, and through them to each of these."""
        moved = means + np.diag([of_means[name] for name in self.observables])
        changes = np.nansum(abs(self(moved) - self(means)), axis=0)
        return dict(of_means) | dict(zip(self.names, changes.tolist(), strict=True))
