"""Phase separation on an L-shaped domain.

Noise tips the unstable state u = 0 into the wells u = ±1, and the phases then coarsen. The noise's
modes are the domain's own eigenfunctions.
"""

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__)
size, epsilon, modes = (0.1, 0.15, 20) if options.small else (0.015, 0.025, 200)

problem = tamed.Problem(
    tamed.create_shape("lshape", size=size),
    tamed.allen_cahn(epsilon, g="sqrt(1 + u**2)"),
    tamed.QWiener(modes, spectrum="0.1"),
)
scheme = tamed.TamedEuler(dt=epsilon**2 / 100, taming_scale="auto")
t_end = (5 if options.small else 20) * epsilon**2
writer = tamed.FieldWriter(options.output / "u.vtkhdf", t_end / 2 if options.small else None)
path = tamed.solve(problem, scheme, t_end, observers=[writer])

tamed.save(path, options.output)
say(path)
say(*tamed.plot(options.output))
