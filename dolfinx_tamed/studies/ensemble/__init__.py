"""Many independent paths."""

from dolfinx_tamed.studies.ensemble.result import EnsembleResult
from dolfinx_tamed.studies.ensemble.study import QUANTILES, ensemble

__all__ = ["QUANTILES", "EnsembleResult", "ensemble"]
