"""Multilevel Monte Carlo."""

from dolfinx_tamed.studies.mlmc.study import MLMC_DEFAULT, MlmcLevel, MlmcResult, mlmc

__all__ = ["MLMC_DEFAULT", "MlmcLevel", "MlmcResult", "mlmc"]
