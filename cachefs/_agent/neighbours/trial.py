"""Finding out, while nobody waits for it, whether a slow neighbour was only busy for a while."""

import random
import time
from contextlib import closing
from itertools import islice
from pathlib import Path

from cachefs._agent.engine.patience import Rates
from cachefs._agent.engine.wants import Reach
from cachefs._agent.neighbours import wire
from cachefs._agent.neighbours.client import Neighbour
from cachefs._agent.neighbours.drafts import clipped
from cachefs._agent.neighbours.state import State
from cachefs._base.ranges import EVERYTHING
from cachefs._store.cache import Cache

_CHOICES = 1000
"""The number of segments among which one is chosen."""
_BEYOND_THE_RATE = 0.25
"""The seconds that a trial's two asks may take beyond the time for their bytes."""


def gives_promptly(neighbour: Neighbour, folder: Path, user: str) -> wire.Talk[bool]:
    """Time a read of addresses that are planned for this cache, and so most likely for all.

    They vary, or a slow disk would be hidden by its page cache. The bytes are thrown away.
    Raises as the neighbour's calls do.
    """
    cache = Cache(folder)
    with cache.catalog, cache.catalog.reading():
        epoch = cache.catalog.epoch
        planned = list(islice(cache.segments(user).find(EVERYTHING), _CHOICES))
    if not planned:
        return False
    ranges = random.choice(planned).ranges.front(wire.MAX_READ_RUN)
    rate = Rates.of(State(folder).membership(), Reach.NEIGHBOURS).least
    with closing(neighbour):
        began, progress = time.monotonic(), wire.Progress()
        offers = yield from neighbour.have(progress, epoch, ranges, Reach.NEIGHBOURS)
        pieces = yield from neighbour.read(progress, epoch, clipped(offers, ranges))
        seconds = time.monotonic() - began
    given = [data for *_, data in pieces]
    if not given or any(data is None for data in given):
        return False
    return seconds <= sum(len(data) for data in given if data) / rate + _BEYOND_THE_RATE
