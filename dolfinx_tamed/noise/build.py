"""From the description of a noise to the noise on a mesh."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import sympy

from dolfinx_tamed.errors import warn
from dolfinx_tamed.expressions.tokens import normal_name
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.inputs.fingerprints import snapshot
from dolfinx_tamed.model.values import as_list, callables_in, function_tree
from dolfinx_tamed.model.wiener import QWiener
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.noise.box import BoxNoise
from dolfinx_tamed.noise.box_modes import fitted_axes, sine_axes
from dolfinx_tamed.noise.cutoff import cutoff_noise
from dolfinx_tamed.noise.elliptic import EllipticNoise, white_noise
from dolfinx_tamed.noise.kernel import kernel_noise
from dolfinx_tamed.noise.matern import matern_noise
from dolfinx_tamed.noise.resolution import warn_if_modes_alias
from dolfinx_tamed.noise.tabulated import laplace_noise, user_noise
from dolfinx_tamed.space.nodes import Nodes


@dataclass(frozen=True)
class _Built:
    """A noise, and what it was built from."""

    noise: Noise
    spec: QWiener
    nodes: Nodes
    parts: list[Any]
    state: list[Any]

    def suits(self, problem: FieldProblem) -> bool:
        same = self.spec is problem.noise and self.nodes is problem.nodes
        return same and self.state == _state(problem, self.parts)


_KEPT: WeakKeyDictionary[FieldProblem, dict[bool, _Built]] = WeakKeyDictionary()


def noise_of(problem: FieldProblem, lumped: bool = False, accelerate: bool = True) -> Noise | None:
    """The problem's noise, built again only if its ingredients change. Collective.

    Only white noise with no cutoff depends on the scheme's mass matrix.
    """
    if problem.noise is None:
        return None
    is_white = problem.noise.basis == "white" and problem.noise.cutoff is None
    kept, key = _KEPT.setdefault(problem, {}), lumped and is_white
    if problem.comm.allreduce(key not in kept or not kept[key].suits(problem)):
        noise, given = _build(problem, lumped), vars(problem.noise).values()
        parts = [p for value in given for p in as_list(value) if isinstance(p, str) or callable(p)]
        kept[key] = _Built(noise, problem.noise, problem.nodes, parts, _state(problem, parts))
    noise = kept[key].noise
    return noise.unaccelerated if isinstance(noise, EllipticNoise) and not accelerate else noise


def _state(problem: FieldProblem, parts: list[Any]) -> list[Any]:
    """What may change while the `QWiener` stays: parameters, and the state of Python objects."""
    text = normal_name(" ".join(part for part in parts if isinstance(part, str)))
    used = [(name, value) for name, value in problem.equation.parameters.items() if name in text]
    return [*used, *(snapshot(part) for part in parts if callable(part))]


def _build(problem: FieldProblem, lumped: bool) -> Noise:
    assert problem.noise is not None
    basis, modes = problem.noise.basis, problem.noise.modes
    if not isinstance(basis, str):
        noise = user_noise(problem, basis)
        warn_if_modes_alias(problem, noise.spectrum)
        return noise
    if problem.noise.cutoff is not None:
        return cutoff_noise(problem)
    if basis == "white":
        if problem.geometry.dim > 1:
            warn(
                f"With white noise in {problem.geometry.dim}D the result depends on the mesh, and "
                "has no limit as h → 0. Report h with it, or set noise.cutoff to a length of two "
                "cells or more, which damps shorter waves and leaves g its meaning."
            )
        return white_noise(problem, lumped)
    if basis == "matern":
        return matern_noise(problem)
    if basis == "kernel":
        _warn_unless_pointwise(problem.noise.covariance)
        return kernel_noise(problem)
    assert modes is not None
    if basis == "sine":
        return BoxNoise(problem, sine_axes(problem.nodes), modes)
    if basis == "auto" and (axes := fitted_axes(problem.nodes)):
        return BoxNoise(problem, axes, modes)
    return laplace_noise(problem, modes)


def _warn_unless_pointwise(covariance: Any) -> None:
    if callable(covariance):
        tree = function_tree(covariance, "noise.covariance", [sympy.Symbol("r")], {})
        if any(not f.pointwise and (f.couples or f.is_random) for f in callables_in(tree)):
            warn(
                "noise.covariance is called on blocks of distances, and its value at one of them "
                "depends on the others, or on chance. Make it a function of each r alone."
            )
