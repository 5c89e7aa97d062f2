"""The eigenvalues q_m of the noise's covariance."""

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions.parser import parse
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.values import function_tree
from dolfinx_tamed.parallel import together

_LAM, _M = sympy.symbols("lam m")


def spectrum(problem: Problem, count: int, lam: NDArray[np.float64] | None) -> NDArray[np.float64]:
    """q_m for the first `count` modes. A user's own functions have no `lam`."""
    assert problem.noise is not None
    given, known, key = problem.noise.spectrum, problem.equation.parameters, "noise.spectrum"
    m = np.arange(1.0, count + 1)
    if isinstance(given, list | tuple | np.ndarray):
        if len(given) != (modes := np.prod(problem.noise.modes)):  # type: ignore[arg-type]
            raise InputError(f"{key} has {len(given)} values for {modes} modes. Give one for each.")
        q = np.array([float(parse(value, key, (), known)) for value in given[:count]])
    else:
        tree = function_tree(given, key, [_M] if lam is None else [_LAM, _M], known)
        with together(problem.comm):
            q = np.array(evaluate(tree, m=m, lam=0 if lam is None else lam))
        q = problem.comm.bcast(q)  # a callable may draw them at random
    if (bad := np.flatnonzero(~np.isfinite(q) | (q < 0))).size:
        first, remedy = bad[0], "Each q_m must be finite and not negative."
        if lam is not None and lam[first] == 0:
            remedy = "With no Dirichlet boundary the first mode has lam = 0: use 1 + lam for lam."
        where = f"m = {first + 1}" + ("" if lam is None else f", lam = {lam[first]:.6g}")
        raise InputError(f"{key} = {shorten(given)}: it is {q[first]:g} at {where}. {remedy}")
    return q
