"""A scheme's stages for several fields, or for means or bounds, from those for one.

The scheme writes its stages once, in trees that stand for each field's own. Each stage then becomes
one for every field, and the means and the common taming factor become stages of their own.
"""

import functools
import itertools
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import sympy

from dolfinx_tamed.discretisation.bounded_noise import Keeper
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.bounds import Range, clipped
from dolfinx_tamed.model.coupling import common_formulas
from dolfinx_tamed.model.each_field import EachField
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import AtNodes, Integrate, Solve, Stage
from dolfinx_tamed.model.taming import Taming

_coefficient = sympy.Function("coefficient")  # of its number in a table, the state and the time
_inside, _noisy, _before, _during = map(sympy.Function, ("kept", "noisy", "before", "during"))


class _Deferred(Range):
    """Marks what each field's `Keeper` will do."""

    def __init__(self, reflects: Tree) -> None:
        self._reflects = reflects

    def inside(self, value: Tree) -> Tree:
        return _inside(value)

    def noisy(self, mean: Tree, g: Tree, dW: Tree, extra: Tree = sympy.S.Zero) -> Tree:
        return _noisy(mean, g, dW, extra, self._reflects)

    def split(self, mean: Tree, g: Tree, dW: Tree) -> tuple[Tree, Tree]:
        return _before(mean, g, dW, 0, self._reflects), _during(mean, g, dW, 0, self._reflects)


class Expansion:
    """From each field's taming, part, increment of the noise, and keeper of its bounds."""

    def __init__(
        self,
        tamings: Sequence[Taming],
        fields: Sequence[DiscreteField],
        increments: Sequence[Tree],
        keepers: Sequence[Keeper | None],
    ) -> None:
        self._tamings, self._fields, self._keepers = tamings, fields, keepers
        self._table: list[list[Tree]] = []
        self._arrays = {s.u: s.states(len(fields)), s.dW: list(increments)}
        self._numbers, self._at_nodes = itertools.count(), fields[0].quadrature is None
        self._begin()

    def _begin(self) -> None:
        self._stages: list[Stage] = []
        self._stored: dict[tuple[Tree, bool], sympy.Symbol] = {}
        self._lift, self._at = functools.cache(self._lift_anew), functools.cache(self._at_anew)

    def run(self, scheme: Scheme) -> list[Stage]:
        kept = Range()
        if any(self._keepers):
            kept = _Deferred(self._entry([own.reflects if own else 0 for own in self._keepers]))
        *stages, last = scheme.stages(EachField.of(self._tamings, self._entry, kept), s.dW)
        last_solve = [stage for stage in (*stages, last) if isinstance(stage, Solve)][-1:]
        for stage in stages:
            targets = [self._symbol() for _ in self._fields]
            each = self._for_each_field(stage, targets)
            each = self._repaired(each) if stage in last_solve else each
            self._stages += each
            self._arrays[stage.target] = targets
        finals = self._repaired(self._for_each_field(last, states := self._arrays[s.u]))
        used, olds = [stage.formula.free_symbols for stage in finals], dict[Tree, Tree]()
        for k, state in enumerate(states):  # which later fields may need as it was
            if any(state in symbols for symbols in used[k + 1 :]):
                olds[state] = self._symbol()
                self._stages.append(AtNodes(olds[state], state))
            earlier = {symbol: old for symbol, old in olds.items() if symbol != state}
            finals[k] = replace(finals[k], formula=finals[k].formula.xreplace(earlier))
        return [*self._stages, *finals]

    def _repaired(self, stages: list[Any]) -> list[Any]:
        """Stages whose targets are inside the bounds, even if the solves' results are not."""
        is_kept = [any(self._keepers[k] for k in field.block) for field in self._fields]
        solves = (stage for stage in stages if isinstance(stage, Solve))
        solved = {stage.field: self._symbol() for stage in solves if is_kept[stage.field]}
        self._stages += [replace(stages[k], target=target) for k, target in solved.items()]
        for k, formula in solved.items():
            if keeper := self._keepers[k]:
                given = formula, self._arrays[s.u][k], lambda tree: self._store(s.integral(tree))
                formula, taken = keeper.repaired(*given)
                self._stages.append(AtNodes(keeper.tally, keeper.tally + taken))
            stages[k] = AtNodes(stages[k].target, formula, field=k)
        return stages

    def _entry(self, trees: Sequence[Any]) -> Tree:
        """What stands for these, one for each field."""
        own = enumerate(map(sympy.S, trees))
        self._table.append([s.seen_by_all(k, tree) if trees[1:] else tree for k, tree in own])
        return _coefficient(len(self._table) - 1, s.u, s.t)

    def _for_each_field(self, stage: Any, targets: Sequence[sympy.Symbol]) -> list[Any]:
        stages: list[Stage] = []
        at_nodes, implicit = self._at_nodes, getattr(stage, "implicit", None)
        if implicit is not None:  # its means are those of the unknowns
            (inner := copy(self))._begin()
            sides = [inner._lift(implicit, k, False) for k in range(len(self._fields))]
        for k, (field, target) in enumerate(zip(self._fields, targets, strict=True)):
            formula = self._lift(stage.formula, k, at_nodes or not isinstance(stage, Solve))
            if not isinstance(stage, Solve) or (field.is_pointwise and implicit is None):
                kind = Integrate if isinstance(stage, Integrate) else AtNodes
                stages.append(kind(target, formula, field=k))
                continue
            own = replace(stage, target=target, formula=formula, boundary=s.u, field=k)
            if stage.boundary != s.u and field.nodes.total_free < field.nodes.total:
                # The old state stands in for the boundary's values, since other fields have none.
                own = replace(own, shift=self._store(self._lift(stage.boundary - s.u, k, True)))
            if implicit is not None:
                own = replace(own, implicit=sides[k], inner=tuple(inner._stages))
            stages.append(own)
        return stages

    def _lift_anew(self, tree: Tree, k: int, at_nodes: bool) -> Tree:
        if tree in self._arrays:
            return self._arrays[tree][k]
        if tree == s.variance and len(self._fields) > 1:
            return s.variance_of(k)
        if tree.func == _coefficient:
            number, state, time = tree.args
            return self._at(self._table[int(number)][k], state, time, at_nodes)
        arguments = [self._lift(argument, k, at_nodes) for argument in tree.args]
        if tree.func in (_inside, _noisy, _before, _during):
            return self._kept(tree.func, arguments, k)
        return tree.func(*arguments) if arguments else tree

    def _at_anew(self, tree: Tree, state: Tree, time: Tree, at_nodes: bool) -> Tree:
        """A coefficient at a state that the scheme wrote for one field."""
        meanings, used = {s.t: time}, tree.free_symbols
        for j, symbol in enumerate(self._arrays[s.u]):
            if symbol in used:
                value = self._lift(state, j, at_nodes)
                value = self._store(value) if at_nodes else value
                meanings[symbol] = clipped(value, self._tamings[j].equation.bounds)
        for symbol, formula in common_formulas(k.coupling for k in self._tamings).items():
            if symbol in used:
                value = self._at(formula, state, time, at_nodes)
                meanings[symbol] = self._store(value) if at_nodes else value
        return self._without_means(tree.xreplace(meanings), not (at_nodes or self._at_nodes))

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

    def _without_means(self, tree: Tree, at_points: bool) -> Tree:
        """With arrays in their place. They take the rule that takes the tree, to keep the mass."""
        if not tree.has(*s.REDUCTIONS):
            return tree

        @functools.cache
        def walk(node: Tree) -> Tree:
            if not node.args:
                return node
            node = node.func(*map(walk, node.args))
            return self._store(node, at_points) if node.func in s.REDUCTIONS else node

        return walk(tree)

    def _store(self, tree: Tree, at_points: bool = False) -> Tree:
        if tree.is_Symbol:
            return tree
        if (tree, at_points) not in self._stored:
            target = self._stored[tree, at_points] = self._symbol()
            if tree.func in s.REDUCTIONS:
                measure = self._fields[0].matrices.measure
                share = sympy.Float(1 / measure if tree.func is s.mean else 1)
                self._stages.append(Integrate(target, share * tree.args[0], at_points=at_points))
            else:
                self._stages.append(AtNodes(target, tree))
        return self._stored[tree, at_points]

    def _symbol(self) -> sympy.Symbol:
        return sympy.Symbol(f"array{next(self._numbers)}")
