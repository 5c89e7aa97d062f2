"""How long Allen–Cahn with white noise takes to flip, over eight orders of magnitude.

On (0, L) with L < π and no flux, the saddle between u = −1 and u = 1 is u = 0, and L/4 higher. The
Hessians there and in the well have the eigenvalues (kπ/L)² − 1 and (kπ/L)² + 2. The Eyring–Kramers
law multiplies exp(L/4ε) by 2π times the root of their ratios' product, and holds as ε → 0.
The step makes the time at the lowest barrier about 4% too long, and the run warns of that.
"""

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__, rtol=0.05)
L, barriers = 2, (6,) if options.small else (3, 6, 9, 12, 15, 18, 21, 24)
cells, dt, replicas = (8, 0.05, 32) if options.small else (32, 0.0125, 256)
line = tamed.create_shape("interval", MPI.COMM_SELF, cells=cells, upper=L)
waves = (np.arange(10**6) * np.pi / L) ** 2
prefactor = 2 * np.pi * np.sqrt(np.prod(abs(waves - 1) / (waves + 2)))

times = []
for barrier in barriers:
    equation = tamed.Equation("u - u**3", "sqrt(2*eps)", {"eps": L / 4 / barrier})
    problem = tamed.Problem(line, equation, tamed.QWiener(basis="white"), -1, boundary="neumann")
    result = tamed.passage(
        problem,
        tamed.TamedStrang(dt, assembly="lumped"),
        coordinate="mean(u)",
        target=0.8,
        method="splitting",
        rtol=0.3 if options.small else options.rtol,
        replicas=replicas,
        seed=barrier,
        comm=MPI.COMM_WORLD,
    )
    times.append(time := result.time)
    law = prefactor * np.exp(barrier)
    ratio = f"{time.mean / law:.3f} ± {time.stderr / law:.3f}"
    say(f"L/4ε = {barrier}: T = {time.mean:.3g}, which is {ratio} of the law")

figure = Figure((8, 3.2), 110, layout="constrained")
left, right = figure.subplots(1, 2)
means, errors = np.transpose([(time.mean, time.stderr) for time in times])
left.errorbar(barriers, means, 1.96 * errors, fmt="o", label="splitting")
left.semilogy(barriers, prefactor * np.exp(barriers), color="0.4", label="Eyring–Kramers")
left.set(xlabel="barrier over noise, L/4ε", ylabel="mean time to flip")
left.legend()
for path in result.paths:
    right.plot(path["t"], path["mean(u)"], linewidth=0.9)
right.set(xlabel=f"t, in some flips at L/4ε = {barriers[-1]}", ylabel="mean of u")
if IS_ROOT:
    figure.savefig(options.output / "kramers.png")
