"""Tamed finite element schemes for stochastic reaction–diffusion equations (arXiv:2502.19117)."""

import importlib
from typing import TYPE_CHECKING, Any

from dolfinx_tamed import environment
from dolfinx_tamed.errors import InputError, Interrupted, NumericalError, TamedWarning

environment.require_stack()
environment.limit_threads()

__version__ = "0.1.0"

# Each name is imported on first use, so that `dolfinx-tamed --help` answers at once.
_HOMES = {
    "model.equation": ["Equation", "allen_cahn"],
    "model.problem": ["Problem"],
    "model.schemes": ["BackwardEuler", "TamedEuler", "TamedMilstein", "TamedStrang"],
    "model.system": ["Field", "System"],
    "model.wiener": ["QWiener"],
    "studies.stepper": ["Stepper"],
    "studies.check": ["check"],
    "studies.convergence": ["convergence"],
    "studies.ensemble": ["ensemble"],
    "studies.ergodic": ["ergodic"],
    "studies.mlmc": ["mlmc"],
    "studies.passage": ["passage"],
    "sampling.observers": ["Observer"],
    "studies.solve": ["solve"],
    "case.run": ["run_case"],
    "io.checkpoints": ["Checkpoints"],
    "io.fields": ["FieldWriter"],
    "meshes": ["create_shape", "read_mesh"],
    "plots.folder": ["plot"],
    "io.results": ["save"],
    "cli.progress": ["ProgressBar"],
}

__all__ = [
    "BackwardEuler",
    "Checkpoints",
    "Equation",
    "Field",
    "FieldWriter",
    "InputError",
    "Interrupted",
    "NumericalError",
    "Observer",
    "Problem",
    "ProgressBar",
    "QWiener",
    "Stepper",
    "System",
    "TamedEuler",
    "TamedMilstein",
    "TamedStrang",
    "TamedWarning",
    "allen_cahn",
    "check",
    "convergence",
    "create_shape",
    "ensemble",
    "ergodic",
    "mlmc",
    "passage",
    "plot",
    "read_mesh",
    "run_case",
    "save",
    "solve",
]

if TYPE_CHECKING:
    from dolfinx_tamed.case.run import run_case
    from dolfinx_tamed.cli.progress import ProgressBar
    from dolfinx_tamed.io.checkpoints import Checkpoints
    from dolfinx_tamed.io.fields import FieldWriter
    from dolfinx_tamed.io.results import save
    from dolfinx_tamed.meshes import create_shape, read_mesh
    from dolfinx_tamed.model.equation import Equation, allen_cahn
    from dolfinx_tamed.model.problem import Problem
    from dolfinx_tamed.model.schemes import BackwardEuler, TamedEuler, TamedMilstein, TamedStrang
    from dolfinx_tamed.model.system import Field, System
    from dolfinx_tamed.model.wiener import QWiener
    from dolfinx_tamed.plots.folder import plot
    from dolfinx_tamed.sampling.observers import Observer
    from dolfinx_tamed.studies.check import check
    from dolfinx_tamed.studies.convergence import convergence
    from dolfinx_tamed.studies.ensemble import ensemble
    from dolfinx_tamed.studies.ergodic import ergodic
    from dolfinx_tamed.studies.mlmc import mlmc
    from dolfinx_tamed.studies.passage import passage
    from dolfinx_tamed.studies.solve import solve
    from dolfinx_tamed.studies.stepper import Stepper


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
