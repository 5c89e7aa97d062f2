"""Long-time averages."""

from dolfinx_tamed.studies.ergodic.study import ErgodicResult, ergodic

__all__ = ["ErgodicResult", "ergodic"]
