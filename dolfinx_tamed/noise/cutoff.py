"""White noise with a cutoff ℓ: W = (1 − ℓ²Δ)⁻¹ white noise, with no flux at the boundary.

It is the Matérn field of ν = 2 − d/2, scaled by the power of long waves and not by the variance.
"""

from dolfinx_tamed.errors import warn
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.values import positive
from dolfinx_tamed.noise.elliptic import EllipticNoise


def cutoff_noise(problem: FieldProblem) -> EllipticNoise:
    """Every assembly gets the same W, by the consistent mass, so that meshes can share a path."""
    assert problem.noise is not None
    cutoff = positive(problem.noise.cutoff, "noise.cutoff", problem.equation.parameters)
    spacing, extent = problem.dofs.spacing.max(), problem.geometry.lengths.max()
    # At two spacings the mesh moves a thermal E u² by up to about 5%, and at one by twice that.
    if cutoff < 2 * spacing * (1 - 1e-6):
        warn(
            f"noise.cutoff = {cutoff:g} is under twice the largest spacing of the nodes, which is "
            f"{spacing:.3g}, so the result still depends on the mesh. Refine the mesh, or raise "
            "the cutoff.",
            coarse_mesh=True,
        )
    elif cutoff > 10 * extent:
        warn(
            f"noise.cutoff = {cutoff:g} is far longer than the domain, which spans {extent:.3g}, "
            "so the noise is the same everywhere. Give the cutoff in the units of the mesh."
        )
    return EllipticNoise(problem, "matern", [[(1.0, cutoff**2)]], False)
