"""What the rest of a placement would cost the link, for `cachefs place --dry-run`."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

from cachefs._base import zstd
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.units import KIB
from cachefs._coding.array import cached_rows
from cachefs._origin.home import Home
from cachefs._origin.library.operations import supervised
from cachefs._origin.library.reader import Reader, StaleError
from cachefs._origin.sites import sites_for_placement
from cachefs._planning.layout.model import Layout
from cachefs._planning.layout.sites import held_between
from cachefs._planning.overhead import on_the_wire

_SAMPLES, _SAMPLE = 64, 128 * KIB
"""So many stretches of this size are compressed, spread evenly over what is to be sent."""
_ENTRY = 40
"""About what a new or changed entry takes in the catalog's changes."""


def link_bytes(home: Home, before: Layout, since: int, held: Mapping[str, Ranges]) -> int:
    """The bytes in both directions that fill remote caches, if all their agents run.

    `before` is the layout in force, `since` its serial, and `held` has each cache's segments.
    """
    layout, sent, addresses = home.catalog.layout(), 0, []
    audiences = list(_audiences(home))
    for users in audiences:
        # What a cache or its site holds already is moved there.
        is_together = home.config.neighbours or len(users) == 1
        near = held_between(before, users, before.live, held).whole if is_together else NOTHING
        size, needed = _needed(layout, {user: held[user] for user in users}, near)
        sent += size
        addresses.append(needed)
    ((entries,),) = home.catalog.query("SELECT count(*) FROM files WHERE serial > ?", since)
    payload = sent * _compressed_part(home, Ranges.union(addresses))
    payload += entries * _ENTRY * len(audiences)
    return on_the_wire(round(payload), 2 * len(held)) if payload else 0


def _audiences(home: Home) -> Iterator[list[str]]:
    """The groups of users for which a byte crosses the link once."""
    users = list(home.config.users)
    if home.transport.carrier(home.site).shared:
        yield users
        return
    sites = [list(site.uptime) for site in sites_for_placement(home)[0]]
    yield from sites
    yield from ([user] for user in set(users).difference(*sites))


def _needed(layout: Layout, held: Mapping[str, Ranges], near: Ranges) -> tuple[int, Ranges]:
    """The bytes that some users lack between them, and the addresses that those lie in."""
    size, needed = 0, NOTHING
    for cohort in layout.cohorts:
        lacks = {user: cohort.segment_ids - held[user] for user in cohort.members if user in held}
        slots = [layout.seat(user)[1] for user, ids in lacks.items() if ids]
        by_tier = cohort.ranges_of(Ranges.union(lacks.values()))
        for tier in cohort.tiers if slots else ():
            ranges, seats = by_tier[tier.id] - near, {slot % tier.shape.seats for slot in slots}
            size += cached_rows(tier, *sorted(seats)).size_in(ranges)
            needed |= ranges
    return min(size, needed.size), needed


def _compressed_part(home: Home, ranges: Ranges) -> float:
    """The part of these addresses' bytes that compression leaves, by a sample."""
    reader, sample = Reader(home.config.library, home.catalog, holes=True), bytearray()
    stride = max(_SAMPLE, ranges.size // _SAMPLES)
    while ranges:
        for start, end in ranges.front(_SAMPLE):
            with suppress(StaleError):
                supervised(partial(reader.read, start, piece := memoryview(bytearray(end - start))))
                sample += piece
        ranges -= ranges.front(stride)
    return min(1.0, len(zstd.compress(sample)) / len(sample)) if sample else 1.0
