"""Keep the mass under the slope taming, where f has the mean 0, as h(u) − mean(h(u)) does.

The taming's factor φ differs from node to node, so φf has a mean where f has none. The tamed drift
is φ(f − λ|f|) instead, with the number λ that gives it the mean of f. It keeps the zeros of f,
and so pushes no node past a bound.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points
from dolfinx_tamed.expressions.probing import attempt
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.start_range import start_range
from dolfinx_tamed.model.taming import Taming

_POINTS = 16  # of a made-up domain


def conserving(problem: Problem, tamings: Sequence[Taming]) -> list[Taming]:
    """With a `multiplier` for the fields whose mass, or a sum of whose masses, f keeps."""
    result, fields = list(tamings), list(problem.fields.values())
    groups = (
        tuple(own.coupling.members) if own.coupling else (k,) for k, own in enumerate(tamings)
    )
    for group in dict.fromkeys(groups):
        has_means = any(tamings[k].f.has(*s.REDUCTIONS) for k in group)
        closed = [k for k in group if fields[k].nodes.total_free == fields[k].nodes.total]
        if not (has_means and closed and tamings[group[0]].kind == "slope"):
            continue
        projection = problem.comm.bcast(_onto_conserved(problem, tamings, closed))
        for k, row in zip(closed, projection, strict=True):
            if shares := {j: float(share) for j, share in zip(closed, row, strict=True) if share}:
                result[k] = replace(result[k], multiplier=partial(_multiplier, tamings, k, shares))
    return result


def _multiplier(tamings: Sequence[Taming], own: int, shares: dict[int, float], tau: float) -> Tree:
    """λ|f|. The fields of a group have one φ."""
    factor, gains = tamings[own].factor(tau), []
    for k, share in shares.items():
        drift = tamings[k].drift
        drift = drift if k == own else s.seen_from(own, s.seen_by_all(k, drift))
        gains.append(share * s.mean((factor - 1) * drift))
    size = s.absolute(tamings[own].drift)
    return s.or_else(s.quotient(sympy.Add(*gains), s.mean(factor * size)), 0) * size


def _onto_conserved(problem: Problem, tamings: Sequence[Taming], numbers: Sequence[int]) -> Array:
    """The projection onto the sums of these fields whose drift has no mean at made-up states."""
    random, count = np.random.default_rng(0), 2 * len(numbers) + 6
    box, weights = problem.geometry.box, random.dirichlet(np.full(_POINTS, 4))[:, None]
    known: dict[str, Any] = at_points(
        random.uniform(box[0], box[1], (_POINTS, 1, 3)).transpose(2, 0, 1)
    )
    known["t"] = tamings[0].dt * np.geomspace(1, 1e4, count)
    for k, field in enumerate(problem.fields.values()):
        low, high = start_range(field)
        top = (field.equation.bounds or (0, math.inf))[1]
        width = high - low or (0.01 * abs(low) or 0.01 * min(top - low, 1) or 0.01)
        width = -width if low == top else width
        shape = random.random((_POINTS, count)) ** random.uniform(0.3, 3, count)
        known |= {s.field(k).name: low + width * shape, s.variance_of(k).name: 1.0}

    def reduced(node: Tree) -> Tree:
        total = (weights * attempt(node.args[0], **known)).sum(axis=0)
        symbol = sympy.Symbol(f"mean{len(known)}")
        known[symbol.name] = total * (problem.matrices.measure if node.func is s.integral else 1)
        return symbol

    trees = (s.seen_by_all(k, tamings[k].edges.of_drift(tamings[k].f)) for k in numbers)
    plain = [tree.replace(lambda node: node.func in s.REDUCTIONS, reduced) for tree in trees]
    drifts = weights * np.array([attempt(tree, **known) for tree in plain])
    drifts = drifts[..., np.isfinite(drifts).all(axis=(0, 1))]
    if drifts.shape[-1] <= len(numbers):
        return np.zeros((len(numbers), len(numbers)))
    sizes = abs(drifts).sum(axis=1).max(axis=1, initial=1e-300)
    _, values, vectors = np.linalg.svd(drifts.sum(axis=1).T / sizes)
    kept = vectors[values < 1e-8]
    projection = kept.T @ kept
    return np.where(abs(projection) < 1e-7, 0, projection) * np.outer(sizes, 1 / sizes)
