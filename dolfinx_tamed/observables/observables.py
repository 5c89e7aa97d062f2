"""The numbers that a study records of each state."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import sympy
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.backends.interface import Probe, probe_symbol
from dolfinx_tamed.discretisation.diffusion import is_simple
from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import FUNCTIONS, Call, by_name, parse
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.expressions.tokens import Unreadable
from dolfinx_tamed.model.inputs.arguments import Binding, bind
from dolfinx_tamed.model.inputs.ufl_data import is_ufl
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.terms import further_terms
from dolfinx_tamed.observables.energy import local_drift, potential
from dolfinx_tamed.observables.ties import Ties, as_written
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.level_sets import KINDS
from dolfinx_tamed.space.points import point_weights

type Wanted = Mapping[str, str | Callable[[fem.Function], float]] | Sequence[str] | None

DEFAULT = {"l2": "l2", "h1": "h1", "energy": "energy", "min": "min(u)", "max": "max(u)"}

_L2, _H1, _ENERGY = sympy.symbols("l2 h1 energy")


def default_observables(problem: Problem) -> dict[str, str]:
    if "u" in problem.fields and len(problem.fields) == 1:
        field = problem.fields["u"]
        has_energy = local_drift(field.equation.f_tree) is not None and not further_terms(field)
        return {name: text for name, text in DEFAULT.items() if name != "energy" or has_energy}
    kinds = ("l2", "min", "max")
    return {f"{kind}({name})": f"{kind}({name})" for name in problem.fields for kind in kinds}


def by_names(problem: Problem, wanted: Wanted) -> dict[str, Any]:
    """The observables that a study records."""
    if not isinstance(wanted, Mapping):
        texts = [wanted] if isinstance(wanted, str) else wanted or ()
        wanted = {text: DEFAULT.get(text, text) for text in texts}
    return dict(wanted or default_observables(problem))


def _real(value: Any, key: str) -> float:
    with suppress(TypeError, ValueError):
        if isinstance(value, fem.Constant) or not (is_ufl(value) or np.iscomplexobj(value)):
            return float(value)
    raise InputError(f"{key} returned {shorten(value)}. Return one real number.")


class Observables:
    """Each observable as a formula in probes, or as a user's callable.

    Args:
        key: Stands for `observables.NAME` in messages and checkpoints, if there is just one.
        named: Observables whose names the formulas of the others may use.

    Attributes:
        probes: What the stepper must take of a state.
        calls_python: Whether some observable needs the state itself.
    """

    def __init__(
        self, problem: Problem, wanted: Wanted = None, key: str | None = None, named: Wanted = None
    ) -> None:
        self.given = by_names(problem, wanted)
        self._key, self._named = key, by_names(problem, named) if named else {}
        self._fields = dict(zip(problem.fields, s.states(len(problem.fields)), strict=True))
        self._nodal = {*self._fields.values(), *s.POSITION}
        self.names, self._problem = list(self.given), problem
        self.probes: list[Probe] = []
        self._symbols: dict[Any, Tree] = {}
        self._numbers: dict[Tree, int] = {}  # of the probes
        self._calls: dict[str, Binding] = {}
        self._used: dict[str, Any] = {}  # of the named
        self.trees = {
            k: self._parse(k, v, {} if self._named.get(k) is v else self._named)
            for k, v in self.given.items()
        }
        self.calls_python = any(tree is None for tree in self.trees.values())
        self.ties = Ties.of(self.probes, problem.nodes.total)
        self._formulas = [None if k is None else self._formula(k) for k in self.trees.values()]
        self._u: Any = None

    @property
    def uses_time(self) -> bool:
        trees = [*self.trees.values(), *(probe.tree for probe in self.probes)]
        in_calls = any("t" in call.gets.values() for call in self._calls.values())
        return in_calls or any(tree is not None and tree.has(s.t) for tree in trees)

    def identity(self, of_call: Callable[..., dict[str, Any]]) -> dict[str, Any]:
        """What a checkpoint must agree with. `of_call` gives that for a callable."""
        texts = (
            "a function" if callable(v) else "".join(str(v).split()) for v in self.given.values()
        )
        keys = (self._key or f"observables.{name}" for name in self.names)
        entries = dict(zip(keys, texts, strict=True)) | {"order of the observables": self.names}
        entries |= {f"observables.{k}": "".join(str(v).split()) for k, v in self._used.items()}
        for name in self._calls:
            entries |= of_call(self._problem, name, self.given[name], partial(self.call, name, 1.0))
        return entries

    def combine(
        self, probes: NDArray[np.float64], times: NDArray[np.float64], states: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """values[path, mark, observable] from probes[probe, path, mark].

        With callables there is at most one mark, and `states` are the paths at that mark.
        """
        values = np.empty((len(states), len(times), len(self.names)))
        for column, (name, formula) in enumerate(zip(self.names, self._formulas, strict=True)):
            if formula is not None:
                tree, used = formula
                known = {symbol: probes[k] for symbol, k in used.items()}
                values[..., column] = evaluate(tree, t=times, **known)
            elif len(times):
                values[:, 0, column] = [self.call(name, times[0], state) for state in states]
        return values

    def warn_if_not_finite(self, values: NDArray[np.float64]) -> None:
        """`values` has the observables as its last axis."""
        finite = np.isfinite(values).reshape(-1, len(self.names)).all(axis=0)
        for name in np.array(self.names)[~finite]:
            warn(f"The observable {shorten(str(name))} is not always finite. Check its formula.")

    def call(self, name: str, t: float, state: NDArray[np.float64]) -> float:
        """An observable that is a callable, at one state."""
        key = self._key or f"observables.{name}"
        comm, problem = self._problem.comm, self._problem
        if comm.allreduce(int(not np.isfinite(state).all())):
            return math.nan
        u = self._u = problem.to_functions(state, self._u)
        named = u if isinstance(u, dict) else {}
        with together(comm):
            value = _real(self._calls[name]({"u": u, "t": as_written(t)} | named), key)
        values = comm.allgather(value)
        if not np.allclose(values, values[0], rtol=1e-9, atol=1e-300, equal_nan=True):
            raise InputError(
                f"{key} differs between the ranks: {shorten(values)}. Reduce it over "
                "u.function_space.mesh.comm before returning it."
            )
        return float(values[0])

    def _formula(self, tree: Tree) -> tuple[Tree, dict[str, int]]:
        """With the numbers of its own probes alone, since there may be thousands of others."""
        used = {k.name: self._numbers[k] for k in tree.free_symbols - {s.t}}
        return self.ties.in_comparisons(tree), used

    def _parse(self, name: str, value: Any, named: Mapping[str, Any]) -> Tree | None:
        key = self._key or f"observables.{shorten(str(name))[1:-1]}"
        if not isinstance(name, str) or name in ("", "t") or not name.isprintable():
            raise InputError(f"{key}: an observable's name is one line of text, and not t.")
        if is_ufl(value):
            raise InputError(
                f"{key} is a {type(value).__name__}: give a callable of u that returns a number."
            )
        if callable(value):
            self._calls[name] = bind(value, key, list(dict.fromkeys(["u", "t", *self._fields])))
            return None
        calls: dict[str, Call] = {"at": self._at}
        calls |= {"l2": partial(self._norm, "mass"), "h1": partial(self._norm, "stiffness")}
        calls |= {
            kind: self._reduction(kind, key) for kind in ("integral", "mean", "min", "max", *KINDS)
        }
        variables = self._fields | by_name([*s.POSITION, s.t, _L2, _H1, _ENERGY])
        others = {k: sympy.Dummy() for k in named if variables.get(k) not in {*self._nodal, s.t}}
        tree = parse(value, key, variables | others, self._problem.equation.parameters, calls)
        if loose := [name for name, k in variables.items() if k in self._nodal and tree.has(k)]:
            raise InputError(
                f"{key} = {shorten(value)}: {loose[0]} varies over the mesh. Put it "
                "inside integral(), mean(), min() or max(), or use at()."
            )
        (first, field), meanings = next(iter(self._problem.fields.items())), {}
        if len(self._fields) > 1 and tree.has(_L2, _H1, _ENERGY):
            raise InputError(
                f"{key} = {shorten(value)}: in a system, name the field, as in l2({first}) and "
                f"h1({first}). Write an energy with those and integral()."
            )
        for symbol, kind in ((_L2, "mass"), (_H1, "stiffness")):
            if tree.has(symbol):
                meanings[symbol] = self._norm(kind, [s.u])
        if tree.has(_ENERGY):
            drift, terms = local_drift(field.equation.f_tree), further_terms(field)
            if drift is None or terms:
                reason = "with its mean, this f has no potential"
                reason = f"energy does not know the {terms[0].kind} term" if terms else reason
                raise InputError(
                    f"{key} = {shorten(value)}: {reason}. Write the energy with h1 and integral()."
                )
            bulk = self._probe("sum", potential(drift))
            if is_simple(field):
                meanings[_ENERGY] = field.equation.kappa * self._probe("stiffness") / 2 + bulk
            else:
                meanings[_ENERGY] = self._probe("energy") + bulk
        for other in (k for k, symbol in others.items() if tree.has(symbol)):
            if callable(named[other]):
                raise InputError(
                    f"{key} = {shorten(value)}: {other} is a callable. Give a callable here too."
                )
            self._used[other] = named[other]
            meanings[others[other]] = self._parse(other, named[other], {})
        return tree.xreplace(meanings)

    def _probe(
        self, kind: Any, tree: Tree | None = None, point: Any = None, field: int = 0
    ) -> Tree:
        if (key := (kind, tree, point, field)) not in self._symbols:
            row = None if point is None else point_weights(self._problem.nodes, point)
            if point is not None and row is None:
                raise Unreadable(f"the point {point} is outside the mesh. Move it inside.")
            self._symbols[key] = probe_symbol(len(self.probes))
            self._numbers[self._symbols[key]] = len(self.probes)
            self.probes.append(Probe(kind, tree, row, field))
        return self._symbols[key]

    def _number_of(self, arguments: list[Tree]) -> int:
        """That of the field which is the one argument."""
        symbols = list(self._fields.values())
        if len(arguments) != 1 or arguments[0] not in symbols:
            raise Unreadable(f"name one field first: {' or '.join(self._fields)}.")
        return symbols.index(arguments[0])

    def _norm(self, kind: str, arguments: list[Tree]) -> Tree:
        return s.maximum(self._probe(kind, field=self._number_of(arguments)), 0) ** sympy.S.Half

    def _at(self, arguments: list[Tree]) -> Tree:
        field = 0
        if len(self._fields) > 1 or s.u in arguments[:1]:
            field, arguments = self._number_of(arguments[:1]), arguments[1:]
        sizes = range(max(self._problem.geometry.axes) + 1, self._problem.mesh.geometry.dim + 1)
        if len(arguments) not in sizes or not all(a.is_Number for a in arguments):
            raise Unreadable(f"give the point as {sizes[0]} number(s).")
        return self._probe("point", point=tuple(map(float, arguments)), field=field)

    def _unwrapped(self, kind: str, tree: Tree) -> Tree:
        """A node on a periodic seam stands for both faces, on which a coordinate differs."""
        geometry = self._problem.geometry
        join = {"min": s.minimum, "max": s.maximum}.get(kind, lambda a, b: (a + b) / 2)
        for axis in self._problem.nodes.periodic:
            if tree.has(x := s.POSITION[axis]):
                far = tree.xreplace({x: x + float(geometry.lengths[axis])})
                on_seam = s.less(x, float(geometry.box[0, axis] + geometry.tolerance[axis]))
                tree = s.where(on_seam, join(tree, far), tree)
        return tree

    def _reduction(self, kind: str, key: str) -> Call:
        def call(arguments: list[Tree]) -> Tree:
            if len(arguments) > 1 and kind in FUNCTIONS:
                return FUNCTIONS[kind](arguments)
            if len(arguments) != 1 or arguments[0].free_symbols - {*self._nodal, s.t}:
                raise Unreadable(
                    f"give one expression in {', '.join(self._fields)}, x, y, z and t."
                )
            self._problem.first.check_axes(arguments[0], key)
            tree = Ties.of((), 0).in_comparisons(arguments[0])  # those of t
            if kind in KINDS:
                return self._probe(kind, tree)
            result = self._probe(kind if kind in FUNCTIONS else "sum", self._unwrapped(kind, tree))
            return result / self._problem.matrices.measure if kind == "mean" else result

        return call
