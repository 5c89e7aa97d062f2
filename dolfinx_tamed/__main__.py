"""`python -m dolfinx_tamed` is `dolfinx-tamed`."""

import sys

from dolfinx_tamed.cli.main import command

sys.exit(command())
