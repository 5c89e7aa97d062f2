"""What can go wrong, and the exit status that goes with each kind."""

import contextlib
import difflib
import os
import warnings
from collections.abc import Iterable, Iterator

_NOT_THE_CALLER = (os.path.dirname(__file__), os.path.splitext(contextlib.__file__)[0])


class InputError(ValueError):
    """The input cannot be used. The message names the value and the remedy."""

    exit_status = 2


class NumericalError(ArithmeticError):
    """The numbers failed: the state is not finite, or a solver diverged."""

    exit_status = 3


class Interrupted(Exception):
    """A signal stopped the run after its checkpoint was written."""

    def __init__(self, message: str, signal: int = 0) -> None:
        super().__init__(message)
        self.exit_status = 128 + signal


class TamedWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""

    coarse_mesh = False  # whether a finer mesh is the remedy


def warn(message: str, coarse_mesh: bool = False) -> None:
    """Issue a `TamedWarning`. Call it on every rank: the command line prints it once."""
    warning = TamedWarning(message)
    warning.coarse_mesh = coarse_mesh
    warnings.warn(warning, skip_file_prefixes=_NOT_THE_CALLER)


@contextlib.contextmanager
def prefixed(prefix: str, unless: tuple[str, ...] = ()) -> Iterator[None]:
    """Put this before an `InputError` of the block, unless it begins with one of those keys."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(unless):
            error.args = (f"{prefix}{error}",)
        raise


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known words, or lists them."""
    names = list(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(names)}."


def shorten(value: object, width: int = 70) -> str:
    """A value as an error message shows it: on one line, and cut if it is long."""
    text = f'"{value}"' if isinstance(value, str) else str(value)
    text = "".join(c if c.isprintable() else " " for c in text[: width + 1])
    return text if len(text) <= width else text[: width - 3] + "..."
