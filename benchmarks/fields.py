"""A step of two fields against a step of one, in both steppers."""

import numpy as np

from harness import duration, product, table

CASES = [("ensemble", "square"), ("run", "cube")]


def measure() -> dict[str, str]:
    rows = []
    for command, case in CASES:
        turns = [  # in turns, since the machine's speed drifts
            [product(command, name, rounds=2)["path_step_s"] for name in (case, f"{case}_pair")]
            for _ in range(2)
        ]
        one, two = np.min(turns, axis=0)
        rows.append([f"{case}, `{command}`", duration(one), duration(two), f"**{two / one:.2f}×**"])
    return {"fields": table(["case", "one field", "two fields", "ratio"], rows)}
