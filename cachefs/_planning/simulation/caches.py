"""What simulated users hold, and what becomes of a request before and after the scheduler."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._planning.delivery.rounds import Round
from cachefs._planning.delivery.waiter import Waiter
from cachefs._planning.layout.model import Cohort, Layout
from cachefs._planning.recent.broadcasts import NOTICE_BYTES, Broadcast, Broadcaster
from cachefs._planning.recent.keeping import BLOCK, Block, MemoryKeeper, blocks_within

_MOST_BLOCKS = 300_000
"""The most blocks that a simulation offers to all users together. This bounds its time."""


class Arrival(NamedTuple):
    """One request, as it reaches the link."""

    time: float
    user: str
    wanted: Ranges
    files: Sequence[tuple[int, int]] = ()
    """The address and size of each file that it wants some of. Only these can be kept."""
    hold: float = 0.0
    """The seconds that it may wait for partners."""


def block_size(asked: int, listeners: int) -> int:
    """The size of a simulated block: the agents' own, or more where that would be too slow."""
    return BLOCK << (asked * (1 + listeners) // (BLOCK * _MOST_BLOCKS)).bit_length()


class Caches:
    """Users who hold all that a layout gives them, and keep recent blocks as agents do.

    `listeners` are the users who can overhear a broadcast.
    """

    def __init__(self, listeners: Collection[str] = (), block: int = BLOCK) -> None:
        self.layout = Layout()
        self._listeners, self._block = listeners, block
        self._keepers: dict[str, MemoryKeeper] = {}
        self._rooms: dict[str, int] = {}
        self._broadcaster = Broadcaster()
        self._broadcasts: dict[Waiter, Broadcast] = {}
        self._awaited: dict[Waiter, list[Block]] = {}
        """The blocks to be kept when they have arrived."""

    def place(self, layout: Layout) -> None:
        """Take a night's new layout. Kept blocks stay, as far as there is still room for them."""
        self.layout, before = layout, self._keepers
        rooms = {user: c.recent for c in layout.cohorts if c.recent for user in c.members}
        self._keepers = {u: before.get(u) or MemoryKeeper(0, self._block) for u in rooms}
        for user, room in rooms.items():
            self._keepers[user].resize(room)
        self._rooms = {user: rooms[user] for user in self._listeners if user in rooms}

    @property
    def kept_bytes(self) -> int:
        """The size of all users' recent blocks."""
        return sum(sum(keeper.sizes) for keeper in self._keepers.values())

    def lacks(self, user: str, wanted: Ranges, blocks: Sequence[Block]) -> Ranges:
        """What must be asked of the origin, of addresses that are neither pinned nor kept.

        `blocks` are those of them that users could keep.
        """
        return wanted

    def waiter(self, arrival: Arrival, waiting: Iterable[Waiter], round_size: int) -> Waiter | None:
        """The request as the scheduler gets it, or None if nothing need be sent."""
        user, blocks, cohort = arrival.user, [], self.layout.seat(arrival.user)[0]
        wanted = _unpinned(arrival.wanted, cohort)
        if wanted and (keeper := self._keepers.get(user)):
            needed = [b for f in arrival.files for b in blocks_within(wanted, *f, self._block)]
            if len(blocks := keeper.use(needed)) < len(needed):
                wanted &= Ranges.ascending((b.address, b.address + b.size) for b in blocks)
        if not (wanted and (wanted := self.lacks(user, wanted, blocks))):
            for block in blocks:
                self._keepers[user].offer(block)
            return None
        waiter = Waiter.for_bytes(self.layout, user, wanted, cohort.segment_ids)
        if blocks:
            self._awaited[waiter] = blocks
            broadcast = self._broadcaster.decide(
                waiter,
                arrival.files,
                arrival.time,
                rooms=self._rooms,
                waiting=waiting,
                round_size=round_size,
            )
            if broadcast.ranges:
                broadcast.apply(waiter)
                self._broadcasts[waiter] = broadcast
        return waiter

    def receive(self, round_: Round) -> int:
        """Keep what a committed round has completed. Returns the bytes of listeners' notices."""
        listeners: set[str] = set()
        for waiter, gain in round_.gains.items() if self._broadcasts else ():
            if (broadcast := self._broadcasts.get(waiter)) and gain.overlaps(broadcast.ranges):
                listeners |= broadcast.listeners
        for waiter in round_.gains if self._awaited else ():
            self._keep(waiter, waiter.pending)
        return len(listeners) * NOTICE_BYTES

    def warm(self, arrivals: Iterable[Arrival], round_size: int) -> None:
        """Let requests leave their blocks behind, as if each were served at once."""
        for arrival in arrivals if self._keepers else ():
            if waiter := self.waiter(arrival, (), round_size):
                self._keep(waiter, NOTHING)

    def warm_alone(self, arrivals: Iterable[Arrival]) -> None:
        """Warm the caches as `warm` does, but much more quickly, since nobody overhears."""
        for _, user, wanted, files, *_ in arrivals if self._keepers else ():
            keeper = self._keepers.get(user)
            if keeper and (rest := _unpinned(wanted, self.layout.seat(user)[0])):
                for block in [b for f in files for b in blocks_within(rest, *f, self._block)]:
                    keeper.offer(block)

    def _keep(self, waiter: Waiter, pending: Ranges) -> None:
        broadcast, awaited = self._broadcasts.get(waiter), []
        for block in self._awaited.pop(waiter, ()):
            start, end = block.address, block.address + block.size
            if pending and pending.clip(start, end):
                awaited.append(block)
                continue
            self._keepers[waiter.user].offer(block)
            if broadcast and broadcast.ranges.clip(start, end):
                for user in broadcast.listeners:
                    self._keepers[user].offer(block, overheard=True)
        if awaited:
            self._awaited[waiter] = awaited
        elif broadcast:
            del self._broadcasts[waiter]


def _unpinned(wanted: Ranges, cohort: Cohort) -> Ranges:
    for tier in cohort.tiers:
        if tier.pinned:
            wanted -= cohort.tier_ranges[tier.id]
    return wanted
