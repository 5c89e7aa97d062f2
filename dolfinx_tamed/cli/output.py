"""Print to a stream whose reader may have gone, as with `| head`."""

import os
from typing import TextIO


def write(stream: TextIO | None, text: str = "") -> None:
    """Write and flush. A closed pipe costs the text, but not the run or its exit status."""
    if stream is None:  # it was closed from the start
        return
    try:
        stream.write(text)
        stream.flush()
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:  # or Python fails again, as it flushes at exit
            os.dup2(nowhere.fileno(), stream.fileno())
