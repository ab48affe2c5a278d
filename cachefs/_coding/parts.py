"""What a blob holds. Its header lists parts, and their payloads follow in the same order.

A part names runs of addresses and nothing smaller. Its size and the position of every cell follow
from those runs and the tier's array.
"""

from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta, Struct

from cachefs._base.ranges import Ranges
from cachefs._base.records import Bytes, unwrap
from cachefs._coding.array import Rows, cached_rows, missing_rows
from cachefs._coding.messages import Demand, messages_of
from cachefs._coding.rowset import RowSet
from cachefs._coding.tier import Tier

BLOB_TAG = b"CFbl"
MAX_EXPANDED = 32 << 20
"""The most bytes that all the compressed parts of one blob may expand to."""


class Whole(Struct, frozen=True, tag=1, array_like=True):
    """A part that holds the library's bytes as they are, which needs no cache to decode."""

    ranges: Ranges


class Plain(Struct, frozen=True, tag=2, array_like=True):
    """An uncoded part: the rows that any of `seats` lacks or, for placement, caches."""

    tier: int
    seats: tuple[int, ...]
    ranges: Ranges
    placement: bool = False

    def rows(self, tier: Tier) -> Rows:
        return (cached_rows if self.placement else missing_rows)(tier, *self.seats)


class Coded(Struct, frozen=True, tag=3, array_like=True):
    """A part that holds an array's XORed messages, which serve several demands at once."""

    tier: int
    demands: tuple[Demand, ...]


class Crossed(Struct, frozen=True, tag=4, array_like=True):
    """A part for coded placement: the rows that each seat lacks of `ranges`, moved by its shift.

    These hold row k of every file but seat k's own, which that seat cancels from its cache.
    """

    tier: int
    ranges: Ranges
    shifts: tuple[int, ...]


class Rest(Struct, frozen=True, tag=5, array_like=True):
    """A part with only some rows, for users whose neighbours have the others."""

    rows: RowSet
    ranges: Ranges


Part = Whole | Plain | Coded | Crossed | Rest


class Compressed(Struct, frozen=True, tag=6, array_like=True):
    """Other parts with their sizes, whose payloads lie end to end in one zstd frame."""

    parts: tuple[tuple[Part, Annotated[int, Meta(ge=0)]], ...]


def whole_in(blob: Bytes) -> Ranges:
    """The addresses that anybody can decode from a blob, whatever its cache holds."""
    header = unwrap(blob, BLOB_TAG, list[tuple[Part | Compressed, int]], "A blob")[0]
    nested = (it.parts if isinstance(it, Compressed) else [(it, 0)] for it, _ in header)
    return Ranges.union(it.ranges for parts in nested for it, _ in parts if isinstance(it, Whole))


def addresses_of(part: Part) -> Ranges:
    if isinstance(part, Coded):
        return Ranges.union(demand.ranges for demand in part.demands)
    return part.ranges


def payload_size(part: Part, tiers: Mapping[int, Tier]) -> int:
    """The bytes in a part's payload, which follow from its header alone."""
    if isinstance(part, Whole):
        return part.ranges.size
    if isinstance(part, Rest):
        return part.rows.size_in(part.ranges)
    tier = tiers[part.tier]
    if isinstance(part, Plain):
        return part.rows(tier).size_in(part.ranges)
    if isinstance(part, Coded):
        return messages_of(tier, part.demands).size
    return sum(missing_rows(tier, seat).size_in(part.ranges) for seat in range(len(part.shifts)))
