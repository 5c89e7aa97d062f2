"""How long a path takes to reach a target."""

from dolfinx_tamed.studies.passage.study import passage

__all__ = ["passage"]
