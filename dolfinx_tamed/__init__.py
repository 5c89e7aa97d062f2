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
    "model.scheme": ["BackwardEuler", "TamedEuler", "TamedMilstein"],
    "model.wiener": ["QWiener"],
    "stepping.stepper": ["Stepper"],
    "studies.check": ["check"],
    "studies.convergence": ["convergence"],
    "studies.ensemble": ["ensemble"],
    "studies.ergodic": ["ergodic"],
    "studies.mlmc": ["mlmc"],
    "studies.observers": ["Observer"],
    "studies.solve": ["solve"],
    "io.case.run": ["run_case"],
    "io.checkpoints": ["Checkpoints"],
    "io.fields": ["FieldWriter"],
    "io.meshes": ["create_shape", "read_mesh"],
    "io.plots": ["plot"],
    "io.results": ["save"],
    "cli.progress": ["ProgressBar"],
}

__all__ = [
    "BackwardEuler",
    "Checkpoints",
    "Equation",
    "FieldWriter",
    "InputError",
    "Interrupted",
    "NumericalError",
    "Observer",
    "Problem",
    "ProgressBar",
    "QWiener",
    "Stepper",
    "TamedEuler",
    "TamedMilstein",
    "TamedWarning",
    "allen_cahn",
    "check",
    "convergence",
    "create_shape",
    "ensemble",
    "ergodic",
    "mlmc",
    "plot",
    "read_mesh",
    "run_case",
    "save",
    "solve",
]

if TYPE_CHECKING:
    from dolfinx_tamed.cli.progress import ProgressBar
    from dolfinx_tamed.io.case.run import run_case
    from dolfinx_tamed.io.checkpoints import Checkpoints
    from dolfinx_tamed.io.fields import FieldWriter
    from dolfinx_tamed.io.meshes import create_shape, read_mesh
    from dolfinx_tamed.io.plots import plot
    from dolfinx_tamed.io.results import save
    from dolfinx_tamed.model.equation import Equation, allen_cahn
    from dolfinx_tamed.model.problem import Problem
    from dolfinx_tamed.model.scheme import BackwardEuler, TamedEuler, TamedMilstein
    from dolfinx_tamed.model.wiener import QWiener
    from dolfinx_tamed.stepping.stepper import Stepper
    from dolfinx_tamed.studies.check import check
    from dolfinx_tamed.studies.convergence import convergence
    from dolfinx_tamed.studies.ensemble import ensemble
    from dolfinx_tamed.studies.ergodic import ergodic
    from dolfinx_tamed.studies.mlmc import mlmc
    from dolfinx_tamed.studies.observers import Observer
    from dolfinx_tamed.studies.solve import solve


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
