"""After a quench the domains grow like √t, and the pattern stays the same but for its scale.

Their size is the area over the length of the interfaces. Measured in it, the two-point functions
of different times fall on one curve.
"""

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
side, samples, times = (96, 2, (16, 64)) if options.small else (384, 16, (16, 64, 256))
problem = tamed.Problem(
    tamed.create_shape("rectangle", MPI.COMM_SELF, cells=side, upper=side),
    tamed.Equation("u - u**3", g=0),
    initial="0.1 * randn()",
    boundary={"periodic": ["x", "y"]},
)
scheme, sizes = tamed.TamedStrang(0.25, assembly="spectral"), []
left, right = (figure := Figure((8, 3.2), 110, layout="constrained")).subplots(1, 2)

for t in times:  # sample k is one path in all of them
    observables = {"size": "integral(1) / interface(u)", "drops": "count(u > 0)"}
    result = tamed.ensemble(
        problem,
        scheme,
        t,
        samples,
        observables=observables,
        every=4,
        correlation=True,
        comm=MPI.COMM_WORLD,
    )
    sizes.append(result.values["size"])
    found = result.correlation
    right.plot(found.distance / sizes[-1].mean(), found.value / found.value[0], label=f"t = {t}")

each = np.log(sizes[-1] / sizes[-2]) / np.log(times[-1] / times[-2])
exponent = f"{each.mean():.3f} ± {each.std(ddof=1) / np.sqrt(samples):.3f}"
say(f"From t = {times[-2]} to {times[-1]} the size grows with the exponent {exponent}")
t, size = result.times[1:], result.mean["size"][1:]
left.loglog(t, size, ".", label="area / interface")
left.loglog(t, size[-1] * np.sqrt(t / t[-1]), color="0.4", linewidth=1, label="√t")
left.set(xlabel="t", ylabel="size of the domains")
right.set(xlabel="distance / size", ylabel="C(r) / C(0)", xlim=(0, 2))
for axes in (left, right):
    axes.legend()
if IS_ROOT:
    figure.savefig(options.output / "coarsening.png")
