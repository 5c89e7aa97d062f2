"""A Fisher–KPP front slows as its noise grows.

u is the share of a gene, so `bounds` keeps it in [0, 1]. The noise of reproduction kills the thin
tail that pulls the front, whose speed without noise tends to 2.
"""

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
sigmas, samples = ((0.1, 1), 16) if options.small else ((0.03, 0.1, 0.3, 0.6, 1, 1.5, 2), 64)
line = tamed.create_shape("interval", MPI.COMM_SELF, cells=400, upper=100)
figure, speeds = Figure((8, 3.2), 90, layout="constrained"), []
left, right = figure.subplots(1, 2)

for sigma in sigmas:
    equation = tamed.Equation("u*(1 - u)", "s*sqrt(u*(1 - u))", {"s": sigma}, bounds=[0, 1])
    problem = tamed.Problem(
        line, equation, tamed.QWiener(basis="white"), "x < 10", boundary="neumann"
    )
    # Sample k is one path in both, so each path gives a speed of its own.
    half, whole = (
        tamed.ensemble(
            problem,
            tamed.TamedEuler(0.02),
            t,
            samples,
            observables="integral(u)",
            comm=MPI.COMM_WORLD,
        )
        for t in (20, 40)
    )
    each = (whole.values["integral(u)"] - half.values["integral(u)"]) / 20
    speeds.append((each.mean(), each.std(ddof=1) / np.sqrt(samples)))
    say(f"σ = {sigma}: speed {speeds[-1][0]:.3f} ± {speeds[-1][1]:.3f}")
    left.plot(whole.times, whole.mean["integral(u)"], label=f"σ = {sigma}")

left.set(xlabel="t", ylabel="mean position of the front")
left.legend(fontsize=8)
right.errorbar(sigmas, *np.transpose(speeds), fmt="o-")
right.set(xlabel="σ", ylabel="speed from t = 20 to 40", ylim=(0, 2))
if IS_ROOT:
    figure.savefig(options.output / "fisher.png")
