"""`dolfinx-tamed`: run a command, and turn its outcome into words and an exit status."""

import argparse
import contextlib
import gc
import io
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.case.commands import COMMANDS
from dolfinx_tamed.cli.arguments import parser
from dolfinx_tamed.cli.output import write
from dolfinx_tamed.cli.progress import ProgressBar
from dolfinx_tamed.cli.signals import stopping_on_signals
from dolfinx_tamed.environment import require_one_job
from dolfinx_tamed.errors import InputError, Interrupted, NumericalError, TamedWarning

_SECONDS_FOR_RANK_0 = 5.0


def command() -> int:
    """`main`, for a process that then ends, and so need not search its objects for garbage."""
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    comm, progress = MPI.COMM_WORLD, ProgressBar()
    # HDF5 opens no file where locks fail, as on some NFS mounts. The folder has its own lock.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

    def say(kind: str, message: object) -> None:
        progress.erase()
        if comm.rank == 0:
            write(sys.stderr, f"{kind}: {message}\n")

    def say_last(kind: str, message: str) -> None:
        """For what the other ranks may not know. If rank 0 does, it speaks and ends the job."""
        time.sleep(_SECONDS_FOR_RANK_0 if comm.rank else 0)
        progress.erase()
        write(sys.stderr, f"{kind}: {message}\n")

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        say("warning", message if category is TamedWarning else f"{category.__name__}: {message}")

    quiet = contextlib.redirect_stdout(io.StringIO()) if comm.rank else contextlib.nullcontext()
    try:
        with stopping_on_signals(), warnings.catch_warnings(), quiet:
            warnings.showwarning = show  # type: ignore[assignment]
            warnings.simplefilter("always", TamedWarning)
            options = parser().parse_args(arguments)
            require_one_job()
            write(sys.stdout, _dispatch(options, progress) + "\n")
    except (InputError, NumericalError, Interrupted) as error:
        say("stopped" if isinstance(error, Interrupted) else "error", error)
        comm.Barrier()  # mpirun may kill the others as soon as one rank has gone
        return error.exit_status
    except MemoryError:
        say_last("error", "Out of memory. Use a coarser mesh, fewer modes, or more machines.")
        return _abandon(InputError.exit_status)
    except KeyboardInterrupt as stop:
        number = signal.Signals(stop.args[0] if stop.args else signal.SIGINT)
        say_last(
            "stopped", f"Stopped by {number.name} outside the time loop, with no new checkpoint."
        )
        return _abandon(128 + number)
    except Exception:
        write(sys.stderr, traceback.format_exc())
        return _abandon(1)
    finally:
        write(sys.stdout)  # --help leaves its text in the buffer
    return 0


def _abandon(status: int) -> int:
    """Stop the other ranks, which may not know."""
    if MPI.COMM_WORLD.size > 1:
        from dolfinx_tamed.parallel import abort

        abort(status)
    return status


def _dispatch(options: argparse.Namespace, progress: ProgressBar) -> str:
    """Do the command, and return its report."""
    # Each branch imports what it needs, to keep the wait short.
    if options.command == "init":
        from dolfinx_tamed.parallel import on_root

        on_root(MPI.COMM_WORLD, lambda: _write_template(options.case))
        return f"Wrote {options.case}. Try `dolfinx-tamed run {options.case}`."
    if options.command == "plot":
        from dolfinx_tamed.plots.folder import plot

        return "\n".join(f"Wrote {path}" for path in plot(options.folder, format=options.format))
    from dolfinx_tamed.case.run import run_case

    folder = options.output
    if folder is None and COMMANDS[options.command].takes_steps:
        folder = Path("out", f"{options.case.stem}-{options.command}")
    flags = {"resume": options.resume, "overwrite": options.overwrite, "progress": progress}
    flags |= {name: getattr(options, name, None) for name in ("ranks", "quick")}
    report = str(run_case(options.command, options.case, folder, options.set, **flags))
    if folder is not None:
        report += f"\n\nThe results are in {folder}. Draw them with `dolfinx-tamed plot {folder}`."
    return report


def _write_template(path: Path) -> None:
    template = resources.files("dolfinx_tamed.case").joinpath("template.toml").read_bytes()
    try:
        with path.open("xb") as stream:
            stream.write(template)
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Give another name.") from None
