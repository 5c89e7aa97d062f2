"""Sums that tell whether numbers have changed, whichever ranks hold them."""

import hashlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.space.nodes import Nodes

_PIECE = 2**15  # numbers at a time, which stay in the cache
GAMMA = 0x9E3779B97F4A7C15

type Mix = tuple[tuple[int, int], ...]  # rounds of z = (z xor (z >> shift)) × factor

_SPLITMIX: Mix = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)


def checksum(
    words: NDArray[np.unsignedinteger], places: NDArray[np.int64] | int, mix: Mix = _SPLITMIX
) -> int:
    """Σ mix(word + (place + 1) γ) modulo 2⁶⁴, with SplitMix64's γ, and by default its mix.

    The sums of any parts add up to that of the whole. The mix is one to one, so a change in one
    word always shows, and a word in another place gives another term.

    Args:
        places: Each word's, or that of the first of consecutive words.
    """
    total = 0
    for k in range(0, len(words), _PIECE):
        some = words[k : k + _PIECE]
        if isinstance(places, int):
            z = np.arange(places + k + 1, places + k + 1 + len(some), dtype=np.uint64)
        else:
            z = (places[k : k + _PIECE] + 1).astype(np.uint64)
        z *= GAMMA
        z += some
        for shift, factor in mix:
            z ^= z >> shift
            if factor != 1:
                z *= factor
        total += int(z.sum())
    return total % 2**64


class Digest(str):
    """A text that ends in a digest of nodal values, as float32. Collective.

    Args:
        values: Gives them, so that they need not be kept.
    """

    _made_of: tuple[Nodes, Callable[[], Any], str]

    @classmethod
    def of(cls, nodes: Nodes, values: Callable[[], Any], prefix: str = "") -> Self:
        rows = enumerate(_rows(values()).view(np.uint32))
        own = sum(checksum(row, k * nodes.total + nodes.labels) for k, row in rows)
        digest = cls(f"{prefix}{nodes.comm.allreduce(own) % 2**48:012x}")
        digest._made_of = nodes, values, prefix
        return digest

    def in_format_1(self) -> str:
        """With SHA-256 of the values in label order, which rank 0 takes in a piece at a time."""
        nodes, values, prefix = self._made_of
        comm, sha = nodes.comm, hashlib.sha256()
        sizes = comm.allgather(len(nodes.blocks.own))
        for row in nodes.blocks.collect(_rows(values())):
            if comm.rank:
                for k in range(0, len(row), _PIECE):
                    comm.Ssend(row[k : k + _PIECE], 0)
                continue
            sha.update(row.tobytes())
            for rank, size in enumerate(sizes[1:], 1):
                for k in range(0, size, _PIECE):
                    comm.Recv(piece := np.empty(min(_PIECE, size - k), np.float32), rank, 0)
                    sha.update(piece.tobytes())
        return prefix + str(comm.bcast(sha.hexdigest()[:12]))


def _rows(values: Any) -> NDArray[np.float32]:
    return np.atleast_2d(np.ascontiguousarray(values, np.float32) + 0.0)  # which turns −0 into 0
