"""A coordinate or a condition, as the number that a stepper watches."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import Watched
from dolfinx_tamed.discretisation.formula import pointwise_source
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.observables.observables import Observables, Wanted
from dolfinx_tamed.observables.ties import Ties
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.identity_details import of_observable

_MAX_PROBES = 200  # a compiled formula takes no more than 255 arrays


def coordinate(
    problem: Problem, value: Any, key: str, named: Wanted, target: float
) -> tuple[Watched, State]:
    """Any observable, which may use the names of others. Also what a checkpoint knows it by."""
    watched, ties, identity = _parsed(problem, value, key, named)
    if watched.tree is not None:
        return _rewritten(watched, ties.at_target(watched.tree, target)), identity

    def call(t: float, state: Array) -> float:
        found = watched.call(t, state)
        return target if abs(found - target) <= ties.largest * abs(target) else found

    return replace(watched, call=call), identity


def condition(problem: Problem, value: Any, key: str, named: Wanted) -> Watched:
    """1 where it holds, and 0 where it does not."""
    watched, ties, _ = _parsed(problem, value, key, named)
    if watched.tree is None:
        return replace(watched, call=lambda t, state: abs(np.sign(watched.call(t, state))))
    if not watched.tree.has(s.less):
        raise InputError(
            f'{key} = {shorten(value)} is no condition. Compare it, as in "mean(u) > 0.8".'
        )
    tree = s.where(watched.tree, 1, 0)
    return _rewritten(replace(watched, tree=tree), ties.in_comparisons(tree))


def _rewritten(watched: Watched, tree: s.Tree) -> Watched:
    """Unless that makes it too long to compile."""
    return replace(watched, tree=tree) if pointwise_source(tree, 1)[0] else watched


def _parsed(problem: Problem, value: Any, key: str, named: Wanted) -> tuple[Watched, Ties, State]:
    own = Observables(problem, {key: value}, key, named)
    tree, identity = own.trees[key], own.identity(of_observable)
    if tree is not None and (len(own.probes) > _MAX_PROBES or not pointwise_source(tree, 1)[0]):
        raise InputError(f"{key} = {shorten(value)} is too long to take at every step. Shorten it.")
    del identity["order of the observables"]
    text = " ".join(value for value in identity.values() if isinstance(value, str))
    watched = Watched(own.probes, tree, partial(own.call, key), own.uses_time, text)
    return watched, own.ties, identity
