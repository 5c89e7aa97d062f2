"""Many independent paths."""

from dolfinx_tamed.studies.ensemble.study import QUANTILES, EnsembleResult, ensemble

__all__ = ["QUANTILES", "EnsembleResult", "ensemble"]
