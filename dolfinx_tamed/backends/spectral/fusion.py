"""Merge consecutive solves into one pass of transforms, where each is linear in the one before."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.schemes.stages import AtNodes, Solve, Stage

type Gain = list[tuple[float, tuple[float, ...]]]  # Σ c Π 1/(1 + θτκλ), as pairs (c, the θ)


@dataclass(frozen=True)
class Solves:
    """For any constant c, the last solve's target less c is a sum of two kinds of terms.

    Attributes:
        sources: By (formula, share), the gain of each wave of formula − share · c.
        lifts: By solve, the gain of each wave of −τκΔ (its lifted Dirichlet values − c), where the
            lift is taken as a sum of waves.
    """

    last: Solve
    sources: dict[tuple[Tree, float], Gain]
    lifts: dict[Solve, Gain]


def gain_at(gain: Gain, z: Array) -> Array:
    """For waves with τκλ = z."""
    total = 0 * z
    for factor, thetas in gain:
        term = factor + 0 * z
        for theta in thetas:
            term /= 1 + theta * z
        total += term
    return total


def fuse(stages: Sequence[Stage]) -> list[AtNodes | Solves]:
    fused: list[AtNodes | Solves] = []
    for k, stage in enumerate(stages):
        if not isinstance(stage, Solve):
            assert isinstance(stage, AtNodes)
            fused.append(stage)
            continue
        solves, rest, factor = Solves(stage, {}, {}), sympy.S(stage.formula), 0.0
        if fused and isinstance(before := fused[-1], Solves):
            others, term = rest.as_independent(target := before.last.target, as_Add=True)
            number, symbol = term.as_coeff_Mul()
            if symbol == target and not any(later.formula.has(target) for later in stages[k + 1 :]):
                fused.pop()
                rest, factor = others, float(number)
                sources = {key: _then(g, factor, stage) for key, g in before.sources.items()}
                lifts = {key: _then(g, factor, stage) for key, g in before.lifts.items()}
                solves = Solves(stage, sources, lifts)
        number, tree = rest.as_coeff_Mul() if rest != 0 else (1, rest)
        share = (1 - factor) / float(number)
        key = tree, 1.0 if abs(share - 1) < 1e-15 else share
        solves.sources.setdefault(key, []).append((float(number), (stage.theta,)))
        solves.lifts[stage] = [(stage.theta, (stage.theta,))]
        fused.append(solves)
    return fused


def _then(gain: Gain, factor: float, stage: Solve) -> Gain:
    return [(factor * c, (*thetas, stage.theta)) for c, thetas in gain]
