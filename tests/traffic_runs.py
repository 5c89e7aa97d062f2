"""traffic_runs.py FOLDER: for each of some runs, the most bytes in one MPI call on any rank.

test_traffic.py starts it, with benchmarks/traffic.c preloaded.
"""

import json
import runpy
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx_tamed as tamed
from dolfinx_tamed.meshes import shapes
from dolfinx_tamed.noise import elliptic, kernel
from dolfinx_tamed.sampling import field_pickling
from dolfinx_tamed.space import sorting
from dolfinx_tamed.theory import convexity

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
take = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "traffic.py"))["take"]

# A strip, so that a rank's halo stays the same while the long faces grow with the ranks.
# With a Dirichlet face, check would ask MUMPS, which gathers matrices up to a bound in eigen.py.
CASE = f"""
mesh = {{shape = "rectangle", cells = [{500 * comm.size}, 4], upper = [{5 * comm.size}, 0.04]}}
equation = {{f = "u - u**3", g = 0.1, initial = "sin(x)"}}
boundary = {{default = "neumann"}}
scheme = {{dt = 1e-4}}
run = {{t_end = 2e-4, ranks_per_path = {comm.size}}}
observables = {{square = "l2**2", point = "at(1, 0.02)"}}
ensemble = {{samples = 2}}
"""
WHITE = ["noise.basis=white", "output.fields_every=1e-4", "output.checkpoint_every=1e-4"]
KERNEL = ["noise.basis=kernel", "noise.covariance=exp(-r**2 / 100)", "noise.modes=3"]
RUNS = {
    "frames and checkpoints": ("run", WHITE, {}),
    "resume": ("run", [*WHITE, "run.t_end=4e-4"], {"resume": True}),
    "periodic": ("run", ["noise.basis=white", "boundary.periodic=['y']"], {"overwrite": True}),
    "kernel": ("run", KERNEL, {"overwrite": True}),
    "matern": ("run", ["noise.basis=matern", "noise.length=0.01"], {"overwrite": True}),
    "ensemble": ("ensemble", ["noise.basis=white"], {"overwrite": True}),
    "check": ("check", ["noise.basis=white"], {}),
}


def uncounted(*arguments, create=shapes.create_rectangle, **options):
    """DOLFINx deals a small rectangle out from rank 0."""
    domain = create(*arguments, **options)
    take()
    return domain


# What is gathered up to a bound must reach the bound on these small meshes.
shapes.create_rectangle = uncounted
field_pickling.MAX_GATHERED_CELLS = elliptic.MAX_NODES_FOR_VARIANCE = 0
kernel.MAX_POINTS, sorting._SAMPLES = 50, 16
convexity._EDGES = convexity._CORNERS = 20

warnings.simplefilter("ignore", tamed.TamedWarning)
if comm.rank == 0:
    (folder / "case.toml").write_text(CASE)
comm.Barrier()
largest = {}
for name, (command, settings, options) in RUNS.items():
    output = None if command == "check" else folder / "out"
    tamed.run_case(command, folder / "case.toml", output, settings, **options)
    largest[name] = {key: comm.allreduce(count, MPI.MAX) for key, count in take().items()}
if comm.rank == 0:
    print(json.dumps(largest))
