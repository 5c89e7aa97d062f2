"""Without noise a round drop shrinks by its mean curvature: R² = R₀² − 2(d − 1) t.

The mesh holds one quadrant or octant of the drop, behind walls with no flux.
"""

import numpy as np

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__)
for dim, shape in [(2, "rectangle"), (3, "box")][: 1 if options.small else 2]:
    r = " + ".join(f"{axis}**2" for axis in "xyz"[:dim])
    problem = tamed.Problem(
        tamed.create_shape(shape, cells=64, upper=0.5),
        tamed.allen_cahn(epsilon=0.02),
        initial=f"tanh((0.35 - sqrt({r})) / (sqrt(2) * epsilon))",
        boundary="neumann",
    )
    scheme = tamed.TamedEuler(dt=1e-5, taming="slope", assembly="lumped")
    size = {"size": f"{2**dim} * integral((1 + u) / 2)"}
    path = tamed.solve(problem, scheme, 0.02 / (dim - 1), observables=size)
    squares = (path.series["size"] / (np.pi if dim == 2 else 4 * np.pi / 3)) ** (2 / dim)
    rate = -np.polyfit(path.times, squares, 1)[0]
    say(f"{dim}D: R² falls at {rate / (2 * (dim - 1)):.3f} of the exact rate")
