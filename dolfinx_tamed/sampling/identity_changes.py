"""How the identity in a checkpoint differs from that of a study."""

import math
from collections.abc import Mapping
from typing import Any

from dolfinx_tamed.errors import shorten
from dolfinx_tamed.sampling.identity_details import DETAIL, RANDOM, RANKS


def differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """A phrase for each entry that has changed."""
    saved, now = ({"mesh.degree": 1, **entries} for entries in (saved, now))
    keys = [k for k in {**now, **saved} if not k.startswith(DETAIL) or (k in saved and k in now)]
    changed = [key for key in keys if not _is_same(saved.get(key), now.get(key))]
    # Entries with an apostrophe follow from others, which name the cause better.
    changed = [key for key in changed if "'" not in key] or changed
    phrases = (_phrase(key.partition(RANKS)[0], saved.get(key), now.get(key)) for key in changed)
    return list(dict.fromkeys(phrases))


def _phrase(key: str, *values: Any) -> str:
    if key.startswith(DETAIL) and any(isinstance(value, list | dict) for value in values):
        return f"there is a change in {key.removeprefix(DETAIL)}"
    was, now = ("not set" if value is None else shorten(value, 80) for value in values)
    return f"{key.removeprefix(DETAIL)} was {was} and is now {now}"


def _is_same(saved: Any, now: Any) -> bool:
    if isinstance(saved, list) and isinstance(now, list):
        return len(saved) == len(now) and all(map(_is_same, saved, now, strict=True))
    if isinstance(saved, dict) and isinstance(now, dict):
        return _is_same_extent(saved["extent"], now["extent"])
    if isinstance(saved, float) and isinstance(now, float):  # sums differ with the partition
        return math.isclose(saved, now, rel_tol=1e-10)
    return bool(saved == now) or (now == RANDOM and isinstance(saved, list))


def _is_same_extent(saved: list[float], now: list[float]) -> bool:
    """Values are judged against their spread, so that an offset does not hide them."""
    low, high = saved[:2]
    slack = 1e-8 * (high - low) + 1e-13 * max(abs(low), abs(high))
    apart = (abs(a - b) > slack for a, b in zip(saved[:3], now[:3], strict=True))
    return not any(apart) and math.isclose(saved[3], now[3], rel_tol=1e-9)
