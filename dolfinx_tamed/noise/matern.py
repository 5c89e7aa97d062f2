"""Matérn noise as the solution of (1 − Δ/k²)^β W = white noise, with no flux at the boundary.

Here k = √(2ν)/length and β = (ν + d/2)/2.
"""

import itertools
import math

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.values import positive
from dolfinx_tamed.noise.elliptic import EllipticNoise, Stage

MAX_SMOOTHNESS = 20
_TOLERANCE = 2e-4  # relative, on the fractional power


def matern_noise(problem: Problem) -> EllipticNoise:
    spec, known, d = problem.noise, problem.equation.parameters, problem.geometry.dim
    assert spec is not None
    length = positive(spec.length, "noise.length", known)
    nu = (
        2 - d / 2
        if spec.smoothness is None
        else positive(spec.smoothness, "noise.smoothness", known)
    )
    variance = (
        1 if spec.variance is None else positive(spec.variance, "noise.variance", known, True)
    )
    if nu > MAX_SMOOTHNESS:
        raise InputError(
            f"noise.smoothness = {nu:g}: the limit is {MAX_SMOOTHNESS}. For a Gaussian covariance "
            'use basis = "kernel".'
        )
    spacing = problem.dofs.spacing.max()
    if length < 2 * spacing:
        unit = "cells" if problem.degree == 1 else "spacings of the nodes"
        warn(
            f"noise.length = {length:g} is under two {unit}, so the mesh cannot show this "
            "covariance. Refine the mesh, or raise the length."
        )
    elif (lost := _share_beyond(spacing / length, nu, d)) > 0.25:
        warn(
            f"With noise.smoothness = {nu:g}, {100 * lost:.0f}% of the variance at a point lies in "
            "waves that are too short for the mesh. Refine the mesh, or raise the smoothness."
        )
    b = length**2 / (2 * nu)
    solves, fraction = divmod(round((nu + d / 2) / 2, 9), 1)
    stages: list[Stage] = [[(1.0, b)] for _ in range(int(solves))]
    if fraction:
        terms = fractional_power(fraction, b * _largest_eigenvalue(problem))
        stages.append([(weight, b * rate) for weight, rate in terms])
    scale = math.sqrt(
        variance * (4 * math.pi * b) ** (d / 2) * math.gamma(nu + d / 2) / math.gamma(nu)
    )
    stages[0] = [(scale * weight, rate) for weight, rate in stages[0]]
    # Each wall reflects the field. A corner has d of them, and a short axis has many images.
    images = np.prod(2 + 5 * length / problem.geometry.lengths[problem.geometry.axes])
    return EllipticNoise(problem, "matern", stages, lumped=False, peak=float(variance * images))


def _share_beyond(cell: float, nu: float, d: int) -> float:
    """Of the variance, in wave numbers above π / cell. The cell is in units of the length."""
    from scipy.special import betainc  # slow to import

    return float(betainc(nu, d / 2, 1 / (1 + (math.pi / cell) ** 2 / (2 * nu))))


def fractional_power(power: float, reach: float) -> Stage:
    """Pairs (c, s) with Σ c / (1 + s μ) ≈ (1 + μ)^(−power) for μ from 0 to `reach`."""
    reach = max(reach, 4.0)
    mu = np.geomspace(1, 1 + reach, 400) - 1
    for count in itertools.count(2):
        rates = np.geomspace(0.9, 0.2 / reach, count)
        ratios = (1 + mu[:, None]) ** power / (1 + np.outer(mu, rates))
        sizes = np.linalg.norm(ratios, axis=0)
        weights = np.linalg.lstsq(ratios / sizes, np.ones(len(mu)))[0] / sizes
        if abs(ratios @ weights - 1).max() < _TOLERANCE or count == 60:
            break
    return list(zip(weights.tolist(), rates.tolist(), strict=True))


def _largest_eigenvalue(problem: Problem) -> float:
    """A bound for M⁻¹K by Gershgorin's discs, rounded up so that no partition changes it."""
    matrices = problem.matrices
    ratios = abs(matrices.stiffness.copy()).sum(axis=1) / matrices.weights
    bound = problem.dofs.lumping_ratio * problem.comm.allreduce(ratios.max(initial=0), MPI.MAX)
    return 2.0 ** math.ceil(math.log2(1.07 * bound))
