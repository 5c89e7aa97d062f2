"""rivals.py {additive,multiplicative,cube}: this package's methods and py-pde on one problem.

For the first two it prints each method's [seconds a path, strong error] as h halves and dt
quarters. All methods follow the Brownian paths of one fine reference.
"""

import json
import sys
import time
import timeit

import numba
import numpy as np
import pde

import dolfinx_tamed as tamed
from dolfinx_tamed.backends.choice import make_stepper
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.sampling.levels import Level

T, PATHS, MODES, FINEST = 0.25, 16, 7, 6
AMPLITUDES = {"additive": (10.0, 0.0), "multiplicative": (0.0, 10.0)}  # g = a + b u
X = np.linspace(0, 1, 8 * 2**FINEST + 1)


def ours(noise, method, level, **options):
    """The seconds a path, and the last states at the points X."""
    a, b = AMPLITUDES[noise]
    problem = tamed.Problem(
        tamed.create_shape("interval", cells=8 * 2**level),
        tamed.Equation("4 * (u - u**3)", f"{a} + {b} * u"),
        tamed.QWiener(MODES, "lam**-2"),
        "sin(pi*x)",
    )
    steps = 16 * 4**level
    stepper = make_stepper(Discretisation(problem, method(T / steps, **options)), (), PATHS)
    # Summing the reference's increments is no part of a method's cost, so time a run without it.
    plain, coupled = (
        Level.build(stepper, Brownian(merge=m), steps) for m in (steps, 16 * 4**FINEST)
    )
    seconds = []
    for _ in range(3 if level < 3 else 1):
        batches, began = plain.begin(range(PATHS)), time.perf_counter()
        plain.states(batches, 1)
        seconds.append((time.perf_counter() - began) / PATHS)
    x, states = problem.nodes.x[0], coupled.states(coupled.begin(range(PATHS)), 1)
    order = np.argsort(x)
    return min(seconds), np.array([np.interp(X, x[order], state[order]) for state in states])


def theirs(noise, level):
    """Euler–Maruyama with dt = h²/4. It is handed its normals, and not charged for them."""
    (a, b), steps = AMPLITUDES[noise], 64 * 4**level
    grid, dt = pde.CartesianGrid([[0, 1]], 8 * 2**level), T / steps
    x, k = grid.axes_coords[0], np.pi * np.arange(1, MODES + 1)[:, None]
    modes = np.sqrt(2 / dt) * np.sin(k * x) / k**2
    draw, brownian = Normals(np.arange(MODES)).draw, Brownian(merge=4 ** (FINEST - level - 1))
    normals = np.array([draw(brownian, path, n) for path in range(PATHS) for n in range(steps)])

    class Driven(pde.PDEBase):
        """Path k is the time from kT to (k + 1)T, so that one compilation serves all."""

        def evolution_rate(self, state, t=0):
            return state

        def make_evolution_rate(self, state, backend):
            laplace = grid.make_operator("laplace", bc={"value": 0}, backend=backend)

            @numba.njit
            def rate(u, t=0.0):
                forcing = normals[int(t / dt + 0.5)] @ modes
                return laplace(u) + 4 * (u - u**3) + (a + b * u) * forcing

            return rate

    def start():
        return pde.ScalarField(grid, np.sin(np.pi * x))

    stepper = pde.EulerSolver(Driven(), backend="numba", adaptive=False).make_stepper(start(), dt)
    stepper(start(), 0.0, dt)
    states, began = [start() for _ in range(PATHS)], time.perf_counter()
    for path, state in enumerate(states):
        stepper(state, path * T, (path + 1) * T)
    seconds = (time.perf_counter() - began) / PATHS
    return seconds, np.array([np.interp(X, np.r_[0, x, 1], np.r_[0, s.data, 0]) for s in states])


def curves(noise):
    _, reference = ours(noise, tamed.TamedMilstein, FINEST)

    def points(run, levels=5):
        runs = map(run, range(levels))
        return [[seconds, np.sqrt(np.mean((u - reference) ** 2))] for seconds, u in runs]

    return {
        "tamed Euler": points(lambda k: ours(noise, tamed.TamedEuler, k)),
        "tamed Milstein": points(lambda k: ours(noise, tamed.TamedMilstein, k)),
        "tamed Strang": points(lambda k: ours(noise, tamed.TamedStrang, k)),
        "tamed Euler, path by path": points(
            lambda k: ours(noise, tamed.TamedEuler, k, stepper="distributed"), 4
        ),
        "backward Euler": points(lambda k: ours(noise, tamed.BackwardEuler, k), 4),
        "py-pde": points(lambda k: theirs(noise, k), 4),
    }


def cube():
    """py-pde's seconds for 1e-4 of model time, at just under its largest stable step."""
    grid, dt = pde.CartesianGrid([[0, 1]] * 3, 64), 4e-5
    state = pde.ScalarField.from_expression(grid, "sin(pi*x) * sin(pi*y) * sin(pi*z)")
    equation = pde.PDE({"u": "laplace(u) + 100 * (u - u**3)"}, bc={"value": 0}, noise=1e-4)
    stepper = pde.EulerSolver(equation, backend="numba", adaptive=False).make_stepper(state, dt)
    stepper(state, 0.0, dt)
    return min(timeit.repeat(lambda: stepper(state, 0.0, 1e-3), number=1, repeat=3)) / 10


print(json.dumps(cube() if sys.argv[1] == "cube" else curves(sys.argv[1])))
