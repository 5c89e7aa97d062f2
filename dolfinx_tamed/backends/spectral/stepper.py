"""One path or a batch on a box, in C, with each path's vectors along the grid."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import GIVEN, Backend, Batch, Marks, Probe, Watched
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.backends.runs import RUNNING, Runs
from dolfinx_tamed.backends.spectral.interpolation import interpolate
from dolfinx_tamed.backends.spectral.meter_rows import CompiledRows
from dolfinx_tamed.backends.spectral.operations import DRAW, Operations, view
from dolfinx_tamed.diagnostics.failure import note_failure, wants_cause
from dolfinx_tamed.discretisation.box import box_of
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.native.compiler import LANES, aligned_zeros, ffi, kernels, pointer
from dolfinx_tamed.native.program import Program
from dolfinx_tamed.native.spectral import spectral_kernels
from dolfinx_tamed.noise.streams import Brownian, Normals

# Up to here the noise is made in the 16 lanes of a batch's program. On larger grids those leave the
# cache, and a call of Python is nothing beside a step.
MAX_NODES_IN_LANES = 20_000
_TAKES = {"reaction", "diffusion", "time"}


class SpectralStepper(Backend):
    """A batch's paths share their draw of the noise, and step in turn. One draws for 16 steps."""

    name, overhead, meter_rows = "spectral", 300, CompiledRows
    prolong = staticmethod(interpolate)

    def _make(
        self, discr: Discretisation, probes: Sequence[Probe], watched: Watched | None
    ) -> None:
        self._order = (box := box_of(discr.fields[0].problem)).order
        is_small = discr.scheme.accelerate and discr.nodes.count <= MAX_NODES_IN_LANES
        self._is_sorted = bool(np.all(np.diff(box.order) > 0))
        self._normals = Normals(discr.noise.indices) if discr.noise else None
        in_lanes = is_small and getattr(discr.noise, "has_small_tables", True)
        draws, me = bool(discr.noise and not in_lanes), weakref.proxy(self)
        self._operations = operations = Operations(discr, probes, watched, draws)
        self._w = view(operations.work, w := operations.arrays[s.dW])
        call = operations.callback("int(int64_t, int64_t, int64_t)", lambda *a: me._call_back(*a))
        self._members = {"program": operations.c[0], "increment": w[0], "call": call}
        if discr.noise and in_lanes and self.width:
            self._members |= self._noise_in_lanes()
        self._c = ffi.new("tamed_spectral *", self._members)
        self._run = spectral_kernels().tamed_spectral_run
        self._drawn_for: object = None

    @staticmethod
    def declines(needs: Needs) -> str | None:
        if (kind := needs.beyond(_TAKES)) is None:
            return None
        reason = {
            "bounds": 'keep {}, which are kept node by node. Use "lumped"',
            "implicit": 'run {}, whose solve is not linear. Use method = "tamed-strang", or '
            'assembly = "lumped"',
        }.get(kind, 'run {}. Use "lumped"')
        return f'scheme.assembly = "spectral" cannot {reason.format(needs.kinds[kind])}.'

    @classmethod
    def width_for(cls, needs: Needs) -> int:
        paths = {"auto": needs.paths, "batched": 2, "distributed": 1}[needs.scheme.stepper]
        is_batch = paths > 1 and not needs.is_watched and needs.size.nodes <= MAX_NODES_IN_LANES
        return LANES if is_batch else 1

    def run_until(self, runs: Runs, brownian: Brownian, budget: int) -> int:
        """See `Stopper.run`."""
        spent = 0
        for k in runs.having(RUNNING).tolist():
            batch, path = runs.batch(k), runs.paths[k]
            first = batch.step
            last = max(min(first + budget - spent, int(path["until"])), first)
            self.advance(batch, brownian, last, (), runs.c + k)
            if batch.failed[0]:
                runs.ends(k, int(batch.failed[0]), np.nan)
            if (spent := spent + int(path["step"]) - first) >= budget:
                break
        return spent

    def advance(
        self, batch: Batch, brownian: Brownian, last: int, marks: Marks = (), own: Any = None
    ) -> Array:
        """With `own`, a `tamed_path`, the one path may end early."""
        paths = len(batch.samples)
        samples = np.zeros(LANES, np.uint32)
        samples[:paths] = batch.samples
        if self._drawn_for != (key := (brownian, int(samples[0]))):
            self._drawn_for, self._c.first_drawn = key, -LANES
        states = batch.state if self._is_sorted else batch.state.take(self._order, axis=1)
        states = np.ascontiguousarray(states)
        self._now = samples, brownian, states
        steps, done = np.array([*marks, -1], np.int64), 0
        records = np.full((len(steps), paths, self._c.program.measures), np.nan)
        while True:
            stop = batch.step + self._operations.fill_tables(batch.step, last - batch.step)
            given = paths, pointer(samples), pointer(states), batch.step, stop
            arrays = map(pointer, (steps[done:], records[done:], batch.failed))
            if self._run(self._c, brownian.c, *given, *arrays, own or ffi.NULL):
                raise self._operations.errors.pop()
            batch.step = stop
            if stop == last or (own and own.status):
                break
            done = int(np.searchsorted(steps[:-1], stop, side="right"))
        if states is not batch.state:
            batch.state[:, self._order] = states
        return records[:-1].T

    def step(self, batch: Batch, w: Sequence[Array]) -> None:
        self._w[:], draw, self._c.draw = w[0][self._order], self._c.draw, ffi.NULL
        try:
            self.once(batch, GIVEN)
        finally:
            self._c.draw, self._w[:] = draw, 0  # which a problem without noise must find there

    def once(self, batch: Batch, brownian: Brownian) -> None:
        if self._operations.tables:
            self.advance(batch, brownian, batch.step + 1)
            return
        samples, states, failed, pointers = self._lone
        if self._drawn_for != (key := (brownian, int(batch.samples[0]))):
            self._drawn_for, self._c.first_drawn, samples[0] = key, -LANES, key[1]
        batch.state.take(self._order, axis=1, out=states, mode="clip")
        self._now, failed[0], steps = (samples, brownian, states), 0, (batch.step, batch.step + 1)
        if self._run(self._c, brownian.c, 1, *pointers[:2], *steps, *pointers[2:], ffi.NULL):
            raise self._operations.errors.pop()
        batch.state[0][self._order], batch.failed[0], batch.step = states[0], failed[0], steps[1]

    @cached_property
    def _lone(self) -> tuple[Any, Array, Any, list[Any]]:
        samples, failed = np.zeros(LANES, np.uint32), np.zeros(1, np.int64)
        states = np.empty((1, len(self._order)))
        arrays: list[Any] = [samples, states, np.array([-1]), np.zeros(1), failed]
        return samples, states, failed, [*map(pointer, arrays)]

    def _noise_in_lanes(self) -> dict[str, object]:
        noise, program, n = self.discretisation.noise, Program(), len(self._order)
        assert noise and self._normals
        noise.add_to(program, self._normals.add_to(program), w := program.allocate(n))
        operations, work = program.take(), pointer(aligned_zeros(program.size, LANES))
        self._keep = program, work
        members = {"work": work, "step": operations, "step_length": len(operations)}
        return {
            "draw": kernels().tamed_draw_noise,
            "noise": ffi.new("tamed_program *", members),
            "noise_slots": pointer(w[self._order]),
            "drawn": pointer(aligned_zeros(LANES, n)),
            "ahead": self.width == 1,
        }

    def _draw(self, path: int, number: int) -> None:
        samples, brownian, _ = self._now
        if brownian is not GIVEN and (noise := self.discretisation.noise) and self._normals:
            (w,) = noise.fields(self._normals.draw(brownian, int(samples[path]), number)[None])
            self._w[:] = w[self._order]

    @np.errstate(all="ignore")
    def _call_back(self, task: int, path: int, number: int) -> int:
        if task == DRAW:
            self._draw(path, number)
        elif task:
            self._operations.tasks[task - 1](self._operations.work)
        else:
            self._note_failure(path, number + 1)
        return 0

    def _note_failure(self, path: int, number: int) -> None:
        discr, operations, (samples, _, states) = self.discretisation, self._operations, self._now
        if wants_cause(discr, sample := int(samples[path])):
            arrays = {k: view(operations.work, slots) for k, slots in operations.arrays.items()}
            arrays[s.u], places = states[path], np.argsort(self._order)
            note_failure(discr, sample, {k: v[places] for k, v in arrays.items()}, number)
