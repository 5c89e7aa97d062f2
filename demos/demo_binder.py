"""Binder's cumulant of lattice φ⁴ theory: the curves of growing lattices cross at criticality.

With h = 1 and `lumped`, the mesh of a periodic square is the usual lattice. f = r u − u³ is
critical at r = 1.27251, where large lattices have the Ising model's cumulant, 0.61069.
"""

import warnings

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
warnings.filterwarnings("ignore", "With white noise in 2D")  # here the lattice is the model
CRITICAL = 1.27251
sizes, couplings = ([8], [CRITICAL]) if options.small else ([8, 16, 24], [1.17, CRITICAL, 1.37])
axes = (figure := Figure((5, 3.6), 110, layout="constrained")).subplots()

for size in sizes:
    square = tamed.create_shape("rectangle", MPI.COMM_SELF, cells=size, upper=size)
    binders = []
    for r in couplings:
        equation = tamed.Equation("r*u - u**3", "sqrt(2)", {"r": r})
        result = tamed.ergodic(
            tamed.Problem(
                square, equation, tamed.QWiener(basis="white"), boundary={"periodic": ["x", "y"]}
            ),
            tamed.TamedStrang(0.05 if options.small else 0.02, assembly="lumped"),
            t_end=20 * size**2,
            chains=16 if options.small else 32,
            every=0.2,
            observables={"m2": "mean(u)**2", "m4": "mean(u)**4"},
            derived={"binder": "1 - m4 / (3 * m2**2)"},
            comm=MPI.COMM_WORLD,
        )
        binder = result.derived["binder"]
        binders.append((binder.mean, 1.96 * binder.stderr))
        say(f"{size}², r = {r}: Binder {binder.mean:.4f} ± {binder.stderr:.4f}")
    axes.errorbar(couplings, *np.transpose(binders), fmt="o-", capsize=3, label=f"{size}² nodes")

axes.plot(CRITICAL, 0.61069, "k*", markersize=10, label="critical, on a large lattice")
axes.set(xlabel="r", ylabel="Binder's cumulant", xticks=couplings)
axes.legend()
if IS_ROOT:
    figure.savefig(options.output / "binder.png")
