"""The older versions that a fill keeps, so that a file stays readable until its next is whole."""

from itertools import chain
from typing import NamedTuple

from cachefs._agent.neighbours.state import State
from cachefs._agent.reading.last_whole import histories, whole
from cachefs._base.ranges import Ranges
from cachefs._store.cache import Cache
from cachefs._store.entries import ranges_of
from cachefs._store.outgoing import OutgoingSegment


class Succession(NamedTuple):
    """The stored addresses that only an older version has, and all those of its file's newest."""

    old: Ranges
    new: Ranges


def successions(cache: Cache, outgoing: list[OutgoingSegment]) -> list[Succession]:
    """The versions in some segments that no later whole one has replaced yet.

    Without neighbours they must be whole themselves. At a site, the rest may be on a machine that
    is off.
    """
    catalog, among = cache.catalog, Ranges.union(it.ranges for it in outgoing)
    with catalog.reading():
        files = catalog.formers.successors(catalog.recipes.borrowing(among).having(among))
        earlier = histories(cache, files)
        versions = list(chain(earlier, *earlier.values()))
        recipe = catalog.recipes.covering(ranges_of(versions))
    readable, at_site = whole(cache, versions), State(cache.folder).membership() is not None
    found = []
    for file, formers in earlier.items():
        latest = next((it for it in (file, *formers) if it in readable), None)
        if latest != file:
            kept = formers[: formers.index(latest) + 1] if latest else formers
            old = recipe.stored(ranges_of(it for it in kept if at_site or it == latest))
            new = recipe.stored(ranges_of([file]))
            found.append(Succession((old - new) & among, new))
    return [it for it in found if it.old]
