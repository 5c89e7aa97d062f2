"""From the description of a noise to the noise on a mesh."""

from dolfinx_tamed.errors import warn
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.noise.box import BoxNoise
from dolfinx_tamed.noise.elliptic import white_noise
from dolfinx_tamed.noise.kernel import kernel_noise
from dolfinx_tamed.noise.matern import matern_noise
from dolfinx_tamed.noise.tabulated import laplace_noise, user_noise
from dolfinx_tamed.noise.waves import fitted_axes, sine_axes


def noise_of(problem: Problem, lumped: bool = False) -> Noise | None:
    """The problem's noise, built once. Only white noise depends on the scheme's mass matrix."""
    if problem.noise is None:
        return None
    key = ("noise", lumped and problem.noise.basis == "white")
    if key not in problem.cache:
        problem.cache[key] = _build(problem, lumped)
    return problem.cache[key]


def _build(problem: Problem, lumped: bool) -> Noise:
    assert problem.noise is not None
    basis, modes = problem.noise.basis, problem.noise.modes
    if not isinstance(basis, str):
        return user_noise(problem, basis)
    if basis == "white":
        if problem.geometry.dim > 1:
            warn(
                f"With white noise in {problem.geometry.dim}D the result depends on the mesh, and "
                'has no limit as h → 0. Report h with it, or use basis = "matern".'
            )
        return white_noise(problem, lumped)
    if basis == "matern":
        return matern_noise(problem)
    if basis == "kernel":
        return kernel_noise(problem)
    assert modes is not None
    if basis == "sine":
        return BoxNoise(problem, sine_axes(problem.nodes), modes)
    if basis == "auto" and (axes := fitted_axes(problem.nodes)):
        return BoxNoise(problem, axes, modes)
    return laplace_noise(problem, modes)
