"""Abaqus `.inp` decks. meshio skips the keywords that it does not know, and confuses sets."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .abaqus_elements import FACES
from .abaqus_keywords import mesh_sections
from .abaqus_model import SCOPE, Model, Name
from .abaqus_text import Deck
from .raw import KINDS, Fault, Indices, RawMesh

_FACET_KINDS = {1: "point", 2: "line", 3: "triangle", 4: "quadrilateral"}


def read(path: str) -> RawMesh:
    """Read a deck. Node sets, surfaces, and element sets become groups and regions."""
    deck, model = Deck(Path(path)), Model([])
    model.read(mesh_sections(deck, model.notes))
    if not model.elements or not model.nodes:
        raise Fault("it has no *Node or no *Element section, so it may be truncated. Export again.")
    # A deck has neither counts nor an end mark, so this is the only sign of a cut in a number.
    if not deck.text.endswith("\n") and [*deck.sections()][-1].keyword == "ELEMENT":
        model.notes.append("its last line has no line end, so the file may be truncated.")

    labels, points = map(np.concatenate, zip(*model.nodes, strict=True))
    raw, order = RawMesh(points, notes=model.notes), np.argsort(labels, kind="stable")

    def rows(wanted: Indices) -> Indices:
        if not (defined := np.isin(wanted, labels)).all():
            raise Fault(
                f"node {wanted[~defined][0] % SCOPE} is used but not defined, so the file may be "
                "truncated. Export it again."
            )
        # Of two definitions of a node, the later counts.
        return order[np.searchsorted(labels, wanted, "right", order) - 1]

    for kind, table in model.elements:
        raw.add(kind, rows(table[:, 1:]))
    _add_regions(raw, model)
    # A generated range may span gaps in the numbering.
    _add_groups(raw, model, rows, lambda members: rows(np.intersect1d(members, labels)))
    return raw


def _add_regions(raw: RawMesh, model: Model) -> None:
    """List again the cells of each element set. A polycrystal has thousands of small ones."""
    dim, titles = max(KINDS[kind].dim for kind, _ in model.elements), _titles(model)
    tables = [table[:, 0] for _, table in model.elements if len(table)]
    by_kind = defaultdict(list)
    for block, labels in zip(raw.blocks, tables, strict=True):
        if KINDS[block.kind].dim == dim:
            by_kind[block.kind].append(np.column_stack([labels, block.nodes]))
    for kind, parts in by_kind.items():
        table = np.concatenate(parts)
        table = table[np.argsort(table[:, 0], kind="stable")]
        labels = table[:, 0].copy()
        for name, members in model.sets["ELSET"].items():
            places = np.searchsorted(labels, members) % len(labels)
            raw.add(kind, table[places[labels[places] == members], 1:], titles[name])


def _add_groups(
    raw: RawMesh,
    model: Model,
    rows: Callable[[Indices], Indices],
    node_rows: Callable[[list[int]], Indices],
) -> None:
    dim = max(KINDS[kind].dim for kind, _ in model.elements)
    titles, taken = _titles(model), set(model.sets["NSET"])
    for name, members in model.sets["NSET"].items():
        raw.node_sets |= dict.fromkeys(titles[name], node_rows(members))
    for name, members in model.sets["ELSET"].items():
        for kind, table in model.elements:
            if KINDS[kind].dim == dim - 1 and (chosen := np.isin(table[:, 0], members)).any():
                raw.add(kind, rows(table[chosen, 1:]), titles[name])
                taken.add(name)
    for name, lines in model.surfaces.items():
        names = [f"surface:{title}" if name in taken else title for title in titles[name]]
        by_face: dict[str, list[int]] = defaultdict(list)
        for members, face in lines:
            by_face[face] += members
        if "NODE" in by_face:
            raw.node_sets |= dict.fromkeys(names, node_rows(by_face.pop("NODE")))
        for face, members in by_face.items():
            for corners in _faces(model, dim, members, face):
                raw.add(_FACET_KINDS[corners.shape[1]], rows(corners), names)


def _titles(model: Model) -> dict[Name, list[str]]:
    """What each set is called. An instance's is INSTANCE.NAME where NAME alone may mislead."""
    uses, titles = Counter(name for _, name in model.spelling), {}
    for (scope, name), text in model.spelling.items():
        plain = scope == 0 or uses[name] == 1
        qualified = scope > 0 and (not plain or len(model.scopes) > 2)
        titles[scope, name] = [text] * plain + [f"{model.scopes[scope]}.{text}"] * qualified
    return titles


def _faces(model: Model, dim: int, members: list[int], face: str) -> Iterator[Indices]:
    """The corners of one face of these elements. No face at all stands for the free ones."""
    side = re.fullmatch(r"(?:S|E|END)(\d)", face)
    if not side and face not in ("", "SPOS", "SNEG"):
        raise Fault(f"*Surface with the face {face} is not read. Name the faces, as in S1.")
    uses: Counter[frozenset[int]] = Counter()
    for kind, table in () if face else model.elements:
        for corners in FACES[kind] if KINDS[kind].dim == dim else ():
            uses.update(map(frozenset, table[:, 1:][:, corners].tolist()))
    for kind, table in model.elements:
        cells = table[np.isin(table[:, 0], members), 1:]
        if not len(cells):
            continue
        if KINDS[kind].dim == dim - 1 and not side:
            yield cells
        elif KINDS[kind].dim == dim and side:
            if not 0 < int(side[1]) <= len(FACES[kind]):
                raise Fault(f"*Surface names the face {face}, which a {kind} lacks. Correct it.")
            yield cells[:, FACES[kind][int(side[1]) - 1]]
        elif KINDS[kind].dim == dim and not face:
            for faces in (cells[:, corners] for corners in FACES[kind]):
                yield faces[[uses[frozenset(row)] == 1 for row in faces.tolist()]]
