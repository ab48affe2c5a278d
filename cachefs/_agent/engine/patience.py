"""When whoever is asked for bytes counts as slow, wrong or gone. No I/O and no clock.

One rule holds for the origin and for neighbours, and `Timeout` is that rule. Whoever is waited for
has some seconds in hand. They run down, bytes that arrive earn them back at the rate that is
expected, and the wait ends when none are left.

    who          seconds in hand   expected rate          at the end
    the origin   `--timeout`       any                    the want fails
    a neighbour  its `Standing`    `neighbour_min_rate`   a `Verdict`, and the next source is asked

Bytes are wrong when their block fails its hash. Whoever is shown to have given them gets a
`Verdict` too.
"""

from collections.abc import Hashable, Mapping
from enum import Enum
from math import inf
from typing import Generic, NamedTuple, TypeVar

from cachefs._agent.engine.wants import Reach
from cachefs._base.units import KIB
from cachefs._planning.delivery.flight import FIRST_GUESS
from cachefs._protocol.neighbours import Membership

CREDIT = 1.3
"""The seconds for which a neighbour may hold its asker up, in all, before it is avoided."""
_CREDIT_REGAINED = 0.01
"""The seconds of credit that a neighbour regains in each second."""
_MOST_GRACE = 3.0
_LATENCY = 0.05
"""The seconds that any call may take beyond the time for its bytes."""
_SLOWEST = 128.0 * KIB
"""Bytes per second. At least this is expected, unless the link or `neighbour_rate` is slower."""
_ASKERS_AT_ONCE = 8
"""The number of askers with whom each expects to share a neighbour's configured rate."""
_SHARED_WITH = 4
"""A neighbour that is called alone may be serving so many askers at the least rate."""
_CROWD = 3
"""The least number of calls that can be compared with each other."""
_BEHIND_THE_OTHERS = 1.5

Callee = TypeVar("Callee", bound=Hashable)


class Timeout:
    """The time that is left to whoever is being waited for. Its owner keeps `now` up to date."""

    def __init__(self, seconds: float, rate: float = 0.0) -> None:
        self.seconds, self._rate = seconds, rate
        self.now = self.since = self.deadline = 0.0
        self.restarts = 0

    @property
    def left(self) -> float:
        return max(0.0, self.deadline - self.now)

    def restart(self, grace: float = 0.0) -> None:
        """There has been progress. The timeout begins anew, `grace` seconds from now."""
        self.since, self.deadline = self.now, self.now + self.seconds + grace
        self.restarts += 1

    def earn(self, size: int) -> None:
        """Bytes have arrived. However many they are, they earn no more than a restart."""
        earned = self.deadline + size / self._rate if self._rate else inf
        self.restart()
        self.deadline = min(self.deadline, earned)


class Verdict(Enum):
    """What has been found out about a neighbour. All but the first make it avoided."""

    NEAR = "is on a fast network"
    DEAD = "does not answer"
    SLOW = "was too slow"
    """It was too slow for a neighbour, but quicker than the link."""
    STALLED = "gave too little"
    FAR = "is behind a slow link"
    WRONG = "gave wrong bytes"
    REMOVED = "has been removed"


_OVERLOOKED = {
    Reach.SLOW_NEIGHBOURS: {Verdict.SLOW},
    Reach.ANY_NEIGHBOUR: {Verdict.SLOW, Verdict.STALLED, Verdict.DEAD, Verdict.WRONG},
}


def admits(reach: Reach, verdict: Verdict | None) -> bool:
    """Whether a neighbour with this verdict is asked."""
    return verdict is None or verdict in _OVERLOOKED.get(reach, ())


class Rates(NamedTuple):
    """The bytes per second that are expected of a neighbour, and those of the link."""

    least: float
    alone: float
    """What is expected while too few are called to be compared with each other."""
    link: float

    @classmethod
    def of(cls, membership: Membership | None, reach: Reach) -> "Rates":
        membership = membership or Membership()
        link, least = membership.link_rate or FIRST_GUESS, _SLOWEST
        if reach is not Reach.ANY_NEIGHBOUR:
            least = max(membership.min_rate, _SLOWEST)
        if membership.rate:
            least = min(least, membership.rate / _ASKERS_AT_ONCE)
        if reach is Reach.SLOW_NEIGHBOURS:
            return cls(min(least, link), min(least / _SHARED_WITH, link), link)
        return cls(least, least / _SHARED_WITH, link)


class Standing:
    """The time that a neighbour has cost this process, and the time that it has saved it."""

    def __init__(self) -> None:
        self.spared = 0.0
        """The seconds that the link would have needed for what it alone has given."""
        self._spent, self._spent_at = 0.0, 0.0

    def credit(self, now: float) -> float:
        return CREDIT - max(0.0, self._spent - (now - self._spent_at) * _CREDIT_REGAINED)

    def grace(self, reach: Reach) -> float:
        """The seconds for which each call may hold its asker up at no charge.

        A slow one must have spared them, and also the credit that it lost when it was judged.
        """
        if reach is Reach.SLOW_NEIGHBOURS:
            return min(max(0.0, self.spared - CREDIT), _MOST_GRACE)
        return _MOST_GRACE if reach is Reach.ANY_NEIGHBOUR else 0.0

    def in_hand(self, reach: Reach, now: float) -> float:
        """The seconds for which its next call may hold the asker up."""
        return self.credit(now) + self.grace(reach)

    def charge(self, seconds: float, now: float) -> None:
        self._spent, self._spent_at = CREDIT - self.credit(now) + seconds, now

    def begin_anew(self, verdict: Verdict) -> None:
        """A verdict settles what it has spent. Only a slow one keeps what it has spared."""
        self._spent, self.spared = 0.0, self.spared if verdict is Verdict.SLOW else 0.0


class Watch(Generic[Callee]):
    """The timeouts of some calls to neighbours, which the asker `began` to wait for together.

    If all are slow, the cause is probably on this side. So none is late before it has taken half
    as long again as most of the others.
    """

    def __init__(
        self, standings: Mapping[Callee, Standing], rates: Rates, reach: Reach, began: float
    ) -> None:
        self._standings, self._rates, self._reach, self._began = standings, rates, reach, began
        self._rate = rates.least if len(standings) >= _CROWD else rates.alone
        self._in_hand = {it: standings[it].in_hand(reach, began) + _LATENCY for it in standings}
        self._received = dict.fromkeys(standings, 0)
        self._took = dict.fromkeys(standings, inf)
        self._timeouts: dict[Callee, Timeout] = {}
        for callee, standing in standings.items():
            timeout = self._timeouts[callee] = Timeout(CREDIT + standing.grace(reach), self._rate)
            timeout.deadline = began + self._in_hand[callee]

    def heard(self, callee: Callee, received: int, now: float) -> None:
        """So many of the bytes that it was asked for have come by now, in all."""
        if more := received - self._received[callee]:
            self._received[callee], self._timeouts[callee].now = received, now
            self._timeouts[callee].earn(more)

    def deadlines(self) -> dict[Callee, float]:
        """When to give up on each call that is still open, unless more is heard."""
        due = self._began + self._usual()
        waited_for = (callee for callee, took in self._took.items() if took == inf)
        return {it: max(self._timeouts[it].deadline, due + self._in_hand[it]) for it in waited_for}

    def ended(self, callee: Callee, now: float) -> None:
        """If it was too slow, it is charged all the time for which it held the others up."""
        took = self._took[callee] = now - self._began
        standing, usual = self._standings[callee], self._usual()
        needed = self._received[callee] / self._rate
        if took > max(needed, usual) + _LATENCY:
            late = took - (usual or needed) - _LATENCY - standing.grace(self._reach)
            standing.charge(max(0.0, late), now)

    def give_up(self, callee: Callee, now: float, *, greeted: bool) -> Verdict:
        """End a call whose deadline has passed. `greeted` says whether it has answered at all."""
        took = self._took[callee] = now - self._began
        if not greeted:
            return Verdict.DEAD
        keeps_up = self._received[callee] >= took * self._rates.link
        beats_link = keeps_up or self._standings[callee].spared > CREDIT
        return Verdict.SLOW if beats_link and self._reach is Reach.NEIGHBOURS else Verdict.STALLED

    def _usual(self) -> float:
        """The seconds that a call may take because most of the others take about as long."""
        if len(self._took) < _CROWD:
            return 0.0
        median = sorted(self._took.values())[(len(self._took) - 1) // 2]
        longest = sum(self._received.values()) / self._rates.least + CREDIT
        return min(_BEHIND_THE_OTHERS * median, longest)
