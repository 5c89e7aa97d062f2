"""Results that release 0.1.0 pickled name this module."""

import sys

from dolfinx_tamed.diagnostics import reaction

sys.modules[f"{__name__}.reaction"] = reaction
