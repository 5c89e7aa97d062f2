"""What one field's f and g need besides u, for those who look at a state between the steps."""

from typing import Any

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.coupling import common_formulas
from dolfinx_tamed.parallel import together


class Surroundings:
    """The other fields, the means and a system's common factors.

    Args:
        number: The field that the trees call u. With None, a system's are all `field` symbols.
    """

    def __init__(self, discr: Discretisation, number: int | None = None) -> None:
        self._discr, self._number = discr, number
        self._means: dict[Tree, sympy.Symbol] = {}
        self._commons: dict[Tree, Tree] = {}
        self._has_means = any(taming.coefficients.has(*s.REDUCTIONS) for taming in discr.tamings)

    def plain(self, tree: Tree) -> Tree:
        """With a symbol for each mean, whose value `at` then gives."""
        tree = sympy.S(tree)
        for symbol, formula in common_formulas(k.coupling for k in self._discr.tamings).items():
            if symbol not in self._commons and tree.has(symbol):
                self._commons[symbol] = self._named(formula)
        return self._named(tree).xreplace(self._commons)

    def _named(self, tree: Tree) -> Tree:
        def named(node: Tree) -> Tree:
            node = node.xreplace(self._commons)
            return self._means.setdefault(node, sympy.Symbol(f"mean{len(self._means)}"))

        return tree.replace(lambda k: k.func in s.REDUCTIONS, named) if self._has_means else tree

    def at(self, states: Array, nodes: Any, t: float) -> dict[str, Any]:
        """All arguments of `evaluate`, with a row for each node and a column for each state."""
        discr, means = self._discr, dict[str, Any]()
        for node, symbol in self._means.items():  # inner ones come first
            with together(discr.comm):
                terms = evaluate(node.args[0], **self._arrays(states, np.s_[:]), **means, t=t)
            total = discr.comm.allreduce(discr.matrices.integrals @ terms)
            means[symbol.name] = total / (discr.matrices.measure if node.func is s.mean else 1)
        return self._arrays(states, nodes) | means | {"t": t}

    def _arrays(self, states: Array, nodes: Any) -> dict[str, Any]:
        discr, values = self._discr, self._discr.problem.split(states)[..., nodes]
        arrays = {symbol: values[:, k].T for k, symbol in enumerate(discr.states)}
        arrays |= {symbol: array[nodes, None] for symbol, array in discr.constants.items()}
        if self._number is not None:
            arrays = {s.seen_from(self._number, symbol): array for symbol, array in arrays.items()}
        named = {str(symbol.name): array for symbol, array in arrays.items()}
        return at_points(discr.nodal_fields[:, nodes, None]) | named
