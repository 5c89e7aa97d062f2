"""anatomy.py CASE [KEY=VALUE ...]: what one step does, apart from how long it takes."""

import json
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

import dolfinx_tamed as tamed
from dolfinx_tamed.case import build
from dolfinx_tamed.case.load import load_case
from dolfinx_tamed.native.cholesky import factorise
from dolfinx_tamed.native.compiler import LANES
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.distributed import DistributedStepper
from dolfinx_tamed.stepping.interface import Batch
from dolfinx_tamed.stepping.start import Start

STEPS = 10
REDUCING = ["VecNorm", "VecDot", "VecTDot"]

comm, path = MPI.COMM_WORLD, Path(sys.argv[1])
case = load_case(path, sys.argv[2:])
mesh = build.MeshSource(case.mesh, path.parent, comm).build(comm)
problem = tamed.Problem(mesh, build.equation_of(case), build.noise_of(case), case.equation.initial)
step, nodes = Discretisation(problem, build.scheme_of(case)), problem.nodes
if problem.geometry.dim < 3:
    # A batch reads the factor twice and M once, and each path makes eight passes over its nodes.
    entries = 2 * factorise(step.system()[: nodes.free, : nodes.free])[1].nnz + step.mass.nnz
    report = {"bytes": 12 * entries / LANES + 8 * 8 * nodes.count}
else:
    PETSc.Log.begin()
    stepper, batch = DistributedStepper(step), Batch.start(step, [0], [Start(step)(Brownian(), 0)])
    counts = []
    for n in range(STEPS):
        stepper.advance(batch, Brownian(), n + 1)
        counts.append(stepper.solvers[0].iterations)
    iterations = float(np.mean(counts))
    # CG with Jacobi makes 19 passes over a vector an iteration, and the rest of a step 50.
    matrices = (iterations + 2) * stepper.solvers[0].operator.bytes + step.mass_operator.bytes
    ghosts = step.matrices.column_map.num_ghosts / max(nodes.count, 1)
    report = {
        "bytes": matrices + (19 * iterations + 50) * 8 * nodes.count,
        "iterations": iterations,
        "ghosts": comm.allreduce(ghosts, MPI.MAX),
        # Each norm or dot product is one. The stepper's own tests add four.
        "reductions": sum(PETSc.Log.Event(e).getPerfInfo()["count"] for e in REDUCING) / STEPS + 4,
    }
if comm.rank == 0:
    print(json.dumps(report | {"nodes": nodes.total}))
