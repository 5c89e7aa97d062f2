"""Why and where a path stopped being finite."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.quadrature import Quadrature
from dolfinx_tamed.stepping.integral import blocks_for

if TYPE_CHECKING:
    from dolfinx_tamed.stepping.discretisation import Discretisation

type Points = tuple[dict[str, Any], NDArray[np.float64]]  # the inputs there, and the fields

_IN_RANGE = "Keep the state in range with a shorter step, or define the function beyond it."
_ROOT = (
    "Noise or diffusion can take u past the edge at any dt. Define the function beyond it, as in "
    "sqrt(max(u, 0)), and check that the result does not depend on how."
)


def explain(step: "Discretisation", arrays: Mapping[Tree, NDArray[np.float64]], n: int) -> str:
    """The cause, the place and a remedy, from the state of step n and the next step's stages."""
    taming, rule, nodes, z = step.taming, step.quadrature, step.nodes, arrays[s.u]
    at_nodes = {symbol.name: values for symbol, values in arrays.items()} | {"dW": 0 * z}
    trees = {"equation.f": step.problem.equation.f_tree, "equation.g": taming.g}
    trees |= {"equation.source": step.problem.equation.source_tree}
    trees |= {"Stratonovich's drift": taming.f}
    stages = [("Within the step, f or g", stage.formula) for stage in step.stages]
    whole = [(at_nodes, step.nodal_fields)]
    suspects: list[tuple[str, Tree, Iterable[Points]]] = [
        (key, tree, _in_blocks(step, rule, tree, z) if rule else whole)
        for key, tree in trees.items()
    ]
    suspects += [(key, tree, whole) for key, tree in stages]
    found: list[tuple[float, list[float], str]] = []  # the least is reported, on any partition
    with together(step.comm):
        for order, key, tree, inputs, fields in (
            (order, key, tree, *block)
            for order, (key, tree, blocks) in enumerate(suspects)
            for block in blocks
        ):
            values = evaluate(tree, t=n * step.dt, **inputs, **at_points(fields))
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                k = bad[np.lexsort(fields[2::-1, bad])[0]]
                point = {name: array[k] for name, array in inputs.items()} | at_points(fields[:, k])
                if fault := _fault(tree, point | {"t": n * step.dt}):
                    place = f"{step.place(fields[:, k])}, where u = {point['u']:.12g}"
                    found.append(
                        (order, list(fields[:3, k]), f"{key} {fault[0]} at {place}. {fault[1]}")
                    )
        bad = np.flatnonzero(~np.isfinite(step.boundary_values(n + 1)))
        for k in bad[np.lexsort(nodes.x[::-1, nodes.free + bad])][:1]:
            key, x = list(step.problem.conditions.parts)[nodes.part[k]], nodes.x[:, nodes.free + k]
            found.append(
                (-1, list(x), f"boundary.{key} is not finite at {step.place(x)}. Change it.")
            )
        for k in np.argsort(abs(z))[-1:]:
            text = f"u overflowed after reaching {z[k]:.3g} at {step.place(nodes.x[:, k])}."
            found.append((len(suspects), [-abs(z[k])], f"{text} {_overflow_remedy(step, z[k], k)}"))
    return min(item for items in step.comm.allgather(found) for item in items)[2]


def _in_blocks(
    step: "Discretisation", rule: Quadrature, tree: Tree, z: NDArray[np.float64]
) -> Iterable[Points]:
    """u and the fields at the points of each block of cells. Only the call is collective."""
    ghosted = [step.nodes.with_ghosts(row).copy() for row in (z, *step.nodal_fields[3:])]

    def block(cells: slice) -> Points:
        u, *variance = (rule.at(row, cells) for row in ghosted)
        return {"u": u}, np.vstack([rule.x(cells), *variance])

    return map(block, blocks_for(rule, tree))


def _overflow_remedy(step: "Discretisation", u: float, node: int) -> str:
    taming, fields = step.taming, at_points(step.nodal_fields[:, node])
    if evaluate(taming.f, u=np.array([u]), **fields)[0] * np.sign(u) > 0:
        return "f drives u outward there, so the equation itself may blow up. Check f and t_end."
    if taming.kind == "slope":
        return "Lower dt, and check the size of g."
    if step.scheme.taming == "none" or (
        taming.kind == "drift" and not taming.g_growth.at_most_linear
    ):
        return 'Lower dt, or set taming = "auto" or "slope".'
    scale = taming.kind in PAPER and step.scheme.taming_scale != "auto"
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
        return (
            f"takes {tree.func.__name__} of {parts[0]:.6g}, which is out of its range,",
            _IN_RANGE,
        )
    if (
        s.uses_python(tree)
        and isinstance(tree, sympy.Function)
        and np.isnan(evaluate(tree, **values)[0])
    ):
        return "gives NaN, as a root or a logarithm of a negative number does,", _IN_RANGE
    if tree.free_symbols <= {s.t, *s.POSITION}:
        return "is not finite", "Change it so that it is."
    return None
