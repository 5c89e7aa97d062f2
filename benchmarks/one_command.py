"""one_command.py ROUNDS COMMAND CASE [KEY=VALUE ...]: the fastest round, with all its output."""

import json
import resource
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx_tamed as tamed

comm = MPI.COMM_WORLD
rounds, command, case, *settings = sys.argv[1:]
folder, results = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)), []
warnings.simplefilter("ignore", tamed.TamedWarning)
for _ in range(int(rounds)):
    tamed.run_case(command, case, folder, settings, overwrite=True)
    result = json.loads((folder / "result.json").read_text())
    peak = comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    results.append(result["timing"] | result["mesh"] | {"peak": peak})
if comm.rank == 0:
    shutil.rmtree(folder)
    best = min(results, key=lambda result: result["stepping_s"])
    step = best["stepping_s"] / best["path_steps"]
    print(json.dumps(results[0] | {"path_step_s": step}))
