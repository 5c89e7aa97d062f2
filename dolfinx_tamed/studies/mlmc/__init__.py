"""Multilevel Monte Carlo."""

from dolfinx_tamed.studies.mlmc.study import MlmcLevel, MlmcResult, mlmc, mlmc_default

__all__ = ["MlmcLevel", "MlmcResult", "mlmc", "mlmc_default"]
