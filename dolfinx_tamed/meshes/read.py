"""Reading a mesh file."""

import os
from pathlib import Path

from mpi4py import MPI

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes.clean import Simplices, clean
from dolfinx_tamed.meshes.curved import as_in_file, checked_degree
from dolfinx_tamed.meshes.distribute import distribute
from dolfinx_tamed.meshes.formats import choose_reader
from dolfinx_tamed.meshes.readers.running import run_reader
from dolfinx_tamed.meshes.refine import checked_refinements, refined
from dolfinx_tamed.meshes.sliced import read_sliced
from dolfinx_tamed.space.grouped import GroupedMesh


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    timeout: float | None = None,
    degree: int = 1,
    refine: int = 0,
    surface: bool = False,
) -> GroupedMesh:
    """Read a gmsh, XDMF, VTK, Medit, Abaqus, STL, OBJ, PLY or OFF file as simplices. Collective.

    Unused points, lower-dimensional cells and constant coordinates are dropped. Other shapes
    than simplices are split, with a warning.

    Args:
        path: The file. Only rank 0 opens it, unless it is a large XDMF file.
        comm: The ranks that share the mesh.
        timeout: Seconds after which the reader is given up as stuck. The default is 600 for
            `.geo` and XDMF, and otherwise 60 and 2 more for each megabyte.
        degree: That of the elements that the mesh is for: 1, 2 or 3. Curved triangles and
            tetrahedra are kept up to this degree. At 1 only their corners are, with a warning.
        refine: How many times every edge is halved, after the mesh is distributed.
        surface: Whether the domain is a surface in space, which keeps all three coordinates.

    Returns:
        The mesh, without ghost cells, and with the file's sets of facets in `groups` and its
        sets of cells in `regions`.

    Raises:
        InputError: The file cannot be used. Every rank raises it.
    """
    degree, refine = checked_degree(degree), checked_refinements(refine)
    if surface not in (True, False):
        raise InputError(f"mesh.surface = {shorten(surface)}: give true or false.")

    def load() -> Simplices:
        file = Path(os.path.expanduser(path)).absolute()
        reader = choose_reader(file)
        # The size of a script, or of XDMF's index, says nothing of the work.
        usual = 600 if reader in ("geo", "xdmf") else 60 + 2e-6 * file.stat().st_size
        raw = run_reader(reader, str(file), timeout=usual if timeout is None else timeout)
        return as_in_file(clean(raw, bool(surface)), raw, degree)

    found = None if surface else read_sliced(comm, path, timeout)
    found = found or distribute(comm, load, os.fspath(path))
    return refined(GroupedMesh(*found), refine) if refine else GroupedMesh(*found)
