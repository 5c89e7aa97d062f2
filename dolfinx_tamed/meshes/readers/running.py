"""Running a reader in a child process."""

from importlib import import_module

from dolfinx_tamed.child import Child, Raised, Stopped

from .raw import COPY_AGAIN, Fault, RawMesh


def run_reader(reader: str, *arguments: str, timeout: float | None = None) -> RawMesh:
    """Call `read(*arguments)` in the module of that name, in an empty working folder.

    Raises:
        Fault: The reader refused its input, crashed, or ran for over `timeout` seconds.
    """
    try:
        with Child(_explain) as child:
            return child.call(_read, reader, *arguments, timeout=timeout)
    except Raised as error:
        raise Fault(str(error)) from None
    except TimeoutError:
        raise Fault(
            f"reading did not finish in {timeout:.3g} s. If the file is sound, convert it to "
            "a binary .msh file, or give read_mesh a longer timeout."
        ) from None
    except Stopped as status:
        raise Fault(
            f"the reader stopped with status {status}: the input is damaged, or memory ran out. "
            "Export the mesh again, or use a coarser one."
        ) from None


def _read(reader: str, *arguments: str) -> RawMesh:
    return import_module(f".{reader}", __package__).read(*arguments).plain()


def _explain(error: Exception) -> str:
    if isinstance(error, Fault):
        return str(error)
    detail = " ".join(str(error).split())[:200] or type(error).__name__
    if isinstance(error, ImportError | OSError):
        return f"the reader lacks something ({detail}). Install or restore it."
    if isinstance(error, MemoryError):
        return "the mesh does not fit in memory, or a count in it is damaged. Use a coarser mesh."
    return f"the file is damaged or truncated ({detail}). {COPY_AGAIN}"
