"""Why and where a path failed."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.surroundings import Surroundings
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.integral import Arrays, blocks_for
from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.quadrature import Quadrature

type Points = tuple[dict[str, Any], Array]  # the inputs there, and the fields
type Suspect = tuple[str, Tree, Iterable[Points]]  # with its name in a message

_IN_RANGE = (
    "Keep the state in range with bounds, such as bounds = [0, 1], or with a shorter step. Or "
    "define the function beyond it."
)
_ROOT = (
    "Noise or diffusion can take u past the edge at any dt. Give the range as bounds, such as "
    "bounds = [0, 1] or [0, inf]. Clipping, as in sqrt(max(u, 0)), changes the mass."
)
_IMPLICIT = (
    "Lower dt. If it then fails at about the same time, the equation itself blows up, or f has a "
    'jump or the end of its range there, which method = "tamed-euler" may step across.'
)


class NoRoot(NumericalError):
    """One path's equation has no root that can be found. The solver can go on with other paths."""


class BadOptions(NoRoot):
    """The user's options keep Newton's method from a root that it finds with ours."""


def wants_cause(discr: Discretisation, sample: int) -> bool:
    """Only the first sample that fails is reported."""
    return sample <= min(discr.causes, default=sample)


def note_failure(
    discr: Discretisation, sample: int, arrays: Arrays, n: int, unsolved: NoRoot | None = None
) -> None:
    """Find out why step n failed, from the state before it and its stages' other targets."""
    verb = "failed" if unsolved else "stopped being finite"
    discr.causes[sample] = verb, _explain(discr, arrays, n - 1, unsolved)


def failure_of(
    discr: Discretisation,
    n: int,
    sample: int,
    who: str = "The state",
    comm: MPI.Comm = MPI.COMM_SELF,
) -> NumericalError:
    """The error for a sample that failed at step n, on one of the ranks of `comm`."""
    unknown = "stopped being finite", f"Run it alone, with run.sample = {sample}, to see why."
    verb, cause = next(filter(None, comm.allgather(discr.causes.get(sample))), unknown)
    return NumericalError(f"{who} {verb} at step {n} (t = {n * discr.dt:g}): {cause}")


def _explain(discr: Discretisation, arrays: Arrays, n: int, unsolved: NoRoot | None) -> str:
    """The cause, the place and a remedy, from the state of step n and the next step's stages."""
    if isinstance(unsolved, BadOptions):
        return str(unsolved)
    t, place, suspects = n * discr.dt, discr.fields[0].place, list(_suspects(discr, arrays, n))
    found: list[tuple[float, list[float], str]] = []  # the least is reported, on any partition
    with together(discr.comm):
        for order, (key, tree, blocks) in enumerate(suspects):
            for inputs, fields in blocks:
                values = evaluate(tree, **inputs | at_points(fields) | {"t": t})
                for k in _first_not_finite(values, fields):
                    point = {name: v[k] for name, v in inputs.items()} | at_points(fields[:, k])
                    if fault := _fault(tree, point | {"t": t}):
                        at = f"{place(fields[:, k])}, where {_values(discr, point)}"
                        text = f"{key} {fault[0]} at {at}. {fault[1]}"
                        found.append((order, list(fields[:3, k]), text))
        for field in discr.fields:
            name, z = field.problem.name, arrays[field.state]
            x = field.nodes.x[:, field.nodes.free :]
            for k in _first_not_finite(field.boundary_values(n + 1), x):
                key = list(field.problem.conditions.parts)[field.nodes.part[k]]
                text = f"boundary.{key} is not finite at {place(x[:, k])}. Change it."
                found.append((-1, list(x[:, k]), text))
            event = f"{unsolved} after {name} reached"
            event = event if unsolved else f"{name} overflowed after reaching"
            for k in np.argsort(abs(z))[-1:]:
                at, remedy = place(discr.nodes.x[:, k]), _overflow_remedy(discr, z[k], k)
                found.append((len(suspects), [-abs(z[k])], f"{event} {z[k]:.3g} at {at}. {remedy}"))
    return min(item for items in discr.comm.allgather(found) for item in items)[2]


def _suspects(discr: Discretisation, arrays: Arrays, n: int) -> Iterator[Suspect]:
    """The formulas that may have failed, with the user's own first. Collective."""
    state = np.concatenate([arrays[symbol] for symbol in discr.states])
    for k, field in enumerate(discr.problem.fields.values()):
        key, around = field.key, Surroundings(discr, k)
        trees = {f"{key}.f": field.equation.f_tree, f"{key}.g": discr.tamings[k].g}
        trees |= {f"{key}.source": field.equation.source_tree}
        trees |= {"Stratonovich's drift": discr.tamings[k].f}
        trees = {label: around.plain(tree) for label, tree in trees.items()}
        with np.errstate(all="ignore"):
            known = around.at(state[None], np.s_[:], n * discr.dt).items()
        columns = {name: np.broadcast_to(v, (discr.nodes.count, 1))[:, 0] for name, v in known}
        for label, tree in trees.items():
            if discr.quadrature and len(discr.states) == 1:
                yield label, tree, _in_blocks(discr, discr.quadrature, tree, state)
            else:
                yield label, tree, [(columns, discr.nodal_fields)]
    for stage in discr.stages:
        z = arrays[discr.states[stage.field]]
        inputs = {symbol.name: values for symbol, values in arrays.items()} | {"u": z}
        inputs |= {symbol.name: 0 * z for symbol in (s.dW, *(k.symbol for k in discr.drivers))}
        yield "Within the step, f or g", stage.formula, [(inputs, discr.nodal_fields)]


def _first_not_finite(values: Array, x: Array) -> Iterable[int]:
    """One point or none: the first by its coordinates, which is the same on any partition."""
    bad = np.flatnonzero(~np.isfinite(values))
    return bad[np.lexsort(x[2::-1, bad])[:1]]


def _values(discr: Discretisation, point: Mapping[str, Any]) -> str:
    """The fields by their names. In the equation of one, that one is u."""
    pairs = zip(discr.problem.fields, discr.states, strict=True)
    return ", ".join(f"{name} = {point.get(k.name, point['u']):.12g}" for name, k in pairs)


def _in_blocks(discr: Discretisation, rule: Quadrature, tree: Tree, z: Array) -> Iterable[Points]:
    """u and the fields at the points of each block of cells. Only the call is collective."""
    ghosted = [discr.nodes.with_ghosts(row).copy() for row in (z, *discr.nodal_fields[3:])]

    def block(cells: slice) -> Points:
        u, *variance = (rule.at(row, cells) for row in ghosted)
        return {"u": u}, np.vstack([rule.x(cells), *variance])

    return map(block, blocks_for(rule, tree))


def _overflow_remedy(discr: Discretisation, u: float, node: int) -> str:
    taming, fields = discr.taming, at_points(discr.nodal_fields[:, node])
    if not discr.is_plain and taming.kind != "none":
        return "Lower dt, and check that the equation itself does not blow up."
    if discr.is_plain and evaluate(taming.f, u=np.array([u]), **fields)[0] * np.sign(u) > 0:
        return "f drives u outward there, so the equation itself may blow up. Check f and t_end."
    if discr.is_implicit:
        return _IMPLICIT
    if taming.kind == "slope":
        return "Lower dt, and check the size of g."
    leaves_g = taming.kind == "drift" and not taming.g_growth.at_most_linear
    if discr.scheme.taming == "none" or leaves_g:
        return 'Lower dt, or set taming = "auto" or "slope".'
    scale = taming.kind in PAPER and discr.scheme.taming_scale != "auto"
    return 'Lower dt, or set taming = "slope"' + (', or taming_scale = "auto".' if scale else ".")


def _fault(tree: Tree, values: dict[str, Any]) -> tuple[str, str] | None:
    """What the innermost part that is not finite does, and a remedy. None for an overflow."""
    values = {name: np.atleast_1d(value) for name, value in values.items()}
    parts = [float(evaluate(part, **values)[0]) for part in tree.args]
    taken = [0, 1 if parts[0] else 2] if tree.func is s.where else range(len(parts))
    for k in [1] if tree.func is s.or_else else taken:
        if not np.isfinite(parts[k]):
            return _fault(tree.args[k], values)
    if (tree.is_Pow or tree.func is s.power) and parts[0] < 0 and not parts[1].is_integer():
        return f"takes the root of a negative number ({parts[0]:.3g})", _ROOT
    if (tree.is_Pow or tree.func is s.power) and parts[0] == 0:
        return "divides by zero", _IN_RANGE
    if tree.func is s.log:
        return f"takes the logarithm of {parts[0]:.3g}, which is not positive,", _IN_RANGE
    if tree.func in (s.asin, s.acos, s.acosh, s.atanh):
        what = f"takes {tree.func.__name__} of {parts[0]:.6g}, which is out of its range,"
        return what, _IN_RANGE
    calls_python = s.uses_python(tree) and isinstance(tree, sympy.Function)
    if calls_python and np.isnan(evaluate(tree, **values)[0]):
        return "gives NaN, as a root or a logarithm of a negative number does,", _IN_RANGE
    if tree.free_symbols <= {s.t, *s.POSITION}:
        return "is not finite", "Change it so that it is."
    return None
