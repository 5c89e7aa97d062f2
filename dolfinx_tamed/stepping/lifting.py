"""A scheme's stages for several fields, or for means or bounds, from those for one.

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
from dolfinx_tamed.model.bounds import Range, clipped
from dolfinx_tamed.model.coupling import common_formulas
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import AtNodes, Integrate, Solve, Stage
from dolfinx_tamed.model.taming import Taming
from dolfinx_tamed.stepping.keeping import Keeper
from dolfinx_tamed.stepping.linear_part import LinearPart

_coefficient = sympy.Function("coefficient")  # of its number in a table, the state and the time
_inside, _noisy, _before, _during = map(sympy.Function, ("kept", "noisy", "before", "during"))


def lifted(
    scheme: Scheme,
    tamings: Sequence[Taming],
    parts: Sequence[LinearPart],
    increments: Sequence[Tree],
    keepers: Sequence[Keeper | None],
) -> list[Stage]:
    """With each field's taming, linear part, increment of the noise, and keeper of its bounds."""
    return _Lifting(tamings, parts, increments, keepers).run(scheme)


class _Lifting:
    def __init__(
        self,
        tamings: Sequence[Taming],
        parts: Sequence[LinearPart],
        increments: Sequence[Tree],
        keepers: Sequence[Keeper | None],
    ) -> None:
        self._keepers = keepers
        self._tamings, self._parts, self._fields = tamings, parts, range(len(tamings))
        self._table: list[list[Tree]] = []
        self._stages: list[Stage] = []
        self._arrays = {s.u: s.states(len(tamings)), s.dW: list(increments)}
        self._stored: dict[Tree, sympy.Symbol] = {}
        self._numbers = itertools.count()
        self._at_nodes = parts[0].quadrature is None
        self._lift, self._at = functools.cache(self._lift_anew), functools.cache(self._at_anew)

    def run(self, scheme: Scheme) -> list[Stage]:
        *stages, last = scheme.stages(self._stand_in(), s.dW)
        last_solve = [stage for stage in (*stages, last) if isinstance(stage, Solve)][-1:]
        for stage in stages:
            targets = [self._symbol() for _ in self._fields]
            each = self._for_each_field(stage, targets)
            each = list(map(self._repaired, each)) if stage in last_solve else each
            self._stages += each
            self._arrays[stage.target] = targets
        finals = list(map(self._repaired, self._for_each_field(last, states := self._arrays[s.u])))
        used, olds = [stage.formula.free_symbols for stage in finals], dict[Tree, Tree]()
        for k, state in enumerate(states):  # which later fields may need as it was
            if any(state in symbols for symbols in used[k + 1 :]):
                olds[state] = self._symbol()
                self._stages.append(AtNodes(olds[state], state))
            earlier = {symbol: old for symbol, old in olds.items() if symbol != state}
            finals[k] = replace(finals[k], formula=finals[k].formula.xreplace(earlier))
        return [*self._stages, *finals]

    def _repaired(self, stage: Any) -> Any:
        """A stage whose target is inside the bounds, even if the solve's result is not."""
        if not isinstance(stage, Solve) or (keeper := self._keepers[stage.field]) is None:
            return stage
        self._stages.append(replace(stage, target=(solved := self._symbol())))
        before = self._arrays[s.u][stage.field]
        formula, taken = keeper.repaired(solved, before, lambda tree: self._store(s.integral(tree)))
        self._stages.append(AtNodes(keeper.tally, keeper.tally + taken))
        return AtNodes(stage.target, formula, field=stage.field)

    def _stand_in(self) -> Any:
        """What a scheme may ask of a `Taming`."""

        def entry(of: Callable[[Taming], Tree]) -> Tree:
            trees = [sympy.S(of(taming)) for taming in self._tamings]
            if len(trees) > 1:
                trees = [s.seen_by_all(k, tree) for k, tree in enumerate(trees)]
            self._table.append(trees)
            return _coefficient(len(self._table) - 1, s.u, s.t)

        is_mild = all(taming.g_growth.at_most_linear for taming in self._tamings)
        hooks: Any = Range()
        if any(self._keepers):
            flags = iter([keeper.reflects if keeper else 0 for keeper in self._keepers])
            reflects = entry(lambda _: next(flags))
            hooks = SimpleNamespace(
                inside=_inside,
                noisy=lambda mean, g, dW, extra=0: _noisy(mean, g, dW, extra, reflects),
                split=lambda *given: (_before(*given, 0, reflects), _during(*given, 0, reflects)),
            )
        return SimpleNamespace(
            range=hooks,
            f=entry(lambda taming: taming.f),
            g=entry(lambda taming: taming.g),
            f_tau=lambda tau: entry(lambda taming: taming.f_tau(tau)),
            g_tau=lambda tau: entry(lambda taming: taming.g_tau(tau)),
            factor=lambda tau: entry(lambda taming: taming.factor(tau)),
            g_growth=SimpleNamespace(at_most_linear=is_mild),
            equation=SimpleNamespace(
                g_slope=entry(lambda k: 0 if k.g.is_zero else k.edges.or_else(k.equation.g_slope)),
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
        if tree.func in (_inside, _noisy, _before, _during):
            return self._kept(tree.func, [self._lift(a, k, at_nodes) for a in tree.args], k)
        if tree.func != _coefficient:
            return (
                tree.func(*(self._lift(a, k, at_nodes) for a in tree.args)) if tree.args else tree
            )
        number, state, time = tree.args
        return self._at(self._table[int(number)][k], state, time, at_nodes)

    def _at_anew(self, tree: Tree, state: Tree, time: Tree, at_nodes: bool) -> Tree:
        """A coefficient at a state that the scheme wrote for one field."""
        meanings, used = {s.t: time}, tree.free_symbols
        for j, symbol in enumerate(self._arrays[s.u]):
            if symbol in used:
                value = self._lift(state, j, at_nodes)
                value = self._store(value) if at_nodes else value
                meanings[symbol] = clipped(value, self._tamings[j].equation.bounds)
        for symbol, formula in common_formulas(self._tamings).items():
            if symbol in used:
                value = self._at(formula, state, time, at_nodes)
                meanings[symbol] = self._store(value) if at_nodes else value
        return self._without_means(tree.xreplace(meanings))

    def _kept(self, hook: Any, arguments: list[Tree], k: int) -> Tree:
        """What a method of `Range` comes to for one field."""
        if hook is _inside:
            return clipped(arguments[0], self._tamings[k].equation.bounds)
        (mean, g, dW, extra, reflects), keeper = arguments, self._keepers[k]
        if keeper is None:
            return {_noisy: mean + g * dW + extra, _before: mean, _during: g * dW}[hook]
        # Apart from the draw's branches, these two stay in vector registers.
        mean, g = (tree if tree.is_Number else self._store(tree) for tree in (mean, g))
        drawn = keeper.draw(mean, g, dW, extra, reflects)
        if hook is _noisy:
            return drawn
        # Noise during the diffusion would take back more than a node near a bound still has.
        change, share = self._store(drawn) - mean, keeper.gaussian_share(mean, g, reflects)
        return mean + (1 - share) * change if hook is _before else share * change

    def _without_means(self, tree: Tree) -> Tree:
        """With arrays in place of what needs all nodes."""
        if not tree.has(*s.REDUCTIONS):
            return tree

        @functools.cache
        def walk(node: Tree) -> Tree:
            if not node.args:
                return node
            node = node.func(*map(walk, node.args))
            return self._store(node) if node.func in s.REDUCTIONS else node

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
