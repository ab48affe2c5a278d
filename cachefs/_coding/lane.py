"""Stacking runs of addresses into stripes, so that every byte keeps its row.

A lane is a grid of `depth` stripes, zero where no run lies. Column by column, it is the queue of
cells that a user wants in each row. Both ends derive it from the runs alone, so this arrangement
is part of the blob format: whole stripes come first, in address order; the fragments that are left
follow in order of their offset in the stripe, each in the stripe that has been free the longest.
"""

import heapq
from typing import NamedTuple

import numpy as np

from cachefs._base.ranges import Ranges
from cachefs._coding.array import Mask
from cachefs._coding.tier import Tier


class Piece(NamedTuple):
    """A run of addresses, and where it lies in the grid."""

    address: int
    length: int
    position: int
    """Its offset in the grid, which equals `address` modulo the stripe."""


class Lane:
    """Where each of some addresses lies in a grid of stripes. It holds no bytes."""

    def __init__(self, tier: Tier, ranges: Ranges) -> None:
        self._tier = tier
        self.pieces: list[Piece] = []
        """The lane's runs and their places, in address order."""
        self.depth = 0
        """How many stripes the grid has."""
        self._spans: dict[int, list[tuple[int, int]]] = {}
        """The offsets that fragments cover in each of their stripes, by its depth."""

        fragments = self._stack_whole_stripes(ranges)
        self.full = self.depth
        """How many of the first stripes have no gap."""
        self._stack_fragments(fragments)
        while sum(end - start for start, end in self._spans.get(self.full, ())) == tier.stripe:
            self.full += 1
        self.pieces = _joined(sorted(self.pieces))

    def _stack_whole_stripes(self, ranges: Ranges) -> list[tuple[int, int]]:
        """Place the whole stripes, and return the fragments left at the ends of the runs."""
        stripe = self._tier.stripe
        fragments = []
        for start, end in ranges:
            first = min(end, start + -start % stripe)
            last = max(first, end - end % stripe)
            fragments += [(start, first), (last, end)]
            if first < last:
                self.pieces.append(Piece(first, last - first, self.depth * stripe))
                self.depth += (last - first) // stripe
        return [(start, end) for start, end in fragments if start < end]

    def _stack_fragments(self, fragments: list[tuple[int, int]]) -> None:
        stripe = self._tier.stripe
        free_from: list[tuple[int, int]] = []  # A heap: each stripe's first free offset, its depth.
        for offset, start, end in sorted((start % stripe, start, end) for start, end in fragments):
            if free_from and free_from[0][0] <= offset:
                depth = heapq.heappop(free_from)[1]
            else:
                depth, self.depth = self.depth, self.depth + 1
            heapq.heappush(free_from, (offset + end - start, depth))
            self._spans.setdefault(depth, []).append((offset, offset + end - start))
            self.pieces.append(Piece(start, end - start, depth * stripe + offset))

    def rows_at(self, depth: int) -> Mask:
        """The rows that hold a byte in a stripe at or after `full`."""
        cell = self._tier.cell
        rows = np.zeros(self._tier.shape.rows, dtype=bool)
        for start, end in self._spans[depth]:
            rows[start // cell : -(-end // cell)] = True
        return rows


def _joined(pieces: list[Piece]) -> list[Piece]:
    """Merge pieces that are adjacent in both library and grid, so that one read fills them."""
    joined = pieces[:1]
    for piece in pieces[1:]:
        address, length, position = joined[-1]
        if (address + length, position + length) == (piece.address, piece.position):
            joined[-1] = Piece(address, length + piece.length, position)
        else:
            joined.append(piece)
    return joined
