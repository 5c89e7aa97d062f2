"""κ in each cell, where it is taken at the midpoint."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.places import finite, place
from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.expressions.parser import regions_in
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.values import MAX_SETTING
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space import cell_maps

_ROUNDING = 1e-12  # of a matrix's largest entry


@dataclass(frozen=True)
class CellKappa:
    """A number or a matrix for each owned cell, and the range of their eigenvalues on all ranks."""

    values: Array
    range: tuple[float, float]

    def times(self, cells: NDArray[np.int64], vectors: Array) -> Array:
        """κ v, for a row of three in each of these cells."""
        if self.values.ndim == 1:
            return self.values[cells, None] * vectors
        full = np.pad(self.values[cells], [(0, 0), *[(0, 3 - self.values.shape[1])] * 2])
        return (full @ vectors[:, :, None])[:, :, 0]


def cell_kappa(problem: FieldProblem) -> CellKappa:
    """Collective."""
    if problem.equation.material is None:
        kappa = float(problem.equation.kappa)
        return CellKappa(np.broadcast_to(kappa, len(problem.geometry.cells)), (kappa, kappa))
    material, x = problem.equation.material, _midpoints(problem)
    with together(problem.comm):
        columns = []
        for key, (_, tree) in material.entries.items():
            inside = {k.name: _region(problem, name, key) for k, name in regions_in(tree).items()}
            columns.append(finite(evaluate(tree, **at_points(x), **inside), key, x, problem))
        values = least = greatest = np.array(columns[0])
        if rows := material.rows:
            values = np.stack(columns, axis=1).reshape(-1, rows, rows)
            values, least, greatest = _as_tensor(problem, values, x)
        what = "has the eigenvalue" if rows else "is"
        for cell in np.flatnonzero(least < 0)[:1]:
            raise InputError(
                f"{_label(problem)}: it {what} {least[cell]:g} at {place(x[:, cell], problem)}. "
                "Change it so that it is nowhere negative."
            )
        for cell in np.flatnonzero(greatest > MAX_SETTING)[:1]:
            raise InputError(
                f"{_label(problem)}: it {what} {greatest[cell]:g} at {place(x[:, cell], problem)}, "
                f"and the limit is {MAX_SETTING:g}. Change units."
            )
    low = problem.comm.allreduce(float(least.min(initial=math.inf)), MPI.MIN)
    return CellKappa(values, (low, problem.comm.allreduce(float(greatest.max(initial=0)), MPI.MAX)))


def _as_tensor(problem: FieldProblem, values: Array, x: Array) -> tuple[Array, Array, Array]:
    """With a row for each of the mesh's coordinates, and its least and greatest eigenvalues."""
    rows, needed, most = values.shape[1], max(problem.geometry.axes) + 1, problem.mesh.geometry.dim
    if not needed <= rows <= most:
        raise InputError(
            f"{_label(problem)}: it has {rows} row(s), but the mesh extends in {needed} "
            f"dimension(s). Give a {needed} × {needed} matrix."
        )
    slack, turned = _ROUNDING * abs(values).max(axis=(1, 2)), values.swapaxes(1, 2)
    for cell, i, j in np.argwhere(abs(values - turned) > slack[:, None, None])[:1]:
        raise InputError(
            f"{problem.key}.kappa[{i}][{j}] is {values[cell, i, j]:.15g} at "
            f"{place(x[:, cell], problem)}, but [{j}][{i}] is {values[cell, j, i]:.15g}. Give a "
            "symmetric matrix."
        )
    values = (values + turned) / 2
    least, greatest = np.linalg.eigvalsh(values).T[[0, -1]]
    # A matrix that conducts along one direction alone has its other eigenvalues at 0 ± rounding.
    is_diagonal = np.count_nonzero(values * (1 - np.eye(rows)), axis=(1, 2)) == 0
    least[(abs(least) < slack) & ~is_diagonal] = 0
    return np.pad(values, [(0, 0), *[(0, most - rows)] * 2]), least, greatest


def _midpoints(problem: FieldProblem) -> Array:
    """Of the owned cells, as rows of x, y and z."""
    mesh, geometry = problem.mesh, problem.geometry
    middle = np.full((1, geometry.dim), 1 / (geometry.dim + 1))
    # To the same bit on any partition, since a jump of κ may pass through a midpoint.
    points = np.broadcast_to(middle, (count := len(geometry.cells), geometry.dim))
    return cell_maps.push_forward(mesh, np.arange(count), points, middle).T.copy()


def _region(problem: FieldProblem, name: str, key: str) -> Array:
    regions = problem.geometry.regions
    alike = [name] if name in regions else [k for k in regions if k.lower() == name.lower()]
    if len(alike) != 1:
        remedy = "It has none: name them in the mesh file, or give the Problem cell_tags."
        raise InputError(
            f"{key}: the mesh has no region {shorten(name)}. "
            f"{suggest(name, regions) if regions else remedy}"
        )
    return np.asarray(regions[alike[0]], float)


def _label(problem: FieldProblem) -> str:
    given, key = problem.equation.kappa, f"{problem.key}.kappa"
    return f"{key} = {shorten(given)}" if isinstance(given, str) else key
