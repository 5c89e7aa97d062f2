"""Two ranks against one, over the whole time loop."""

import numpy as np

from harness import duration, product, table

CASES = [("ensemble", "square", 1.8), ("run", "cube", 1.6), ("run", "refined_ball", 1.6)]


def measure() -> dict[str, str]:
    rows = []
    for command, case, target in CASES:
        turns = [  # in turns, since the machine's speed drifts
            [product(command, case, ranks=n)["path_step_s"] for n in (1, 2)] for _ in range(2)
        ]
        alone, shared = np.min(turns, axis=0)
        ratio = f"**{alone / shared:.2f}×**"
        rows.append(
            [case.replace("_", " "), duration(alone), duration(shared), ratio, f"{target}×"]
        )
    return {"two ranks": table(["case", "one rank", "two ranks", "ratio", "target"], rows)}
