"""A scheme's table, indexed the ways that placement, encoding and decoding read it."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cachefs._base.memo import cached_property
from cachefs._base.plugins import load_plugin
from cachefs._base.ranges import Ranges
from cachefs._coding.tier import PINNED, Tier
from cachefs.scheme import STAR, Scheme, Shape

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

NOBODY = -1
"""In a table of seats, an entry that names none."""


class Array:
    """One array's table. It is shared between callers, so never to be changed."""

    def __init__(self, scheme: str, shape: Shape) -> None:
        self.shape = shape
        self._scheme: Scheme | None = None if scheme == PINNED else load_plugin("scheme", scheme)
        table = self._scheme.table(shape.params) if self._scheme else np.array([[STAR]])
        self.message_of: Indices = np.ascontiguousarray(table.T, dtype=np.intp)
        """The message that brings each row to each seat, or `STAR`. The seat is the first index."""
        self.stars: Mask = self.message_of == STAR
        """Whether each seat caches each row."""

    @cached_property
    def parts(self) -> tuple[Indices, Indices]:
        """The seat and the row of every part of each message; short messages end in NOBODY."""
        seats = np.full((self.shape.messages, self._degree), NOBODY, dtype=np.intp)
        rows = np.zeros_like(seats)
        filled = np.zeros(self.shape.messages, dtype=np.intp)
        for seat, column in enumerate(self.message_of):
            lacked = np.flatnonzero(column != STAR)
            messages = column[lacked]
            seats[messages, filled[messages]] = seat
            rows[messages, filled[messages]] = lacked
            filled[messages] += 1
        return seats, rows

    @property
    def _degree(self) -> int:
        """The most seats that a message names."""
        return int(np.bincount(self.message_of[~self.stars]).max())

    def messages_for(self, seats: Iterable[int], rows: Mask | slice = slice(None)) -> Mask:
        """Which messages bring one of `rows` to one of `seats`."""
        # `STAR` is -1, so the rows that a seat caches mark an extra last entry, which is dropped.
        named = np.zeros(self.shape.messages + 1, dtype=bool)
        for seat in seats:
            named[self.message_of[seat][rows]] = True
        return named[:-1]

    @lru_cache(maxsize=16)  # noqa: B019 - arrays are themselves cached for good
    def derivable(self, demands: tuple[int, ...]) -> tuple[Indices, Indices] | None:
        """The messages that these demands make redundant, as `Scheme.derivable` gives them."""
        found = self._scheme.derivable(self.shape.params, demands) if self._scheme else None
        if found is None or not len(found[0]):
            return None
        return found[0].astype(np.intp), found[1].astype(np.intp)


@lru_cache(maxsize=64)
def _array(scheme: str, shape: Shape) -> Array:
    return Array(scheme, shape)


def array_of(tier: Tier) -> Array:
    """The tier's array, which is built once and then shared."""
    return _array(tier.scheme, tier.shape)


class Rows:
    """Some of a tier's rows. Their bytes, in address order, form one packed stream."""

    def __init__(self, tier: Tier, mask: Mask) -> None:
        self.tier = tier
        self.mask = mask
        self.numbers: Indices = np.flatnonzero(mask)
        self.columns: Indices = np.cumsum(mask) - mask
        """How many of these rows come before each of the tier's rows."""

    def rank(self, address: int) -> int:
        """How many bytes below `address` lie in these rows: its offset in the packed stream."""
        cells, within = divmod(address, self.tier.cell)
        stripes, row = divmod(cells, self.tier.shape.rows)
        whole = stripes * len(self.numbers) + self.columns.item(row)
        return whole * self.tier.cell + (within if self.mask.item(row) else 0)

    def size_in(self, ranges: Ranges) -> int:
        """How many bytes of `ranges` lie in these rows."""
        return sum(self.rank(end) - self.rank(start) for start, end in ranges)


@lru_cache(maxsize=256)
def cached_rows(tier: Tier, *seats: int) -> Rows:
    """The rows that at least one of `seats` caches.

    Algorithm 1, placement: Z_k, the cache of seat k, holds row T of every file if k is in T.
    """
    return Rows(tier, np.logical_or.reduce(array_of(tier).stars[list(seats)]))


@lru_cache(maxsize=256)
def missing_rows(tier: Tier, *seats: int) -> Rows:
    """The rows that at least one of `seats` lacks."""
    return Rows(tier, np.logical_or.reduce(~array_of(tier).stars[list(seats)]))


def share_sizes(tier: Tier, ranges: Ranges) -> NDArray[np.int64]:
    """How many bytes of `ranges` each seat caches: the sum over the rows that it has stars in."""
    sizes: NDArray[np.int64] = array_of(tier).stars @ _row_sizes(tier, ranges)
    return sizes


def _row_sizes(tier: Tier, ranges: Ranges) -> NDArray[np.int64]:
    """Count the bytes of `ranges` that lie in each row, in time linear in rows plus runs.

    A run has what lies below its end, less what lies below its start. So each edge counts with a
    sign, and below an edge a row has:

    1. a cell for each whole stripe;
    2. one more cell, if the edge lies in a later row of its stripe;
    3. part of a cell, if the edge lies in this very row.
    """
    edges = np.array(list(ranges), dtype=np.int64).reshape(-1)
    signs = np.tile(np.array([-1, 1]), ranges.runs)
    cell_of_edge, offset_in_cell = np.divmod(edges, tier.cell)
    stripe_of_edge, row_of_edge = np.divmod(cell_of_edge, tier.shape.rows)

    whole_stripes = int(signs @ stripe_of_edge)
    edges_in_row, partial_bytes = np.zeros((2, tier.shape.rows), dtype=np.int64)
    np.add.at(edges_in_row, row_of_edge, signs)
    # The signs add up to 0, so those after a row are the negative of those up to it.
    edges_in_later_rows = -np.cumsum(edges_in_row)
    np.add.at(partial_bytes, row_of_edge, signs * offset_in_cell)
    return (whole_stripes + edges_in_later_rows) * tier.cell + partial_bytes
