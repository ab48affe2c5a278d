"""Cutting a seat's share from the library's bytes: to write it, or to check what was written."""

from collections.abc import Callable
from contextlib import suppress

from cachefs._base.errors import NotHeldError
from cachefs._base.ranges import Ranges
from cachefs._base.recipe import NO_RECIPE, Recipe
from cachefs._coding.tier import Tier
from cachefs._planning.layout.model import Segment
from cachefs._store.segments import Segments


class WholeSegment:
    """All the bytes of a segment, from which any seat's share can be cut.

    `read` fills a buffer from an address on. `shifts` are those of a folded tier whose twins are
    still to be XORed together; what comes from the daemon already is.
    """

    def __init__(
        self,
        segment: Segment,
        tier: Tier,
        read: Callable[[int, memoryview], None],
        shifts: tuple[int, ...] = (),
    ) -> None:
        # A night on which nothing moves need not wait for NumPy to load.
        from cachefs._coding.grids import load_folded
        from cachefs._coding.lane import Lane

        self._segment, self._tier, self._lane = segment, tier, Lane(tier, segment.ranges)
        self._grid = load_folded(tier, self._lane, read, shifts)

    def share(self, segments: Segments) -> list[memoryview]:
        """Algorithm 1, placement: the rows of one cache's seat."""
        from cachefs._coding.grids import pack

        return pack(segments.rows(self._tier), self._lane, self._grid)

    def matches(self, segments: Segments) -> bool:
        """Whether a cache's file of this segment has the right share."""
        with suppress(NotHeldError):
            cached = (segments.share_of(self._tier, *run) for run in self._segment.ranges)
            return b"".join(cached) == b"".join(self.share(segments))
        return False

    def write_share(self, segments: Segments) -> int:
        """Write one cache's share of the segment, and return the file's size."""
        return segments.write(self._segment, self.share(segments))


def contradicted(
    segments: Segments, address: int, data: memoryview, recipe: Recipe = NO_RECIPE
) -> set[int]:
    """The segments whose files differ from `data`, the library's bytes from `address` on.

    A checksum shows only that a file is as it was written, not that it was written from this
    library. Folded segments cannot be checked against one file's bytes.
    """
    runs = recipe.within(address, address + len(data))
    pieces = ((run.stored, data[run.address - address :][: run.size]) for run in runs)
    return {id_ for piece in pieces for id_ in _contradicted(segments, *piece)}


def _contradicted(segments: Segments, address: int, data: memoryview) -> set[int]:
    from cachefs._coding.grids import load_folded, pack
    from cachefs._coding.lane import Lane

    def read(start: int, out: memoryview) -> None:
        out[:] = data[start - address :][: len(out)]

    known, found = Ranges.span(address, address + len(data)), set()
    for tier in (tier for tier in segments.cohort.tiers if not tier.shifts):
        for segment in segments.holding(tier, known):
            for run in segment.ranges & known:
                lane = Lane(tier, Ranges([run]))
                right = b"".join(pack(segments.rows(tier), lane, load_folded(tier, lane, read, ())))
                with suppress(NotHeldError):
                    if segments.share_of(tier, *run) != right:
                        found.add(segment.id)
    return found
