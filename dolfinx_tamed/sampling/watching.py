"""A coordinate or a condition, as the number that a stepper watches."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.observables import Observables, Wanted
from dolfinx_tamed.stepping.formula import pointwise_source
from dolfinx_tamed.stepping.interface import Watched

_MAX_PROBES = 200  # a compiled formula takes no more than 255 arrays


def coordinate(problem: Problem, value: Any, key: str, named: Wanted) -> tuple[Watched, State]:
    """Any observable, which may use the names of others. Also what a checkpoint knows it by."""
    own = Observables(problem, {key: value}, key, named)
    tree, identity = own.trees[key], own.identity()
    if tree is not None and (len(own.probes) > _MAX_PROBES or not pointwise_source(tree, 1)[0]):
        raise InputError(f"{key} = {shorten(value)} is too long to take at every step. Shorten it.")
    del identity["order of the observables"]
    text = " ".join(value for value in identity.values() if isinstance(value, str))
    return Watched(own.probes, tree, partial(own.call, key), own.uses_time, text), identity


def condition(problem: Problem, value: Any, key: str, named: Wanted) -> Watched:
    """1 where it holds, and 0 where it does not."""
    watched, _ = coordinate(problem, value, key, named)
    if watched.tree is None:
        return replace(watched, call=lambda t, state: abs(np.sign(watched.call(t, state))))
    if not watched.tree.has(s.less):
        raise InputError(
            f'{key} = {shorten(value)} is no condition. Compare it, as in "mean(u) > 0.8".'
        )
    return replace(watched, tree=s.where(watched.tree, 1, 0))
