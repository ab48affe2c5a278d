"""A link that loses nothing, with agents that decode at once. Rates are bytes per second."""

import heapq
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cachefs._base.progress import SILENT, Progress
from cachefs._base.ranges import END
from cachefs._base.records import wrap
from cachefs._coding.parts import BLOB_TAG, payload_size
from cachefs._planning.delivery.rounds import Round
from cachefs._planning.delivery.scheduler import Scheduler
from cachefs._planning.delivery.waiter import Waiter
from cachefs._planning.simulation.caches import Arrival, Caches

_BACKLOG = 64
"""How many more requests than there are users the scheduler sees at once. Further ones queue
outside it, since its work grows fast with their number."""


@dataclass
class Tally:
    """What a link has carried so far, and how long each request took."""

    sent: int = 0
    night: int = 0
    """Bytes sent to fill caches. They take none of the day's time."""
    warm: int = 0
    """Bytes that the warm-up left in caches, and that must have crossed the link too."""
    waits: list[float] = field(default_factory=list)
    stalled: float = 0.0
    """The seconds for which viewers' pictures stood still, in all."""
    busy: list[float] = field(default_factory=list)
    """The times at which the link began and ceased to send, by turns."""

    @property
    def free_at(self) -> float:
        return self.busy[-1] if self.busy else 0.0

    def carry(self, size: int, rate: float, now: float) -> float:
        """Send some bytes as soon as the link is free. Returns when they are through."""
        if not self.busy or now > self.busy[-1]:
            self.busy += (now, now)
        self.busy[-1] += size / rate
        self.sent += size
        return self.busy[-1]

    def load(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """The part of the time that the link was busy, between each of `times` and the next."""
        edges = np.array(self.busy or [0.0, 0.0])
        spells = np.diff(edges, prepend=edges[0])
        spells[::2] = 0
        return np.asarray(np.diff(np.interp(times, edges, np.cumsum(spells))) / np.diff(times))

    def wait(self, percentile: float) -> float:
        return float(np.percentile(self.waits or [0.0], percentile))


@dataclass(frozen=True)
class SharedLink:
    """The daemon's loop, against a simulated clock."""

    caches: Caches
    rate: float
    round_size: int
    users: int
    headers: bool = True
    shared: bool = True
    """Whether one transmission can reach several users."""
    progress: Progress = SILENT
    real_round_size: int = END
    """The daemon's own round size. A longer round, for speed, pays the headers of several."""

    def serve(self, arrivals: Iterable[Arrival], tally: Tally) -> None:
        """Serve `arrivals`, which come in order of time, after what `tally` has carried."""
        scheduler, coming, now = Scheduler(), deque(arrivals), tally.free_at
        users = [user for cohort in self.caches.layout.cohorts for user in cohort.members]
        holding = any(arrival.hold for arrival in coming)
        since: dict[Waiter, float] = {}
        real_size = min(self.round_size, self.real_round_size)
        while coming or since:
            if not since:
                now = max(now, coming[0].time)
            while coming and coming[0].time <= now and len(since) < self.users + _BACKLOG:
                arrival = coming.popleft()
                if waiter := self.caches.waiter(arrival, since, real_size):
                    waiter.due, since[waiter] = arrival.time + arrival.hold, arrival.time
                    scheduler.add(waiter)
                else:
                    tally.waits.append(0.0)
                self.progress.advance(arrival.wanted.size)
            if holding:
                scheduler.release_holds(users, now, placement=False)
            if since and (round_ := scheduler.plan(now, self.round_size, shared=self.shared)):
                scheduler.commit(round_)
                now = self.send(round_, now, tally)
                tally.waits += [now - since.pop(w) for w in round_.gains if not w.pending]
            elif since:
                events = scheduler.next_due(now), coming[0].time if coming else None
                now = min((time for time in events if time and time > now), default=now)

    def send(self, round_: Round, now: float, tally: Tally) -> float:
        """Carry a round that has been committed. Returns when it is through."""
        return tally.carry(self._deliver(round_), self.rate, now)

    def _deliver(self, round_: Round) -> int:
        """Hand a round to the caches. Returns what it costs the link."""
        header = [(part, payload_size(part, round_.tiers)) for part in round_.parts]
        payload = sum(size for _, size in header)
        extra = self.caches.receive(round_) + (self.headers and len(wrap(BLOB_TAG, header, [])))
        if self.round_size > self.real_round_size:
            extra = round(extra * max(1, payload / self.real_round_size))
        return payload + extra


def serve_separately(transfers: Sequence[tuple[float, int]], rate: float, tally: Tally) -> None:
    """Serve transfers that share the link equally. Each is a time and a size, in order of time."""
    now = served = 0.0  # `served` is what a transfer that never ended would have got by now.
    active: list[tuple[float, float]] = []
    for time, size in [*transfers, (float("inf"), 0)]:
        while active and (end := now + (active[0][0] - served) * len(active) / rate) <= time:
            now, (served, start) = end, heapq.heappop(active)
            tally.waits.append(now - start)
        if active:
            served += (time - now) * rate / len(active)
        now = time
        if size:
            tally.carry(size, rate, time)
        heapq.heappush(active, (served + size, time))
