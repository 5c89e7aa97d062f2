"""The built-in domains."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import GhostMode, Mesh, create_box, create_interval, create_rectangle

from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.meshes.blocks import block_of, block_partitioner
from dolfinx_tamed.meshes.clean import Simplices, clean
from dolfinx_tamed.meshes.curved import checked_degree, onto_sphere
from dolfinx_tamed.meshes.distribute import distribute
from dolfinx_tamed.meshes.readers.running import run_reader
from dolfinx_tamed.meshes.refine import checked_refinements, refined

type PerAxis = float | Sequence[float] | np.ndarray | None

_GRIDS = {"interval": 1, "rectangle": 2, "box": 3}
# The dimension d, and a and b in the count of vertices a / size^d + b / size^(d - 1), which is
# fitted to gmsh's meshes.
_UNSTRUCTURED = {
    "disk": (2, 3.63, 4.5),
    "ball": (3, 2.95, 9.5),
    "lshape": (2, 3.46, 5.5),
    "sphere": (2, 14.8, 9.0),
}
_ROUND = ("disk", "ball", "sphere")
_LARGE = 50_000  # squares or cubes, from which DOLFINx's own box takes time worth saving
SHAPES = (*_GRIDS, *_UNSTRUCTURED)


@dataclass(frozen=True)
class _Grid:
    cells: list[int]
    lower: list[float]
    upper: list[float]


@dataclass(frozen=True)
class _Unstructured:
    shape: str
    size: float

    def mesh(self, degree: int) -> Simplices:
        straight = clean(run_reader("shape", self.shape, repr(self.size)), self.shape == "sphere")
        return onto_sphere(straight, degree) if degree > 1 and self.shape in _ROUND else straight


def create_shape(
    shape: str,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    cells: PerAxis = None,
    lower: PerAxis = None,
    upper: PerAxis = None,
    size: float | None = None,
    degree: int = 1,
    refine: int = 0,
) -> Mesh:
    """Mesh a built-in domain with simplices, alike on any number of ranks. Collective.

    Args:
        shape: `interval`, `rectangle` or `box`, which take `cells`, `lower` and `upper`; or
            `disk`, `ball`, `sphere` (its surface; all of radius 1 about the origin) or `lshape`
            ((-1, 1)² without the quadrant x > 0, y < 0), which take `size`.
        comm: The ranks that share the mesh.
        cells: The number of divisions: one for all axes, or one for each.
        lower: The lowest corner, likewise. The default is 0.
        upper: The highest corner, likewise. The default is 1.
        size: The edge length that gmsh aims for (its `Mesh.MeshSizeMax`).
        degree: That of the elements that the mesh is for: 1, 2 or 3. The round shapes get
            curved cells of this degree, without which the error would stay of order h².
        refine: How many times every edge is halved, after the mesh is distributed. New vertices
            of the sphere, and on the boundary of the disk and the ball, move onto the true surface.

    Returns:
        The mesh, without ghost cells.

    Raises:
        InputError: An argument is missing, is wrong, or does not apply to the shape.
    """
    degree, refine = checked_degree(degree), checked_refinements(refine)
    plan = _plan(shape, cells, lower, upper, size, refine)
    if isinstance(plan, _Unstructured):
        coarse = distribute(comm, lambda: plan.mesh(1 if refine else degree), f"mesh.size = {size}")
        return refined(coarse[0], refine, degree * (plan.shape in _ROUND)) if refine else coarse[0]
    corners = np.array([plan.lower, plan.upper])
    if len(plan.cells) > 1 and math.prod(plan.cells) > _LARGE:
        return block_of(comm, plan.cells, corners).to_mesh()
    options: dict[str, Any] = {"dtype": np.float64, "ghost_mode": GhostMode.none}
    if comm.size > 1:
        options["partitioner"] = block_partitioner(plan.cells)
    if len(plan.cells) == 1:
        return create_interval(comm, plan.cells[0], corners[:, 0], **options)
    create = create_rectangle if len(plan.cells) == 2 else create_box
    return create(comm, list(corners), plan.cells, **options)


def estimate_size(
    shape: str,
    *,
    cells: PerAxis = None,
    lower: PerAxis = None,
    upper: PerAxis = None,
    size: float | None = None,
    refine: int = 0,
) -> tuple[int, int]:
    """The dimension and about the vertex count that `create_shape` gives, without the work.

    Raises:
        InputError: Where `create_shape` does.
    """
    plan = _plan(shape, cells, lower, upper, size, refine := checked_refinements(refine))
    if isinstance(plan, _Grid):
        return len(plan.cells), math.prod(n + 1 for n in plan.cells)
    dim, inside, boundary = _UNSTRUCTURED[plan.shape]
    # gmsh makes no cell larger than a tenth of the diagonal. A float would overflow for an
    # absurdly small size.
    per_unit = 1 / Fraction(min(plan.size, 0.2 * math.sqrt(dim + (plan.shape == "sphere"))))
    count = (Fraction(inside) * per_unit + Fraction(boundary)) * per_unit ** (dim - 1)
    return dim, math.ceil(count) * 2 ** (dim * refine)


def _plan(
    shape: str, cells: PerAxis, lower: PerAxis, upper: PerAxis, size: float | None, refine: int
) -> _Grid | _Unstructured:
    name = str(shape).strip().lower()
    if name not in SHAPES:
        unknown = f"there is no such shape. {suggest(name, SHAPES)}"
        raise _wrong("shape", shape, unknown)
    if name in _GRIDS:
        if size is not None:
            raise _wrong("size", size, f"the {name} takes cells, not size.")
        ends = 0 if lower is None else lower, 1 if upper is None else upper
        return _grid(name, cells, *ends, refine)
    for key, value in {"cells": cells, "lower": lower, "upper": upper}.items():
        if value is not None:
            raise _wrong(key, value, f"the {name} takes only size. Remove {key}.")
    if size is None:
        raise InputError(f"mesh.size is missing: the {name} needs it, as in size = 0.1.")
    if not _is_number(size) or size <= 0:
        raise _wrong("size", size, "the size must be a positive number.")
    return _Unstructured(name, float(size))


def _grid(name: str, cells: PerAxis, lower: PerAxis, upper: PerAxis, refine: int) -> _Grid:
    if cells is None:
        raise InputError(f"mesh.cells is missing: the {name} needs it, as in cells = 64.")
    counts = _per_axis("cells", cells, name)
    if any(n % 1 for n in counts):
        raise _wrong("cells", cells, "each count must be a whole number.")
    if min(counts) < 1:
        raise _wrong("cells", cells, "each count must be at least 1.")
    counts = [n * 2**refine for n in counts]  # halving every edge of a grid gives the finer grid
    low, high = _per_axis("lower", lower, name), _per_axis("upper", upper, name)
    for a, b, n in zip(low, high, counts, strict=True):
        if not a < b:
            raise _wrong("upper", upper, f"it must exceed lower = {shorten(lower)} on each axis.")
        # DOLFINx refuses a side below twice the machine epsilon, whatever the units.
        if not 1e-15 * max(abs(a), abs(b), 1) < b - a < math.inf:
            raise _wrong("upper", upper, f"a side of {b - a:.3g} is out of range. Change units.")
        if (b - a) / n < 1e-13 * max(abs(a), abs(b)):
            reason = f"cells of width {(b - a) / n:.3g} are lost in rounding. Move the origin."
            raise _wrong("lower", lower, reason)
    return _Grid([int(n) for n in counts], low, high)


def _per_axis(key: str, value: Any, name: str) -> list[float]:
    dim = _GRIDS[name]
    plain = value.tolist() if isinstance(value, np.ndarray) else value
    entries = list(plain) if isinstance(plain, list | tuple) else [plain] * dim
    if len(entries) != dim:
        raise _wrong(key, value, f"the {name} takes one number, or a list of {dim}.")
    if not all(map(_is_number, entries)):
        raise _wrong(key, value, "each entry must be a finite number.")
    return [float(entry) for entry in entries]


def _is_number(value: Any) -> bool:
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and abs(value) <= sys.float_info.max


def _wrong(key: str, value: object, reason: str) -> InputError:
    return InputError(f"mesh.{key} = {shorten(value)}: {reason}")
