"""Values of a coefficient far from where any run goes, and the places worth looking at."""

import math
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import evaluate, polynomial
from dolfinx_tamed.expressions.symbols import Tree

_SMALLER = {s.u: 0.618 * s.u}


def sample(tree: Tree, u: NDArray[np.float64], **others: Any) -> NDArray[np.float64]:
    """The tree on rows of u. Where a callable raises, as a table does past its ends, it is NaN.

    A row that raises keeps only its two ends, since each exception takes a call of its own.
    """

    def at(index: Any) -> Any:
        given = {name: np.broadcast_to(v, u.shape)[index] for name, v in others.items()}
        try:
            return evaluate(tree, u=u[index], **given)
        except Exception:
            if not s.uses_python(tree):
                raise
            return None

    if (whole := at(...)) is not None:
        return whole
    values = np.full(u.shape, np.nan)
    for row in range(len(u)):
        for part in (np.s_[row, :], np.s_[row, :1], np.s_[row, -1:]):
            if (found := at(part)) is not None:
                values[part] = found
                if len(found) > 1:
                    break
    return values


def in_u_alone(tree: Tree) -> Tree:
    """With made-up multiples of u for the other fields and for the states that means are of."""
    others = sorted(s.fields_in(tree) - {s.u}, key=str)
    tree = tree.xreplace({other: 0.9 * math.sin(1 + k) * s.u for k, other in enumerate(others)})
    return tree.replace(lambda k: k.func in s.REDUCTIONS, lambda k: k.args[0].xreplace(_SMALLER))


def attempt(tree: Tree, **values: Any) -> NDArray[np.float64]:
    """`evaluate` at states that are made up. If a callable raises, all of it is NaN."""
    try:
        return evaluate(tree, **values)
    except Exception as error:
        if isinstance(error, InputError) or not s.uses_python(tree):
            raise
        return np.full(np.broadcast_shapes(*map(np.shape, values.values())), np.nan)


def find_pole(tree: Tree, low: float, high: float, **others: Any) -> float | None:
    """A u between these two at which the tree grows without bound on both sides."""
    if not low < high or not np.isfinite(high - low):
        return None
    a, b = low, high
    with np.errstate(all="ignore"):
        for _ in range(7):  # close in on the sharpest bend
            u = np.linspace(a, b, 130)
            bends = abs(np.diff(sample(tree, u[:, None], **others)[:, 0], 2))
            k = int(np.nan_to_num(bends).argmax())
            a, b = u[max(k - 1, 0)], u[min(k + 3, 129)]
        for place in [*landmarks(tree), (a + b) / 2]:
            reach = max(min(place - low, high - place, abs(place) or np.inf), 0) * 1e-2
            near = max(b - a if place == (a + b) / 2 else 0, 1e-8 * reach, 1e-14 * abs(place))
            u = place + np.outer([near, reach], [-1, 1])
            close, far = abs(sample(tree, u, **others))
            if low < place < high and near < reach and np.all(close > 300 * far.max()):
                return float(place)
    return None


def landmarks(tree: Tree) -> NDArray[np.float64]:
    """The roots of the polynomials inside a tree, such as 300 in tanh(u − 300).

    A narrow peak, a jump or a pole lies at one of them as a rule, and a grid would miss it.
    """
    parts = {part for part in tree.atoms(sympy.Add) if part.has(s.u)}
    parts |= {c.args[0] - c.args[1] for c in tree.atoms(s.less, s.minimum, s.maximum)}
    polynomials = [p for p in map(polynomial, parts) if p is not None and np.isfinite(p.coef).all()]
    with np.errstate(all="ignore"):
        roots = np.concatenate([[], *(p.roots() for p in polynomials)])
    return np.unique(roots.real[abs(roots.imag) < abs(roots.real)])
