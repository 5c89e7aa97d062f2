"""From large data the untamed scheme overflows in a few steps, and the tamed one settles."""

from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
problem = tamed.Problem(
    tamed.create_shape("interval", cells=32 if options.small else 128),
    tamed.allen_cahn(epsilon=0.2),
    tamed.QWiener(16, spectrum="10 / lam"),
    initial="12 * sin(pi*x)",
)

figure = Figure((5.5, 3.8), 110, layout="constrained")
axes = figure.add_subplot(xlabel="step", ylabel="max |u|", yscale="log", ylim=(0.3, 1e9))
for taming, label in [("none", "untamed"), ("drift", "tamed")]:
    sizes = []
    with tamed.Stepper(problem, tamed.TamedEuler(dt=1e-3, taming=taming)) as stepper:
        try:
            for _ in range(30):
                sizes.append(max(problem.comm.allgather(abs(stepper.u.x.array).max(initial=0))))
                stepper.step()
            say(f"{label}: max |u| = {sizes[1]:.3f} after one step, and {sizes[-1]:.3f} at the end")
        except tamed.NumericalError as error:
            say(f"{label}: {error}")
    axes.plot(sizes, "o-", markersize=3, label=label)

axes.legend()
if IS_ROOT:
    figure.savefig(options.output / "blow_up.png")
say(options.output / "blow_up.png")
