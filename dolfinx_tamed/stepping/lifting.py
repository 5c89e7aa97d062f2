"""A scheme's stages for several fields, or for an equation with means, from those for one.

The scheme writes its stages around stand-ins for f and g. Each stage then becomes one for every
field, and the means and the common taming factor become stages of their own.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import sympy

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import AtNodes, Integrate, Solve, Stage
from dolfinx_tamed.model.taming import Taming
from dolfinx_tamed.stepping.linear_part import LinearPart

_coefficient = sympy.Function("coefficient")  # of its number in a table, the state and the time


def lifted(
    scheme: Scheme,
    tamings: Sequence[Taming],
    parts: Sequence[LinearPart],
    increments: Sequence[Tree],
) -> list[Stage]:
    """With each field's taming, linear part and increment of the noise."""
    return _Lifting(tamings, parts, increments).run(scheme)


class _Lifting:
    def __init__(
        self, tamings: Sequence[Taming], parts: Sequence[LinearPart], increments: Sequence[Tree]
    ) -> None:
        self._tamings, self._parts, self._fields = tamings, parts, range(len(tamings))
        self._table: list[list[Tree]] = []
        self._stages: list[Stage] = []
        self._arrays = {s.u: s.states(len(tamings)), s.dW: list(increments)}
        self._stored: dict[Tree, sympy.Symbol] = {}
        self._numbers = itertools.count()
        self._at_nodes = parts[0].quadrature is None
        self._lift = functools.cache(self._lift_anew)

    def run(self, scheme: Scheme) -> list[Stage]:
        *stages, last = scheme.stages(self._stand_in(), s.dW)
        for stage in stages:
            targets = [self._symbol() for _ in self._fields]
            self._stages += self._for_each_field(stage, targets)
            self._arrays[stage.target] = targets
        finals = self._for_each_field(last, states := self._arrays[s.u])
        for k, state in enumerate(states):  # which later fields may need as it was
            if any(stage.formula.has(state) for stage in finals[k + 1 :]):
                self._stages.append(AtNodes(old := self._symbol(), state))
                finals[k + 1 :] = [
                    replace(stage, formula=stage.formula.xreplace({state: old}))
                    for stage in finals[k + 1 :]
                ]
        return [*self._stages, *finals]

    def _stand_in(self) -> Any:
        """What a scheme may ask of a `Taming`."""

        def entry(of: Callable[[Taming], Tree]) -> Tree:
            trees = [sympy.S(of(taming)) for taming in self._tamings]
            if len(trees) > 1:
                trees = [s.seen_by_all(k, tree) for k, tree in enumerate(trees)]
            self._table.append(trees)
            return _coefficient(len(self._table) - 1, s.u, s.t)

        is_mild = all(taming.g_growth.at_most_linear for taming in self._tamings)
        return SimpleNamespace(
            f=entry(lambda taming: taming.f),
            g=entry(lambda taming: taming.g),
            f_tau=lambda tau: entry(lambda taming: taming.f_tau(tau)),
            g_tau=lambda tau: entry(lambda taming: taming.g_tau(tau)),
            factor=lambda tau: entry(lambda taming: taming.factor(tau)),
            g_growth=SimpleNamespace(at_most_linear=is_mild),
            equation=SimpleNamespace(
                g_slope=entry(lambda k: 0 if k.g.is_zero else k.equation.g_slope),
                source_tree=entry(lambda taming: taming.equation.source_tree),
            ),
        )

    def _for_each_field(self, stage: Any, targets: Sequence[sympy.Symbol]) -> list[Any]:
        stages: list[Stage] = []
        for k, (part, target) in enumerate(zip(self._parts, targets, strict=True)):
            at_nodes = self._at_nodes or not isinstance(stage, Solve)
            formula = self._lift(stage.formula, k, at_nodes)
            if not isinstance(stage, Solve) or part.is_pointwise:
                stages.append(AtNodes(target, formula, field=k))
                continue
            shift = None
            if stage.boundary != s.u and part.nodes.total_free < part.nodes.total:
                # The old state stands in for the boundary's values, since other fields have none.
                shift = self._store(self._lift(stage.boundary - s.u, k, True))
            stages.append(
                replace(stage, target=target, formula=formula, boundary=s.u, shift=shift, field=k)
            )
        return stages

    def _lift_anew(self, tree: Tree, k: int, at_nodes: bool) -> Tree:
        if tree in self._arrays:
            return self._arrays[tree][k]
        if tree == s.variance and len(self._fields) > 1:
            return s.variance_of(k)
        if tree.func != _coefficient:
            return (
                tree.func(*(self._lift(a, k, at_nodes) for a in tree.args)) if tree.args else tree
            )
        number, state, time = tree.args
        own, meanings = self._table[int(number)][k], {s.t: time}
        for j, symbol in enumerate(self._arrays[s.u]):
            if own.has(symbol):
                value = self._lift(state, j, at_nodes)
                meanings[symbol] = self._store(value) if at_nodes else value
        return self._without_shared(own.xreplace(meanings), at_nodes)

    def _without_shared(self, tree: Tree, at_nodes: bool) -> Tree:
        """With arrays in place of what needs all nodes, and of what all fields need."""
        is_common = at_nodes and len(self._fields) > 1

        @functools.cache
        def walk(node: Tree) -> Tree:
            if not node.args:
                return node
            node = node.func(*map(walk, node.args))
            is_shared = node.func in s.REDUCTIONS or (is_common and node.func is s.damping)
            return self._store(node) if is_shared else node

        return walk(tree)

    def _store(self, tree: Tree) -> Tree:
        if tree.is_Symbol:
            return tree
        if tree not in self._stored:
            target = self._stored[tree] = self._symbol()
            if tree.func in s.REDUCTIONS:
                share = 1 / self._parts[0].matrices.measure if tree.func is s.mean else 1.0
                self._stages.append(Integrate(target, sympy.Float(share) * tree.args[0]))
            else:
                self._stages.append(AtNodes(target, tree))
        return self._stored[tree]

    def _symbol(self) -> sympy.Symbol:
        return sympy.Symbol(f"array{next(self._numbers)}")
