"""one_traffic.py CASE [KEY=VALUE ...]: each rank's peak memory, and its traffic by stage."""

import json
import resource
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import traffic

import dolfinx_tamed as tamed
from dolfinx_tamed.io.fields import FieldWriter
from dolfinx_tamed.linalg.solver import LinearSolver
from dolfinx_tamed.sampling import field_pickling
from dolfinx_tamed.sampling.control import RunControl
from dolfinx_tamed.sampling.running import RunningSamples

comm = MPI.COMM_WORLD
case, *settings = sys.argv[1:]
stages = {
    name: dict.fromkeys(["times", *traffic.COUNTS], 0)
    for name in ("setup", "steps", "frames", "checkpoints", "rest")
}
iterations = []


def book(stage: str) -> None:
    sums = stages[stage]
    for key, count in traffic.take().items():
        sums[key] = max(sums[key], count) if key.startswith("largest") else sums[key] + count


def booked(stage: str, method: Callable) -> Callable:
    """Whatever else happens before the first step is set-up."""

    def call(*arguments: Any, **options: Any) -> Any:
        own = stage
        if stage == "steps" and arguments[1] == 0:  # only measures the initial state
            own = "setup"
        book("rest" if stages["steps"]["times"] else "setup")
        result = method(*arguments, **options)
        book(own)
        stages[own]["times"] += 1
        return result

    return call


def solve(self: Any, *arguments: Any, method: Callable = LinearSolver.solve, **options: Any) -> Any:
    result = method(self, *arguments, **options)
    iterations.append(self.iterations)
    return result


LinearSolver.solve = solve
RunningSamples._advance = booked("steps", RunningSamples._advance)
FieldWriter.handle = booked("frames", FieldWriter.handle)
RunControl.save = booked("checkpoints", RunControl.save)
field_pickling.MAX_GATHERED_CELLS = 0  # as on any large mesh

folder = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
warnings.simplefilter("ignore", tamed.TamedWarning)
tamed.run_case("run", case, folder, settings, overwrite=True)
book("rest")
ranks = comm.gather(stages | {"peak": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss})
if comm.rank == 0:
    result = json.loads((folder / "result.json").read_text())
    shutil.rmtree(folder)
    steps = result["timing"]["path_steps"]
    sizes = {"nodes": result["mesh"]["vertices"], "steps": steps}
    print(json.dumps(sizes | {"iterations": sum(iterations) / steps, "ranks": ranks}))
