"""Run a transition that splitting found once more, to record it."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import Batch
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.observables.observables import Observables
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.clock import Clock
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.observers import writes
from dolfinx_tamed.studies.passage.repeat import Setting, brownian_of

_ROWS = 200
_FRAMES = {1: 200, 2: 50, 3: 25}  # by dimension


def replay(
    setting: Setting, report: State, recorded: Observables, observers: Sequence[Any] = ()
) -> dict[str, Array]:
    """The observables from the start of its last cycle, where t is 0, to the target."""
    course, legs, origin = setting.course, [*report["legs"]], report["origin"]
    stepper, discr = course.stopper.stepper, course.discr
    brownian, length = brownian_of(setting.seed, report["number"]), legs[-1][1] - origin
    clock = Clock(discr.dt, length, length * discr.dt)
    rows = clock.marks(-(-length // _ROWS))
    default = -(-length // _FRAMES[discr.nodes.geometry.dim])
    frames = [clock.marks(clock.stride(o.every, "output.fields_every", default)) for o in observers]
    batch = Batch.start(discr, [legs[0][0]], [course.start(brownian, legs[0][0])])
    values, u = [], None
    with ExitStack() as finishing:
        for observer in observers:
            with together(discr.comm):
                observer.start(discr.problem)
                finishing.callback(observer.finish)
        for mark in np.unique(np.concatenate([rows, *frames])).tolist():
            while legs[0][1] < origin + mark:
                stepper.advance(batch, brownian, legs.pop(0)[1])
                batch.samples[0] = legs[0][0]
            with np.errstate(all="ignore"):
                probes = stepper.advance(batch, brownian, origin + mark, [origin + mark])
                if mark in rows:
                    values.append(
                        recorded.combine(probes, clock.times(rows[:1] + mark), batch.state)
                    )
            for observer in (o for o, due in zip(observers, frames, strict=True) if mark in due):
                u = discr.problem.to_functions(batch.state[0], u)
                if writes(observer, mark * discr.dt, u, discr.problem):
                    raise InputError(
                        "An observer wrote to u, but in passage it sees a path that is already "
                        "over. Work on u.copy()."
                    )
    columns = np.concatenate(values)[:, 0].T
    return {"t": clock.times(rows)} | dict(zip(recorded.names, columns, strict=True))
