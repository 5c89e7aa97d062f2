"""one_drop.py SHAPE METHOD DEGREE RESOLUTION:STEPS,STEPS...: this package on drop_script's drop.

DEGREE may be "spectral". RESOLUTION is the cells along a side, or the edges in a unit of length.
The disk has area 1, and the ball volume 1. Prints every run as one JSON line.
"""

import json
import sys
import time
import warnings

import numpy as np
from drop_script import CASES, RADIUS, exact

import dolfinx_tamed as tamed

METHODS = {"Euler": tamed.TamedEuler, "Strang": tamed.TamedStrang}
DIMENSIONS = {"square": 2, "disk": 2, "cube": 3, "ball": 3}
RADII = {"disk": np.pi**-0.5, "ball": (0.75 / np.pi) ** (1 / 3)}


def problem_on(shape, resolution, degree):
    dim = DIMENSIONS[shape]
    if shape in RADII:
        mesh = tamed.create_shape(shape, size=1 / resolution / RADII[shape], degree=degree)
        mesh.geometry.x[:] *= RADII[shape]
    else:
        kind = "rectangle" if dim == 2 else "box"
        mesh = tamed.create_shape(kind, cells=resolution, lower=-0.5, upper=0.5)
    r = f"sqrt({' + '.join(f'{axis}**2' for axis in 'xyz'[:dim])})"
    equation = tamed.Equation("(u - u**3) / eps**2", parameters={"eps": CASES[dim][0]})
    start = f"tanh(({RADIUS} - {r}) / (sqrt(2) * eps))"
    return tamed.Problem(mesh, equation, None, start, boundary="neumann", degree=degree)


def timed(problem, scheme, t_end):
    """The best of some calls, with the default observables. The first may have had to compile."""
    loops, calls = [], []
    while (len(calls) < 2 and sum(calls) < 4) or (len(calls) < 9 and sum(calls) < 1.5):
        began = time.perf_counter()
        result = tamed.solve(problem, scheme, t_end)
        calls.append(time.perf_counter() - began)
        loops.append(result.timing.stepping_s)
    return min(loops), min(calls), result.u.x.array


def runs(shape, method, space, *ladder):
    dim, degree = DIMENSIONS[shape], 1 if space == "spectral" else int(space)
    solution, t_end = exact(dim), CASES[dim][1]
    options = {"taming": "slope", "assembly": "spectral" if space == "spectral" else "nodal"}
    for rung in ladder:
        resolution, counts = rung.split(":")
        problem = problem_on(shape, int(resolution), degree)
        truth = solution(np.linalg.norm(problem.V.tabulate_dof_coordinates(), axis=1))
        for steps in map(int, counts.split(",")):
            loop, call, u = timed(problem, METHODS[method](t_end / steps, **options), t_end)
            error = float(np.sqrt(np.mean((u - truth) ** 2)))
            size = {"nodes": len(u), "steps": steps, "rung": f"{resolution}:{steps}"}
            yield {"loop": loop, "call": call, "error": error} | size


if __name__ == "__main__":
    warnings.simplefilter("ignore", tamed.TamedWarning)  # the coarsest runs are poor on purpose
    print(json.dumps(list(runs(*sys.argv[1:]))))
