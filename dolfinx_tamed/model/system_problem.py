"""A system on a mesh: a problem of its own for each field, which all share the mesh's parts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.model.boundary import Boundary
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.inputs.data import Data
from dolfinx_tamed.model.inputs.settings import copy_of
from dolfinx_tamed.model.inputs.stored import for_each
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.system import Field, naming
from dolfinx_tamed.model.wiener import QWiener
from dolfinx_tamed.space.matrices import Matrices
from dolfinx_tamed.space.refinement import Refinement

_SHARED = ("geometry", "mesh", "comm", "degree", "dofs", "V", "_points", "_home")


class SystemProblem(Problem):
    """What `Problem` makes of a `System`.

    A state is the fields' values one after another, all in the first field's order of the nodes.
    """

    _members: dict[str, Problem]

    @property
    def fields(self) -> dict[str, Problem]:
        return self._members

    @property
    def matrices(self) -> Matrices:  # type: ignore[override]
        return next(iter(self._members.values())).matrices

    @property
    def is_random(self) -> bool:
        self.refresh()
        return any([member.is_random for member in self._members.values()])  # noqa: C419

    def __copy__(self) -> Problem:
        twin = super().__copy__()
        vars(twin)["_members"] = {name: member.__copy__() for name, member in self.fields.items()}
        return twin

    def refresh(self) -> None:
        super().refresh()
        for name, member in self._members.items():
            with naming(name):
                member.refresh()

    def prepare(self) -> None:
        self.refresh()
        for name, member in self._members.items():
            with naming(name):
                member.prepare()

    def parse_initial(self, value: Any, key: str) -> Initial:
        """A field that `value` leaves out starts as it does in the problem."""
        self.refresh()
        given = self.by_name(for_each(value, self.equation.fields), key)
        parts = [
            member.parse_initial(given[name], f"{key}.{name}") if name in given else member.start
            for name, member in self._members.items()
        ]
        return _joined(value, key, parts)

    def by_name(self, value: Any, key: str) -> Mapping[str, Any]:
        """A table of values for some of the fields."""
        names = list(self.equation.fields)
        if not isinstance(value, Mapping):
            raise InputError(
                f"{key} = {shorten(value)}: give a value for each field by name, like "
                f"{{{names[0]} = 0}}."
            )
        for name in set(value) - set(names):
            raise InputError(f"{key}.{name}: there is no such field. {suggest(str(name), names)}")
        return value

    def to_functions(self, state: NDArray[np.float64], u: Any = None) -> dict[str, fem.Function]:
        u = {name: fem.Function(self.V, name=name) for name in self._members} if u is None else u
        for name, values in zip(self._members, self.split(state), strict=True):
            self.nodes.to_function(values, u[name])
        return u

    def _link(self, coarse: Problem, refinement: Refinement) -> None:
        for member, parent in zip(self.fields.values(), coarse.fields.values(), strict=True):
            member._link(parent, refinement)
            if member.nodes is self.nodes and member._coarser:
                self._coarser = coarse, member._coarser[1]

    def _read(self) -> None:
        system: Any = self.equation
        reading, members = system.refresh(), dict[str, Problem]()
        is_unset = isinstance(self.initial, int) and self.initial == 0
        starts = {} if is_unset else self.by_name(for_each(self.initial, system.fields), "initial")
        known = {**self.parameters_seen, **system.parameters}
        for (name, spec), equation in zip(system.fields.items(), system.equations, strict=True):
            member = vars(self).get("_members", {}).get(name) or object.__new__(Problem)
            if not vars(member):
                vars(member).update({k: getattr(self, k) for k in _SHARED}, revision=0)
            member.equation, member.parameters_seen = equation, known
            member.noise = spec.noise if isinstance(spec.noise, QWiener) else self.noise
            if isinstance(spec.noise, str):
                member.noise = None
            member.initial, member._siblings = (
                starts.get(name, spec.initial),
                list(members.values()),
            )
            member._files = self._files
            with naming(name):
                member.boundary = self._boundary_of(spec)
                member._read()
            members[name] = member
        first = next(iter(members.values()))
        for name, member in members.items():
            if member.nodes.periodic != first.nodes.periodic:
                raise InputError(
                    f"fields.{name}.boundary.periodic differs from another field's. Set periodic "
                    "under [boundary] alone, for all of them."
                )
        self._members, self.nodes, self.data, self._stepped = members, first.nodes, Data(), []
        self.start = _joined(starts, "initial", [member.start for member in members.values()])
        self.parameters_seen, self._reading, self.revision = known, reading, self.revision + 1
        self._table = copy_of(self.boundary) if isinstance(self.boundary, dict) else {}
        self._prolongations = {}

    def _boundary_of(self, spec: Field) -> Any:
        """A field's own takes the place of the problem's, but for the periodic axes."""
        if spec.boundary is None:
            return self.boundary
        own, common = map(Boundary.table_of, (spec.boundary, self.boundary))
        return {k: v for k, v in common.items() if k == "periodic"} | own


def _joined(value: Any, key: str, parts: list[Initial]) -> Initial:
    draws = tuple(draw for part in parts for draw in part.draws)
    tree = sympy.Tuple(*(part.tree for part in parts))
    return Initial(value, key, tree, draws=draws, parts=tuple(parts))
