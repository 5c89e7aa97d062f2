"""Code that looks at a path while it runs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dolfinx_tamed.model.inputs.arguments import bind
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.parallel import together


class Observer:
    """Subclass it, or wrap a function: `Observer(lambda t, u: ..., every=0.01)`.

    Its methods are called on every rank of the mesh.

    Attributes:
        every: The time between calls of `handle`, which also sees the start and the end. By
            default there are up to 50 calls.
        increments: Whether, in `solve`, `handle` gets the noise's increment since its last call in
            place of the state. That is 0 at the start. A system has one for each noise, by the name
            of the field that owns it.
    """

    every: float | None = None
    increments: bool = False

    def __init__(
        self,
        handle: Callable[[float, Any], object] | None = None,
        every: float | None = None,
        increments: bool = False,
    ) -> None:
        self._handle = None if handle is None else bind(handle, "An observer", ["t", "u"], least=2)
        if every is not None:
            self.every = every
        if increments:
            self.increments = True

    def start(self, problem: Problem) -> None:
        """Called before the first step."""

    def resume(self, times: Sequence[float]) -> bool | None:
        """Called after `start` in a run with checkpoints, with the times that are already past.

        An observer of increments may return True, to be given those of these times again.
        """
        return None

    def handle(self, t: float, u: Any) -> None:
        """Look at the state: a `fem.Function`, or for a system a dict of them by name.

        `u` is reused, so copy what you keep. In `solve`, the path goes on from what you write.
        """
        if function := getattr(self, "_handle", None):
            function({"t": t, "u": u})

    def finish(self) -> None:
        """Called at the end, also when the run fails."""


def writes(observer: Observer, t: float, u: Any, problem: Problem) -> bool:
    """Show it a state, and tell whether it changed that on any rank of the mesh."""

    def values() -> list[bytes]:
        return [k.x.array.tobytes() for k in (u.values() if isinstance(u, Mapping) else [u])]

    with together(problem.comm):
        before = values()
        observer.handle(t, u)
        has_changed = values() != before
    return bool(problem.comm.allreduce(has_changed))
