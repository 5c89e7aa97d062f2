"""The XML of an XDMF file, and the arrays that it holds or points to."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from .raw import COPY_AGAIN, Fault, Points, truncated
from .text import beside, read_text

INCLUDE = "{*}include"
_NUMBERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def not_read(what: str) -> Fault:
    """The fault of a part of XDMF that is not understood."""
    return Fault(f"XDMF's {what} is not read. Save the mesh as a .vtu file, as ParaView can.")


class XdmfFile:
    """A parsed file. `root` is its `Xdmf` element."""

    def __init__(self, path: Path) -> None:
        self.path = path
        data = path.read_bytes()
        try:
            self.root = ElementTree.fromstring(data)
        except ElementTree.ParseError as error:
            if b"</Xdmf>" not in data:
                raise truncated("it does not end with </Xdmf>") from error
            raise

    def child(self, grid: Element, tag: str) -> Element | None:
        """A grid's `Topology` or `Geometry`: its own, or the one that it refers to."""
        if (own := grid.find(tag)) is not None:
            return self._resolved(own)
        for include in grid.findall(INCLUDE):
            pointer = include.get("xpointer", "")
            if tag in pointer and not include.get("href"):
                named = re.search(r"Grid\[@Name=['\"](.*?)['\"]\]", pointer)
                for other in self.root.iter("Grid"):
                    if other.find(tag) is not None and (not named or other.get("Name") == named[1]):
                        return self.child(other, tag)
        return None

    def source(self, geometry: Element) -> str:
        """A text that is the same for geometries that point to the same coordinates."""
        parts = (part for item in geometry for part in self._resolved(item).iter())
        places = [((e.text or "").strip(), e.get("Seek"), e.get("href")) for e in parts]
        return repr([geometry.get("Origin"), *places])

    def points(self, geometry: Element) -> Points:
        """The coordinates in a `Geometry`."""
        layout = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        arrays = [self.array(item) for item in geometry.findall("DataItem")]
        if layout in ("X_Y", "X_Y_Z"):
            points = np.column_stack([values.ravel() for values in arrays])
        elif layout in ("X", "XY", "XYZ") and len(arrays) == 1:
            # A table's shape is surer than the type, which writers leave at its default.
            columns = arrays[0].ndim > 1 and arrays[0].shape[-1] in (2, 3)
            points = arrays[0].reshape(-1, arrays[0].shape[-1] if columns else len(layout))
        else:
            raise not_read(f'GeometryType="{layout}" with {len(arrays)} DataItem')
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        if origin := geometry.get("Origin", "").split():
            return points + np.array([*origin, 0, 0][:3], dtype=np.float64)
        return points

    def array(self, item: Element) -> np.ndarray:
        """The numbers of a `DataItem`."""
        item = self._resolved(item)
        kind = item.get("ItemType") or item.get("Type", "Uniform")
        if kind.lower() != "uniform":
            raise not_read(f'ItemType="{kind}"')
        text = (item.text or "").strip()
        shape = [int(n) for n in item.get("Dimensions", "-1").split()]
        storage = item.get("Format", "XML").upper()
        if storage == "XML":
            if (include := item.find(INCLUDE)) is not None:
                text = read_text(beside(self.path, include.get("href", "")))
            return np.array(text.split(), dtype=np.float64).reshape(shape)
        if storage == "HDF":
            return self._dataset(*text.rsplit(":", 1))
        if storage != "BINARY":
            raise not_read(f'Format="{storage}"')
        if item.get("Compression", "Raw") != "Raw":
            raise not_read(f'Compression="{item.get("Compression")}"')
        number = (item.get("DataType") or item.get("NumberType", "Float")).lower()
        order = ">" if item.get("Endian", "").lower() == "big" else "<"
        size = 1 if "char" in number else item.get("Precision", "4")
        dtype, start = f"{order}{_NUMBERS[number]}{size}", int(item.get("Seek", 0))
        values = np.fromfile(beside(self.path, text), dtype, math.prod(shape), offset=start)
        return values.reshape(shape)

    def _resolved(self, element: Element) -> Element:
        if not (reference := element.get("Reference")):
            return element
        target = (element.text or "").strip() if reference == "XML" else reference
        if (found := self.root.find("." + target.removeprefix("/Xdmf"))) is None:
            raise not_read(f'Reference="{target}"')
        return self._resolved(found)

    def _rows(self, shape: tuple[int, ...]) -> slice | tuple[()]:
        """The part to read of a dataset: all of it."""
        return ()

    def _dataset(self, name: str, key: str) -> np.ndarray:
        import h5py  # inline files do without it

        try:
            # The caller may still have the file open, and locked.
            with h5py.File(beside(self.path, name), "r", locking=False) as file:
                return np.asarray(file[key][self._rows(file[key].shape)])
        except (OSError, KeyError) as error:
            raise Fault(f"{name} is damaged or truncated, or lacks {key}. {COPY_AGAIN}") from error
