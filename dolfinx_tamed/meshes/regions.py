"""Turning a file's named cells and its cell arrays into regions."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from dolfinx_tamed.meshes.readers.labels import main_array
from dolfinx_tamed.meshes.readers.raw import Indices, RawMesh, Source, by_label
from dolfinx_tamed.space.regions import Regions

MOST_LABELS = 20_000  # an array with more numbers the cells, and marks no regions


def prefixes(sources: Collection[Source]) -> dict[Source, str]:
    """What the names from each array start with. Two arrays may use the same numbers."""
    first = min(sources, default=(0, ""))[0]
    main = first, main_array([name for grid, name in sources if grid == first])
    return {source: "" if source == main else f"{source[1]}:" for source in sorted(sources)}


def cell_regions(raw: RawMesh, places: Mapping[int, Indices], count: int) -> Regions:
    """The regions of so many cells, from the cell that each row of these blocks has become."""
    named = defaultdict(list)
    for name, cells in _named(raw, places):
        named[name].append(cells)
    sets = {name: np.concatenate(parts) for name, parts in named.items()}
    labels, unused = np.zeros(count if sets else 0, np.int64), 1
    for cells in sets.values():
        old, which = np.unique(labels[cells], return_inverse=True)
        labels[cells], unused = unused + which, unused + len(old)
    return Regions(labels, {name: np.unique(labels[cells]) for name, cells in sets.items()})


def _named(raw: RawMesh, places: Mapping[int, Indices]) -> Iterator[tuple[str, Indices]]:
    tagged = {tags.block for tags in raw.tags}  # whose groups, if any, repeat the tags
    for block, cells in places.items():
        if block not in tagged:
            yield from ((name, cells) for name in raw.blocks[block].groups)
    arrays = defaultdict(list)
    for block, source, values in raw.tags:
        if block in places:
            arrays[source].append((places[block], values))
    for source, prefix in prefixes(arrays).items():
        cells, values = map(np.concatenate, zip(*arrays[source], strict=True))
        if len(np.unique(values)) <= MOST_LABELS:
            yield from ((f"{prefix}{label}", cells[rows]) for label, rows in by_label(values))
