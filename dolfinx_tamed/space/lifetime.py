"""Free a mesh's communicator only while no exception is under way.

DOLFINx frees it with the last reference to the mesh, and mpi4py then calls into Python. If an
exception has dropped that reference, as in `a, b = solve(…), solve(…)` when the second fails, the
exception is lost and the process crashes or hangs (mpi4py 4.1).
"""

import weakref

from dolfinx.mesh import Mesh

_DROPPED: list[object] = []


def free_later(mesh: Mesh) -> None:
    """Keep its C++ object from the mesh's end until the next call."""
    _DROPPED.clear()
    weakref.finalize(mesh, _DROPPED.append, mesh._cpp_object)
