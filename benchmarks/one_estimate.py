"""one_estimate.py COMMAND CASE [KEY=VALUE ...]: what a command really costs, with its imports."""

import json
import resource
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

began = time.perf_counter()

from mpi4py import MPI  # noqa: E402

import dolfinx_tamed as tamed  # noqa: E402

comm = MPI.COMM_WORLD
command, case, *settings = sys.argv[1:]
folder = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
warnings.simplefilter("ignore", tamed.TamedWarning)
# `check=N` asks for the estimate on N ranks, from a stand-in if the mesh is large.
command, _, ranks = command.partition("=")
options = {"ranks": int(ranks), "quick": True} if ranks else {}
tamed.run_case(command, case, folder, settings, **options)
seconds = time.perf_counter() - began
peaks = comm.gather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
if comm.rank == 0:
    disk = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    saves = len(list((folder / "checkpoint").glob("*.npz")))
    result = json.loads((folder / "result.json").read_text())
    shutil.rmtree(folder)
    print(json.dumps(result | {"peaks": peaks, "disk": disk, "saves": saves, "seconds": seconds}))
