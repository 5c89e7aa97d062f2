"""Grain growth in 3D, with an order parameter for each orientation (the model of Fan and Chen).

In a grain one of them is near 1 and the rest near 0. Boundaries move by their curvature, so the
grains grow and their boundaries' share of the volume falls.
"""

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__, orientations=6)
cells, t_end, count = (10, 20, 3) if options.small else (48, 100, options.orientations)

names = [f"η{k + 1}" for k in range(count)]
squares = " + ".join(f"{name}**2" for name in names)
fields = {
    name: tamed.Field(f"{name} * (1 + 2*{name}**2 - 3*({squares}))", g=0.02, initial="0.2*rand()")
    for name in names
}
problem = tamed.Problem(
    tamed.create_shape("box", cells=cells, upper=cells * 1.25),
    tamed.System(fields),
    tamed.QWiener([5] * 3, spectrum=1),
    boundary={"periodic": ["x", "y", "z"]},
)
frames = 1 if options.small else 5
writer = tamed.FieldWriter(options.output / "u.vtkhdf", every=t_end / frames)
seen = {"boundaries": f"mean({squares} < 0.8)"}
scheme = tamed.TamedEuler(dt=0.025, assembly="lumped")
path = tamed.solve(problem, scheme, t_end, observables=seen, observers=[writer])

tamed.save(path, options.output)
say(path)
say(*tamed.plot(options.output))
