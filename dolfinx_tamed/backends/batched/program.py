"""A step, its probes and its watched number, as the operations that program.c runs."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from dolfinx_tamed.backends.builder import Builder
from dolfinx_tamed.backends.interface import Probe, Watched
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.discretisation.flux_shift import FluxShift, needs_shift
from dolfinx_tamed.discretisation.formula import inputs_of
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.linalg.nullspace import FloatingPieces
from dolfinx_tamed.model.schemes.stages import Integrate, Solve, Stage
from dolfinx_tamed.native.cholesky import add_solve
from dolfinx_tamed.native.compiler import LANES, ffi
from dolfinx_tamed.native.program import Slots
from dolfinx_tamed.noise.streams import Normals
from dolfinx_tamed.space import level_sets


class BatchProgram(Builder):
    """For `LANES` paths side by side, through one Cholesky factor.

    Attributes:
        driven: The same as `c`, but that it leaves the `increments` as they are.
        state: Its part of the workspace.
        targets: The slots of the stages' targets, by symbol.
        increments: The slots of each driver's.
    """

    def __init__(
        self, discr: Discretisation, probes: Sequence[Probe], watched: Watched | None
    ) -> None:
        super().__init__(discr, LANES)
        z = self._program.allocate(len(discr.states) * discr.nodes.count)
        self._states, self._spare = discr.by_symbol(z), self._program.allocate(discr.nodes.count)
        self.increments: list[Slots] = []
        drawing = self._add_step()
        self._finish(z, probes, watched)
        self.state = self.work[z[0] : z[-1] + 1]
        self.driven = ffi.new("tamed_program *", self.c[0])
        self.driven.step += drawing
        self.driven.step_length -= drawing

    def _add_step(self) -> int:
        """Returns how many of its first operations draw the noise."""
        discr, program, w = self._discr, self._program, self._spare
        arrays = self._states.copy()
        for driver in discr.drivers:
            own = arrays[driver.symbol] = program.allocate(len(w)) if self.increments else w
            self.increments.append(own)
            if driver.noise is None:
                program.add("LOAD", n=len(w), fields=np.zeros(len(w)), target=own)
                continue
            drawn = own if driver.order is None else program.allocate(len(w))
            normals = Normals(driver.noise.indices).add_to(program, driver.number)
            driver.noise.add_to(program, normals, drawn)
            if driver.order is not None:
                self._copy(drawn, own[driver.order])
        drawing = len(program.operations)
        others = [stage.target for stage in discr.stages if stage.target not in discr.states]
        self.targets = {symbol: program.allocate(len(w)) for symbol in [*discr.constants, *others]}
        arrays |= self.targets
        for symbol, values in discr.constants.items():
            program.add("LOAD", n=len(w), fields=values, target=arrays[symbol])
        for stage in discr.stages:
            field, target = discr.fields[stage.field], arrays[stage.target]
            if isinstance(stage, Solve):
                r = arrays.get(discr.spent_increment(stage), w if not discr.drivers else None)
                r = program.allocate(len(w)) if r is None else r
                self._add_in_own_order(field, stage, arrays, r)
                continue
            r, weights = target, discr.matrices.integrals
            if isinstance(stage, Integrate) and stage.at_points and discr.quadrature:
                r, weights = self._add_right_side(field, stage, arrays, r)[0], discr.quadrature.dx()
            else:
                self._add_formula(stage.formula, discr.nodal_fields, arrays, target)
            self._add_boundary(field, stage, target[field.own])
            if isinstance(stage, Integrate):
                total = program.allocate(1)
                program.add("SUM", n=len(r), source=r, fields=weights, target=total)
                program.add("FILL", n=len(w), source=total, target=target)
        return drawing

    def _copy(self, source: Slots, target: Slots | None = None) -> Slots:
        """Between slots in any order."""
        return self._program.product(sp.eye_array(len(source)), source, target)

    def _add_in_own_order(
        self, field: DiscreteField, stage: Solve, arrays: dict[Tree, Slots], r: Slots
    ) -> None:
        if (order := field.order) is None:
            self._add_solve(field, stage, arrays, r)
            return
        used = [*inputs_of(stage.formula), field.state, stage.target, stage.shift]
        own = {k: self._copy(arrays[k][order]) for k in dict.fromkeys(used) if k is not None}
        self._add_solve(field, stage, own, r)
        self._copy(own[stage.target], arrays[stage.target][order])

    def _add_solve(
        self, field: DiscreteField, stage: Solve, arrays: dict[Tree, Slots], r: Slots
    ) -> None:
        """`r` is room for the formula's values at the nodes."""
        program = self._program
        free, target = field.nodes.free, arrays[stage.target]
        r, load = self._add_right_side(field, stage, arrays, r)
        self._add_boundary(field, stage, target)
        if stage.shift is not None:
            both, count = np.r_[target[free:], arrays[stage.shift][free:]], len(target) - free
            program.product(sp.hstack([sp.eye_array(count)] * 2), both, target[free:])
        fixed, level = target[free:], self._add_baseline(field, arrays[field.state])
        if level is not None:
            program.add("SUBTRACT", n=len(r), source=r, other=level, target=r)
        if level is not None and len(fixed):
            fixed = program.allocate(len(fixed))
            program.add("SUBTRACT", n=len(fixed), source=target[free:], other=level, target=fixed)
        load = load[:free]
        moves = len(fixed) and not field.is_steady(stage)
        if moves or stage.shift is not None or field.boundary_of(stage, 0, 1).any():
            load = sp.csr_array(sp.hstack([load, -field.system(stage.theta)[:free, free:]]))
            r = np.concatenate([r, fixed])
        if field.fluxes:
            z = np.r_[arrays[field.state][:free], target[free:]]
            inflow, spread = self._add_inflow(field, stage, z, level)
            load = sp.csr_array(sp.hstack([load, stage.theta * field.dt * spread[:free]]))
            r = np.r_[r, inflow]
        self._add_sweeps(field, stage.theta, load, r, target[:free])
        if level is not None:
            program.add("ADD", n=free, source=target, other=level, target=target)

    def _add_sweeps(
        self, field: DiscreteField, theta: float, load: sp.csr_array, r: Slots, z: Slots
    ) -> None:
        """The solve for the free nodes z, whose right side is `load` @ r."""
        program, free, system = self._program, len(z), field.system(theta)
        pieces = FloatingPieces.find(field.matrices.layout, system, True, field.row_sums(theta))
        matrix = (pieces.pinned if pieces else system)[:free, :free]
        add_solve(program, matrix, load, r, z)
        if pieces:
            balance = sp.hstack([pieces.members @ load, -pieces.members * pieces.weights])
            lacking = program.product(balance, np.r_[r, z])
            shapes = pieces.shapes(spsolve(matrix.tocsc(), pieces.weights))
            program.product(sp.hstack([sp.eye_array(free), shapes]), np.r_[z, lacking], z)

    def _add_right_side(
        self, field: DiscreteField, stage: Stage, arrays: dict[Tree, Slots], r: Slots
    ) -> tuple[Slots, sp.csr_array]:
        """The formula's values, and the matrix that makes b of them."""
        program = self._program
        if field.quadrature is None:
            load = field.mass
        else:
            interpolation, load = field.quadrature.as_matrices()
            used = [symbol for symbol in arrays if stage.formula.has(symbol)]
            arrays = {symbol: program.product(interpolation, arrays[symbol]) for symbol in used}
            r = arrays[used[-1]] if used else program.allocate(field.quadrature.size)
        self._add_formula(stage.formula, field.points(stage.formula), arrays, r)
        return r, load

    def _add_inflow(
        self, field: DiscreteField, stage: Solve, z: Slots, level: Slots | None
    ) -> tuple[Slots, sp.csr_array]:
        """Some values, and the matrix that makes the boundary's load of them."""
        program, fluxes = self._program, field.fluxes
        assert fluxes
        rows = program.allocate(len(fluxes.touched))
        self._add_rows(partial(field.inflow, stage), fluxes.is_steady, rows)
        terms = [(rows, sp.eye_array(len(z), format="csc")[:, fluxes.touched])]
        if level is not None:
            terms.append((level, sp.csr_array(-fluxes.leak[:, None])))
        if len(rows) and needs_shift(field, stage):
            shift = FluxShift(field, stage)
            for face in (face for face in shift.faces if len(face.transfer)):
                flux = program.allocate(len(face.transfer))
                self._add_formula(face.flux, face.rule.x, {}, flux)
                z = np.r_[z, flux]
            u = program.product(shift.states, z)
            self._add_formula(shift.move, shift.fields, {s.u: u}, u)
            change = program.product(shift.combine, u)
            self._add_formula(s.or_else(s.u, 0), np.empty((0, len(change))), {s.u: change}, change)
            terms.append((change, shift.load))
        values, matrices = zip(*terms, strict=True)
        return np.concatenate(values), sp.csr_array(sp.hstack(matrices))

    def _add_boundary(self, field: DiscreteField, stage: Stage, target: Slots) -> None:
        if not field.sets_boundary(stage) or not (n := len(target) - field.nodes.free):
            return
        is_scattered = np.any(np.diff(target[-n:]) != 1)
        room = self._program.allocate(n) if is_scattered else target[-n:]
        self._add_rows(partial(field.boundary_of, stage), field.is_steady(stage), room)
        if is_scattered:
            self._copy(room, target[-n:])

    def _add_baseline(self, field: DiscreteField, z: Slots) -> Slots | None:
        if field.is_grounded:
            return None
        level = self._program.allocate(1)
        self._program.add("BASELINE", n=len(z), source=z, target=level)
        return level

    def _add_probe(self, probe: Probe, result: Slots) -> None:
        discr, program, arrays, w = self._discr, self._program, self._states, self._spare
        field = discr.fields[probe.field]
        z = arrays[field.state]
        if probe.row is not None:
            program.product(probe.row, z, result)
        elif probe.kind == "energy":
            self._add_energy(field, z, result)
        elif probe.kind == "mass":
            self._add_square(discr.fields[0].mass, z, result)
        elif probe.tree is None:
            self._add_square(discr.matrices.stiffness, self._less_baseline(field, z), result)
        else:
            if probe.tree not in arrays:
                self._add_formula(probe.tree, discr.nodes.x, arrays, w)
            source, weights = arrays.get(probe.tree, w), discr.matrices.integrals
            if probe.kind in level_sets.KINDS:
                level_sets.LevelSets(discr.nodes, LANES).add_to(program, probe.kind, source, result)
                return
            program.add(probe.kind.upper(), n=len(z), source=source, fields=weights, target=result)

    def _less_baseline(self, field: DiscreteField, z: Slots) -> Slots:
        if (level := self._add_baseline(field, z)) is None:
            return z
        rest = self._program.allocate(len(z))
        self._program.add("SUBTRACT", n=len(z), source=z, other=level, target=rest)
        return rest

    def _add_square(self, matrix: sp.csr_array, z: Slots, result: Slots) -> None:
        halved = 2 * sp.tril(matrix, -1) + sp.diags_array(matrix.diagonal())
        w = self._program.product(halved, z, self._spare)
        self._program.add("DOT", n=len(z), source=z, other=w, target=result)

    def _add_energy(self, field: DiscreteField, z: Slots, result: Slots) -> None:
        program, terms = self._program, [self._program.allocate(1)]
        self._add_square(field.diffusion.stiffness / 2, self._less_baseline(field, z), terms[0])
        if field.fluxes:
            terms.append(program.allocate(1))
            self._add_square(field.fluxes.robin / 2, z, terms[1])
            for face in (face for face in field.fluxes.faces if len(face.rule.weights)):
                u, term = program.product(face.rule.interpolation, z), program.allocate(1)
                self._add_formula(face.flux * s.u, face.rule.x, {s.u: u}, u)
                program.add("SUM", n=len(u), source=u, fields=-face.rule.weights, target=term)
                terms.append(term)
        program.product(sp.csr_array(np.ones((1, len(terms)))), np.concatenate(terms), result)
