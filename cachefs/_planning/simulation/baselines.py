"""The plain caches that cachefs is compared with, each as strong as the same past can make it."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence

import numpy as np

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._planning.layout.inputs import Inventory
from cachefs._planning.layout.ranking import Ranking
from cachefs._planning.recent.keeping import Block
from cachefs._planning.simulation.caches import Caches
from cachefs._planning.simulation.workload import Workload


class PopularCaches(Caches):
    """Caches that all hold the same most popular bytes, chosen anew each night at any cost."""

    held = NOTHING

    def refill(self, inventory: Inventory, room: int) -> int:
        """Choose anew, and return the bytes sent. With no history, hold a part of every file."""
        before, total = self.held, inventory.live.size
        if inventory.requests:
            self.held = Ranking(inventory).top(room)
        else:
            part = min(room, total)
            self.held = Ranges((at, at + size * part // total) for at, size in inventory.files)
        return (self.held - before).size

    def lacks(self, user: str, wanted: Ranges, blocks: Sequence[Block]) -> Ranges:
        return wanted - self.held


def play_lru(workload: Workload, room: int) -> tuple[list[int], int]:
    """The bytes that each counted request costs when every user keeps the files it used last, and
    those that the caches hold before the first."""
    asks, sizes = [*workload.past, *workload.asks], [size for _, size in workload.inventory.files]
    by_user: dict[int, list[int]] = {}
    for number, ask in enumerate(asks):
        by_user.setdefault(ask.user, []).append(number)
    misses, warm = [0] * len(asks), 0
    for user, numbers in by_user.items():
        cache = OrderedDict.fromkeys(reversed(list(_used_last(workload, user, room))))
        used = warmed = sum(sizes[file] for file in cache)
        for number in numbers:
            if (file := asks[number].file) in cache:
                cache.move_to_end(file)
                continue
            misses[number] = sizes[file]
            if sizes[file] <= room:
                cache[file] = None
                used += sizes[file]
                while used > room:
                    used -= sizes[cache.popitem(last=False)[0]]
            warmed = used if number < len(workload.past) else warmed
        warm += warmed
    return misses[len(workload.past) :], warm


def _used_last(workload: Workload, user: int, room: int) -> Iterator[int]:
    """The files in a cache after long use, the latest first, drawn by their popularity."""
    if workload.chances is None:
        return
    ages = np.random.default_rng(user).exponential(size=len(workload.chances)) / workload.chances
    left = room
    for file in np.argsort(ages).tolist():
        if (size := workload.inventory.files[file][1]) <= room:
            if (left := left - size) < 0:
                return
            yield file
