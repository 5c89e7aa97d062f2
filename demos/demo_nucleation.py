"""PFHub benchmark 8a: a critical seed lingers, a smaller one melts, and a larger one grows.

The mesh holds the middle of one quadrant of the benchmark's 100² box. Beyond it u is 0 to rounding.
"""

from mpi4py import MPI

from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
cells, dt = (60, 0.1) if options.small else (120, 0.01)
mesh = tamed.create_shape("rectangle", MPI.COMM_SELF, cells=cells, upper=30)
equation = tamed.Equation("-2*u*(1 - u)*(1 - 2*u) + sqrt(2) * u**2 * (1 - u)**2", g=0)
axes = (figure := Figure((5, 3.6), 110, layout="constrained")).subplots()

for radius in (4.95, 5, 5.05):
    seed = f"(1 - tanh((sqrt(x**2 + y**2) - {radius}) / sqrt(2))) / 2"
    path = tamed.solve(
        tamed.Problem(mesh, equation, initial=seed, boundary="neumann"),
        tamed.TamedStrang(dt, assembly="spectral"),
        t_end=100,
        observables={"solid": "4 * integral(u) / 100**2"},
    )
    say(f"r₀ = {radius}: solid fraction {path.observables['solid']:.5f}")
    axes.plot(path.times, path.series["solid"], label=f"r₀ = {radius}")

axes.set(xlabel="t", ylabel="solid fraction")
axes.legend()
if IS_ROOT:
    figure.savefig(options.output / "nucleation.png")
