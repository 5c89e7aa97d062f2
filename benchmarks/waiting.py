"""How long a user waits for an answer."""

import subprocess
import tempfile
import time

from harness import ENV, HERE, duration, table


def measure() -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*arguments: object) -> float:
            began, env = time.perf_counter(), ENV | {"DOLFINX_TAMED_CACHE": f"{folder}/cache"}
            subprocess.run(["dolfinx-tamed", *arguments], env=env, capture_output=True, check=True)
            return time.perf_counter() - began

        run = ("run", HERE / "cases/square.toml", "-o", f"{folder}/out", "--overwrite")
        rows = [
            ["`run` on the square (500 steps), with an empty cache", duration(seconds(*run))],
            ["the same with a warm cache", duration(min(seconds(*run) for _ in range(3)))],
            ["`--help`", duration(min(seconds("--help") for _ in range(3)))],
        ]
    return {"waiting": table(["command", "wall time"], rows)}
