"""Initial data that are given as values: an array, a file, or the folder of an earlier run."""

import os
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np
from dolfinx import fem

from dolfinx_tamed.errors import InputError, prefixed, shorten, suggest, warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.values import as_list, choice, function_tree
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.reading import files, labels
from dolfinx_tamed.reading.columns import Reading, checked_coordinates
from dolfinx_tamed.reading.raster import PLACES, Raster
from dolfinx_tamed.reading.request import Request, ask
from dolfinx_tamed.reading.sampling import Sampled, Target, sample
from dolfinx_tamed.reading.scattered import triangulated
from dolfinx_tamed.reading.table import Table, read_table
from dolfinx_tamed.reading.units import checked_unit
from dolfinx_tamed.space.dofs import Dofs

# For each kind of file, the keys beside `file`.
_OPTIONS = {
    "array": ("at", "coordinates"),
    "table": ("at", "field", "decimal", "coordinates", "length_unit"),
    "image": ("at", "range"),
    "mesh": ("field", "length_unit"),
    "run": ("field", "length_unit"),
}


class Known(str):
    """What a checkpoint knows of stored values, with the file that they came from."""

    path: Path | None


class Stored:
    """Values that have been read for one problem and its refinements. Methods are collective."""

    def __init__(self, label: str, key: str, path: Path | None) -> None:
        self._label, self._key, self._path = label, key, path

    def __str__(self) -> str:
        return self._label

    def on(self, dofs: Dofs) -> tuple[Tree, fem.Function | None]:
        """As a tree in x, y and z, and as a function if they are known at the nodes alone."""
        raise NotImplementedError

    def identity(self) -> Known:
        known = Known(f"stored values {self._digest()}")
        known.path = self._path
        return known

    def _digest(self) -> str:
        raise NotImplementedError


class _OnGrid(Stored):
    def __init__(self, raster: Raster, dofs: Dofs, *names: Any) -> None:
        super().__init__(*names)
        self._raster, self._comm = raster, dofs.geometry.comm
        self._digest()  # which refuses what is not finite
        # SymPy's cache keeps a tree long after its use, and must not keep the array.
        weak: Any = ref(raster)
        self._tree = s.wrap(lambda *x: weak()(*x), *(s.POSITION[k] for k in dofs.geometry.axes))

    def on(self, dofs: Dofs) -> tuple[Tree, None]:
        return self._tree, None

    def _digest(self) -> str:
        with prefixed(f"{self._key} = {self._label}: "), together(self._comm):
            own = self._raster.checksum(self._comm.rank, self._comm.size)
        return f"{self._comm.allreduce(own) % 2**48:012x}"


class _OnMesh(Stored):
    """It is read again for each refinement, which then shows all that the file holds."""

    def __init__(self, at: Callable[[np.ndarray], Sampled], *names: Any) -> None:
        super().__init__(*names)
        self._at, self._seen = at, ""
        self._kept: WeakKeyDictionary[Dofs, tuple[Tree, fem.Function]] = WeakKeyDictionary()

    def on(self, dofs: Dofs) -> tuple[Tree, fem.Function]:
        if dofs not in self._kept:
            with prefixed(f"{self._key} = {self._label}: "), together(dofs.geometry.comm):
                values, digest, note = self._at(dofs.x)
                if self._seen not in ("", digest):
                    raise InputError("it has changed since it was first read. Start from a copy.")
            # Only some ranks may have nodes between the file's points.
            note = next(filter(None, dofs.geometry.comm.allgather(note)), None)
            if note and not self._seen:
                warn(f"{self._key} = {self._label}: {note}")
            function, self._seen = fem.Function(dofs.V), digest
            function.x.array[:] = values
            self._kept[dofs] = function_tree(function, self._key, [s.x], {}, live=True), function
        return self._kept[dofs]

    def _digest(self) -> str:
        return self._seen


def is_stored(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return is_array or isinstance(value, Mapping | os.PathLike)


def for_each(value: Any, fields: Collection[str]) -> Any:
    """One file for a whole system stands for that file in each field."""
    keys = {str(k).lower() for k in value if k not in fields} if isinstance(value, Mapping) else ()
    is_one_file = "file" in keys or isinstance(value, os.PathLike)
    return dict.fromkeys(fields, value) if is_one_file else value


def files_in(identity: Mapping[str, Any]) -> list[Path]:
    """Those that a study's initial data come from."""
    items = (item for value in identity.values() for item in as_list(value))
    return [item.path for item in items if isinstance(item, Known) and item.path]


def stored(value: Any, key: str, dofs: Dofs, field: str | None, kept: dict[Any, Any]) -> Stored:
    """Read it, unless it is among those `kept`. `field` is the name in a system. Collective."""
    table = dict(value) if isinstance(value, Mapping) else {"file": value}
    table = {str(name).strip().lower(): item for name, item in table.items()}
    if not isinstance(given := table.get("file"), str | os.PathLike | np.ndarray):
        raise InputError(f'{key} = {shorten(value)}: name a file, like {{file = "u0.npy"}}.')
    mark = field, repr(table | {"file": id(given) if isinstance(given, np.ndarray) else given})
    if mark not in kept:
        del table["file"]
        kept[mark] = _read(given, table, key, dofs, field), given  # whose id must stay its own
    return kept[mark][0]  # type: ignore[no-any-return]


def _read(given: Any, options: dict[str, Any], key: str, dofs: Dofs, field: str | None) -> Stored:
    geometry, comm, is_array = dofs.geometry, dofs.geometry.comm, isinstance(given, np.ndarray)
    label = "an array" if is_array else f"{{file = {shorten(str(given), 300)}}}"
    path: Any = None if is_array else Path(os.path.expanduser(given)).absolute()
    box, axes = geometry.box[:, geometry.axes], ["xyz"[k] for k in geometry.axes]
    with prefixed(f"{key} = {label}: "), together(comm):
        # On an interval, nodal values have the right shape, but may be in another order.
        if is_array and type(getattr(given.base, "obj", None)).__name__ == "nb_ndarray":
            raise InputError("it is DOLFINx's own, in its order. Give the fem.Function itself.")
        kind = "array" if is_array else on_root(comm, lambda: files.kind_of(path))
        for name in options.keys() - _OPTIONS[kind]:
            advice = suggest(name, _OPTIONS[kind])
            raise InputError(f"{shorten(name, 30)} is not a key for this {kind}. {advice}")
        wanted = None if options.get("field") is None else str(options["field"])
        unit = checked_unit(options.get("length_unit"))
        columns = checked_coordinates(options.get("coordinates"), len(axes))
        target = Target(geometry.dim, geometry.mesh.geometry.dim, geometry.box, unit, kind == "run")
        at = options.get("at")
        if at is not None:
            at = choice(str(at).lower().replace("center", "centre"), "at", PLACES)
        data: Raster | Callable[[np.ndarray], Sampled]
        if kind in ("mesh", "run"):
            notes = on_root(comm, lambda: files.doubts_about_run(path)) if kind == "run" else []
            path = on_root(comm, lambda: files.frames_in(path)) if kind == "run" else path
            wanted = wanted or (field if kind == "run" else None)
            data = partial(ask, Request(path, wanted, field or "u", target))
        elif kind == "table":
            how = Reading(
                box, axes, field or "u", wanted, options.get("decimal"), columns, unit, at
            )
            data, notes = _table(on_root(comm, lambda: read_table(path, how)), how, target)
        elif kind == "image":
            values, scale = files.read_image(path, options.get("range"), len(axes))
            data = Raster.over(box, values, at or "centres", scale)
            notes = files.doubts_about_range(values, scale)
        else:
            if columns:
                raise InputError("an array has no named columns. Save it as CSV, with a header.")
            values = given if is_array else files.read_array(path)
            data = Raster.over(box, values, at or "edges")
            notes = labels.doubts_about(data.values, box) if columns is None else []
    for note in notes:
        warn(f"{key} = {label}: {note}")
    if isinstance(data, Raster):
        return _OnGrid(data, dofs, label, key, path)
    return _OnMesh(data, label, key, path)


def _table(table: Table, how: Reading, target: Target) -> tuple[Any, list[str]]:
    if table.lines:
        return Raster(table.values, table.lines), table.notes
    if table.points is None:
        return Raster.over(how.box, table.values, how.at or "edges"), table.notes
    if target.gdim != target.dim:
        raise InputError("its points form no grid. On a surface, give a mesh file with the field.")
    return partial(sample, triangulated("it", table.points, table.values), target), table.notes
