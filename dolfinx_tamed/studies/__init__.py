"""One file or folder for each public study, and the set-up that they share."""

import importlib
import sys

# Release 0.1.0 documents these modules here.
_MOVED = {
    "results": "sampling.results",
    "estimates": "statistics.estimates",
    "orders": "studies.convergence",
}
for _old, _new in _MOVED.items():
    globals()[_old] = importlib.import_module(f"dolfinx_tamed.{_new}")
    sys.modules[f"{__name__}.{_old}"] = globals()[_old]
