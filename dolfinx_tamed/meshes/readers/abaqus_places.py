"""Where an Abaqus deck puts its nodes: `*Node`, `*System` and `*Instance`."""

import numpy as np

from .abaqus_keywords import not_read
from .abaqus_text import Section
from .raw import Indices, Points
from .text import real


def nodes(section: Section) -> tuple[Indices, Points]:
    """The numbers and the Cartesian coordinates in a `*Node` section."""
    rows = list(section.rows())
    points = np.array([_reals(row[1:], 3) for row in rows]).reshape(-1, 3)
    system = section.options.get("SYSTEM", "R").upper()
    if system.startswith("C"):
        radius, angle = points[:, 0], np.radians(points[:, 1])
        points[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    elif not system.startswith("R"):
        raise not_read(section, f"SYSTEM={system}")
    return np.array([row[0] for row in rows], dtype=np.int64), points


def from_system(system: Section, points: Points) -> Points:
    """Global coordinates from those in a `*System`, which without data is the global one."""
    lines: list[list[str]] = [*system.rows(), [], []]
    first, second = lines[:2]
    origin, on_x = _reals(first, 6).reshape(2, 3)
    if len(first) <= 3 or not (second or (on_x - origin).any()):
        return origin + points
    x = on_x - origin
    z = np.cross(x, _reals(second, 3) - origin) if second else np.array([0.0, 0.0, 1.0])
    y = np.cross(z, x)
    if not y.any():
        raise not_read(system, "points that define no axes")
    axes = np.array([np.cross(y, z), y, z])
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def from_instance(instance: Section, points: Points) -> Points:
    """A part's points after an `*Instance` has translated them, and then rotated them."""
    # A line of commas alone is a translation by nothing.
    lines = [line.split(",") for line in instance.data.split("\n") if line.strip()]
    shift, turn, *_ = [*lines, [""], [""]]
    if len(lines) > 2 or any(word.strip() for word in shift[3:]):
        raise not_read(instance, "data other than a translation and then a rotation")
    points, rotation = points + _reals(shift, 3), _reals(turn, 7)
    start, axis, angle = rotation[:3], rotation[3:6] - rotation[:3], np.radians(rotation[6])
    if not angle:
        return points
    if not axis.any():
        raise not_read(instance, "a rotation about no axis")
    from scipy.spatial.transform import Rotation  # slow to import

    return start + Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).apply(points - start)


def _reals(words: list[str], count: int) -> Points:
    """That many numbers. Those that are left out are zero."""
    values = [real(word) if word.strip() else 0.0 for word in words[:count]]
    return np.array(values + [0.0] * (count - len(values)))
