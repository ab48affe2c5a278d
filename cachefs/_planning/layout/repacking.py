"""Which segments to cut anew, where caches build them from their own and the link carries nothing.

It still costs each cache the writing, and the link the new segments' descriptions. So dead bytes
stay until their room is needed.
"""

from collections.abc import Iterable, Mapping
from itertools import groupby

from cachefs._base.ranges import Ranges
from cachefs._coding.tier import Tier
from cachefs._planning.layout.carving import Carver
from cachefs._planning.layout.model import Segment

WORTH_RESENDING = 0.9
"""Where caches do not rebuild, a segment is cut anew once less of it is live: at most 9 bytes are
then sent for each byte freed."""
LEAST_DEAD = 0.004
"""A segment with a smaller part dead stays, so at most 250 bytes are written for each byte freed.

As much of the library may then be uncached, which adds 2.6% to a rush of twelve.
"""
_SMALL, _MOST_SMALL = 4, 8
"""Segments under a quarter of the usual size are merged once a tier has eight of them."""


def repack(
    segments: Iterable[Segment],
    tiers: Mapping[int, Tier],
    live: Ranges,
    carver: Carver,
    room: float,
    least_dead: float,
) -> list[Segment]:
    """The same live addresses in the same tiers, with `room` cache bytes freed if that is cheap."""
    alive = {segment.id: (segment, segment.ranges & live) for segment in segments}
    by_waste = sorted(alive.values(), key=lambda it: it[1].size / it[0].ranges.size)
    result, small = [], []
    for segment, kept in by_waste:
        dead = segment.ranges.size - kept.size
        if is_cut := room > 0 and dead > least_dead * segment.ranges.size:
            room -= dead * float(tiers[segment.tier].shape.share)
        if kept.size * _SMALL < carver.segment_size:
            small.append((segment, kept, is_cut))
        else:
            result.append(Segment(carver.take_id(), segment.tier, kept) if is_cut else segment)
    small.sort(key=lambda it: it[0].tier)
    for tier, group in groupby(small, key=lambda it: it[0].tier):
        some = list(group)
        merged = [it for it in some if it[2] or len(some) >= _MOST_SMALL]
        result += [segment for segment, _, is_cut in some if len(merged) < len(some) and not is_cut]
        result += carver.pack(Ranges.union(kept for _, kept, _ in merged), tiers[tier])
    return result
