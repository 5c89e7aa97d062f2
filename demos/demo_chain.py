"""The φ⁴ chain in equilibrium: kinks cut its order off at a correlation length.

A transfer matrix gives the exact values of the chain's Gibbs law.
"""

from mpi4py import MPI

import numpy as np

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
h, length, dt, t_end = (0.5, 64, 0.1, 500) if options.small else (0.25, 128, 0.01, 8000)
problem = tamed.Problem(
    tamed.create_shape("interval", MPI.COMM_SELF, cells=round(length / h), upper=length),
    tamed.Equation("u - u**3", "sqrt(2/3)"),
    tamed.QWiener(basis="white"),
    boundary={"periodic": ["x"]},
)
result = tamed.ergodic(
    problem,
    tamed.TamedStrang(dt, assembly="lumped"),
    t_end,
    16 if options.small else 32,
    observables={"square": "mean(u**2)"},
    every=20 * dt,
    correlation=True,
    comm=MPI.COMM_WORLD,
)
say(result)

u = np.linspace(-3, 3, 601)
potential = u**4 / 4 - u**2 / 2
energy = (u[:, None] - u) ** 2 / (2 * h) + h * (potential[:, None] + potential) / 2
values, vectors = np.linalg.eigh(np.exp(-3 * energy))  # at the temperature g²/2
square, decay_length = vectors[:, -1] ** 2 @ u**2, h / np.log(values[-1] / values[-2])
say(f"\nThe transfer matrix gives the square {square:.4f}, and the length {decay_length:.3f}.")
if IS_ROOT:
    result.plot(options.output / "chain.png", correlation=True)
