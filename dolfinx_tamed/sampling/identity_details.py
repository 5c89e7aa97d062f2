"""The entries of an identity that a checkpoint of the first release lacks.

Their keys start with `DETAIL`, and each is compared only if both sides have it. A callable is
known in two ways: by its code with the values that this refers to, and by some of its values.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.probing import in_u_alone
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.inputs.fingerprints import extent, fingerprint, summary
from dolfinx_tamed.model.inputs.references import is_from_fenics, references, trial_of
from dolfinx_tamed.model.inputs.ufl_data import constants_in, is_ufl, samplers_in
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.values import as_list, callables_in
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.sampling.checksums import Digest

DETAIL = "detail: "
TAMING = f"{DETAIL}taming"
RANKS = ", with ranks = "
RANDOM = "random"  # in place of the values of a callable that never repeats them


class Parts:
    """A callable's fingerprint, less what is no part of the problem.

    That is what differs between the ranks, and what the run changes, such as a count of calls.
    """

    def __init__(self, function: Any, problem: FieldProblem) -> None:
        self._function, self._comm, self._kept = function, problem.comm, fingerprint(function)
        cells = problem.mesh.topology.index_map(problem.geometry.dim)
        maps = problem.geometry.index_map, problem.dofs.index_map, cells
        counts = [m.size_local + ghosts for m in maps for ghosts in (0, m.num_ghosts)]
        self._counts = [*self._comm.bcast(counts), self._comm.size]

    def unchanged(self) -> dict[str, Any]:
        seen = self._comm.allgather(fingerprint(self._function))
        first = self._comm.bcast(self._kept)
        self._kept = {k: v for k, v in first.items() if all(now.get(k) == v for now in seen)}
        # An array or a count may be a rank's own even if all agree. It holds for so many ranks.
        local = {k: v for k, v in self._kept.items() if isinstance(v, int | dict)}
        general = {
            name: value
            for name, value in self._kept.items()
            if name not in local or not (isinstance(value, dict) or value in self._counts)
        }
        return general | {f"{k}{RANKS}{self._comm.size}": v for k, v in local.items()}


def settled(identity: Mapping[str, Any]) -> dict[str, Any]:
    """The identity in plain values, as it stands now. Collective."""
    entries = {key: value for key, value in identity.items() if not isinstance(value, Parts)}
    for key, value in identity.items():
        if isinstance(value, Parts):
            entries |= {f"{key}'s {name}": part for name, part in value.unchanged().items()}
    return entries


def of_problem(
    problem: FieldProblem, noise: Noise | None, discr: Discretisation, study: Mapping[str, Any]
) -> dict[str, Any]:
    """For one field's problem."""
    entries = _of_mesh(problem)
    keys = [key for key in problem.data if key.startswith((f"{problem.key}.", "boundary."))]
    starts = tuple(f"ergodic.starts[{k}]" for k in range(len(study.get("ergodic__starts", ()))))
    exact = ("convergence.exact",) * (study.get("convergence__exact") is not None)
    keys += [key for key in problem.data if key.startswith(starts + exact)]
    for key in keys:
        entries |= _of_datum(problem, key, *problem.data[key], discr.dt)
    entries |= _of_diffusion(next(field for field in discr.fields if field.problem is problem))
    if noise is not None:
        for name in ("spectrum", "covariance", "basis"):
            given = as_list(getattr(problem.noise, name))
            if functions := [item for item in given if callable(item)]:
                entries[f"noise.{name}"] = Parts(functions if given[1:] else given[0], problem)
                entries["noise's spectrum"] = summary(noise.spectrum)
        if noise.name == "user":
            modes = noise.fields(np.eye(len(noise.indices)))
            entries["noise's modes"] = [_summary(problem, mode) for mode in modes]
    return {DETAIL + key: value for key, value in entries.items()} | {TAMING: discr.taming.kind}


def of_observable(
    problem: Problem, name: str, function: Any, call: Callable[[Any], float]
) -> dict[str, Any]:
    """It is tried only if it holds something opaque, such as a form, for it may keep a record."""
    key = f"{DETAIL}observables.{name}"
    entries: dict[str, Any] = {key: Parts(function, problem.first)}
    parts = references(function).values()
    if any(is_ufl(part) and is_from_fenics(part) for part in parts):
        with suppress(Exception), trial_of(function):
            entries[f"{key}'s value"] = call(
                np.tile(0.5 + 0.3 * np.cos(problem.nodes.labels), len(problem.fields))
            )
    return entries


def _of_mesh(problem: FieldProblem) -> dict[str, Any]:
    """Its place, and its points relative to that, so that no size or offset hides a change."""
    geometry = problem.geometry
    corner, lengths = geometry.box[0], np.where(geometry.lengths, geometry.lengths, 1)
    points = Digest.of(problem.nodes, lambda: 1 + ((problem.nodes.x.T - corner) / lengths).T)
    box = [{"extent": [low, high, 0.0, 1.0]} for low, high in geometry.box.T.tolist()]
    return {"mesh's box": box, "mesh's points": points}


def _of_diffusion(field: DiscreteField) -> dict[str, Any]:
    """Where the regions and the groups lie, which the text of κ or of a flux does not tell."""
    problem, entries = field.problem, dict[str, Any]()
    entries |= {f"equation.{term.kind}": repr(term.data) for term in field.terms}
    if problem.equation.material:
        diagonal = field.diffusion.stiffness.diagonal() / field.matrices.stiffness.diagonal()
        # On a scale that shows a change among poor conductors too.
        shares = abs(diagonal / (field.kappa_range[1] or 1)) ** 0.125
        shares = np.where(shares > 0.02, shares, 0)
        entries[f"{problem.key}.kappa's cells"] = _summary(problem, shares)
    for face in field.fluxes.faces if field.fluxes else ():
        areas = problem.nodes.sum_ghosts(face.rule.interpolation.T @ face.rule.weights)
        entries[f"{face.key}'s facets"] = _summary(problem, areas)
    return entries


def _of_datum(problem: FieldProblem, key: str, given: Any, tree: Tree, dt: float) -> dict[str, Any]:
    if not callable(given):  # text may hold a parameter of an earlier equation
        seen = problem.parameters_seen.items()
        return {f"{key}'s {name}": float(value) for name, value in seen if name in str(given)}
    entries: dict[str, Any] = {}
    if is_ufl(given):
        entries[f"{key}'s Constants"] = [summary(c.value) for c in constants_in(given)]
        for k, sampler in enumerate(samplers_in(tree)):
            dofs = sampler.function.function_space.dofmap
            owned = sampler.function.x.array[: dofs.index_map.size_local * dofs.index_map_bs]
            entries[f"{key}'s Function {k}"] = _summary(problem, owned, np.ones(len(owned)))
    else:
        entries[key] = Parts(given, problem)
    if any(wrapped.is_random for wrapped in callables_in(tree)):
        return entries
    tree = in_u_alone(tree)
    sizes = np.geomspace(1e-12, 1e12, 49) if tree.has(s.u, s.t) else [1.0]
    times = dt * np.r_[0:8, np.geomspace(8, 1e7, 41).round()]
    ripples, samples = np.cos(problem.nodes.labels), []
    for size, t in zip(sizes, times, strict=False):
        values = None
        with suppress(Exception):  # it need not be defined where the run never goes
            values = evaluate(tree, u=size * (1 + 2 * ripples), t=t, **at_points(problem.nodes.x))
        failed = problem.comm.allreduce(values is None)
        samples.append(None if failed else _summary(problem, values))
    return entries | {f"{key}'s values": samples}


def _summary(problem: FieldProblem, values: Any, weights: Any = None) -> dict[str, list[float]]:
    """`fingerprints.summary` of nodal values, alike on any partition but for rounding."""
    own = extent(values, 2 + np.sin(problem.nodes.labels) if weights is None else weights)
    low, high, above, weight = np.array(problem.comm.allgather(own)).T
    if not (held := weight > 0).any():
        return {"extent": own}
    least, total = low[held].min(), weight.sum()
    with np.errstate(all="ignore"):
        mean = (above + (low - least))[held] @ (weight[held] / total)
    return {"extent": [float(v) for v in (least, high[held].max(), mean, total)]}
