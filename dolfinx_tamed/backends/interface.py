"""The interface that every back end offers, and that is all the studies know of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.noise.streams import Brownian

GIVEN = Brownian()  # stands for the increments that `Backend.step` was given

type Gauge = Callable[[float, Array], Array]
type Marks = Sequence[int]  # the steps at which the probes are taken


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
    call: Callable[[float, Array], float]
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
    state: Array
    guess: Array
    failed: NDArray[np.int64]
    step: int = 0

    @classmethod
    def start(cls, discr: Discretisation, samples: Sequence[int], states: Sequence[Array]) -> Batch:
        state = np.array(states)
        guess = np.zeros((len(state), len(discr.solves), discr.nodes.count))
        return cls(np.array(samples), state, guess, np.zeros(len(state), np.int64))

    def copy(self) -> Batch:
        return Batch(self.samples, self.state.copy(), self.guess, self.failed.copy(), self.step)


class Backend(ABC):
    """One way to advance up to `width` paths at a time. A compiled one has `run_until` too."""

    name: ClassVar[str]  # as `scheme.stepper` and the results spell it
    is_compiled: ClassVar[bool] = True  # or else each step passes through Python
    iterates: ClassVar[bool] = False  # whether its solves start from `Batch.guess`
    overhead: ClassVar[float] = 0  # of a compiled step, in steps of one node
    meter_rows: ClassVar[Any] = None  # what lets `TamingLoss` keep pace with its steps
    width = 1

    def __init__(
        self,
        discr: Discretisation,
        probes: Sequence[Probe] = (),
        watched: Watched | None = None,
        width: int = 1,
    ) -> None:
        self.discretisation, self.width = discr, width
        self.tallies: list[Array] = []  # the discretisation's, with a column for each path
        self._make(discr, probes, watched)

    @abstractmethod
    def _make(
        self, discr: Discretisation, probes: Sequence[Probe], watched: Watched | None
    ) -> None:
        """Set up all that the steps need."""

    @staticmethod
    def declines(needs: Needs) -> str | None:
        """Why it cannot run this, with the remedy."""
        return None

    @staticmethod
    def memory(needs: Needs) -> float:
        """The peak bytes that it adds to `base_bytes`. Each solve has a vector or two."""
        return 30 * max(needs.solves - 1, 0) * needs.size.nodes

    @classmethod
    def width_for(cls, needs: Needs) -> int:
        return cls.width

    @staticmethod
    def prolong(coarse: Problem, states: Array, fine: Problem) -> Array:
        """Rows of nodal values, on a refinement."""
        return fine.prolong(coarse, states)

    @classmethod
    def gauge(cls, discr: Discretisation, probes: Sequence[Probe]) -> Gauge:
        """What takes the probes of one state, at the step nearest to t."""
        own = cls(discr, probes, width=0) if probes else None  # for no path, and so with no noise

        def measure(t: float, z: Array) -> Array:
            batch = replace(Batch.start(discr, [0], [z]), step=(n := round(t / discr.dt)))
            return own.advance(batch, Brownian(), n, [n])[:, 0, 0] if own else np.empty(0)

        return measure

    @abstractmethod
    def advance(self, batch: Batch, brownian: Brownian, last: int, marks: Marks = ()) -> Array:
        """Take a batch to step `last`. Returns probes[probe, path, mark]."""

    @abstractmethod
    def once(self, batch: Batch, brownian: Brownian) -> None:
        """`advance` for one path and one step, with less to do in Python."""

    @abstractmethod
    def step(self, batch: Batch, w: Sequence[Array]) -> None:
        """The same with the increments √τ w of each driver, which it may overwrite."""

    def report(self) -> tuple[str, list[dict[str, Any]]]:
        """Its name in `Result.solver`, and the report of each of its PETSc solvers."""
        return self.name, []

    def close(self) -> None:
        """Free what PETSc holds."""
        for noise in filter(None, self.discretisation.noises):
            noise.close()
