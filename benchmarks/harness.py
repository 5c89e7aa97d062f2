"""Run each measurement in a process of its own, with one thread on one core a rank."""

import json
import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
IMAGES = HERE.parent / "docs" / "images"
BIN = Path(sys.executable).parent
ENV = os.environ | dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)
ENV["PATH"] = f"{BIN}{os.pathsep}{ENV['PATH']}"


def script(name: str, *arguments: object, ranks: int = 1, cflags: str = "") -> Any:
    """The JSON that a script of this folder prints last. `cflags` are added to the package's."""
    launcher = ["mpirun", "-n", str(ranks)] + ["-bind-to", "core"] * (
        ranks <= (os.cpu_count() or 1)
    )
    command = [*launcher, sys.executable, HERE / name, *map(str, arguments)]
    env = ENV | {"DOLFINX_TAMED_CFLAGS": f"{ENV.get('DOLFINX_TAMED_CFLAGS', '')} {cflags}"}
    output = subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def product(command: str, case: str, *settings: str, rounds: int = 1, **options: Any) -> Any:
    """The timing and the peak memory of a command, as `one_command.py` reports them."""
    return script(
        "one_command.py", rounds, command, HERE / "cases" / f"{case}.toml", *settings, **options
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def duration(seconds: float) -> str:
    unit, factor = next((u for u in [("s", 1), ("ms", 1e3)] if seconds * u[1] >= 1), ("µs", 1e6))
    return f"{seconds * factor:.3g} {unit}"
