"""How often the 95% intervals of `passage` and `derived` hold the exact value, over many seeds.

    mpirun -n 2 python benchmarks/error_bars.py [SEEDS [WORD]]

It prints the rows of docs/validation.md whose names have the word.
"""

import sys

from mpi4py import MPI

import numpy as np

import dolfinx_tamed as tamed

POINT = tamed.create_shape("interval", MPI.COMM_SELF, cells=1)
MOMENTS = {"m2": "mean(u)**2", "m4": "mean(u)**4"}
BINDER = {"binder": "1 - m4 / (3 * m2**2)"}


def problem(epsilon):
    equation = tamed.Equation("u - u**3", np.sqrt(2 * epsilon))
    return tamed.Problem(POINT, equation, tamed.QWiener(1, "1"), -1, boundary="neumann")


def flip(epsilon, **options):
    scheme, course = tamed.TamedStrang(0.01), {"coordinate": "mean(u)", "target": 0.8}
    return lambda seed: tamed.passage(problem(epsilon), scheme, seed=seed, **course, **options).time


def binder(study, *sizes):
    scheme, options = tamed.TamedStrang(0.01), {"observables": MOMENTS, "derived": BINDER}
    return lambda seed: study(problem(0.25), scheme, *sizes, seed=seed, **options).derived["binder"]


def gibbs_binder():
    u = np.linspace(-4, 4, 8001)
    m2, m4 = (np.average(u**k, weights=np.exp(2 * u**2 - u**4)) for k in (2, 4))
    return 1 - m4 / (3 * m2**2)


ROWS = {
    "direct, ε = 0.1": (flip(0.1, t_end=2000), 64.237),
    "direct, ε = 0.1, half censored": (flip(0.1, t_end=55), 64.237),
    "splitting, ε = 0.05": (flip(0.05, method="splitting", replicas=64), 726.82),
    "splitting, ε = 0.0125": (flip(0.0125, method="splitting"), 2.1986e9),
    "derived, by ensemble": (binder(tamed.ensemble, 10, 500), gibbs_binder()),
    "derived, by ergodic": (binder(tamed.ergodic, 200, 16), gibbs_binder()),
}


def main():
    world, (seeds, word) = MPI.COMM_WORLD, [*sys.argv[1:], *("100", "")[len(sys.argv) - 1 :]]
    for name, (estimate, exact) in ROWS.items():
        if word not in name:
            continue
        mine = [estimate(seed) for seed in range(int(seeds))[world.rank :: world.size]]
        means, errors = np.array([(k.mean, k.stderr) for k in world.allreduce(mine)]).T
        covered = np.mean(abs(means - exact) <= 1.96 * errors)
        ratio = f"{means.mean() / exact:.4f} ± {means.std(ddof=1) / exact / len(means) ** 0.5:.4f}"
        if world.rank == 0:
            cells = name, f"{exact:.5g}", f"{errors.mean() / exact:.1%}", ratio, f"{covered:.0%}"
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
