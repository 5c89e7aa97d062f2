"""The product beside the hand-written scripts, per path and step."""

import platform
import re
import timeit
from pathlib import Path

import numpy as np

from harness import HERE, duration, product, script, table

# The command, the target on one core, and the target for two ranks against one.
CASES = {
    "line": ("ensemble", 50, None),
    "square": ("ensemble", 100, 1.8),
    "cube": ("run", 15, 1.6),
    "ball": ("run", 10, None),
}


def bandwidth() -> float:
    """Bytes a second that one core moves in a += b, on arrays far larger than the cache."""
    a, b = np.ones((2, 40_000_000))
    return 3 * a.nbytes / min(timeit.repeat(lambda: np.add(a, b, out=a), number=1, repeat=5))


def measure() -> dict[str, str]:
    rows, pairs, speed = [], [], bandwidth()
    for case, (command, target, parallel_target) in CASES.items():
        theirs = script("yardstick.py", case)["path_step_s"]
        one = product(command, case, rounds=3)
        ours, expert = one["path_step_s"], "–"
        if command == "ensemble":
            expert = f"{script('yardstick.py', case, '--scipy')['path_step_s'] / ours:.1f}×"
        moved = script("anatomy.py", HERE / "cases" / f"{case}.toml")["bytes"]
        ratios = [f"**{theirs / ours:.0f}×**", f"{target}×", expert, f"{moved / ours / speed:.0%}"]
        rows.append(
            [
                case,
                f"{one['vertices']:,}",
                duration(theirs),
                duration(ours),
                *ratios,
                f"{one['peak'] / 1e9:.2f} GB",
            ]
        )
        if parallel_target:  # in turns, since the machine's speed drifts
            turns = [
                [product(command, case, ranks=n, rounds=2)["path_step_s"] for n in (1, 2)]
                for _ in range(2)
            ]
            alone, shared = np.min(turns, axis=0)
            pairs.append(
                [
                    case,
                    duration(alone),
                    duration(shared),
                    f"**{alone / shared:.2f}×**",
                    f"{parallel_target}×",
                ]
            )
    header = ["case", "nodes", "yardstick", "dolfinx-tamed", "ratio", "target"]
    header += ["against SciPy", "share of bandwidth", "peak memory"]
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    machine = processor[1] if processor else platform.machine()
    footer = f"Measured on {machine}, where one core moves {speed / 1e9:.0f} GB/s."
    return {
        "speed": f"{table(header, rows)}\n\n{footer}",
        "two ranks": table(["case", "one rank", "two ranks", "ratio", "target"], pairs),
    }
