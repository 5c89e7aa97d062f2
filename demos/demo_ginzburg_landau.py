"""The complex Ginzburg–Landau equation, A_t = ΔA + A − (1 + ic)|A|²A, as two real fields.

Noise breaks the state A = 0 into spirals, each wound around a zero of A = a + ib.
"""

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__, c=1.0)
cells, t_end = (32, 20) if options.small else (192, 200)

system = tamed.System(
    {
        "a": tamed.Field("a - (a**2 + b**2) * (a - c*b)", g=0.02),
        "b": tamed.Field("b - (a**2 + b**2) * (b + c*a)", g=0.02),
    },
    parameters={"c": options.c},
)
problem = tamed.Problem(
    tamed.create_shape("rectangle", cells=cells, upper=cells / 2),
    system,
    tamed.QWiener([cells // 4 + 1] * 2, spectrum=1),
    boundary={"periodic": ["x", "y"]},
)
frames = 2 if options.small else 20
writer = tamed.FieldWriter(options.output / "u.vtkhdf", every=t_end / frames)
seen = {"amplitude": "sqrt(mean(a**2 + b**2))", "least": "sqrt(min(a**2 + b**2))"}
path = tamed.solve(problem, tamed.TamedStrang(dt=0.02), t_end, observables=seen, observers=[writer])

tamed.save(path, options.output)
say(path)
say(*tamed.plot(options.output))
