"""E‖X(T)‖² to a given accuracy by multilevel Monte Carlo, and what that saves."""

from mpi4py import MPI

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__, rmse=5e-4)
problem = tamed.Problem(
    tamed.create_shape("interval", MPI.COMM_SELF, cells=8),
    tamed.allen_cahn(epsilon=0.5, g="sqrt(1 + u**2)"),
    tamed.QWiener(7, spectrum="100 / lam**2"),
    initial="sin(pi*x)",
)
result = tamed.mlmc(
    problem,
    tamed.TamedMilstein(dt=1 / 64),
    t_end=0.25,
    rmse=5e-3 if options.small else options.rmse,
    observables={"square": "l2**2"},
    comm=MPI.COMM_WORLD,
)

tamed.save(result, options.output)
say(result)
say(*tamed.plot(options.output))
