"""The product beside hand-written scripts for the same scheme, per path and step."""

import platform
import re
from pathlib import Path

from harness import duration, product, script, table

COMMANDS = {"line": "ensemble", "square": "ensemble", "cube": "run", "ball": "run"}
# The case, our assembly, the script's flags for that scheme, and our rounds.
PEERS = [
    ("line", "nodal", ["--scipy"], 3),
    ("square", "nodal", ["--scipy"], 3),
    ("cube", "nodal", ["--nodal"], 2),
    ("ball", "nodal", ["--nodal"], 2),
    ("cube", "quadrature", [], 2),
    ("ball", "quadrature", [], 2),
]


def processor() -> tuple[str, dict[str, str]]:
    """Its name, and the compiler flags of each build that is worth timing on it."""
    info = Path("/proc/cpuinfo").read_text()
    name = re.search(r"model name\s*: (.*)", info)
    if "avx512f" in info:
        builds = {"AVX-512": "", "AVX2": "-mno-avx512f"}
    else:
        builds = {"AVX2" if "avx2" in info else platform.machine(): ""}
    return name[1] if name else platform.machine(), builds


def beside_scripts() -> str:
    rows, (machine, builds) = [], processor()
    for case, assembly, flags, rounds in PEERS:
        theirs = script("yardstick.py", case, *flags)["path_step_s"]
        settings = [f"scheme.assembly={assembly}"]
        runs = [
            product(COMMANDS[case], case, *settings, rounds=rounds, cflags=cflags)
            for cflags in builds.values()
        ]
        ours = [run["path_step_s"] for run in runs]
        peer = f"`{flags[0]}`" if flags else "default"
        row = [case, f"{runs[0]['vertices']:,}", f"`{assembly}`", f"{peer}: {duration(theirs)}"]
        row += [f"{duration(time)}, **{theirs / time:.1f}×**" for time in ours]
        rows.append([*row, f"{runs[0]['peak'] / 1e9:.2f} GB"])
    header = ["case", "nodes", "assembly", "script", *(f"ours, {name}" for name in builds)]
    header += ["peak memory"]
    return f"{table(header, rows)}\n\nMeasured on {machine}."


def measure() -> dict[str, str]:
    return {"speed": beside_scripts()}
