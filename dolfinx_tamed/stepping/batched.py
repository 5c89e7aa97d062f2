"""Many paths on one rank, side by side in SIMD lanes, through one Cholesky factor."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import spsolve

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.schemes.stages import Solve, Stage
from dolfinx_tamed.native.cholesky import add_solve
from dolfinx_tamed.native.compiler import LANES, aligned_zeros, ffi, kernels, pointer
from dolfinx_tamed.native.program import Program, Slots
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.space.floating import FloatingPieces
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.formula import Formula
from dolfinx_tamed.stepping.interface import Batch, Probe

_TABLE_SIZE = 2**16  # boundary values that are worked out ahead of the loop


class BatchedStepper:
    """Steps in C. A lane's arithmetic never depends on the other lanes."""

    name = "batched"
    width = LANES

    def __init__(self, discretisation: Discretisation, probes: Sequence[Probe] = ()) -> None:
        self.discretisation = step = discretisation
        nodes = step.nodes
        self._program = program = Program()
        self._formulas: list[Formula] = []
        self._tables: dict[Stage, NDArray[np.float64]] = {}  # of boundary values that change
        z, w = program.allocate(nodes.count), program.allocate(nodes.count)
        self._add_step(z, w)
        stepping = program.take()
        results = program.allocate(len(probes) + 1)
        for k, probe in enumerate(probes):
            self._add_probe(probe, z, w, results[k : k + 1])
        measuring = program.take()
        self._slots = work = aligned_zeros(program.size, LANES)
        self._state, self._work = work[z[0] : z[-1] + 1], pointer(work)
        lists = (stepping, measuring, len(stepping), len(measuring))
        slots = (z[0], len(z), results[0], len(probes))
        self._c = ffi.new(
            "tamed_program *", (self._work, *lists, *slots, step.dt, step.taming.overflow)
        )

    def advance(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int] = ()
    ) -> NDArray[np.float64]:
        before = batch.copy()
        records = self._run(batch, brownian, last, marks)
        for path in np.flatnonzero(batch.failed != before.failed)[:1]:
            # The loop keeps no earlier state, so go there again to see what went wrong.
            sample, step = int(batch.samples[path]), int(batch.failed[path])
            if self.discretisation.wants_cause(sample):
                self._run(before, brownian, step - 1, ())
                arrays = {s.u: before.state[path].copy()}
                self._run(before, brownian, step, ())
                arrays |= {k: self._slots[slots, path] for k, slots in self._targets.items()}
                self.discretisation.note_failure(sample, arrays, step)
        return records

    def _run(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int]
    ) -> NDArray[np.float64]:
        paths = len(batch.samples)
        lanes = np.minimum(np.arange(LANES), paths - 1)  # spare lanes repeat the last path
        self._state[:] = batch.state[lanes].T
        samples, failed = batch.samples[lanes].astype(np.uint32), batch.failed[lanes]
        steps = np.append(np.asarray(marks, np.int64), -1)
        records, done = np.empty((len(steps), self._c.measures, LANES)), 0
        while True:
            stop = min([last, *(batch.step + len(table) for table in self._tables.values())])
            for stage, table in self._tables.items():
                count = stop - batch.step
                table[:count] = self.discretisation.boundary_of(stage, batch.step, count)
            arrays = map(pointer, (steps[done:], records[done:], failed))
            if kernels().tamed_run(
                self._c, brownian.c, pointer(samples), batch.step, stop, *arrays
            ):
                raise next(f.error for f in self._formulas if f.error is not None)
            batch.step, done = stop, int(np.searchsorted(steps[:-1], stop, side="right"))
            if stop == last:
                break
        batch.state[:], batch.failed[:] = self._state[:, :paths].T, failed[:paths]
        return records[:-1, :, :paths].transpose(1, 2, 0)

    def close(self) -> None:
        if self.discretisation.noise:
            self.discretisation.noise.close()

    def _add_step(self, z: Slots, w: Slots) -> None:
        step, program = self.discretisation, self._program
        if step.noise:
            step.noise.add_to(program, Normals(step.noise.indices).add_to(program), w)
        self._targets = {stage.target: program.allocate(len(z)) for stage in step.stages[:-1]}
        arrays = self._targets | {s.u: z, s.dW: w}
        for stage in step.stages:
            if isinstance(stage, Solve):
                self._add_solve(stage, arrays)
            else:
                self._add_formula(stage.formula, step.nodal_fields, arrays, arrays[stage.target])
                self._add_boundary(stage, arrays[stage.target])

    def _add_solve(self, stage: Solve, arrays: dict[Tree, Slots]) -> None:
        step, program = self.discretisation, self._program
        free, system, target = step.nodes.free, step.system(stage.theta), arrays[stage.target]
        r, load = self._add_right_side(stage, arrays)
        self._add_boundary(stage, target)
        fixed, level = target[free:], self._add_baseline(arrays[s.u])
        if level is not None:
            program.add("SUBTRACT", n=len(r), source=r, other=level, target=r)
        if level is not None and len(fixed):
            fixed = program.allocate(len(fixed))
            program.add("SUBTRACT", n=len(fixed), source=target[free:], other=level, target=fixed)
        load = load[:free]
        if stage in self._tables or step.boundary_of(stage, 0, 1).any():
            load = sp.csr_array(sp.hstack([load, -system[:free, free:]]))
            r = np.concatenate([r, fixed])
        self._add_sweeps(system, load, r, target[:free])
        if level is not None:
            program.add("ADD", n=free, source=target, other=level, target=target)

    def _add_right_side(
        self, stage: Solve, arrays: dict[Tree, Slots]
    ) -> tuple[Slots, sp.csr_array]:
        """The formula's values, and the matrix that makes b of them."""
        step, program, w = self.discretisation, self._program, arrays[s.dW]
        if step.quadrature is None:
            load, r = step.mass, w if stage is step.stages[-1] else program.allocate(len(w))
        else:
            interpolation, load = step.quadrature.as_matrices()
            used = [symbol for symbol in arrays if stage.formula.has(symbol)]
            arrays = {symbol: program.product(interpolation, arrays[symbol]) for symbol in used}
            r = arrays[used[-1]] if used else program.allocate(step.quadrature.size)
        self._add_formula(stage.formula, step.fields(stage.formula), arrays, r)
        return r, load

    def _add_boundary(self, stage: Stage, target: Slots) -> None:
        step = self.discretisation
        if not step.sets_boundary(stage) or not (n := len(target) - step.nodes.free):
            return
        if step.is_steady(stage):
            table, stride = step.boundary_of(stage, 0, 1).copy(), 0
        else:
            table = self._tables[stage] = np.zeros((max(_TABLE_SIZE // n, 1), n))
            stride = n
        self._program.add("LOAD", n=n, fields=table, stride=stride, target=target[-n:])

    def _add_baseline(self, z: Slots) -> Slots | None:
        if self.discretisation.is_grounded:
            return None
        level = self._program.allocate(1)
        self._program.add("BASELINE", n=len(z), source=z, target=level)
        return level

    def _add_sweeps(self, system: sp.csr_array, load: sp.csr_array, r: Slots, z: Slots) -> None:
        program, free = self._program, len(z)
        pieces = FloatingPieces.find(self.discretisation.matrices, system, free=True)
        matrix = (pieces.pinned if pieces else system)[:free, :free]
        add_solve(program, matrix, load, r, z)
        if pieces:
            balance = sp.hstack([pieces.members @ load, -pieces.members * pieces.weights])
            lacking = program.product(balance, np.concatenate([r, z]))
            shapes = pieces.shapes(spsolve(matrix.tocsc(), pieces.weights))
            program.product(
                sp.hstack([sp.eye_array(free), shapes]), np.concatenate([z, lacking]), z
            )

    def _add_probe(self, probe: Probe, z: Slots, w: Slots, result: Slots) -> None:
        step, program = self.discretisation, self._program
        if probe.row is not None:
            program.product(probe.row, z, result)
        elif probe.tree is None:
            matrix = step.mass if probe.kind == "mass" else step.matrices.stiffness
            if probe.kind == "stiffness" and (level := self._add_baseline(z)) is not None:
                state, z = z, program.allocate(len(z))
                program.add("SUBTRACT", n=len(z), source=state, other=level, target=z)
            program.product(2 * sp.tril(matrix, -1) + sp.diags_array(matrix.diagonal()), z, w)
            program.add("DOT", n=len(z), source=z, other=w, target=result)
        else:
            if probe.tree != s.u:
                self._add_formula(probe.tree, step.nodes.x, {s.u: z}, w)
            source, weights = z if probe.tree == s.u else w, step.matrices.integrals
            program.add(probe.kind.upper(), n=len(z), source=source, fields=weights, target=result)

    def _add_formula(
        self, tree: Tree, fields: NDArray[np.float64], arrays: dict[Tree, Slots], out: Slots
    ) -> None:
        self._formulas.append(Formula(tree, fields, LANES))
        self._formulas[-1].add_to(self._program, arrays, out)
