"""Long-time averages."""

from dolfinx_tamed.studies.ergodic.result import ErgodicResult
from dolfinx_tamed.studies.ergodic.study import ergodic

__all__ = ["ErgodicResult", "ergodic"]
