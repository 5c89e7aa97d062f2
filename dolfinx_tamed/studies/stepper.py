"""The stepper for a loop of one's own."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self, overload

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.choice import own_loop
from dolfinx_tamed.backends.interface import Backend, Batch
from dolfinx_tamed.diagnostics.failure import failure_of
from dolfinx_tamed.diagnostics.reaction import ReactionMeter, next_reading
from dolfinx_tamed.diagnostics.repairs import emptied
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.errors import InputError, NumericalError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.model.units import is_out_of_scale
from dolfinx_tamed.model.values import whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE, Brownian
from dolfinx_tamed.observables.gauges import Gauges
from dolfinx_tamed.observables.observables import Wanted
from dolfinx_tamed.observables.ties import as_written
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.changes import Changes
from dolfinx_tamed.sampling.mirror import Mirror
from dolfinx_tamed.theory.stability import warn_if_unstable

type Increment = fem.Function | ArrayLike


class Stepper:
    """One step at a time. Use it in a `with` block, which frees its solver.

    Each step takes the problem, its data and the scheme's `petsc_options` as they are then.

    Args:
        seed: With `sample`, picks the path that `step()` follows when it is given no increment.

    Attributes:
        u: The state. For a system, one for each name. You may change its values between steps.
        t: Its time.
    """

    def __init__(self, problem: Problem, scheme: Scheme, *, seed: int = 0, sample: int = 0) -> None:
        self._brownian, self._sample = Brownian(seed), whole(sample, "sample", 0, MAX_SAMPLE)
        self._discr = Discretisation(problem, scheme, driven=True)
        self._changes, self._initial = Changes(self._discr), problem.initial
        stepper = own_loop(self._discr)
        warn_if_unstable(self._discr)
        self._batch = Batch.start(
            self._discr, [sample], [Start(self._discr)(self._brownian, sample)]
        )
        self._stepper: Backend | None = stepper
        self._meter = ReactionMeter(self._discr, 1, stepper.meter_rows)
        self._readings: dict[int, Any] = {}
        self._is_idle = self._discr.noise is None
        self._taming: str | None = None
        self._read()
        self._buffer = fem.Function(problem.V)
        self.u: Any = problem.to_functions(self._batch.state[0])
        self._mirror, self._gauges = Mirror(self._discr, self.u), Gauges(self._discr)

    @property
    def t(self) -> float:
        t = self._batch.step * self._discr.dt
        return max(t, as_written(t))  # so `while t < end` ends on time, with 0.9 as with 3 * 0.3

    def step(self, dW: Increment | Mapping[str, Increment] | None = None) -> None:
        """Advance by dt.

        Args:
            dW: The noise's increment over this step: a function on `problem.V`, or an array in the
                order of `u.x.array`, with or without its ghosts. By default it is drawn from the
                problem's noise, as in `solve`. A system takes one for each field that has a noise
                of its own, by name.

        Raises:
            NumericalError: The state stopped being finite.
        """
        if self._stepper is None:
            raise InputError("This Stepper is closed. Call step inside its `with` block.")
        if self._discr.problem.initial is not self._initial:
            raise InputError(
                "problem.initial was changed after this Stepper began. Set the values of "
                "stepper.u instead, or open a new Stepper."
            )
        if self._changes.any(self._batch.step % 64 == 0) or self._has_left_scale():
            self._stepper = self._rebuilt(self._stepper)
        discr, batch = self._discr, self._batch
        if dW is None and self._is_idle:
            discr.warn_if_g_is_idle()
        self._is_idle = False
        self._meter.is_driven |= dW is not None
        w = None if dW is None else [values / math.sqrt(discr.dt) for values in self._given(dW)]
        self._mirror.read(self.u, batch.state[0])
        batch.failed[0] = 0
        if w is None:
            self._stepper.once(batch, self._brownian)
        else:
            self._stepper.step(batch, w)
        if batch.failed[0]:
            if dW is not None and discr.comm.allreduce(not np.isfinite(self._given(dW)).all()):
                raise NumericalError(f"dW is not finite at step {batch.step}. Check its values.")
            raise failure_of(discr, batch.step, self._sample)
        self._mirror.show(batch.state[0], self.u)
        if next_reading(batch.step - 1) == batch.step:
            self._read()

    @overload
    def measure(self, observables: str | Callable[..., float]) -> float: ...
    @overload
    def measure(
        self, observables: Mapping[str, Any] | list[str] | tuple[str, ...] | None = None
    ) -> dict[str, float]: ...
    def measure(self, observables: Wanted | Callable[..., float] = None) -> Any:
        """Observables of `u` as it is now, on all ranks.

        Args:
            observables: One, such as `"energy"`, for a number. Or several as in `solve`, for
                their values by name.
        """
        if self._stepper is not None and self._changes.any(False):
            self._stepper = self._rebuilt(self._stepper)
        state = self._batch.state[0].copy()
        self._mirror.read(self.u, state)
        if callable(observables):
            return self._gauges({"measured": observables}, self.t, state)["measured"]
        values = self._gauges(observables, self.t, state)
        return values[observables] if isinstance(observables, str) else values

    def close(self) -> None:
        """Free the solver, and warn if the steps did not follow the reaction."""
        stepper, self._stepper = self._stepper, None
        if stepper is not None:
            stepper.close()
            if self._readings and not self._batch.failed[0]:
                self._take_reading(stepper)
            self._meter.judge(self._readings, quiet=not self._batch.step)

    def _given(self, dW: Any) -> list[Array]:
        problem = self._discr.problem
        wanted = [list(problem.fields)[driver.number] for driver in self._discr.drivers]
        given = dW if isinstance(dW, Mapping) else dict.fromkeys(wanted[:1], dW)
        if set(given) != set(wanted):
            raise InputError(f"dW: give an increment for each of {', '.join(wanted)}, by name.")
        for driver in self._discr.drivers:
            if driver.noise is None and any(
                k.equation.bounds and k.g.has(s.u) for k in self._discr.tamings
            ):
                raise InputError(
                    "dW: bounds need the variance of the increments. Give the Problem the QWiener "
                    "that they come from."
                )
        return [self._at_nodes(given[name]) for name in wanted]

    def _at_nodes(self, dW: Any) -> Array:
        problem = self._discr.problem
        if isinstance(dW, fem.Function):
            return problem.first.nodal_values(dW, "dW")
        owned = problem.nodes.dofs.owned
        is_plain = isinstance(dW, np.ndarray) and dW.dtype == float and dW.shape == (owned,)
        if is_plain and problem.comm.size == 1:
            return np.asarray(dW).take(problem.nodes.dof)
        array = self._buffer.x.array
        with together(problem.comm):
            values = np.asarray(dW if isinstance(dW, np.ndarray | list | tuple) else None)
            if values.dtype.kind not in "fiu":
                kind = type(dW).__name__ + f" of {values.dtype}" * isinstance(dW, np.ndarray)
                raise InputError(
                    f"dW is a {kind}: give a fem.Function on problem.V, or an array "
                    "of real numbers."
                )
            if values.shape not in (array.shape, (owned,)):
                raise InputError(
                    f"dW has the shape {values.shape}: give one value for each of the {owned} "
                    "entries of stepper.u.x.array that this rank owns."
                )
            array[:owned] = values[:owned]
        return problem.nodes.from_function(self._buffer)

    def _read(self) -> None:
        number = self._batch.step
        self._take_reading(self._stepper)
        if number == 0:
            self._meter.warn_of_start(self._readings[0])
        elif number >= 1024:  # the loop may never close it, and any short start is over
            self._meter.judge(self._readings)

    def _take_reading(self, stepper: Backend | None) -> None:
        number, repaired = self._batch.step, None
        if number in self._readings:
            return
        if number and stepper and stepper.tallies:
            repaired = emptied(stepper.tallies, 1) / (number - max(self._readings))
        self._readings[number] = self._meter.read(self._batch.state, number, repaired)

    def _has_left_scale(self) -> bool:
        """Whether a source or a boundary value has since grown to where "auto" takes the slope."""
        discr, number = self._discr, self._batch.step
        is_open = discr.scheme.taming == "auto" and discr.scheme.taming_scale == 1
        if not is_open or discr.taming.kind not in PAPER or number % 16:
            return False
        source = (field := discr.fields[0].problem).equation.source_tree
        if field.conditions.is_steady and not (source.has(s.t) or s.uses_python(source)):
            return False
        if is_out_of_scale(field, discr.taming, discr.nodal_fields, self.t, self.t):
            self._taming = "slope"
        return self._taming is not None

    def _rebuilt(self, old: Backend) -> Backend:
        """Go on from the same state and time, with the problem as it is now."""
        problem, scheme, number = self._discr.problem, self._discr.scheme, self._batch.step
        discr = Discretisation(problem, scheme, driven=True, taming=self._taming)
        warn_if_unstable(discr)
        state = np.empty(len(discr.states) * discr.nodes.count)
        (mirror := Mirror(discr, self.u)).read(self.u, state)
        with together(discr.comm):
            for field, z in zip(discr.fields, problem.split(state), strict=True):
                z[field.fixed] = field.boundary_values(number)
        stepper = own_loop(discr)
        old.close()
        self._mirror, self._gauges = mirror, Gauges(discr)
        self._batch = replace(Batch.start(discr, [self._sample], [state]), step=number)
        self._discr, self._changes = discr, Changes(discr)
        self._meter = self._meter.renewed(discr, stepper.meter_rows)
        self._meter.warn_of_start(self._meter.read(self._batch.state, number), "after the change")
        return stepper

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        if exception[0] is not None:  # the other ranks may not be here
            self._readings.clear()
        self.close()
