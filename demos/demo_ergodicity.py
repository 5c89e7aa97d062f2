"""Chains from far-apart starts reach one long-time average.

With white noise the invariant law is the Gibbs measure, whose transfer matrix gives
E∫u² = 0.344300 on this mesh as dt → 0.
"""

from mpi4py import MPI

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__)
problem = tamed.Problem(
    tamed.create_shape("interval", MPI.COMM_SELF, cells=16),
    tamed.Equation(f="20 * (u - u**3)", g=2),
    tamed.QWiener(basis="white"),
)
result = tamed.ergodic(
    problem,
    tamed.TamedEuler(dt=1e-4, taming="drift", assembly="lumped"),
    t_end=20 if options.small else 400,
    chains=32,
    starts=[0, 1000, -1000, "300 * sin(5*pi*x)"],
    observables={"square": "l2**2", "mean": "mean(u)"},
    bias=True,
    comm=MPI.COMM_WORLD,
)

tamed.save(result, options.output)
say(result)
say(*tamed.plot(options.output))
