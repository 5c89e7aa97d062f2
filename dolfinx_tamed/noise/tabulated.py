"""Noise whose modes are stored at the nodes: the mesh's eigenfunctions, or a user's functions."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.linalg.eigen import clusters
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.values import function_tree
from dolfinx_tamed.native.program import Program, Slots
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.noise.spectrum import spectrum
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.memory import require_memory


class TabulatedNoise(Noise):
    """Modes given as rows of nodal values."""

    steps_at_once = 16  # the table is read once for all of them

    def __init__(
        self, problem: FieldProblem, name: str, modes: NDArray[np.float64], q: NDArray[np.float64]
    ) -> None:
        super().__init__(problem, name)
        self.modes, self.spectrum = modes, q
        self.indices = np.arange(len(q))
        self._scale = np.sqrt(q)
        self._rotation: NDArray[np.float64] | None = None

    def fields(self, normals: NDArray[np.float64]) -> NDArray[np.float64]:
        own = normals if self._rotation is None else normals @ self._rotation
        return (own * self._scale) @ self.modes

    def add_to(self, program: Program, normals: Slots, target: Slots) -> None:
        program.product(self.fields(np.eye(len(normals))).T, normals, target)

    def variance(self) -> NDArray[np.float64]:
        return np.einsum("m,mi,mi->i", self._scale**2, self.modes, self.modes)

    def coupled_to(self, fine: Noise) -> Noise:
        """Rotate the fine mesh's normals onto this mesh's modes, which may be mixed otherwise."""
        if self.name == "user" or not isinstance(fine, TabulatedNoise):
            return self
        prolonged = fine.problem.prolong(self.problem, self.modes)
        matrices, weighted = fine.problem.matrices, fine.modes * fine.problem.matrices.weights
        if self.problem.degree > 1:
            # The rotation of least mean square gap in L². A rougher one would cost the order.
            fields = fine._scale[:, None] * fine.modes
            weighted = np.array([matrices.consistent_mass @ matrices.extend(e) for e in fields])
            prolonged = self._scale[:, None] * prolonged
        overlaps = self.problem.comm.allreduce(weighted @ prolonged.T)
        left, _, right = np.linalg.svd(overlaps, full_matrices=False)
        coupled = copy(self)
        coupled.indices, coupled._rotation = fine.indices, left @ right
        return coupled


def laplace_noise(problem: FieldProblem, modes: int | Sequence[int]) -> TabulatedNoise:
    """The lowest eigenfunctions of the mesh."""
    if not isinstance(modes, int) and len(modes) > 1:
        raise InputError(
            f"noise.modes = {list(modes)}: counts per axis need sines, and this problem takes the "
            f'mesh\'s own modes. Write modes = {np.prod(modes)}, or basis = "sine".'
        )
    count, free = int(np.prod(modes)), problem.nodes.total_free
    if count > free:
        warn(
            f"noise.modes = {count}, but a mesh with {free} free nodes has only {free} modes. "
            "The rest are left out. Refine the mesh, or lower noise.modes.",
            coarse_mesh=True,
        )
        count = free
    what = f"noise.modes = {count}, as the mesh's own modes,"
    require_memory(problem.comm, 40.0 * count * free, what, 'Use fewer, or basis = "sine".')
    lam, vectors = problem.matrices.eigenpairs(count)
    fix_basis(problem, vectors, lam, lam)
    noise = TabulatedNoise(
        problem, "laplace", vectors[:count], spectrum(problem, count, lam[:count])
    )
    noise.eigenvalues = lam[:count]
    return noise


def user_noise(problem: FieldProblem, functions: Sequence[Any]) -> TabulatedNoise:
    """A user's functions, as they are: they are not normalised."""
    modes = np.empty((len(functions), problem.nodes.count))
    for m, function in enumerate(functions):
        key = f"noise.basis[{m}]"
        if isinstance(function, fem.Function):
            modes[m] = problem.nodal_values(function, key)
        else:
            tree = function_tree(function, key, [s.x], problem.equation.parameters)
            problem.admit(function, tree, key)
            with together(problem.comm):
                modes[m] = evaluate(tree, **at_points(problem.nodes.x))
        if problem.comm.allreduce(int(not np.isfinite(modes[m]).all())):
            raise InputError(f"{key} is not finite at every node. Change that function.")
    return TabulatedNoise(problem, "user", modes, spectrum(problem, len(modes), None))


def fix_basis(
    problem: FieldProblem,
    modes: NDArray[np.float64],
    values: NDArray[np.float64],
    sharpness: NDArray[np.float64],
) -> None:
    """Fix signs, and the basis inside each repeated eigenvalue, by geometry alone.

    The modes of one eigenvalue are rotated so that their overlaps with some bumps make a
    triangular matrix with a positive diagonal. The bumps stand at points of no symmetry, and are
    about as narrow (1/√sharpness) as the modes' lobes, so that no overlap is lost in rounding.
    """
    geometry, x = problem.geometry, problem.nodes.x
    steps = np.array([0.8191725134, 0.6710436067, 0.5497004779])
    for group in clusters(values):
        centres = geometry.box[0] + geometry.lengths * (
            (0.5 + np.outer(group - group[0] + 1, steps)) % 1
        )
        narrow = sharpness[group[0]] + 1 / geometry.lengths.max() ** 2
        bumps = [1 / (1 + narrow * ((x.T - centre) ** 2).sum(axis=1)) ** 2 for centre in centres]
        overlaps = problem.comm.allreduce(
            (modes[group] * problem.matrices.weights) @ np.array(bumps).T
        )
        rotation, triangle = np.linalg.qr(overlaps)
        modes[group] = (rotation * np.where(np.diag(triangle) < 0, -1, 1)).T @ modes[group]
