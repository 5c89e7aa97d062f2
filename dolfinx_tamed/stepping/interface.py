"""The small interface that the studies use, and that both steppers offer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.stepping.discretisation import Discretisation


@dataclass(frozen=True, eq=False)
class Probe:
    """One number to take from a state Z.

    "mass" and "stiffness" are ZᵀMZ and ZᵀKZ. "sum" integrates a tree over the nodes, and "min"
    and "max" take its extremes. "count" and "interface" are the number of connected parts where
    it is positive, and the measure of their edge. "point" is the product of a row with Z. In a
    system, Z is one `field`, while a tree may use them all. "energy" is ½ ZᵀAZ − ∮ flux u ds, for
    a field that has a `Diffusion`.
    """

    kind: Literal["mass", "stiffness", "sum", "min", "max", "point", "energy", "count", "interface"]
    tree: Tree | None = None
    row: sp.csr_array | None = None
    field: int = 0


def probe_symbol(number: int) -> sympy.Symbol:
    return sympy.Symbol(f"probe{number}")


@dataclass(frozen=True, eq=False)
class Watched:
    """The number that is taken at every step, to stop a path.

    Attributes:
        tree: In t and the symbols of the `probes`. None if only Python can work it out.
        call: What then gives it, from t and the state.
        uses_time: Whether it depends on t.
        text: Tells it from another.
    """

    probes: Sequence[Probe]
    tree: Tree | None
    call: Callable[[float, NDArray[np.float64]], float]
    uses_time: bool
    text: str


@dataclass
class Batch:
    """Some paths, all at one step.

    Attributes:
        state: Z, with a row for each path. In it a system's fields follow each other.
        guess: [path, solve, node]: what each solve of the last step added to its formula. The
            next step's solve starts from that. Newton's method keeps the path's largest size here.
        failed: The step at which each path overflowed or had no root, or 0.
    """

    samples: NDArray[np.int64]
    state: NDArray[np.float64]
    guess: NDArray[np.float64]
    failed: NDArray[np.int64]
    step: int = 0

    @classmethod
    def start(
        cls, step: Discretisation, samples: Sequence[int], states: Sequence[NDArray[np.float64]]
    ) -> Batch:
        state = np.array(states)
        guess = np.zeros((len(state), len(step.solves), step.nodes.count))
        return cls(np.array(samples), state, guess, np.zeros(len(state), np.int64))

    def copy(self) -> Batch:
        return Batch(self.samples, self.state.copy(), self.guess, self.failed.copy(), self.step)


class PathStepper(Protocol):
    """Advances up to `width` paths at a time.

    Attributes:
        tallies: The arrays of the discretisation's `tallies`, with a column for each path.
    """

    name: str
    width: int
    tallies: list[NDArray[np.float64]]
    discretisation: Discretisation

    def advance(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int] = ()
    ) -> NDArray[np.float64]:
        """Take a batch to step `last`. Returns probes[probe, path, mark] at the marked steps."""

    def close(self) -> None:
        """Free what PETSc holds."""
