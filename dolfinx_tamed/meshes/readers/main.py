"""The child process: one job, whose result or fault is left in the working folder."""

from importlib import import_module
from pathlib import Path

from .raw import COPY_AGAIN, Fault

RESULT = "result.npz"
FAULT = "fault.txt"


def main(reader: str, *arguments: str) -> None:
    """Call `read` in the module of that name."""
    try:
        import_module(f".{reader}", __package__).read(*arguments).save(Path(RESULT))
    except Exception as error:
        Path(FAULT).write_text(_explain(error), encoding="utf-8", errors="replace")


def _explain(error: Exception) -> str:
    if isinstance(error, Fault):
        return str(error)
    detail = " ".join(str(error).split())[:200] or type(error).__name__
    if isinstance(error, ImportError | OSError):
        return f"the reader lacks something ({detail}). Install or restore it."
    if isinstance(error, MemoryError):
        return "the mesh does not fit in memory, or a count in it is damaged. Use a coarser mesh."
    return f"the file is damaged or truncated ({detail}). {COPY_AGAIN}"
