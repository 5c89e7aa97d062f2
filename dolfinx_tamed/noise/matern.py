"""Matérn noise as the solution of (1 − Δ/k²)^β W = white noise, with no flux at the boundary.

Here k = √(2ν)/length and β = (ν + d/2)/2. With a length for each axis, each has its own k.
"""

import itertools
import math

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.values import as_list, positive
from dolfinx_tamed.noise.elliptic import EllipticNoise, Stage

MAX_SMOOTHNESS = 20
_TOLERANCE = 2e-4  # relative, on the fractional power


def matern_noise(problem: FieldProblem) -> EllipticNoise:
    spec, known, d = problem.noise, problem.equation.parameters, problem.geometry.dim
    assert spec is not None
    lengths, axes = _lengths(problem), problem.geometry.axes
    length = float(lengths.max())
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
    cells = problem.dofs.spacing[axes] / lengths
    if cells.max() > 0.5:
        along = f" along {'xyz'[axes[cells.argmax()]]}" if np.ptp(lengths) else ""
        unit = "cells" if problem.degree == 1 else "spacings of the nodes"
        warn(
            f"noise.length = {lengths[cells.argmax()]:g}{along} is under two {unit}, so the mesh "
            "cannot show this covariance. Refine the mesh, or raise the length.",
            coarse_mesh=True,
        )
    elif (lost := _share_beyond(cells.max(), nu, d)) > 0.25:
        warn(
            f"With noise.smoothness = {nu:g}, {100 * lost:.0f}% of the variance at a point lies in "
            "waves that are too short for the mesh. Refine the mesh, or raise the smoothness.",
            coarse_mesh=True,
        )
    b = length**2 / (2 * nu)
    stretched = _stiffness(problem, (lengths / length) ** 2) if np.ptp(lengths) else None
    solves, fraction = divmod(round((nu + d / 2) / 2, 9), 1)
    stages: list[Stage] = [[(1.0, b)] for _ in range(int(solves))]
    if fraction:
        terms = fractional_power(fraction, b * _largest_eigenvalue(problem, stretched))
        stages.append([(weight, b * rate) for weight, rate in terms])
    scale = math.sqrt(variance * _power_per_variance(b, nu, d))
    scale *= math.sqrt(np.prod(lengths / length))
    stages[0] = [(scale * weight, rate) for weight, rate in stages[0]]
    return EllipticNoise(problem, "matern", stages, False, stretched)


def _power_per_variance(b: float, nu: float, d: int) -> float:
    """The power of long waves in a field of variance 1, where b = 1/k²."""
    return float((4 * math.pi * b) ** (d / 2) * math.gamma(nu + d / 2) / math.gamma(nu))


def _lengths(problem: FieldProblem) -> NDArray[np.float64]:
    """One for each axis along which the mesh extends."""
    assert problem.noise is not None
    given, count = problem.noise.length, len(problem.geometry.axes)
    lengths = [positive(v, "noise.length", problem.equation.parameters) for v in as_list(given)]
    label = f"noise.length = {shorten(lengths)}"
    if not isinstance(given, tuple):
        return np.full(count, lengths[0])
    if len(lengths) != count:
        raise InputError(f"{label}: give one number, or a list of {count}, for the mesh's axes.")
    if count != problem.geometry.dim and np.ptp(lengths):
        raise InputError(f"{label}: a curved or tilted mesh has no axes of its own. Give one.")
    return np.array(lengths)


def _stiffness(problem: FieldProblem, weights: NDArray[np.float64]) -> sp.csr_array:
    """Of the diagonal tensor with these entries."""
    u, v = ufl.TrialFunction(problem.nodes.space), ufl.TestFunction(problem.nodes.space)
    tensor = fem.Constant(problem.mesh, weights)  # so that other lengths compile nothing
    terms = (tensor[k] * u.dx(axis) * v.dx(axis) for k, axis in enumerate(problem.geometry.axes))
    return problem.matrices.assemble(sum(terms) * ufl.dx)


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


def _largest_eigenvalue(problem: FieldProblem, stiffness: sp.csr_array | None = None) -> float:
    """A bound for M⁻¹K by Gershgorin's discs, rounded up so that no partition changes it."""
    matrices = problem.matrices
    stiffness = matrices.stiffness if stiffness is None else stiffness
    ratios = abs(stiffness.copy()).sum(axis=1) / matrices.weights
    bound = problem.dofs.lumping_ratio * problem.comm.allreduce(ratios.max(initial=0), MPI.MAX)
    return 2.0 ** math.ceil(math.log2(1.07 * bound))
