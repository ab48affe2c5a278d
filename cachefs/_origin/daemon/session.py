"""One request's life at the daemon."""

import asyncio
from collections import Counter, deque
from collections.abc import Sequence
from enum import Enum, auto

from cachefs._base.ranges import NOTHING
from cachefs._planning.delivery.flight import Flight
from cachefs._planning.delivery.pace import Schedule
from cachefs._planning.delivery.waiter import Waiter
from cachefs._protocol.messages import Accepted, Done, Notice, Refused, Relayed, Request, Sent
from cachefs._protocol.relays import Parcel


class State(Enum):
    """Where a session is in its life. `_TRANSITIONS` lists the ways on from each."""

    NEW = auto()
    WATCHING = auto()
    """A running agent waits for word of the next placement, for a new membership, or to leave."""
    LISTENING = auto()
    """A running agent is told of the blobs that are broadcast."""
    RELAYING = auto()
    """An agent is sent the blobs of its site."""
    ADMITTING = auto()
    """Its `admission` is working out what it needs."""
    QUEUED = auto()
    """Its `waiter` is with the scheduler, and rounds serve it."""
    ANSWERED = auto()
    """It has had its last notice. Its blobs are kept until the agent confirms them."""
    CLOSED = auto()
    """The agent has finished or gone, or the user was removed."""


_TRANSITIONS: dict[State, set[State]] = {
    # Answered at once if the user has too many, or if it was answered before a restart.
    State.NEW: {State.WATCHING, State.LISTENING, State.RELAYING, State.ADMITTING, State.ANSWERED},
    State.WATCHING: {State.ANSWERED, State.CLOSED},
    State.LISTENING: {State.ANSWERED, State.CLOSED},
    State.RELAYING: {State.ANSWERED, State.CLOSED},
    State.ADMITTING: {State.QUEUED, State.ANSWERED, State.CLOSED},
    # Admitted again when a file that it wants, or the layout, has changed.
    State.QUEUED: {State.ADMITTING, State.ANSWERED, State.CLOSED},
    State.ANSWERED: {State.CLOSED},
    State.CLOSED: set(),
}


class Session:
    """A request, its state, and what follows from the notices that it has been given."""

    def __init__(self, user: str, request: Request, now: float) -> None:
        self.user, self.request = user, request
        self.state = State.NEW
        self.heard_at = now
        self.due = now + request.hold
        """When its hold ends."""
        self.schedule = Schedule(request.pace, now) if request.pace else None
        """Its reader's deadlines, by the latest pace that it has told."""
        self.admission: asyncio.Task[None] | None = None
        """The task that works out what it needs, while it is ADMITTING."""
        self.waiter: Waiter | None = None
        """What it still needs, while it is QUEUED."""
        self.layout_serial = 0
        """The serial of the layout that its waiter was made for."""
        self.changes_seen = Counter[bytes]()
        """How often each path's file changed while it was being sent."""
        self.steps: list[Parcel] = []
        """Changes at its relays that count as `known`, and that its next acceptance will name."""
        self.flight = Flight()
        """Its unconfirmed blobs. A queued request has none, and nor has any with `once`."""
        self.telling = asyncio.Lock()
        """Keeps notices in order."""

        # The rest follows from the notices given so far.
        self.notices = 0
        self.accepted = False
        self.known = (request.epoch, request.serial)
        """The version that the agent's catalog will have."""
        self.membership = request.membership
        """The stamp of the membership that the agent will have."""
        self.covered = NOTHING
        """The addresses that blobs have brought it."""
        self._blobs: deque[tuple[int, str | None]] = deque()
        """The blobs that are not yet confirmed, each with the number of its notice.

        One that lies at a relay has no name, since the carrier need not keep it for this session.
        """

    @property
    def key(self) -> tuple[str, str]:
        return self.user, self.request.id

    @property
    def active(self) -> bool:
        """Whether it can still be given notices."""
        return self.state not in (State.ANSWERED, State.CLOSED)

    @property
    def is_nightly(self) -> bool:
        """Whether it is for a cache, with nobody waiting, so that the night's limits bind it."""
        return (self.request.kind == "fill" or self.request.keeps) and not self.request.urgent

    def move_to(self, state: State) -> None:
        assert state in _TRANSITIONS[self.state], f"{self.state} cannot lead to {state}"
        self.state = state

    def record(self, notices: Sequence[Notice]) -> list[str]:
        """Note that these were given. Return the blobs that they make it need."""
        blobs = []
        for notice in notices:
            if isinstance(notice, Accepted):
                self.accepted = True
                if notice.changes:
                    self.known = (notice.changes.epoch, notice.changes.serial)
                if notice.neighbours and notice.neighbours.membership:
                    self.membership = notice.neighbours.membership.stamp
            elif isinstance(notice, Sent):
                self.covered |= notice.ranges
                self._blobs.append((self.notices, notice.blob))
                blobs.append(notice.blob)
            elif isinstance(notice, Relayed):
                self.covered |= notice.ranges
                self._blobs.append((self.notices, None))
            elif isinstance(notice, Done | Refused) and self.active:
                self.move_to(State.ANSWERED)
            self.notices += 1
        return blobs

    def awaits_any(self, count: int) -> bool:
        """Whether a blob among its first `count` notices has yet to be confirmed."""
        return bool(self._blobs) and self._blobs[0][0] < count

    def confirm(self, count: int) -> list[str | None]:
        """The agent has dealt with its first `count` notices. Return the blobs that this frees."""
        blobs = []
        while self._blobs and self._blobs[0][0] < count:
            blobs.append(self._blobs.popleft()[1])
        return blobs
