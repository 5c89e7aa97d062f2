"""A formula at the quadrature points, and its integral, with no array over all those points."""

import zlib
from collections.abc import Iterator, Mapping

from mpi4py import MPI

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.formula import inputs_of, pointwise_source
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.values import callables_in
from dolfinx_tamed.native.cells import CellKernel
from dolfinx_tamed.native.compiler import pointer
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.space.quadrature import ALL, Quadrature
from dolfinx_tamed.space.sampler import Sampler

type Arrays = Mapping[sympy.Symbol, Array]


def blocks_for(rule: Quadrature, tree: Tree) -> list[slice]:
    """All the cells at once for a callable that needs that, as `u - u.mean()` does. Collective."""
    comm, callables = rule.nodes.comm, callables_in(tree)
    if not comm.allreduce(any(not f.pointwise or f.communicates for f in callables), MPI.LOR):
        return rule.blocks()
    what = f'{callables[0].key}, at all the points of scheme.assembly = "quadrature" at once,'
    require_memory(comm, 100.0 * comm.allreduce(rule.size), what, 'Use "nodal".')
    return [ALL]


class AtPoints:
    """A formula's values by NumPy, a block of cells at a time.

    Args:
        nodal_fields: The rows of `printing.FIELDS` at the nodes.
    """

    def __init__(self, rule: Quadrature, tree: Tree, nodal_fields: Array) -> None:
        self._rule, self._blocks = rule, blocks_for(rule, tree)
        self._inputs = inputs_of(tree)
        self._variance = {s.variance: nodal_fields[3]} if tree.has(s.variance) else {}
        calls = [call for call in tree.atoms(s.Function) if isinstance(call.numpy, Sampler)]
        self._samplers = {f"sampled{k}": call.numpy for k, call in enumerate(calls)}
        self._tree = tree.xreplace(dict(zip(calls, map(sympy.Symbol, self._samplers), strict=True)))
        self._needs_x = self._tree.has(*s.POSITION)
        self._x = rule.x() if self._needs_x and len(self._blocks) == 1 else None
        self._sampled: dict[str, Array] = {}
        self._version: int | None = None

    def with_ghosts(self, arrays: Arrays) -> dict[str, Array]:
        """What the formula reads of these nodal arrays, and then the variance. Collective."""
        nodes = self._rule.nodes
        used = {symbol: arrays[symbol] for symbol in self._inputs} | self._variance
        if nodes.comm.size == 1:
            return {symbol.name: values for symbol, values in used.items()}
        return {symbol.name: nodes.with_ghosts(values).copy() for symbol, values in used.items()}

    def __call__(self, t: float, arrays: Arrays) -> Iterator[tuple[slice, Array]]:
        """Each block with its values. The call is collective, and the iteration is not."""
        self._sample()
        ghosted = self.with_ghosts(arrays)
        return ((cells, self._in_block(t, ghosted, cells)) for cells in self._blocks)

    def _in_block(self, t: float, ghosted: dict[str, Array], cells: slice) -> Array:
        rule = self._rule
        values = {name: rule.at(array, cells) for name, array in ghosted.items()}
        values |= {name: array[cells].ravel() for name, array in self._sampled.items()}
        if self._needs_x:
            values |= at_points(rule.x(cells) if self._x is None else self._x)
        size = len(rule.cells[cells]) * len(rule.weights)
        return np.broadcast_to(evaluate(self._tree, t=t, **values), size)

    def _sample(self) -> None:
        """Keep the values of each `fem.Function`, since finding the points in its mesh is slow."""
        if not self._samplers:
            return
        rule, samplers = self._rule, self._samplers
        own = sum(zlib.crc32(sampler.function.x.array) for sampler in samplers.values())
        if (version := rule.nodes.comm.allreduce(own)) == self._version:
            return
        # If they change, the sampler must see all the points at once, to remember where they are.
        blocks = self._blocks if self._version is None else [ALL]
        shape = len(rule.cells), len(rule.weights)
        with together(rule.nodes.comm):
            for name, sampler in samplers.items():
                held = self._sampled[name] = np.empty(shape)
                for cells in blocks:
                    held[cells] = sampler(*rule.x(cells)).reshape(-1, shape[1])
        self._version = version


class Integral:
    """∫ formula v dx for the function v of each node: in C, or else by NumPy."""

    def __init__(
        self, rule: Quadrature, tree: Tree, nodal_fields: Array, accelerate: bool = True
    ) -> None:
        self._rule, self._values = rule, AtPoints(rule, tree, nodal_fields)
        self._kernels: list[CellKernel] = []
        with together(rule.nodes.comm):
            code, numbers = pointwise_source(tree, 1, accelerate)
            x, needs = rule.nodes.geometry.mesh.geometry.x, [tree.has(field) for field in FIELDS]
            if code:
                self._kernels = [CellKernel(part, code, numbers, x, needs) for part in rule.parts]
        self.in_python = not code

    def __call__(self, t: float, arrays: Arrays, level: float = 0.0) -> Array:
        """Of the formula less `level`, which comes off at each point to save the digits."""
        rule, nodes = self._rule, self._rule.nodes
        if self.in_python:
            blocks = self._values(t, arrays)
            with together(nodes.comm):
                b = rule.own_load((cells, r - level) for cells, r in blocks)
        else:
            b = np.zeros(rule.width)
            inputs = [pointer(array) for array in self._values.with_ghosts(arrays).values()]
            for kernel in self._kernels:
                kernel.add(t, level, inputs, b)
        return b if nodes.comm.size == 1 else nodes.sum_ghosts(b)
