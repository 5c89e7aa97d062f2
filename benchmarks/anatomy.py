"""anatomy.py CASE [KEY=VALUE ...]: what one step does, apart from how long it takes."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_tamed as tamed
from dolfinx_tamed.backends.forms.engine import Engine
from dolfinx_tamed.backends.interface import Batch
from dolfinx_tamed.case import build
from dolfinx_tamed.case.load import load_case
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.noise.streams import Brownian

STEPS = 10

comm, path = MPI.COMM_WORLD, Path(sys.argv[1])
case = load_case(path, sys.argv[2:])
mesh = build.MeshSource(case.mesh, path.parent, comm).build(comm)
problem = tamed.Problem(mesh, build.equation_of(case), build.noise_of(case), case.equation.initial)
step, nodes = Discretisation(problem, build.scheme_of(case)), problem.nodes
stepper, batch = Engine(step), Batch.start(step, [0], [Start(step)(Brownian(), 0)])
counts = []
for n in range(STEPS):
    stepper.advance(batch, Brownian(), n + 1)
    counts.append(stepper.solvers[0].iterations)
ghosts = step.matrices.layout.column_map.num_ghosts / max(nodes.count, 1)
report = {"iterations": float(np.mean(counts)), "ghosts": comm.allreduce(ghosts, MPI.MAX)}
report["reductions"] = report["iterations"] + 5  # one an iteration, and five norms a step
if comm.rank == 0:
    print(json.dumps(report | {"nodes": nodes.total}))
