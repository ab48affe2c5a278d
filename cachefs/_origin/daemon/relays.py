"""Sending a blob once for a site: to one of its relays, from which its users collect it.

`agent run` and `agent sync` keep a request open that offers to relay. The daemon knows what each
such buffer holds, so bytes that are still there are never sent again, whoever asks for them.
"""

import time
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._origin.daemon.session import Session
from cachefs._protocol.messages import Bookmark, Request
from cachefs._protocol.neighbours import Serving
from cachefs._protocol.relays import BUFFER_SIZE, Parcel

_TURN = BUFFER_SIZE // 2
"""The bytes after which the next relay has its turn, so that a site's buffers add up."""
_LATE_AFTER, _LATE_FOR = 3.0, 300.0
"""A relay that has not confirmed a blob so many seconds after it should have is the last choice
for so long. If the link itself is the cause, all become late, and that changes nothing."""
_MOST_BEHIND, _MOST_BLOBS_BEHIND = BUFFER_SIZE // 2, 24
_WAIT_FOR_THE_SLOW = 10.0
"""A site's fill waits for a machine that is that far behind, since its bytes would otherwise cross
twice. It is left to itself once a blob has waited so many seconds for it."""


class Version(NamedTuple):
    """All that decides which changes an agent's catalog needs."""

    epoch: bytes
    serial: int
    lacks_proofs: bool
    lacks_recipes: bool
    after: Bookmark | None


class Step(NamedTuple):
    """What some changes do to a catalog."""

    begins_at: Version
    leads_to: tuple[bytes, int]
    has_more: bool
    """They are an instalment, and not the last."""


class _Buffered(NamedTuple):
    """A blob in a relay's buffer."""

    parcel: Parcel
    whole: Ranges
    """The addresses that anybody can decode from it."""
    step: Step | None


class Relay:
    """One agent's offer to relay, and the daemon's copy of its buffer's index."""

    def __init__(self, session: Session, serving: Serving) -> None:
        self.session, self.serving = session, serving
        self.reaches: Collection[str] = ()
        """The users that its machine reaches."""
        self.is_leaving = False
        """Whether its process is about to end, so that it is sent nothing more."""
        self.late_until = 0.0
        self.taken = 0
        """The bytes that it has been sent."""
        self.whole = NOTHING
        """The addresses that anybody can decode from its buffer."""
        self.buffer = deque[_Buffered]()
        self._count = self._size = 0
        self._told: WeakKeyDictionary[Session, int] = WeakKeyDictionary()
        """The number of notices that each session had after the last that named this relay."""

    @property
    def user(self) -> str:
        return self.session.user

    @property
    def is_awaited(self) -> bool:
        """Whether somebody has yet to collect a blob from it."""
        return any(session.awaits_any(count) for session, count in self._told.items())

    def add(self, size: int, digest: bytes, content: Ranges | Step) -> Parcel:
        """Note that it has been told of a blob, with these addresses whole or with this step."""
        whole, step = (NOTHING, content) if isinstance(content, Step) else (content, None)
        where = self.user, self.serving.addresses, self.serving.port, self.session.request.id
        parcel = Parcel(*where, self._count, size, digest)
        self.buffer.append(_Buffered(parcel, whole, step))
        self._count, self._size, self.taken = self._count + 1, self._size + size, self.taken + size
        self.whole |= whole
        while self._size > BUFFER_SIZE and len(self.buffer) > 1:
            oldest = self.buffer.popleft()
            self._size, self.whole = self._size - oldest.parcel.size, self.whole - oldest.whole
        return parcel

    def told(self, session: Session) -> None:
        """Note that a session's latest notice names this relay."""
        self._told[session] = session.notices


class Relays:
    """The relays of all sites. A request may use any that it reaches and does not avoid."""

    def __init__(self) -> None:
        self._relays: dict[str, Relay] = {}
        self.arrived_at = float("-inf")
        """When a machine last began to relay."""

    def __iter__(self) -> Iterator[Relay]:
        return iter(self._relays.values())

    def get(self, user: str) -> Relay | None:
        return self._relays.get(user)

    def open(self, session: Session, serving: Serving) -> None:
        """A newcomer's turn comes with the others', and not until it has taken as much as they."""
        relay = Relay(session, serving)
        relay.taken = min((other.taken for other in self), default=0)
        self._relays[session.user], self.arrived_at = relay, time.monotonic()

    def close(self, session: Session) -> None:
        if (relay := self.get(session.user)) and relay.session is session:
            del self._relays[session.user]

    def hear(self, user: str, request: Request, reaches: Collection[str]) -> None:
        """Take in a new request. `reaches` are the users that its report names."""
        if relay := self.get(user):
            relay.is_leaving |= request.leaves
            if request.report and request.report.serving:
                relay.serving, relay.reaches = request.report.serving, reaches

    def usable_by(self, session: Session) -> list[Relay]:
        if not (collecting := session.request.collects):
            return []
        own = self.get(session.user)
        users = {session.user, *(own.reaches if own else collecting.reaches)}
        return [self._relays[u] for u in users.difference(collecting.avoids) if u in self._relays]

    def choose(self, sessions: Collection[Session]) -> dict[Session, Relay]:
        """Give as many sessions as possible the same relay. A lone user has its own machine's."""
        now = time.monotonic()
        for relay in self:
            flight = relay.session.flight
            if flight.age(now) > _LATE_AFTER + 2 * flight.horizon:
                relay.late_until = now + _LATE_FOR
        usable = {s: [r for r in self.usable_by(s) if not r.is_leaving] for s in sessions}
        users = Counter(r for _, r in {(s.user, r) for s, some in usable.items() for r in some})

        def best(session: Session) -> Relay:
            def rank(it: Relay) -> tuple[bool, int, bool, int, str]:
                is_own = users[it] == 1 and it.user == session.user
                return it.late_until > now, -users[it], not is_own, it.taken // _TURN, it.user

            return min(usable[session], key=rank)

        return {session: best(session) for session in sessions if usable[session]}

    def buffered(self, session: Session, wanted: Ranges) -> Iterator[tuple[Parcel, Ranges]]:
        """The blobs that have some of `wanted` whole, each with the addresses that it adds."""
        for relay in self.usable_by(session):
            for parcel, whole, _ in list(relay.buffer) if relay.whole.overlaps(wanted) else ():
                if gain := whole & wanted:
                    wanted -= gain
                    yield parcel, gain

    def steps_from(self, session: Session, version: Version) -> list[tuple[Step, Parcel]]:
        buffered = (it for relay in self.usable_by(session) for it in relay.buffer)
        return [(it.step, it.parcel) for it in buffered if it.step and it.step.begins_at == version]


def waiting_for_the_slow(fills: Iterable[tuple[Session, Relay]]) -> set[Relay]:
    """The relays whose fills must pause, or one of their users would miss blobs."""
    now = time.monotonic()
    return {
        relay
        for session, relay in fills
        if session.flight.size > _MOST_BEHIND
        or (len(session.flight) > _MOST_BLOBS_BEHIND and not session.flight.may_lead)
        if session.flight.age(now) < _WAIT_FOR_THE_SLOW
    }
