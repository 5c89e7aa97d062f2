"""A large run in the unit cube. `--cells 100` has a million nodes and takes about 2 GB."""

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__, cells=64, steps=600)
cells, steps = (12, 100) if options.small else (options.cells, options.steps)
epsilon = 1.5 / cells  # an interface then spans about six cells

problem = tamed.Problem(
    tamed.create_shape("box", cells=cells),
    tamed.allen_cahn(epsilon, g="sqrt(1 + u**2)"),
    tamed.QWiener([min(cells // 3, 16)] * 3, spectrum="10 / (1 + lam)"),
    boundary="neumann",
)
scheme = tamed.TamedEuler(dt=epsilon**2 / 50, taming_scale="auto")
t_end = steps * scheme.dt
frames = 1 if options.small else 10
writer = tamed.FieldWriter(options.output / "u.vtkhdf", every=max(steps // frames, 1) * scheme.dt)
path = tamed.solve(problem, scheme, t_end, observers=[writer], progress=tamed.ProgressBar())

tamed.save(path, options.output)
say(path)
say(f"{(cells + 1) ** 3} nodes, {1e3 * path.timing.stepping_s / steps:.1f} ms a step")
say(*tamed.plot(options.output))
