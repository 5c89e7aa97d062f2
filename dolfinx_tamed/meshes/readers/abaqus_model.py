"""The nodes, elements, sets and surfaces of an Abaqus deck, gathered keyword by keyword.

Every instance has its own numbers and names. So each is a scope, the deck itself is scope 0, and
a node's or an element's label holds both its scope and its number.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from . import abaqus_places as places
from .abaqus_elements import WITHOUT_EXTENT, linear_elements
from .abaqus_keywords import not_read
from .abaqus_text import Section
from .raw import Fault, Indices, Points

SCOPE = 2**32
_ANALYTIC = ("SEGMENTS", "CYLINDER", "REVOLUTION")

type Name = tuple[int, str]


@dataclass
class Model:
    """What the keywords so far have defined.

    Attributes:
        scopes: The name of each scope.
        nodes: Labels and coordinates.
        elements: Kinds, each with a table of the labels of elements and of their corners.
        sets: Under NSET and ELSET, the labels in each set, by its scope and its name in capitals.
        surfaces: The labels and the face on each line of a surface. Nodes have the face NODE.
        spelling: Each name as the file first has it.
    """

    notes: list[str]
    scopes: list[str] = field(default_factory=lambda: [""])
    nodes: list[tuple[Indices, Points]] = field(default_factory=list)
    elements: list[tuple[str, Indices]] = field(default_factory=list)
    sets: dict[str, dict[Name, list[int]]] = field(default_factory=lambda: defaultdict(dict))
    surfaces: dict[Name, list[tuple[list[int], str]]] = field(default_factory=dict)
    spelling: dict[Name, str] = field(default_factory=dict)

    def read(self, sections: Iterator[Section]) -> None:
        """Take in a whole deck. A part counts once for each of its instances."""
        parts: dict[str, list[Section]] = {}
        self._fill(0, self._outside_parts(sections, parts))
        if parts and len(self.scopes) == 1:
            if len(parts) > 1:
                raise Fault("it has several *Part keywords and no *Instance. Add an assembly.")
            self.scopes += parts
            self._fill(1, iter(*parts.values()))

    def _outside_parts(
        self, sections: Iterator[Section], parts: dict[str, list[Section]]
    ) -> Iterator[Section]:
        for section in sections:
            if section.keyword == "PART":
                parts[section.options.get("NAME", "").upper()] = _until("ENDPART", sections)
            elif section.keyword == "INSTANCE":
                part = section.options.get("PART", "")
                if part.upper() not in parts:
                    raise _undefined(section, f"the part {part}")
                self.scopes.append(section.options.get("NAME", part))
                first, scope = len(self.nodes), len(self.scopes) - 1
                self._fill(scope, iter(parts[part.upper()]))
                self._fill(scope, iter(_until("ENDINSTANCE", sections)))
                for _, points in self.nodes[first:]:
                    points[:] = places.from_instance(section, points)
            else:
                yield section

    def _fill(self, scope: int, sections: Iterator[Section]) -> None:
        system = None
        for section in sections:
            keyword, options = section.keyword, section.options
            if keyword == "SYSTEM":
                system = section
            elif keyword == "NODE":
                numbers, points = places.nodes(section)
                points = places.from_system(system, points) if system else points
                self.nodes.append((scope * SCOPE + numbers, points))
                self._extend("NSET", scope, section, self.nodes[-1][0].tolist())
            elif keyword == "ELEMENT":
                labels = []
                if not options.get("TYPE", "").upper().startswith(WITHOUT_EXTENT):
                    kind, table = linear_elements(section, self.notes)
                    self.elements.append((kind, scope * SCOPE + table))
                    labels = self.elements[-1][1][:, 0].tolist()
                self._extend("ELSET", scope, section, labels)
            elif keyword in ("NSET", "ELSET"):
                self._extend(keyword, scope, section, self._members(scope, section))
            elif keyword == "SURFACE":
                self._add_surface(scope, section)

    def _name(self, scope: int, text: str) -> Name:
        self.spelling.setdefault((scope, text.upper()), text)
        return scope, text.upper()

    def _extend(self, kind: str, scope: int, section: Section, labels: list[int]) -> None:
        if name := section.options.get(kind):
            self.sets[kind].setdefault(self._name(scope, name), []).extend(labels)

    def _members(self, scope: int, section: Section) -> list[int]:
        kind, options = section.keyword, section.options
        if "INSTANCE" in options:
            names = [name.upper() for name in self.scopes]
            if options["INSTANCE"].upper() not in names:
                raise _undefined(section, f"the instance {options['INSTANCE']}")
            scope = names.index(options["INSTANCE"].upper())
        labels: list[int] = []
        if kind == "NSET" and "ELSET" in options:
            chosen = self._lookup("ELSET", scope, options["ELSET"], section)
            for _, table in self.elements:
                labels += table[np.isin(table[:, 0], chosen), 1:].ravel().tolist()
        for row in section.rows():
            if "GENERATE" in options:
                first, last, step = (int(word) for word in [*row, "1"][:3])
                labels += range(scope * SCOPE + first, scope * SCOPE + last + 1, step or 1)
            else:
                for word in filter(None, row):
                    labels += self._lookup(kind, scope, word, section)
        return labels

    def _lookup(self, kind: str, scope: int, word: str, section: Section) -> list[int]:
        """The labels that a number or a set's name stands for. An instance may be named first."""
        text = word.replace('"', "").upper()
        if text.isdigit():
            return [scope * SCOPE + int(text)]
        if (scope, text) in self.sets[kind]:
            return self.sets[kind][scope, text]
        for other, name in enumerate(self.scopes):
            _, dot, rest = f".{text}".partition(f".{name.upper()}.")
            if dot:
                return self._lookup(kind, other, rest, section)
        raise _undefined(section, f"the set {word}")

    def _add_surface(self, scope: int, section: Section) -> None:
        base = section.options.get("TYPE", "ELEMENT").upper()
        if base in _ANALYTIC:  # a rigid tool, which is no part of the mesh
            return
        if base not in ("ELEMENT", "NODE"):
            raise not_read(section, f"TYPE={base}")
        lines = self.surfaces.setdefault(self._name(scope, section.options["NAME"]), [])
        for word, face, *_ in ([*row, ""] for row in section.rows()):
            kind, face = ("NSET", "NODE") if base == "NODE" else ("ELSET", face.upper())
            if face in ("INTERIOR", "EDGE"):
                raise not_read(section, face)
            lines.append((self._lookup(kind, scope, word, section), face))
        if not lines:  # a line with only a comma stands for the outside of the whole model
            lines += [(table[:, 0].tolist(), "") for _, table in self.elements]


def _until(keyword: str, sections: Iterator[Section]) -> list[Section]:
    return list(takewhile(lambda section: section.keyword != keyword, sections))


def _undefined(section: Section, what: str) -> Fault:
    return Fault(f"{section.title} names {what}, which is not defined before it. Define it first.")
