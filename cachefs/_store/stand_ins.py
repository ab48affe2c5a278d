"""Finding zeros that stand in for a file's bytes.

A segment has zeros at addresses that no file had when it was written. That is harmless while the
file stays away, but one that returns unchanged gets its addresses back. The segment's checksum is
sound, so only its content shows the fault: the whole share of that file is zeros, although the
file's hashes say that the file is not. Such a share is a suspect, and mostly no more than that,
since a sparse file may have nothing but zeros in one seat's rows.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

from cachefs._base.errors import NotHeldError
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.recipe import Run
from cachefs._base.units import MIB
from cachefs._coding.tier import Tier
from cachefs._store.cache import Cache
from cachefs._store.entries import BLOCK, ZERO_BLOCK, Entry, block_hash, hash_block
from cachefs._store.segments import Segments

_PAGE = 4096
_LARGEST_READ = 4 * MIB


class Suspect(NamedTuple):
    """A block that is not all zeros, of which a segment holds only zeros."""

    segment: int
    entry: Entry
    offset: int
    """Where the block begins in its file."""
    size: int
    """The bytes of the block that the segment should hold."""
    is_certain: bool
    """Whether the segment holds the whole block, so that its hash alone proves it wrong."""


def find_suspects(
    cache: Cache, segments: Segments, among: Ranges, on_progress: Callable[[], None] = lambda: None
) -> Iterator[Suspect]:
    """Look at the files that own or borrow some addresses. Of most, a few bytes are read.

    The catalog is not locked between two suspects. Folded segments are never written with
    stand-ins, and could not be examined one file at a time.
    """
    catalog, held, after = cache.catalog, cache.held(), b""
    among = catalog.recipes.borrowing(among).having(among) if held else NOTHING
    tiers = [tier for tier in segments.cohort.tiers if not tier.shifts]
    hashed = "size > 0 AND length(detail) > 0 AND address < ? AND address + size > ?"
    page = f"path > ? AND {hashed} ORDER BY path LIMIT {_PAGE}"
    while among and (entries := catalog.entries(page, after, among.end, among.start)):
        after = entries[-1].path
        for entry in (entry for entry in entries if among.clip(entry.address, entry.end)):
            runs = catalog.recipes.of(entry).within(entry.address, entry.end)
            for tier, run in product(tiers, runs):
                shift, stored = run.address - run.stored, Ranges.span(*run.source)
                for start, end, id_ in list(catalog.index.runs(tier.id, stored)):
                    part = run.cut(start + shift, end + shift)
                    if id_ in held and _is_blank(segments, tier, *part.source):
                        yield from _blocks(segments, tier, id_, entry, part, cache)
        on_progress()


def _is_blank(segments: Segments, tier: Tier, start: int, end: int) -> bool:
    """Whether the share of a run is all zeros. It reads no further than it must."""
    step = tier.stripe
    while start < end:
        stop = min(start + step, end)
        try:
            share = segments.share_of(tier, start, stop)
        except NotHeldError:
            return False
        if share.count(0) < len(share):
            return False
        start, step = stop, min(2 * step, _LARGEST_READ)
    return True


def _blocks(
    segments: Segments, tier: Tier, id_: int, entry: Entry, run: Run, cache: Cache
) -> Iterator[Suspect]:
    hashes, first = cache.catalog.hashes(entry), run.address - (run.address - entry.address) % BLOCK
    for low in range(first, run.end if hashes else 0, BLOCK):
        offset, length = low - entry.address, min(BLOCK, entry.end - low)
        part = run.cut(low, low + length)
        size = segments.rows(tier).size_in(Ranges.span(*part.source))
        zeros = ZERO_BLOCK if length == BLOCK else hash_block(bytes(length))
        if size and block_hash(hashes, offset // BLOCK) != zeros:
            yield Suspect(id_, entry, offset, size, is_certain=size == length)
