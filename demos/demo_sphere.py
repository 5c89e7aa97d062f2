"""Allen–Cahn on a sphere, with its mass conserved.

The mean of the reaction is taken off it, and the noise has no constant mode. So the lesser phase
cannot vanish, and gathers into round caps.
"""

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__)
refine, epsilon = (0, 0.2) if options.small else (3, 0.035)

problem = tamed.Problem(
    tamed.create_shape("sphere", size=0.15, refine=refine),
    tamed.Equation("(u - u**3 - mean(u - u**3)) / eps**2", parameters={"eps": epsilon}),
    tamed.QWiener(25, spectrum="0.1 * (lam > 0)"),
    initial="-0.25 + 0.5 * sin(9*x + 2*y) * sin(8*y + 3*z) * sin(10*z + x)",
)
every = (20 if options.small else 2) * epsilon**2
writer = tamed.FieldWriter(options.output / "u.vtkhdf", every)
seen = {"mass": "mean(u)", "energy": "energy"}
scheme = tamed.TamedStrang(dt=epsilon**2 / 20)
path = tamed.solve(problem, scheme, 40 * epsilon**2, observables=seen, observers=[writer])

tamed.save(path, options.output)
say(path)
say(f"The mean of u has moved by {abs(path.series['mass'] - path.series['mass'][0]).max():.1e}")
say(*tamed.plot(options.output))
