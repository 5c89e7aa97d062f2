"""One path on a partitioned mesh."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.model.scheme import BackwardEuler
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.solver import LinearSolver
from dolfinx_tamed.space.tolerance import norms
from dolfinx_tamed.stepping.baseline import baseline
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.engine import Batch, Probe
from dolfinx_tamed.stepping.formula import Formula
from dolfinx_tamed.stepping.newton import NewtonSolver
from dolfinx_tamed.stepping.probes import Probes


class DistributedEngine:
    """Steps by PETSc, with the matrix and its preconditioner built once."""

    name = "distributed"
    width = 1

    def __init__(self, discretisation: Discretisation, probes: Sequence[Probe] = ()) -> None:
        self.discretisation = step = discretisation
        nodes, system = step.nodes, step.system()
        fields = step.fields(step.update)
        with together(step.comm):
            self._update = Formula(step.update, fields)
        self._probes = Probes(step, probes)
        self.solver: LinearSolver | NewtonSolver
        if isinstance(step.scheme, BackwardEuler):
            self.solver = NewtonSolver(step, system)
        else:
            self.solver = LinearSolver(step.matrices, system, True, step.petsc_options)
        conditions = step.problem.conditions
        values = [tree for tree in conditions.parts.values() if tree is not None]
        self._calls_python = self._update.in_python or any(map(s.uses_python, values))
        self._moving = not conditions.is_steady
        # The columns of the Dirichlet nodes, unless their values are all zero.
        self._coupling = None
        if not all(tree.is_zero for tree in values):
            is_fixed = step.matrices.extend((np.arange(nodes.count) >= nodes.free).astype(float))
            self._coupling = system[: nodes.free].multiply(is_fixed).tocsr()
            self._coupling.eliminate_zeros()
        self._before = np.empty(nodes.count)
        self._normals = Normals(step.noise.indices) if step.noise else None
        self._drawn: tuple[object, NDArray[np.float64]] = (None, np.empty(0))

    def advance(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int] = ()
    ) -> NDArray[np.float64]:
        records = np.full((self._probes.count, 1, len(marks)), np.nan)
        z, sample, mark = batch.state[0], int(batch.samples[0]), 0
        while not batch.failed[0]:
            if mark < len(marks) and marks[mark] == batch.step:
                records[:, 0, mark] = self._probes(batch.step * self.discretisation.dt, z)
                mark += 1
            if batch.step == last:
                break
            self.step(batch, self.increment(brownian, sample, batch.step))
        batch.step = last
        return records

    def increment(self, brownian: Brownian, sample: int, step: int) -> NDArray[np.float64]:
        """ΔW/√τ at the nodes, in an array that the caller may overwrite."""
        noise = self.discretisation.noise
        if noise is None or self._normals is None:
            return np.zeros(self.discretisation.nodes.count)
        if noise.steps_at_once == 1:
            return noise.fields(self._normals.draw(brownian, sample, step)[None])[0]
        row = step % noise.steps_at_once
        if self._drawn[0] != (key := (brownian, sample, step - row)):
            steps = range(step - row, step - row + noise.steps_at_once)
            normals = np.array([self._normals.draw(brownian, sample, n) for n in steps])
            self._drawn = key, noise.fields(normals)
        return self._drawn[1][row].copy()

    def step(self, batch: Batch, w: NDArray[np.float64]) -> None:
        """One step with the increment √τ w. Overwrites w."""
        step, z = self.discretisation, batch.state[0]
        free, rule = step.nodes.free, step.quadrature
        self._before[:] = z
        u, r = (z, w) if rule is None else (rule.interpolate(z), rule.interpolate(w))
        with self._guard():
            self._update(batch.step * step.dt, u, r)
            batch.step += 1
            if self._moving:
                z[free:] = step.boundary_values(batch.step, batch.step)[0]
        with np.errstate(all="ignore"):
            try:
                self._solve(r, z, batch.guess[0])
            except NumericalError as error:
                error.args = (f"At step {batch.step} (t = {batch.step * step.dt:g}): {error}",)
                raise
        if not norms(step.comm, z)[0] < step.taming.overflow:
            batch.failed[0] = batch.step
            if step.wants_cause(sample := int(batch.samples[0])):
                step.note_failure(sample, self._before, batch.step)

    def _solve(
        self, r: NDArray[np.float64], z: NDArray[np.float64], guess: NDArray[np.float64]
    ) -> None:
        """Overwrite the free part of z with the new state. Overwrites r."""
        step, free = self.discretisation, self.discretisation.nodes.free
        if level := 0.0 if step.is_grounded else baseline(step.comm, z):
            r -= level
        b = step.load(r)
        if self._coupling is not None:
            b -= self._coupling @ step.matrices.extend(z - level)
        if isinstance(self.solver, NewtonSolver):
            self.solver.solve(b, z, level)
            return
        old = z[:free] - level
        # Diffusion changes r by nearly the same amount at each step. Where r has no nodal values,
        # the last step's change is the guess.
        start = old if step.quadrature else r[:free]
        new = start + guess[:free]
        (change,) = norms(step.comm, step.matrices.weights[:free] * (new - old))
        self.solver.solve(b, new, change)
        np.subtract(new, start, out=guess[:free])
        np.add(new, level, out=z[:free])

    def close(self) -> None:
        self.solver.close()
        if self.discretisation.noise:
            self.discretisation.noise.close()

    def _guard(self) -> AbstractContextManager[None]:
        return together(self.discretisation.comm) if self._calls_python else nullcontext()
