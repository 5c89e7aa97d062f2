"""Errors, and their order in dt or h."""

from dolfinx_tamed.studies.convergence.result import ConvergenceResult, LevelError
from dolfinx_tamed.studies.convergence.study import convergence

__all__ = ["ConvergenceResult", "LevelError", "convergence"]
