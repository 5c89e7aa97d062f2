"""The range that u stays in."""

from collections.abc import Mapping
from typing import Any


def read_bounds(given: Any, known: Mapping[str, float]) -> tuple[float, float] | None:
    return None if given is None else (float(given[0]), float(given[1]))
