"""Where bytes can be had without the link. A new source is one file, and a line in `local_sources`.

    source    the interface, for taking and for giving to neighbours
    segments  the user's own shares
    outgoing  its shares of an earlier layout, while a fill still needs them
    kept      the files of `cachefs pin` and `agent keep`
    recent    the blocks that were delivered lately
    carried   a copy of the library on a disk

Before these come the old copies in a `get`'s output, and after them the neighbours. Each has its
source in its own package. The origin comes last.
"""

from cachefs._agent.sources.carried import CarriedSource
from cachefs._agent.sources.kept import KeptSource
from cachefs._agent.sources.outgoing import OutgoingSource
from cachefs._agent.sources.recent import RecentSource
from cachefs._agent.sources.segments import SegmentSource
from cachefs._agent.sources.source import LocalSource
from cachefs._store.cache import Cache
from cachefs._store.carried import CarriedCopy


def local_sources(cache: Cache, user: str, recent: RecentSource | None = None) -> list[LocalSource]:
    """Everything that a cache folder has now, the quickest first. The segments are always first."""
    recent = recent or RecentSource(cache.recent, cache.catalog.recipes)
    sources = [SegmentSource(cache, user), recent]
    if outgoing := cache.catalog.outgoing:
        sources.append(OutgoingSource(outgoing))
    if cache.kept.bytes.exists() and cache.kept.record().epoch == cache.catalog.epoch:
        sources.insert(1, KeptSource(cache.kept))
    if copy := CarriedCopy.of(cache):
        sources.append(CarriedSource(copy, cache.catalog.recipes))
    return sources
