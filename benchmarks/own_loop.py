"""A step of `Stepper`, with its own noise and with an array, against a step of `solve`."""

import time

from mpi4py import MPI

import numpy as np

import dolfinx_tamed as tamed
from harness import duration, table

CASES = {
    "line, 129 nodes": ("interval", 128, "nodal", 4000),
    "square, 65² nodes": ("rectangle", 64, "nodal", 500),
    "square, 65² nodes, spectral": ("rectangle", 64, "spectral", 2000),
    "cube, 33³ nodes": ("box", 32, "nodal", 100),
}


def seconds_a_step(shape, cells, assembly, steps):
    """Of `solve`, of `step()` and of `step(array)`: the least of three turns each."""
    mesh, noise = tamed.create_shape(shape, MPI.COMM_SELF, cells=cells), tamed.QWiener(64, "1/lam")
    problem = tamed.Problem(mesh, tamed.allen_cahn(epsilon=0.2), noise, "sin(pi*x)")
    scheme, turns = tamed.TamedEuler(1e-4, assembly=assembly), []
    kept = []
    keeper = tamed.Observer(lambda t, dW: kept.append(dW.x.array.copy()), scheme.dt, True)
    tamed.solve(problem, scheme, 100 * scheme.dt, observers=[keeper])
    for _ in range(3):
        turn = [tamed.solve(problem, scheme, steps * scheme.dt).timing.stepping_s]
        for increments in [None], kept[1:]:
            with tamed.Stepper(problem, scheme) as stepper:
                stepper.step(increments[0])
                began = time.perf_counter()
                for k in range(steps):
                    stepper.step(increments[k % len(increments)])
                turn.append(time.perf_counter() - began)
        turns.append(turn)
    return np.min(turns, axis=0) / steps


def measure() -> dict[str, str]:
    rows = []
    for name, case in CASES.items():
        whole, *own = seconds_a_step(*case)
        rows.append(
            [name, duration(whole), *(f"{duration(s)} (**{s / whole:.2f}×**)" for s in own)]
        )
    return {"own loop": table(["case", "`solve`", "`step()`", "`step(array)`"], rows)}
