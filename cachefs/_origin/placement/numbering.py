"""Segment numbers that stay unique when the origin is restored from a backup.

The planner counts segments from `next_id`, and a restored origin would count the same numbers again
while caches hold other bytes under them. So each night's numbers begin with a jump, whose length is
a hash of all that has been placed up to that night.

A night that places something else then gets other numbers, and a cache drops what is not in the
layout as on any night. A night that is repeated exactly gets the same numbers, and nothing moves.
"""

import xxhash
from msgspec.structs import replace

from cachefs._base.ranges import END, Ranges
from cachefs._base.records import dump
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._planning.layout.model import ID_STRIDE, Layout

_LAST_ID = 10**17 - 1
"""A cache takes file names of up to 17 digits for segments."""
_PART_OF_ROOM = 1 << 20
"""A jump takes at most this part of the numbers left: one of a million lengths, for ages."""


def publish(catalog: OriginCatalog, planned: Layout) -> None:
    """Store a layout that was planned from the stored one, with a jump before its new segments."""
    with catalog.writing():
        old = catalog.layout()
        digest = _digest(catalog, old, planned)
        lengths = max(1, (_LAST_ID - planned.next_id) // _PART_OF_ROOM // ID_STRIDE)
        jump = (1 + int.from_bytes(digest) % lengths) * ID_STRIDE
        catalog.set_layout(_jumped(planned, old.next_id, jump))
        catalog.set("placed_digest", digest)


def _digest(catalog: OriginCatalog, old: Layout, planned: Layout) -> bytes:
    """A hash of the earlier nights, tonight's segments, and the versions that have come since."""
    digest = xxhash.xxh3_64(catalog.get("placed_digest", b""))
    for cohort in planned.cohorts:
        digest.update(dump((cohort.tiers, [s for s in cohort.segments if s.id >= old.next_id])))
    since = Ranges.span(old.live.end if old.live else 0, END)
    for version in catalog.versions_from(since.start):
        digest.update(dump(version))
    for run in catalog.recipes.covering(since).runs:  # They say what the new bytes are.
        digest.update(dump(run))
    return digest.digest()


def _jumped(layout: Layout, first: int, jump: int) -> Layout:
    cohorts = []
    for cohort in layout.cohorts:
        segments = (s if s.id < first else replace(s, id=s.id + jump) for s in cohort.segments)
        cohorts.append(replace(cohort, segments=tuple(segments)))
    return replace(layout, cohorts=tuple(cohorts), next_id=layout.next_id + jump)
