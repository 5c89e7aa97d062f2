"""A file's unit of length, which need not be the mesh's."""

import math
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, shorten

METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "inch": 0.0254, "ft": 0.3048}
METRES |= dict.fromkeys(("um", "µm", "μm", "micron", "microns"), 1e-6) | {"å": 1e-10}
FACTORS = sorted([10.0**k for k in range(-12, 13)] + [0.0254, 1 / 25.4, 0.3048], key=math.log)
# A mesh this many times smaller than the file, in every direction, is hardly a chosen part of it.
_SPECK = 30


def checked_unit(value: Any) -> float | None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if value is not None and not (is_number and 0 < value < math.inf):
        raise InputError(
            f"length_unit = {shorten(value)}: give the file's unit of length in the mesh's units, "
            "such as 1e-3 for millimetres on a mesh in metres."
        )
    return None if value is None else float(value)


def factor_between(extent: AnyArray, box: AnyArray, slack: float | AnyArray = 0.15) -> float | None:
    """The usual ratio of units that takes one box to the other, but for `slack` of its sides.

    Boxes have rows for their lower and upper corner.
    """
    gaps = [(abs(factor * extent - box) / (box[1] - box[0]) / slack).max() for factor in FACTORS]
    return FACTORS[int(np.argmin(gaps))] if min(gaps) <= 1 else None


def advice(extent: AnyArray, box: AnyArray) -> str:
    """For a file that does not cover the mesh."""
    factor = factor_between(extent, box)
    example = "" if factor in (None, 1) else f" = {factor:.10g}"
    return f"in the same units, or give the file's length_unit{example} in the mesh's units"


def doubt(extent: AnyArray, box: AnyArray) -> str | None:
    """What to say of a file that covers the mesh, but seems to be in a smaller unit."""
    factor = factor_between(extent, box)
    shares = (box[1] - box[0]) / (extent[1] - extent[0])
    if factor in (None, 1) and shares.max() * _SPECK > 1:
        for k, axis in enumerate("xyz"[: len(shares)]):
            if (factor_between(extent[:, [k]], box[:, [k]], 0.01) or 1) <= 1e-3:
                return (
                    f"it spans {sides(extent)}, and the mesh {sides(box)}, so its {axis} may be in "
                    "another unit. Convert that, or give length_unit = 1 to use this part of it."
                )
        return None
    return (
        f"it spans {sides(extent)}, and the mesh only {sides(box)}, so their units may differ. "
        f"Give its unit in the mesh's units, as in length_unit = {factor or 1e-3:.10g}, or "
        "length_unit = 1 to use this small part of it."
    )


def are_indices(x: AnyArray) -> bool:
    """Whether coordinates are all whole numbers, or all halfway between them."""
    return bool((x % 1 == 0).all() or (x % 1 == 0.5).all())


def doubt_about_pixels(extent: AnyArray, box: AnyArray, count: int) -> str | None:
    """What to say of so many points that `are_indices`, if they reach well beyond the mesh."""
    own, meant = extent[1] - extent[0], box[1] - box[0]
    is_dense = 2 * count > np.prod(own + 1) and ((extent[0] >= 0) & (extent[0] <= 1)).all()
    if not is_dense or (own <= meant + np.clip(meant, 1, 2)).all():  # as with ghost points
        return None
    if factor_between(extent, box, 0.02) not in (None, 1):  # `doubt` names that unit
        return None
    unit = meant[0] / own[0]
    fits = np.allclose(unit * extent, box, rtol=0, atol=1e-9 * meant.max())
    remedy = f"Give length_unit = {unit:.10g}" if fits else "Convert them to the mesh's coordinates"
    return (
        f"its coordinates go in steps of 1 over {sides(extent)}, and the mesh spans only "
        f"{sides(box)}, so their units may differ, or they may count pixels. {remedy}, or give "
        "length_unit = 1 to use this part of it."
    )


def sides(box: AnyArray) -> str:
    return " × ".join(f"[{low:g}, {high:g}]" for low, high in box.T)
