"""What the paper proves about a problem, and what a job on it will cost."""

from dolfinx_tamed.studies.check.result import CheckResult, NoiseSummary
from dolfinx_tamed.studies.check.study import check

__all__ = ["CheckResult", "NoiseSummary", "check"]
