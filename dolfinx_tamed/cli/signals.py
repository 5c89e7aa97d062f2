"""Stop the command on a signal that comes outside the time loop, which has its own handlers."""

import os
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dolfinx_tamed.environment import STOP_SIGNALS
from dolfinx_tamed.errors import Interrupted


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `KeyboardInterrupt(number)` on a signal, also on one held back during the imports."""
    caught: list[int] = []

    def stop(number: int, frame: Any) -> None:
        caught.append(number)
        # An exception aborts a compiled module's import, and is dropped in a finaliser. So the
        # signal waits for an import to end, and in any case it is sent again.
        files = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
        importing = any(name.startswith("<frozen importlib") for name in files)
        again = threading.Timer(0.02 if importing else 2.0, os.kill, (os.getpid(), number))
        again.daemon = True
        stack.callback(again.cancel)
        again.start()
        if not importing:
            raise KeyboardInterrupt(number)

    with ExitStack() as stack:
        for number in STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            stack.callback(signal.signal, number, signal.signal(number, stop) or signal.SIG_DFL)
        held = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, held)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        try:
            yield
        except Exception as error:  # a compiler or a reader that is cut short fails in its own way
            if caught and not isinstance(error, Interrupted):
                raise KeyboardInterrupt(caught[0]) from error
            raise
