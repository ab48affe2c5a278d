"""Getting an assembly all that it lacks, whatever goes wrong on the way.

Each attempt is one request. Whatever an attempt leaves missing, through a lost blob, a damaged
cache, a changed file or a restarted daemon, the next asks for again; and what came out wrong, it
asks for plain.

    NEW ──a request is made──▶ ASKED ──the daemon accepts one──▶ RECEIVING ──▶ COMPLETE
     ├──▶ ENQUIRING ──▶ ASKED    │
     └───────────────────────────┴──no daemon runs, and none is needed──▶ COMPLETE_OFFLINE

A hold lasts only until RECEIVING, and only the request that led to ASKED adds to popularity.

An assembly that `copies` may hold most of a version that it has not heard of yet. So its first
request asks for no more than is known to be missing; if that is nothing, it is an enquiry.

What the cache holds whole, in segments or as recent blocks, is taken once the versions are certain,
and is not sent. Every block that arrives, from anywhere, may become a recent one. Unlike pinned
segments, those do not spare a request by name the wait for a daemon: the file may have been edited.

Where there are neighbours, they have a turn as soon as the versions are certain: at once for what
is asked for by address, and else after a first request that is *deferred*, so brings no bytes.
Without a daemon they are the last resort.

An assembly may have a pace, which its requests carry and `revise` keeps current. Such a request
lasts as long as its reader takes, so it is left as soon as something has gone wrong.

A delivery that was queued stays queued until it is complete: it follows its job's requests in turn,
and any that it adds are queued too, so whatever ends this process cancels nothing.
"""

import threading
from collections.abc import Callable, Iterator
from enum import Enum, auto

from cachefs._agent.neighbours.state import Patience
from cachefs._agent.neighbours.supply import Supply
from cachefs._agent.requesting.absence import wait_for_daemon
from cachefs._agent.requesting.agent import Agent
from cachefs._agent.requesting.assembly import Assembly
from cachefs._agent.requesting.catching_up import catch_up
from cachefs._agent.requesting.intake import Intake
from cachefs._agent.requesting.jobs import Job, OpenRequest, digest_of_paths, is_alive
from cachefs._agent.requesting.recent import Recent
from cachefs._base.errors import CachefsError, TryLaterError
from cachefs._base.progress import SILENT, Progress, log
from cachefs._base.ranges import EVERYTHING, NOTHING, Ranges
from cachefs._protocol.messages import Accepted, Request, Sent, is_deferred
from cachefs._store.database import DamagedDatabaseError
from cachefs.transport import RequestLostError

_PLAIN_AFTER, _GIVE_UP_AFTER = 2, 6
"""Attempts in a row that gained nothing."""


class Stage(Enum):
    """How far a delivery has come. It never goes back."""

    NEW = auto()
    ENQUIRING = auto()
    """Only the catalog has been asked for."""
    ASKED = auto()
    RECEIVING = auto()
    COMPLETE = auto()
    COMPLETE_OFFLINE = auto()
    """From the cache, its neighbours and the local catalog alone."""


_FINAL = (Stage.COMPLETE, Stage.COMPLETE_OFFLINE)


class Delivery:
    """One assembly's requests, from the first until nothing is missing. For the agent's thread.

    `job` is told of each request before it is submitted. `on_accepted` is called once the daemon's
    catalog is in force, and an exception from it ends the delivery.
    """

    def __init__(
        self,
        agent: Agent,
        assembly: Assembly,
        progress: Progress = SILENT,
        *,
        job: Job | None = None,
        on_accepted: Callable[[], None] = lambda: None,
    ) -> None:
        self._agent, self._assembly = agent, assembly
        self._job, self._on_accepted = job, on_accepted
        self.stage = Stage.NEW
        self._resolved_at: object = None
        """The catalog's version and the unsettled paths that the assembly was resolved against."""
        self._typed = digest_of_paths(assembly.paths)
        self._answered: dict[str, bytes] = {}
        """By ID, the digest of the paths of each request that the daemon has accepted."""
        self._neighbours = Supply(agent.cache, agent.user)
        self._recent = Recent(agent.cache, agent.user, assembly)
        self._intake = Intake(agent, assembly, self._neighbours, self._recent, progress)
        self._paced: str | None = None
        """The ID of the request whose pace the daemon follows."""
        self._revising = threading.Lock()

    @property
    def offline(self) -> bool:
        """Whether it was answered from the cache alone, since no daemon runs."""
        return self.stage is Stage.COMPLETE_OFFLINE

    def resolve(self) -> None:
        """Resolve the assembly against the local catalog, if that has changed."""
        cache = self._agent.cache
        try:
            self._resolve()
        except DamagedDatabaseError:
            cache.discard_catalog()
            self._resolve()

    def enqueue(self, hold: float = 0.0) -> None:
        """Leave a request for a later `run` of the same job, unless one is waiting already."""
        if not (self._queued and is_alive(self._agent, self._queued[-1])):
            self.resolve()
            self._agent.submit(self._request(hold, detached=True))

    def run(self, hold: float = 0.0) -> None:
        """Returns with something still missing only if it is `gone`, or attempts gain nothing."""
        agent, assembly, fruitless, cause = self._agent, self._assembly, 0, ""
        unread = self._queued
        self.resolve()
        try:
            while fruitless < _GIVE_UP_AFTER:
                if assembly.gone:
                    self._intake.begin()
                    return
                had, known, cause = assembly.have.size, set(self._answered.values()), ""
                queued = unread.pop(0) if unread else None
                try:
                    self._attempt(0.0 if self.stage is Stage.RECEIVING else hold, queued)
                except RequestLostError as error:
                    cause = str(error)
                except DamagedDatabaseError:
                    agent.cache.discard_catalog()
                    self.resolve()
                if self.stage in _FINAL:
                    return
                # To learn that a link leads elsewhere, or that a file is new, is a gain too.
                learned = self.stage is Stage.ENQUIRING or not assembly.confirmed
                learned = learned and not known.issuperset(self._answered.values())
                turn_to_come = assembly.confirmed and assembly.missing and self._neighbours.due
                gained = assembly.have.size > had or learned or unread or turn_to_come
                fruitless = 0 if gained else fruitless + 1
                if fruitless >= _PLAIN_AFTER and not cause:
                    self._intake.plain = EVERYTHING
        finally:
            self._neighbours.close()
            self._intake.close()
        if cause:
            raise CachefsError(
                f"The daemon keeps dropping this request ({cause.rstrip('.')}); its log says why, "
                "and `cachefs place` or a new invite renews this cache's identity."
            )

    def revise(self) -> None:
        """Tell the daemon the assembly's pace as it is now. This alone is for any thread."""
        with self._revising:
            if request_id := self._paced:
                self._agent.link.revise(request_id, self._assembly.pace)

    def close_queued(self) -> None:
        """Once what was delivered is safe. A request that no daemon has seen yet stays queued."""
        unseen = [q for q in self._queued[-1:] if self.offline and q.id not in self._answered]
        self._keep_queued([queued for queued in unseen if is_alive(self._agent, queued)])

    @property
    def _queued(self) -> list[OpenRequest]:
        return self._job.queued if self._job else []

    def _keep_queued(self, kept: list[OpenRequest]) -> None:
        if self._job and kept != self._queued:
            for queued in self._queued:
                if queued not in kept:
                    self._agent.finish(queued.id)
            self._job.keep_queued(kept)

    def _request(self, hold: float, *, detached: bool = False) -> Request:
        """A request for what is missing now."""
        assembly, retry = self._assembly, self.stage not in (Stage.NEW, Stage.ENQUIRING)
        have = assembly.have
        if not detached and self._can_ask_twice():
            have = EVERYTHING if assembly.needs_daemon else ~assembly.missing
        neighbours = self._neighbours
        if not retry:  # What the cache and its neighbours have given counts as asked for.
            have -= neighbours.taken | self._recent.taken | self._recent.placed
        request = self._agent.request(
            paths=assembly.paths,
            want=assembly.want,
            have=have,
            plain=self._intake.plain,
            hold=hold,
            # Nothing but a witness is sent until it has come, so its reader would never reach it.
            pace=assembly.pace if self._agent.link.revises and not neighbours.witness else None,
            detached=detached,
            retry=retry,
            copies=assembly.copies,
            nearby=self._nearby(have, detached=detached),
            kept=self._recent.promise(later=detached) - have,
            rests=[] if detached else neighbours.rests,
        )
        if not retry:
            enquiry = assembly.copies and have == EVERYTHING
            self.stage = Stage.ENQUIRING if enquiry else Stage.ASKED
        if self._job:
            self._job.remember(request)
        return request

    def _nearby(self, have: Ranges, *, detached: bool) -> Ranges:
        """The addresses that the next request leaves to neighbours."""
        assembly, neighbours = self._assembly, self._neighbours
        if detached:
            return NOTHING if assembly.confirmed else neighbours.covered(assembly.missing)
        if neighbours.witness:
            return ~neighbours.witness
        if assembly.paths and not assembly.confirmed and have != EVERYTHING and neighbours.due:
            return EVERYTHING
        return neighbours.taken - have - assembly.missing

    def _can_ask_twice(self) -> bool:
        """Not where the answer may come from a `serve --once`, which would be gone by then."""
        agent = self._agent
        if not (self._assembly.copies and self.stage is Stage.NEW and agent.cache.catalog.serial):
            return False
        return not agent.transport.local or agent.link.daemon_is_up()

    def _attempt(self, hold: float, queued: OpenRequest | None) -> None:
        """Follow one request. The stage then says whether another is needed."""
        agent = self._agent
        if self._assembly.missing and self._neighbours.enabled:
            self._ask_neighbours()
            if self.stage in _FINAL:
                return
        if queued:
            self._collect(queued, hold)
        elif self._can_finish_alone():
            self._finish_alone()
        elif self._queued:
            agent.submit(request := self._request(hold, detached=True))
            notices = agent.notices(request.id, hold, self._can_finish_alone)
            self._follow(self._queued[-1], notices, None)
        else:
            request = self._request(hold)
            opened = OpenRequest(request.id, False, digest_of_paths(request.paths))
            with agent.exchange(request, self._can_finish_alone) as notices:
                self._follow(opened, notices, request)

    def _ask_neighbours(self) -> None:
        """Give them a turn if one is due. Without a daemon, go on until it is back."""
        agent, assembly, neighbours = self._agent, self._assembly, self._neighbours

        def take(patience: Patience = Patience.NONE) -> None:
            self._intake.begin()
            self._intake.absorb(neighbours.take(assembly.missing, patience))

        if assembly.paths and not assembly.confirmed:
            if self._lacking(certain=True):
                neighbours.prepare()
        elif neighbours.due:
            take()
        if assembly.missing and not assembly.gone and not agent.link.daemon_is_up():
            neighbours.note_origin_away()
            take()
            take(Patience.FOR_THE_SLOW)
            wait_for_daemon(agent, assembly, neighbours, lambda: take(Patience.LAST_RESORT))
            if not (assembly.missing or assembly.needs_daemon):
                self.stage = Stage.COMPLETE_OFFLINE

    def _collect(self, queued: OpenRequest, hold: float) -> None:
        """Follow a request of an earlier process. If a daemon refused it then, it is made anew."""
        agent = self._agent
        try:
            self._follow(queued, agent.notices(queued.id, hold, self._can_finish_alone), None)
        except TryLaterError as error:
            if is_alive(agent, queued):
                raise
            if queued == self._queued[-1] and not agent.link.daemon_is_up():
                self.enqueue(hold)
                raise TryLaterError(f"{error} The request is queued again.") from None

    def _follow(
        self, opened: OpenRequest, notices: Iterator[Accepted | Sent], request: Request | None
    ) -> None:
        """Leave early where a new request would cost less than the rest of this one.

        `request` is None for a queued one. Its blobs have been sent, so it is followed to its end.
        """
        link, assembly, acceptances = self._agent.link, self._assembly, 0
        for notice in notices:
            if isinstance(notice, Accepted):
                self._paced = opened.id if notice.paced else None
                self.revise()
                self._accept(opened, notice)
                acceptances += 1
                if acceptances == 1 and request and self._was_misjudged(request):
                    return
                deferred = request and is_deferred(request, notice)
                if not (deferred or self.stage is Stage.ENQUIRING):
                    self.stage = Stage.RECEIVING
                self._intake.begin()
                if deferred or (
                    request and (self.stage is Stage.ENQUIRING or not assembly.missing)
                ):
                    break
            else:
                redundant, before = request and self._is_redundant(notice), self._intake.setbacks
                if redundant or (not self._intake.receive(opened.id, notice) and request):
                    return
                if self._paced and self._intake.setbacks != before:
                    return
            if request and link.direct and not request.direct:
                log.warning("Shared blobs do not arrive here; getting the missing bytes plain.")
                return
        if not acceptances:  # The notices ended because no daemon runs.
            self._finish_alone()
        elif assembly.confirmed and not (assembly.missing or assembly.outrun):
            self.stage = Stage.COMPLETE

    def _was_misjudged(self, request: Request) -> bool:
        """Whether the request came from another catalog, so that the daemon sends what is here."""
        agent, assembly = self._agent, self._assembly
        foreign = request.epoch != agent.cache.catalog.epoch
        return bool(foreign and assembly.have and assembly.missing) and agent.link.daemon_is_up()

    def _is_redundant(self, sent: Sent) -> bool:
        """Whether a blob has only bytes that are here, and a daemon could be told to skip such."""
        return not sent.ranges.overlaps(self._assembly.missing) and self._agent.link.daemon_is_up()

    def _resolve(self, notice: Accepted | None = None, asked: bytes = b"") -> None:
        """`asked` is the digest of the paths that `notice` answers."""
        cache, assembly = self._agent.cache, self._assembly
        with cache.catalog.reading():
            serial = cache.catalog.serial
            if notice and serial < notice.serial:
                raise RequestLostError("The catalog was lost while the request was open.")
            target = cache.catalog.epoch, serial, assembly.answer.unsettled
            if target != self._resolved_at:
                self._resolved_at = None
                assembly.resolve(cache.catalog, set(assembly.answer.unsettled))
                self._intake.follow_layout()
        assembly.confirmed = False
        if notice and asked == digest_of_paths(assembly.paths):
            own = assembly.fingerprint() if serial == notice.serial else b""
            if own and own != notice.fingerprint:
                raise cache.catalog.damaged("it differs from the origin's")
            assembly.confirmed = True
        if self._resolved_at is None:
            assembly.examine()
            self._resolved_at = target
            self._recent.follow_layout()

    def _accept(self, opened: OpenRequest, notice: Accepted) -> None:
        catch_up(self._agent, notice.changes)
        self._assembly.answer = notice
        self._resolve(notice, opened.paths or self._typed)
        self._answered[opened.id] = opened.paths
        if opened in self._queued:  # The daemon will send all that the earlier ones left undone.
            self._keep_queued(self._queued[self._queued.index(opened) :])
        self._on_accepted()

    def _lacking(self, *, certain: bool) -> Ranges:
        """What the cache cannot give. Recent blocks count only if the versions are `certain`."""
        kept = self._recent.held() if certain else NOTHING
        return self._assembly.missing - self._intake.pinned() - kept

    def _can_finish_alone(self) -> bool:
        known = self._agent.cache.catalog.serial and not self._assembly.needs_daemon
        certain = self._assembly.confirmed or not self._assembly.paths
        local = known and not self._lacking(certain=certain)
        if local and not self._neighbours.origin_was_away:
            if self._agent.link.daemon_is_up():
                return False
            self._neighbours.note_origin_away()
        return bool(local)

    def _finish_alone(self) -> None:
        self._intake.begin()
        if not self._assembly.missing:
            self.stage = Stage.COMPLETE_OFFLINE
