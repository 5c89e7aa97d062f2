"""Install the checkout into a Python that already has DOLFINx, and leave that stack as it is.

A plain `pip install .` goes by pip's records. A library built from source may have none, and
pip would then add a second copy from PyPI.
"""

import re
import subprocess
import sys
import tomllib
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
BUILT_FROM_SOURCE = ("gmsh", "h5py", "mpi4py")


def pip_install(*arguments: str) -> None:
    """Run pip in this interpreter."""
    command = [sys.executable, "-m", "pip", "install", "--no-cache-dir", *arguments]
    subprocess.run(command, check=True)


def main() -> None:
    """Install the dependencies that are absent, then the package."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    present = {name for name in BUILT_FROM_SOURCE if find_spec(name)}
    wanted = [line for line in project["dependencies"] if re.split(r"\W", line)[0] not in present]
    # petsc4py was compiled against this NumPy, so the others must fit it.
    pip_install(f"numpy=={version('numpy')}", *wanted)
    pip_install("--no-deps", str(CHECKOUT))


if __name__ == "__main__":
    main()
