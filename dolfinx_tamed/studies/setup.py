"""The discretisation from which a study starts."""

from mpi4py import MPI

import sympy

from dolfinx_tamed.errors import warn
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.scheme import Scheme
from dolfinx_tamed.parallel import together
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.studies.supervisor import Store, Supervisor


def coarsest(
    problem: Problem, scheme: Scheme, t_end: float, store: Store | None, name: str, comm: MPI.Comm
) -> Discretisation:
    """At the study's largest dt. Its taming, or that of the checkpoint, serves every level."""
    made_with = store.taming(comm, name) if store and scheme.taming == "auto" else None
    with together(comm):
        step = Discretisation(problem, scheme, taming=made_with, t_end=t_end)
        step.warn_if_unstable()
        step.warn_if_g_is_idle()
    return step


def warn_if_laws_mix(problem: Problem, supervisor: Supervisor) -> None:
    """Checkpoints without readings hold samples whose refined meshes interpolated the normals."""
    start = problem.start
    parts = start.tree.atoms(sympy.Function, sympy.Pow)
    nonlinear = any(part.has(*start.draws) for part in parts)
    if supervisor.lacks_readings and supervisor.path_steps and nonlinear:
        warn(
            "The checkpoint's samples took the random initial data to finer meshes in a way that "
            "narrows their law, and the new samples do not. Start again with --overwrite."
        )
