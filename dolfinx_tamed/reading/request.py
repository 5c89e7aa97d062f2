"""A file's field at given points, read in a child process."""

from dataclasses import dataclass
from pathlib import Path

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.child import Child, Raised, Stopped
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes.readers.raw import Fault
from dolfinx_tamed.reading.sampling import Sampled, Target, sample


@dataclass(frozen=True)
class Request:
    """The last frame of a field, for a mesh."""

    path: Path
    wanted: str | None
    usual: str
    target: Target


def ask(request: Request, x: AnyArray) -> Sampled:
    """The field at these rows."""
    try:
        with Child(_explain) as child:
            return child.call(_answer, request, x)
    except Raised as error:
        raise InputError(str(error)) from None
    except Stopped:
        raise InputError(
            "its reader stopped: it is damaged, or memory ran out. Write it again."
        ) from None


def _answer(request: Request, x: AnyArray) -> Sampled:
    from dolfinx_tamed.reading.mesh_fields import read  # which the parent must not import

    return sample(read(request.path, request.wanted, request.usual), request.target, x)


def _explain(error: Exception) -> str:
    if isinstance(error, InputError | Fault):
        return str(error)
    if isinstance(error, ImportError):
        return f"it cannot be read without the Python package {error.name}. Install that."
    return f"it cannot be read ({shorten(error, 200)}). Write it again, or as a .vtu file."
