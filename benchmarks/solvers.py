"""The default solver against each of the two that it chooses from, on long steps."""

import math
import time
from functools import partial
from unittest import mock

import numpy as np

import dolfinx_tamed as tamed
from dolfinx_tamed.linalg import ksp
from dolfinx_tamed.linalg.solver import LinearSolver
from harness import duration, table

# The shape, its arguments, the boundary, and 2d τκ/h² at a typical node.
CASES = {
    "cube": ("box", {"cells": 40}, "neumann", 2e3),
    "cube, a far longer step": ("box", {"cells": 40}, "neumann", 1e7),
    "cube with fixed faces": ("box", {"cells": 64}, 0, 1e5),
    "ball": ("ball", {"size": 0.2, "refine": 2}, "neumann", 2e3),
    "ball, finer and with a longer step": ("ball", {"size": 0.1, "refine": 2}, "neumann", 1e5),
    "film of flat cells": ("box", {"cells": [40, 40, 20], "upper": [1, 1, 0.01]}, "neumann", 1e5),
    "rod": ("box", {"cells": [600, 6, 6], "upper": [100, 1, 1]}, "neumann", 1e5),
}


def cost(solver: LinearSolver, b: np.ndarray) -> str:
    """In CPU time, which other jobs disturb the least."""
    least = math.inf
    for _ in range(3):
        began = time.process_time()
        solver.solve(b, np.zeros(len(b)))
        least = min(least, time.process_time() - began)
    solver.close()
    return f"{duration(least)}, {solver.iterations}"


def measure() -> dict[str, str]:
    rows = []
    for name, (shape, sizes, boundary, stiffness) in CASES.items():
        domain = tamed.create_shape(shape, **sizes)
        matrices = tamed.Problem(domain, tamed.Equation(0), boundary=boundary).matrices
        typical = np.exp(np.log(matrices.stiffness.diagonal() / matrices.weights).mean())
        matrix, free = matrices.combine(1, stiffness / typical), matrices.nodes.free
        b = matrices.weights[:free] * np.random.default_rng(1).standard_normal(free)
        given = matrices.layout, matrix, True
        make = partial(LinearSolver, *given, row_sums=matrices.integrals)
        default = make()
        winner, costs = "jacobi" if default.relaxed else "gamg", []
        default.close()
        for kind in ("jacobi", "gamg"):  # given as an option, Jacobi would be PETSc's own
            with mock.patch.object(ksp, "preconditioner", return_value={"pc_type": kind}):
                text = cost(make(), b)
            costs.append(f"**{text}**" if kind == winner else text)
        rows.append([name, f"{free:,}", f"{stiffness:,.0f}", *costs])
    return {"solvers": table(["mesh", "nodes", "6τκ/h²", "Gauss–Seidel", "GAMG"], rows)}
