"""The Lyapunov bound E‖Z_n‖² ≤ aⁿ‖Z₀‖² + b/(1 − a), over a long run from huge data.

The noise's amplitude grows like u², so both f and g are tamed. The step is inside the range of
the paper's theorem.
"""

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
samples, t_end = (32, 2) if options.small else (256, 20)

problem = tamed.Problem(
    tamed.create_shape("interval", MPI.COMM_SELF, cells=64),
    tamed.allen_cahn(epsilon=0.25, g="1 + u**2"),
    tamed.QWiener(16, spectrum="2 / m**2"),
    initial="1e6 * sin(pi*x)",
)
scheme = tamed.TamedEuler(dt=2e-4, taming="both", assembly="lumped")
verdict = tamed.check(problem, scheme)
result = tamed.ensemble(
    problem,
    scheme,
    t_end,
    samples,
    every=0.004,
    observables={"square": "l2**2"},
    comm=MPI.COMM_WORLD,
)

squares, estimate = result.mean["square"], verdict.lyapunov
bound = estimate.a ** np.round(result.times / scheme.dt) * squares[0] + estimate.limit
say(verdict)
say(f"Largest ratio of E‖Z‖² to its bound after the start: {(squares / bound)[1:].max():.3f}")
say(f"Mean of E‖Z‖² over the second half: {squares[len(squares) // 2 :].mean():.3f}")

figure = Figure((5.5, 3.8), 110, layout="constrained")
axes = figure.add_subplot(xlabel="t", ylabel="E‖Z‖²", xscale="log", yscale="log")
axes.plot(result.times[1:], squares[1:], label=f"mean of {samples} paths")
axes.plot(result.times[1:], bound[1:], "k--", label="bound from check")
axes.legend()
if IS_ROOT:
    figure.savefig(options.output / "lyapunov.png")
say(options.output / "lyapunov.png")
