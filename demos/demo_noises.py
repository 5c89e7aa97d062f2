"""One increment of each kind of noise: a single step of dX = dW from X = 0."""

import warnings

import numpy as np
from matplotlib.figure import Figure

import dolfinx_tamed as tamed
from options import IS_ROOT, parse, say

options = parse(__doc__)
warnings.filterwarnings("ignore", "With white noise in 2D")  # its remedy is drawn beside it
cells = 32 if options.small else 96
NOISES = {
    "cosine modes": tamed.QWiener(300, spectrum="1 / (100 + lam)"),
    "white": tamed.QWiener(basis="white"),
    "white, with a cutoff": tamed.QWiener(basis="white", cutoff=2.5 / cells),
    "Matérn": tamed.QWiener(basis="matern", length=0.1, smoothness=1),
    "Gaussian kernel": tamed.QWiener(120, basis="kernel", covariance="exp(-r**2 / 0.02)"),
}

domain = tamed.create_shape("rectangle", cells=cells)
figure = Figure((10, 2.3), 100, layout="constrained")
for axes, (name, noise) in zip(figure.subplots(1, len(NOISES)), NOISES.items(), strict=True):
    problem = tamed.Problem(domain, tamed.Equation(f=0, kappa=0), noise, boundary="neumann")
    path = tamed.solve(problem, tamed.TamedEuler(dt=1, assembly="lumped"), t_end=1)
    rows = np.column_stack([problem.V.tabulate_dof_coordinates(), path.u.x.array])
    x, y, _, values = np.vstack(domain.comm.allgather(rows)).T
    image = np.zeros((cells + 1, cells + 1))
    image[np.rint(cells * y).astype(int), np.rint(cells * x).astype(int)] = values
    axes.imshow(image, "RdBu_r", origin="lower", clim=np.array([-1, 1]) * abs(values).max())
    axes.set(title=name, xticks=[], yticks=[])
    say(f"{name}: ‖W(1)‖ = {path.observables['l2']:.4g}")
if IS_ROOT:
    figure.savefig(options.output / "noises.png")
say(options.output / "noises.png")
