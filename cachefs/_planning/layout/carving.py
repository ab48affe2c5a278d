"""Cutting addresses into segments, and dividing them between the two arrays of a mix."""

from collections.abc import Iterator
from itertools import pairwise

from cachefs._base.ranges import END, Ranges
from cachefs._base.units import KIB, MIB
from cachefs._coding.tier import Tier
from cachefs._planning.layout.arrays import UNCACHED, Mix, Option
from cachefs._planning.layout.inputs import LARGE_FILE, Inventory
from cachefs._planning.layout.model import Segment

_MAX_SPLITS = 1 << 15
"""The most pieces that a mix cuts a library into. Each adds two runs to the layout."""
_STRIPES_PER_PIECE = 16
"""The fewest stripes in a piece, so that rounding leaves it near the mix's proportions."""


def _segment_size(library_size: int) -> int:
    """The size of a segment: small, so a night can move little, but not so small that files abound.

    A 128th of the library, between 256 KiB and 4 MiB. Where that would make more than 16,384
    segments, they grow instead, up to 32 MiB.
    """
    usual = min(max(library_size // 128, 256 * KIB), 4 * MIB)
    return max(usual, min(library_size // 16384, 32 * MIB))


class Carver:
    """Makes one cohort's new tiers and segments, numbering them from `next_id`."""

    def __init__(
        self, inventory: Inventory, tiers: tuple[Tier, ...], usual_request: int, next_id: int
    ) -> None:
        self.next_id = next_id
        self.tiers = {Option(tier.scheme, tier.shape): tier for tier in tiers}
        self._inventory, self._usual_request = inventory, usual_request
        self.segment_size = _segment_size(inventory.live.size)

    def take_id(self) -> int:
        """A number that no tier or segment has had."""
        self.next_id += 1
        return self.next_id - 1

    def tier(self, option: Option) -> Tier:
        """The cohort's tier for an array, made on first use."""
        if option not in self.tiers:
            cell = option.cell(self._usual_request)
            self.tiers[option] = Tier(self.take_id(), option.scheme, option.shape, cell)
        return self.tiers[option]

    def carve(self, ranges: Ranges, option: Option) -> list[Segment]:
        """Segments that put `ranges` under one array."""
        if option == UNCACHED or not ranges:
            return []
        return self.segments(ranges, self.tier(option))

    def segments(self, ranges: Ranges, tier: Tier) -> list[Segment]:
        """Cut `ranges` into segments of at most `segment_size`, in address order.

        A large file gets segments of its own, so that deleting it frees them whole.
        """
        groups = self._by_file(ranges, self.segment_size // 2)
        return [segment for group in groups for segment in self.pack(group, tier)]

    def pack(self, ranges: Ranges, tier: Tier) -> list[Segment]:
        """Cut `ranges` into as few segments as will do, of equal size so that none is a sliver."""
        cursor, segments = _Cursor(ranges), []
        size = _divide_up(ranges.size, _divide_up(ranges.size, self.segment_size) or 1)
        while cursor.left:
            segments.append(Segment(self.take_id(), tier.id, Ranges(cursor.take(size))))
        return segments

    def carve_mix(self, ranges: Ranges, mix: Mix) -> list[Segment]:
        """Segments with the mix's fraction of `ranges` under `high`, and the rest under `low`."""
        high = ranges if mix.fraction == 1 else self.high_part(ranges, mix)
        return self.carve(high, mix.high) + self.carve(ranges - high, mix.low)

    def high_part(self, ranges: Ranges, mix: Mix) -> Ranges:
        """The addresses that go under `mix.high`: the front of every piece of `ranges`.

        Pieces are small beside a request, so each request has the same blend of the two arrays.
        Both parts of a piece are whole stripes where possible, because a whole number of stripes
        holds every row equally often, wherever it starts. What rounding takes from one piece is
        made up in the next.
        """
        if not mix.fraction:
            return Ranges()
        fraction = float(mix.fraction)
        low_stripe, high_stripe = (
            option.cell(self._usual_request) * option.shape.rows for option in (mix.low, mix.high)
        )
        least = max(LARGE_FILE, self._inventory.live.size // _MAX_SPLITS)
        piece_size = max(
            least,
            _STRIPES_PER_PIECE * max(low_stripe, high_stripe),
            min(self._usual_request // 8, 4 * MIB),
        )
        high: list[tuple[int, int]] = []
        owed = 0.0  # What `high` is due of the bytes so far, less what it has been given.
        for group in self._by_file(ranges, least):
            cursor = _Cursor(group)
            while cursor.left:
                is_last = cursor.left < 2 * piece_size
                size = cursor.left if is_last else piece_size
                owed += size * fraction
                # The nearest whole number of stripes, unless the whole piece is as near.
                if owed + high_stripe / 2 >= size:
                    to_high = size
                else:
                    to_high = max(0, round(owed / high_stripe)) * high_stripe
                # What would be a partial stripe of `low` opens the next piece, and counts there.
                put_back = 0 if is_last else (size - to_high) % low_stripe
                high += cursor.take(to_high)
                cursor.take(size - to_high - put_back)
                owed -= to_high + put_back * fraction
        return Ranges(high)

    def _by_file(self, ranges: Ranges, least: int) -> Iterator[Ranges]:
        """Cut `ranges` at both ends of every file of at least `least` bytes.

        Each group is thus within one large file, or within a run of small ones.
        """
        large = ((address, size) for address, size in self._inventory.files if size >= least)
        cuts = [edge for address, size in large for edge in (address, address + size)]
        return filter(None, (ranges.clip(start, end) for start, end in pairwise([0, *cuts, END])))


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


class _Cursor:
    """Hands out ranges from the front, in time linear in their runs."""

    def __init__(self, ranges: Ranges) -> None:
        self.left = ranges.size
        self._runs = list(ranges)[::-1]

    def take(self, size: int) -> list[tuple[int, int]]:
        """The runs of the next `size` bytes, or of all that are left."""
        taken = []
        while size and self._runs:
            start, end = self._runs.pop()
            if end - start > size:
                self._runs.append((start + size, end))
                end = start + size
            taken.append((start, end))
            size -= end - start
            self.left -= end - start
        return taken
