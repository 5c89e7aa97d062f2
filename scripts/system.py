"""Install, or name, what the environment needs from the operating system.

Run it with the interpreter that will use them. It needs only the standard library.
"""

import ctypes
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

# What gmsh's wheel links to, even when it opens no window, and the Debian package of each.
GMSH_LIBRARIES = {
    "libGL.so.1": "libgl1",
    "libGLU.so.1": "libglu1-mesa",
    "libX11.so.6": "libx11-6",
    "libXcursor.so.1": "libxcursor1",
    "libXext.so.6": "libxext6",
    "libXfixes.so.3": "libxfixes3",
    "libXft.so.2": "libxft2",
    "libXinerama.so.1": "libxinerama1",
    "libXrender.so.1": "libxrender1",
    "libfontconfig.so.1": "libfontconfig1",
    "libgomp.so.1": "libgomp1",
}
# conda-forge brings the compiler and gmsh's libraries, but no driver to draw with.
IS_CONDA = Path(sys.prefix, "conda-meta", "history").exists() and importlib.util.find_spec(
    "dolfinx"
)


class Piece(NamedTuple):
    """Something missing, its Debian packages, and whether nothing at all runs without it."""

    description: str
    packages: str
    essential: bool = False


def loads(library: str) -> bool:
    """Whether the dynamic loader finds a library and all that it depends on."""
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def renders() -> bool:
    """Whether VTK has a way to draw without a display. It tries EGL, then OSMesa."""
    # libEGL only dispatches, so it needs a vendor's library behind it.
    if loads("libEGL.so.1") and (loads("libEGL_mesa.so.0") or loads("libEGL_nvidia.so.0")):
        return True
    return loads("libOSMesa.so.8")


def missing() -> list[Piece]:
    """The pieces that this machine lacks."""
    pieces = [] if IS_CONDA else missing_for_wheels()
    if sys.platform == "linux" and not renders():
        pieces.append(Piece("EGL or OSMesa, for pictures", "libegl1 libegl-mesa0 libgl1-mesa-dri"))
    return pieces


def missing_for_wheels() -> list[Piece]:
    """What PyPI's wheels take from the system."""
    python = f"python{sysconfig.get_python_version()}"
    compiler = shlex.split(os.environ.get("CC", "").strip() or "cc")[0]
    pieces = []
    if not shutil.which(compiler):
        pieces.append(Piece(f"the C compiler {compiler}", "gcc libc6-dev", essential=True))
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        pieces.append(Piece("Python.h, to compile forms", f"{python}-dev", essential=True))
    if sys.prefix == sys.base_prefix and not importlib.util.find_spec("ensurepip"):
        pieces.append(Piece("ensurepip, to create .venv", f"{python}-venv", essential=True))
    for library, package in GMSH_LIBRARIES.items():
        if not loads(library):
            pieces.append(Piece(f"{library}, for meshing with gmsh", package))
    return pieces


def install(packages: list[str]) -> None:
    """Install Debian packages, if that is possible without asking for a password."""
    if not shutil.which("apt-get"):
        return
    apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    if os.geteuid() != 0:
        apt = ["sudo", "-n", *apt]
        if not shutil.which("sudo") or subprocess.run([*apt, "-v"], capture_output=True).returncode:
            return
    print(f"Installing system packages: {' '.join(packages)}", flush=True)
    # The exit statuses do not matter: the caller looks again at what is missing.
    subprocess.run([*apt, "update"])
    command = [*apt, "install", "--yes", "--no-install-recommends", *packages]
    subprocess.run(command, stdout=subprocess.DEVNULL)


def packages_of(pieces: list[Piece]) -> list[str]:
    """The Debian packages that provide the pieces."""
    return [package for piece in pieces for package in piece.packages.split()]


def wheel_fits() -> bool:
    """Whether the binary DOLFINx wheel, a manylinux_2_34 one, runs on this machine."""
    libc, version = platform.libc_ver()
    if platform.machine() != "x86_64" or libc != "glibc":
        return False
    return [int(part) for part in version.split(".")[:2]] >= [2, 34]


def main() -> int:
    """Return 1 if the package cannot run here, and warn if only a part of it cannot."""
    if not IS_CONDA and not wheel_fits():
        print(
            "error: The DOLFINx wheel needs Linux on x86-64 with glibc 2.34 or newer. "
            "Put micromamba, mamba or conda on PATH, or see docs/install.md.",
            file=sys.stderr,
        )
        return 1
    if pieces := missing():
        install(packages_of(pieces))
        pieces = missing()
    if not pieces:
        return 0
    fatal = any(piece.essential for piece in pieces)
    print(
        f"{'error' if fatal else 'warning'}: This machine lacks",
        *(f"  {piece.description}" for piece in pieces),
        f"On Debian or Ubuntu: sudo apt-get install {' '.join(packages_of(pieces))}",
        sep="\n",
        file=sys.stderr,
    )
    return int(fatal)


if __name__ == "__main__":
    sys.exit(main())
