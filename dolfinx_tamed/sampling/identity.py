"""What makes two runs the same run, by the keys of the case file."""

import re
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.probing import in_u_alone
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.inputs.stored import Stored
from dolfinx_tamed.model.inputs.ufl_data import is_ufl
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import callables_in
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.sampling.checksums import Digest
from dolfinx_tamed.sampling.identity_details import DETAIL, RANDOM, of_problem

_OF_A_FIELD = re.compile(rf"^({DETAIL}|)(?=boundary|noise|ergodic|mesh's Dir)")


def identity(discr: Discretisation, seed: int, **study: Any) -> dict[str, Any]:
    """Plain values by key. In a study's own keys, `__` stands for the dot.

    The entries here are those of the first release, and must stay as they are. Add to `details`.
    """
    problem, entries = discr.problem, dict[str, Any]()
    for field, noise in zip(problem.fields.values(), discr.noises, strict=True):
        own = _of_field(field, noise, discr, seed, study)
        if problem.is_system:
            own = {_OF_A_FIELD.sub(rf"\1{field.key}.", key): v for key, v in own.items()}
            own[f"{field.key}.noise"] = list(problem.fields)[field.driver]
        entries |= own
    entries |= {"fields": list(problem.fields)} if problem.is_system else {}
    return entries | {k.replace("__", "."): v for k, v in study.items()}


def _of_field(
    problem: FieldProblem,
    noise: Noise | None,
    discr: Discretisation,
    seed: int,
    study: dict[str, Any],
) -> dict[str, Any]:
    equation, nodes, table = problem.equation, problem.nodes, problem.key
    details = of_problem(
        problem, noise, discr, study
    )  # first, so that it sees what a call changes in a callable
    entries: dict[str, Any] = {"mesh": _mesh(problem), "run.seed": seed}
    entries |= {"mesh.degree": problem.degree} if problem.degree > 1 else {}
    entries |= {f"parameters.{name}": value for name, value in equation.parameters.items()}
    entries |= {f"{table}.{k}": getattr(equation, k) for k in ("kappa", "q", "calculus")}
    if equation.bounds:
        entries[f"{table}.bounds"] = list(map(repr, map(float, equation.bounds)))
    entries |= {f"{table}.kappa": _plain(equation.kappa)} if equation.material else {}
    start = problem.start
    for key, (given, tree) in (equation.data | {start.key: (start.value, start.tree)}).items():
        if not key.startswith(f"{table}.kappa"):
            entries[key] = function(problem, given, tree)
    parts = problem.conditions.parts
    entries |= {f"boundary.{name}": _condition(problem, tree) for name, tree in parts.items()}
    for key, (_, tree) in problem.conditions.flux_data.items():
        entries[key] = _condition(problem, tree)
    entries |= {"boundary.periodic": list(problem.conditions.periodic), "boundary": list(parts)}
    entries["mesh's Dirichlet nodes"] = Digest.of(
        nodes, lambda: np.r_[np.full(nodes.free, -1), nodes.part]
    )
    for name, value in vars(problem.noise).items() if problem.noise else ():
        if name != "cutoff" or value is not None:
            entries[f"noise.{name}"] = _plain(value)
    ripples = np.cos(nodes.labels)
    entries["mesh's cells"] = discr.comm.allreduce(
        float(ripples @ (problem.matrices.consistent_mass @ problem.matrices.extend(ripples)))
    )
    if noise and noise.spectrum is not None:
        entries["noise's trace"] = float(noise.spectrum.sum())
    if noise and noise.name == "user":
        total = noise.fields(np.sqrt(1.0 + noise.indices)[None])[0]
        entries["noise's functions"] = _checksum(problem, total)
    return entries | _scheme(discr.scheme) | details


def function(problem: FieldProblem, given: Any, tree: Tree) -> Any:
    """Text as it stands. A callable or a `fem.Function` is known by sums of some values."""
    nodes = problem.nodes
    if isinstance(given, Stored):
        return given.identity()
    if isinstance(given, fem.Function):
        return [_checksum(problem, problem.nodal_values(given, problem.start.key))]
    if not s.uses_python(tree):
        return _plain(str(tree) if is_ufl(given) else given)
    if any(wrapped.is_random for wrapped in callables_in(tree)):
        return RANDOM
    sums, tree = [], in_u_alone(tree)
    for size in np.geomspace(1e-5, 1e3, 17) if tree.has(s.u, s.t) else [1.0]:
        try:
            values = evaluate(tree, u=size * np.cos(nodes.labels), t=size, **at_points(nodes.x))
        except Exception:  # it need not be defined where the run never goes
            values = np.zeros(nodes.count)
        sums.append(_checksum(problem, values))
    return sums


def _checksum(problem: FieldProblem, values: Any) -> float:
    """A sum of positive terms, so that it is the same on any partition but for rounding."""
    terms = np.hypot(1, 1 + np.arcsinh(np.nan_to_num(values))) * (2 + np.sin(problem.nodes.labels))
    return float(problem.comm.allreduce(terms.sum()))


def _condition(problem: FieldProblem, tree: Tree | None) -> Any:
    return "neumann" if tree is None else function(problem, str(tree), tree)


def _scheme(scheme: Scheme) -> dict[str, Any]:
    """The solver and the stepper are left out: they change a path only within the tolerance."""
    names = ("method", "dt", "taming", "taming_scale", "assembly")
    return {f"scheme.{name}": getattr(scheme, name) for name in names}


def _mesh(problem: FieldProblem) -> str:
    measure = f"{problem.matrices.measure:.6g}"
    cells = problem.mesh.topology.index_map(problem.geometry.dim).size_global
    prefix = f"{problem.nodes.total} nodes, {cells} cells, measure {measure}, points "
    return Digest.of(problem.nodes, lambda: problem.nodes.x, prefix)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, str):
        return "".join(value.split())
    return None if value is None else "a function" if callable(value) else float(value)
