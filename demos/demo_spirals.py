"""FitzHugh–Nagumo waves under noise.

A broken front curls into a spiral, and the noise starts other waves that run into it. Only v
diffuses. The noise is a third field, n, so that it is coloured in time as well as in space.
"""

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__, sigma=0.05)
cells, t_end = (48, 40) if options.small else (160, 200)

system = tamed.System(
    {
        "v": tamed.Field("v - v**3/3 - w + n", g=0, initial="where(y < 75, 2, -1.03)"),
        "w": tamed.Field(
            "0.08 * (v + 0.7 - 0.5*w)", g=0, kappa=0, initial="where(x < 75, 1, -0.66)"
        ),
        "n": tamed.Field("-n / memory", g="sigma * sqrt(2 / memory)", kappa=0),
    },
    parameters={"sigma": options.sigma, "memory": 5},
)
problem = tamed.Problem(
    tamed.create_shape("rectangle", cells=cells, upper=150),
    system,
    tamed.QWiener([20, 20], spectrum="150**2 / 400"),  # of variance 1
    boundary="neumann",
)
frames = 2 if options.small else 20
writer = tamed.FieldWriter(options.output / "u.vtkhdf", every=t_end / frames)
seen = {"excited": "mean(v > 0)", "noise": "sqrt(mean(n**2))"}
path = tamed.solve(problem, tamed.TamedStrang(dt=0.1), t_end, observables=seen, observers=[writer])

tamed.save(path, options.output)
say(path)
say(*tamed.plot(options.output))
