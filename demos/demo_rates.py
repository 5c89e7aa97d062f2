"""Strong orders for additive and multiplicative noise, with smooth and rough data, up to 3D."""

from functools import partial

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
Euler = partial(tamed.TamedEuler, taming="drift")  # for which the paper proves the rates
Milstein = partial(tamed.TamedMilstein, taming="drift")
SMOOTH, WHITE = tamed.QWiener(15, "lam**-2"), tamed.QWiener(basis="white")
CUSP = "1 - abs(2*x - 1)**0.51"  # in H¹, and in little more

# Name, what varies, cells, g, noise, initial data, scheme, t_end, levels, reference.
STUDIES = [
    ("additive, 1D", "dt", [32], 10, SMOOTH, None, Euler(2**-10), 0.25, 4, 5),
    ("multiplicative, 1D", "dt", [32], "10*u", SMOOTH, None, Euler(2**-11), 0.25, 4, 5),
    ("Milstein, 1D", "dt", [32], "10*u", SMOOTH, None, Milstein(2**-10), 0.25, 4, 5),
    ("additive, cusp, 1D", "dt", [32], 10, SMOOTH, CUSP, Euler(2**-10), 0.25, 4, 5),
    ("white noise, 1D", "dt", [256], 1, WHITE, None, Euler(2**-6), 0.25, 4, 7),
    ("additive, 2D", "dt", [16] * 2, 10, SMOOTH, None, Euler(2**-10), 2**-4, 4, 4),
    ("multiplicative, 2D", "dt", [16] * 2, "40*u", SMOOTH, None, Euler(2**-13), 2**-4, 3, 4),
    ("additive, 3D", "dt", [8] * 3, 10, SMOOTH, None, Euler(2**-10), 2**-5, 4, 4),
    ("multiplicative, 3D", "dt", [8] * 3, "50*u", SMOOTH, None, Euler(2**-14), 2**-5, 3, 4),
    ("additive, 1D", "h", [16], 10, SMOOTH, None, Euler(2**-10), 2**-4, 4, 3),
    ("multiplicative, 1D", "h", [16], "10*u", SMOOTH, None, Euler(2**-10), 2**-4, 4, 3),
    ("additive, cusp, 1D", "h", [16], 10, SMOOTH, CUSP, Euler(2**-10), 2**-4, 4, 4),
    ("white noise, 1D", "h", [4], 1, WHITE, None, Euler(2**-19), 2**-7, 4, 3),
    ("multiplicative, 2D", "h", [8] * 2, "10*u", SMOOTH, None, Euler(2**-9), 2**-5, 3, 2),
    ("multiplicative, 3D", "h", [5] * 3, "10*u", SMOOTH, None, Euler(2**-9), 2**-6, 2, 2),
]

figure = Figure((10, 4.4), 110, layout="constrained")
panels = dict(zip(["dt", "h"], figure.subplots(1, 2), strict=True))
say("| in | problem | order | 95% interval | predicted |\n| --- | --- | --- | --- | --- |")
chosen = [STUDIES[0], STUDIES[9]] if options.small else STUDIES
for name, vary, cells, g, noise, initial, scheme, t_end, levels, reference in chosen:
    dim = len(cells)
    domain = tamed.create_shape(
        ["interval", "rectangle", "box"][dim - 1], MPI.COMM_SELF, cells=cells
    )
    initial = initial or "*".join(f"sin(pi*{axis})" for axis in "xyz"[:dim])
    problem = tamed.Problem(domain, tamed.allen_cahn(0.5, g), noise, initial)
    sizes = {"levels": levels, "reference": reference, "samples": 16 if options.small else 96}
    result = tamed.convergence(problem, scheme, t_end, vary, comm=MPI.COMM_WORLD, **sizes)
    low, high = result.order_interval
    orders = f"{result.order:.2f} | {low:.2f} to {high:.2f} | {result.predicted_order:g}"
    say(f"| {vary} | {name} | {orders} |")
    steps, errors = np.array([[getattr(level, vary), level.error] for level in result.levels]).T
    panels[vary].loglog(steps, errors, "o-", markersize=3, label=f"{name}: {result.order:.2f}")

for vary, axes in panels.items():
    axes.set(xlabel=vary, ylabel="strong error")
    axes.legend(fontsize=7, loc="lower right")
    axes.set_xlim(right=4 * axes.get_xlim()[1])
if IS_ROOT:
    figure.savefig(options.output / "rates.png")
say(options.output / "rates.png")
