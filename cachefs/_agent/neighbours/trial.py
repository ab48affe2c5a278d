"""Finding out, while nobody waits for it, whether a slow neighbour was only busy for a while."""

import os
import random
import time
from contextlib import closing
from itertools import islice
from pathlib import Path

from cachefs._agent.neighbours import wire
from cachefs._agent.neighbours.calls import Rates
from cachefs._agent.neighbours.client import Line, Neighbour
from cachefs._agent.neighbours.drafts import clipped
from cachefs._agent.neighbours.state import Patience, State
from cachefs._base.ranges import Ranges
from cachefs._store.cache import Cache
from cachefs._store.segments import segment_id

_CHOICES = 1000
_BEYOND_THE_RATE = 0.25
"""Seconds, for two asks."""


def gives_promptly(neighbour: Neighbour, line: Line, folder: Path, user: str) -> bool:
    """Time a read of addresses that this cache has rows of, and so a neighbour most likely too.

    They vary, or a slow disk would be hidden by its page cache. The bytes are thrown away.
    Raises as the neighbour's calls do.
    """
    cache = Cache(folder)
    with cache.catalog, os.scandir(cache.segment_folder) as files:
        ids = [id_ for file in islice(files, _CHOICES) if (id_ := segment_id(file.name))]
        epoch, chosen = cache.catalog.epoch, Ranges.of(random.sample(ids, min(len(ids), 1)))
        ranges = Ranges.union(segment.ranges for segment in cache.segments(user).find(chosen))
    if not (ranges := ranges.front(wire.MAX_READ_RUN)):
        return False
    rate = Rates.of(State(folder).membership(), Patience.NONE).least
    with closing(neighbour):
        began = time.monotonic()
        offers = clipped(neighbour.have(line, epoch, ranges, Patience.NONE), ranges)
        given = [data for *_, data in neighbour.read(line, epoch, offers)]
        seconds = time.monotonic() - began
    size = sum(len(data) for data in given if data)
    return (
        size > 0
        and all(data is not None for data in given)
        and seconds <= size / rate + _BEYOND_THE_RATE
    )
