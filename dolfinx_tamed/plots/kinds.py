"""Fields of one kind, such as the order parameters η1, η2, … of grain growth."""

import re
from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray


def kinds(names: Iterable[str]) -> list[list[str]]:
    """The names in groups. Three or more that differ only in a last number make one."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(re.sub(r"\d+$", "#", name), []).append(name)
    parts = ([group] if len(group) > 2 else [[n] for n in group] for group in groups.values())
    return [kind for part in parts for kind in part]


def span(kind: list[str]) -> str:
    return kind[0] if len(kind) == 1 else f"{kind[0]} … {kind[-1]}"


def palette(count: int) -> NDArray[np.float64]:
    """Colours that can be told apart, as rows of red, green and blue."""
    paired, shaded = (colormaps[name](np.arange(20))[:, :3] for name in ("tab20", "tab20b"))
    return np.resize(np.vstack([paired[::2], paired[1::2], shaded[::2], shaded[1::2]]), (count, 3))
