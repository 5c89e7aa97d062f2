"""The eigenvalues q_m of the noise's covariance."""

import inspect
from annotationlib import Format
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions.parser import parse
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.values import function_tree
from dolfinx_tamed.parallel import together

_LAM, _M = sympy.symbols("lam m")
_WAVE_NUMBERS = ("kx", "ky", "kz")


def spectrum(
    problem: FieldProblem,
    count: int,
    lam: NDArray[np.float64] | None,
    k: Mapping[int, NDArray[np.float64]] | None = None,
) -> NDArray[np.float64]:
    """q_m for the first `count` modes. A user's own functions have no `lam`.

    Args:
        k: For the modes of a box, their wave numbers by the axis.
    """
    assert problem.noise is not None
    given, known, key = problem.noise.spectrum, problem.equation.parameters, "noise.spectrum"
    m = np.arange(1.0, count + 1)
    if isinstance(given, list | tuple | np.ndarray):
        if len(given) != (modes := np.prod(problem.noise.modes)):  # type: ignore[arg-type]
            raise InputError(f"{key} has {len(given)} values for {modes} modes. Give one for each.")
        q = np.array([float(parse(value, key, (), known)) for value in given[:count]])
    else:
        offered = [sympy.Symbol(name) for name in _wave_numbers_for(given, known)]
        tree = function_tree(given, key, ([_M] if lam is None else [_LAM, _M]) + offered, known)
        waves = {_WAVE_NUMBERS[axis]: numbers for axis, numbers in (k or {}).items()}
        for name in (s.name for s in offered if tree.has(s) and s.name not in waves):
            reason = (
                f"the mesh does not extend along {name[1]}. Remove {name}."
                if waves
                else 'only the modes of a box have wave numbers. Use basis = "sine", or "auto" on '
                "a box with one condition a face."
            )
            raise InputError(f"{key} = {shorten(given)} uses {name}, but {reason}")
        with together(problem.comm):
            q = np.array(evaluate(tree, m=m, lam=0 if lam is None else lam, **waves))
        q = problem.comm.bcast(q)  # a callable may draw them at random
    if (bad := np.flatnonzero(~np.isfinite(q) | (q < 0))).size:
        first, remedy = bad[0], "Each q_m must be finite and not negative."
        if lam is not None and lam[first] == 0:
            remedy = "With no Dirichlet boundary the first mode has lam = 0: use 1 + lam for lam."
        where = f"m = {first + 1}" + ("" if lam is None else f", lam = {lam[first]:.6g}")
        raise InputError(f"{key} = {shorten(given)}: it is {q[first]:g} at {where}. {remedy}")
    return q


def _wave_numbers_for(given: Any, parameters: Mapping[str, float]) -> list[str]:
    """A parameter keeps its name, and so does a callable's argument that has a default."""
    if not callable(given):
        return [name for name in _WAVE_NUMBERS if name not in parameters]
    with suppress(TypeError, ValueError):  # it has no signature
        own = inspect.signature(given, annotation_format=Format.FORWARDREF).parameters
        return [k for k in _WAVE_NUMBERS if k in own and own[k].default is own[k].empty]
    return []
