"""What the compiled back ends share: a step, its probes and its watched number as operations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import Probe, Watched, probe_symbol
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.formula import formula_for
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.native.compiler import aligned_zeros, ffi, pointer
from dolfinx_tamed.native.program import Program, Slots

_TABLE_SIZE = 2**16  # boundary values that are worked out ahead of the loop

type Rows = Callable[[int, int], Array]  # from a first step and a count of steps


class Builder(ABC):
    """Makes a `tamed_program`, whose slots each hold so many `lanes`.

    Attributes:
        tables: Of the data that change, each with what gives its rows.
        errors: What Python raised inside the loop, since that cannot pass through C.
    """

    def __init__(self, discr: Discretisation, lanes: int) -> None:
        self._discr, self._lanes, self._program = discr, lanes, Program()
        self.tables: list[tuple[Array, Rows]] = []
        self.errors: list[BaseException] = []

    def callback(self, signature: str, function: Callable[..., int]) -> Any:
        """For the loop to call. It gives 1 on an exception."""
        note = self.errors.append
        return ffi.callback(signature, function, 1, lambda kind, error, trace: note(error))

    def fill_tables(self, first: int, most: int) -> int:
        """For at most so many steps from step `first` on. Returns for how many."""
        count = min([most, *(len(table) for table, _ in self.tables)])
        for table, rows in self.tables:
            table[:count] = rows(first, count)
        return count

    def _finish(self, z: Slots, probes: Sequence[Probe], watched: Watched | None) -> None:
        """After the step's operations, make the workspace `work` and the program `c`."""
        discr, program = self._discr, self._program
        stepping, results = program.take(), self._add_probes(probes)
        measuring, watch = program.take(), tuple[Any, ...]()
        if watched and watched.tree is not None:
            *inputs, number = self._add_probes(watched.probes)[:, None]
            arrays = {probe_symbol(k): slot for k, slot in enumerate(inputs)}
            self._add_formula(watched.tree, np.empty((0, 1)), arrays, number)
            watch = (watching := program.take()), len(watching), number[0]
        self.work = aligned_zeros(program.size, self._lanes).squeeze()
        lists = (pointer(self.work), stepping, measuring, len(stepping), len(measuring))
        slots = (z[0], len(z), results[0], len(probes), discr.dt, discr.taming.overflow)
        program.keep(lists)
        self.c = ffi.new("tamed_program *", (*lists, *slots, *watch))

    def _add_probes(self, probes: Sequence[Probe]) -> Slots:
        """Returns the slots of the results, and a spare one."""
        results = self._program.allocate(len(probes) + 1)
        for probe, result in zip(probes, results[:, None], strict=False):
            self._add_probe(probe, result)
        return results

    @abstractmethod
    def _add_probe(self, probe: Probe, result: Slots) -> None: ...

    def _add_rows(self, rows: Rows, is_steady: bool, target: Slots) -> None:
        """Load each step's values, which are the same for all paths."""
        if not (n := len(target)):
            return
        table = rows(0, 1).copy() if is_steady else np.zeros((max(_TABLE_SIZE // n, 1), n))
        self.tables += [] if is_steady else [(table, rows)]
        self._program.add("LOAD", n=n, fields=table, stride=0 if is_steady else n, target=target)

    def _add_formula(
        self, tree: Tree, fields: Array, arrays: dict[Tree, Slots], out: Slots
    ) -> None:
        formula = formula_for(tree, fields, self._lanes, self._discr.scheme.accelerate)
        formula.add_to(self._program, arrays, out, self.callback)
