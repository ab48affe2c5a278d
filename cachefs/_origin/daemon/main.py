"""The daemon's parts joined together, its working loop, and the chores that keep it current."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial

from cachefs._base.errors import CachefsError
from cachefs._base.events import wait_for
from cachefs._base.pacer import Pacer
from cachefs._base.progress import log
from cachefs._origin.daemon.admitting import AdmissionPool
from cachefs._origin.daemon.attendance import Attendance
from cachefs._origin.daemon.blobs import BlobReferences
from cachefs._origin.daemon.capping import CapKeeper
from cachefs._origin.daemon.catalogs import CatalogSharing
from cachefs._origin.daemon.desk import CarrierDesk
from cachefs._origin.daemon.fills import FillCoordinator
from cachefs._origin.daemon.forwarding import Forwarder
from cachefs._origin.daemon.holders import Holders
from cachefs._origin.daemon.listeners import Listeners
from cachefs._origin.daemon.members import Members
from cachefs._origin.daemon.night import NightLimits
from cachefs._origin.daemon.pinning import Pinning
from cachefs._origin.daemon.recording import Recorder
from cachefs._origin.daemon.relays import Relays
from cachefs._origin.daemon.requests import SessionTable
from cachefs._origin.daemon.sending import Dispatcher
from cachefs._origin.daemon.session import Session, State
from cachefs._origin.daemon.tasks import Tasks
from cachefs._origin.daemon.watcher import Watcher, scan_everything
from cachefs._origin.home import Home
from cachefs._origin.library.operations import DiskOperation
from cachefs._origin.meter import Meter
from cachefs._planning.delivery.scheduler import Scheduler
from cachefs._platform.processes import affordable
from cachefs._protocol.messages import Done, Request

_CHORES_EVERY = 0.25
_LONGEST_WAIT = 1.0
_SILENCE = 600.0
"""Seconds after which an agent that was listening is taken for dead. If it is not, it asks anew."""
_HELPER_THREADS = 8
_NEED_RESTART = ("library", "transport", "spool", "network", "monitor")


class Daemon:
    """Serves a home that is prepared, and whose `serve` lock the caller holds.

    With `once`, it serves the queued requests without holds or confirmations, and returns.
    `on_ready` is called when requests are being taken. `on_pass` is called by the working loop
    after every round, and every second while it is idle.
    """

    def __init__(
        self,
        home: Home,
        meter: Meter,
        *,
        once: bool,
        on_ready: Callable[[], None],
        on_pass: Callable[[], None],
    ) -> None:
        self._home, self._meter, self._once = home, meter, once
        self._on_ready, self._on_pass = on_ready, on_pass
        self._config_stamp = self._stamp()
        self._started = asyncio.Event()
        """Set once requests from before a restart are resumed."""
        self._scanned = asyncio.Event()
        """Set once the catalog has seen the whole library."""
        self._wake = asyncio.Event()
        """Set when a round may have become possible."""
        self._stopping = asyncio.Event()

        self._tasks = Tasks(on_failure=self.stop)
        self._carrier = home.transport.carrier(home.site)
        self._scanner = home.scanner()
        self._scheduler = Scheduler()
        self._link, self._cap = Pacer(home.config.link_rate), CapKeeper(home, meter)
        self._night = NightLimits(home, self._tasks)
        self._admissions = AdmissionPool(home, lambda: self._scanner, self._scanned)
        self._members, self._pinning = Members(home), Pinning(home)
        blobs = BlobReferences(self._carrier, self._tasks, self._started, self._wake.set)
        self._recorder = Recorder(home, meter, self._carrier, self._is_running, once=once)
        relays = Relays()
        self._sessions: SessionTable = SessionTable(
            carrier=self._carrier,
            admissions=self._admissions,
            members=self._members,
            holders=Holders(home.ledger, meter),
            listeners=Listeners(home, self._carrier, self._link, meter, once=once),
            catalogs=CatalogSharing(self._carrier, blobs, self._tasks, lambda: home.config.users),
            relays=relays,
            forwarder=Forwarder(
                relays,
                self._carrier,
                blobs,
                self._tasks,
                lambda *sent: self._sessions.announce(*sent),
            ),
            recorder=self._recorder,
            night=self._night,
            cap=self._cap,
            pinning=self._pinning,
            scheduler=self._scheduler,
            blobs=blobs,
            meter=meter,
            tasks=self._tasks,
            started=self._started,
            once=once,
            on_request=self._note_request,
            on_change=self._wake.set,
        )
        self._dispatcher = Dispatcher(
            home,
            sessions=self._sessions,
            scheduler=self._scheduler,
            carrier=self._carrier,
            blobs=blobs,
            meter=meter,
            scanner=lambda: self._scanner,
            link=self._link,
            night=self._night,
            cap=self._cap,
            tasks=self._tasks,
            once=once,
            on_change=self._wake.set,
        )
        self._fills = FillCoordinator(
            home, self._sessions, self._scheduler, self._night, self._cap, meter, self._members
        )
        self._attendance = Attendance(home, meter, self._members, self._fills.is_running)

    async def run(self) -> None:
        """Serve until `stop`, or until a task fails, whose exception is then raised."""
        threads = ThreadPoolExecutor(max(2, affordable(_HELPER_THREADS, descriptors_each=8)))
        asyncio.get_running_loop().set_default_executor(threads)
        try:
            before = asyncio.all_tasks()
            desk = CarrierDesk(self._home, self._sessions, self._meter, self._link, self._cap)
            await self._carrier.start(desk)
            self._tasks.supervise(asyncio.all_tasks() - before)
            self._tasks.spawn(self._work())
            await self._stopping.wait()
        finally:
            await self._tasks.cancel_all()
            await self._carrier.stop()
            self._admissions.shut()
            self._report_users(stopped=True)
            await self._attendance.update(stopping=True)
            await self._meter.save()
        if self._tasks.failure:
            raise self._tasks.failure

    def stop(self) -> None:
        self._stopping.set()

    def reload(self) -> bool:
        """Take up the config as it is now. Return False if it is bad, and the old one stays."""
        try:
            new, old = self._home.read_config(), self._home.config
        except CachefsError as error:
            log.error("The old config stays in force. %s", error)
            return False
        if fixed := [key for key in _NEED_RESTART if getattr(new, key) != getattr(old, key)]:
            log.warning("The change of %s takes effect at the next start.", " and ".join(fixed))
        self._home.config = replace(new, **{key: getattr(old, key) for key in _NEED_RESTART})
        self._link.rate = new.link_rate
        self._scanner = self._home.scanner()
        log.info("Reloaded the config.")
        return True

    def pending_gets(self) -> list[Session]:
        under_way = (s for s in self._sessions if s.state in (State.ADMITTING, State.QUEUED))
        return [session for session in under_way if session.request.kind == "get"]

    async def _work(self) -> None:
        self._on_ready()
        if self._home.catalog.get("scanned"):
            self._scanned.set()
        elif self._once:
            await DiskOperation(partial(scan_everything, self._home, self._scanner)).outcome()
            self._scanned.set()
        await self._do_chores()
        self._started.set()
        if self._once:
            await self._drain()
            return
        watcher = Watcher(self._home, lambda: self._scanner, self._meter, self._scanned.set)
        self._tasks.spawn(watcher.run())
        self._tasks.spawn(self._keep_doing_chores())
        while True:
            self._on_pass()
            if not await self._dispatcher.send_next():
                await wait_for(self._wake, self._idle_time())

    def _idle_time(self) -> float:
        """Seconds until time alone may allow a round: a hold ends, or a fill's turn comes."""
        now = time.monotonic()
        waits = (self._scheduler.next_due(now) or now) - now, self._night.pacer.backlog()
        return min([_LONGEST_WAIT, *filter(None, waits)])

    async def _drain(self) -> None:
        """Every request is admitted before any round is planned, so all are coded together."""
        while True:
            if admissions := [session.admission for session in self._sessions if session.admission]:
                await asyncio.wait(admissions)
            elif not await self._dispatcher.send_next():
                if not (others := self._tasks.others()):
                    break
                await asyncio.wait(others)
        self.stop()

    async def _keep_doing_chores(self) -> None:
        while True:
            await asyncio.sleep(_CHORES_EVERY)
            try:
                await self._do_chores()
                self._meter.note("state", None)
            except (CachefsError, OSError) as error:
                self._meter.note("state", str(error))

    async def _do_chores(self) -> None:
        """Catch up with what other commands have changed, and with the passing of time."""
        self._follow_users()
        if self._home.config.neighbours:
            await asyncio.to_thread(self._members.refresh)
        await self._sessions.renew_memberships()
        await self._night.refresh()
        await self._cap.refresh()
        placement = self._night.placement  # Read first, so that `version` has at least its layout.
        version = await asyncio.to_thread(self._read_version)
        for session in self._sessions:
            if self._is_abandoned(session):
                self._sessions.close(*session.key)
            elif session.state is State.QUEUED and session.layout_serial < version[1]:
                self._sessions.admit(session)
        self._night.release(placement, await self._fills.update(version))
        for session in await self._pinning.to_call(self._sessions, self._night, self._cap):
            self._sessions.answer(session, Done())
        if any(session.waiter and session.waiter.placement for session in self._sessions):
            self._wake.set()
        self._report_users()
        await self._attendance.update()
        standing = State.WATCHING, State.LISTENING, State.RELAYING
        await self._meter.save(is_idle=all(s.state in standing for s in self._sessions))
        await self._recorder.trim()

    def _is_running(self, user: str) -> bool:
        return self._fills.is_running(user)

    def _is_abandoned(self, session: Session) -> bool:
        config = self._home.config
        patience = config.expire if session.request.detached else min(config.expire, _SILENCE)
        return time.monotonic() - session.heard_at > patience or session.user not in config.users

    def _read_version(self) -> tuple[bytes, int]:
        catalog = self._home.catalog
        with catalog.reading():
            return catalog.epoch, catalog.layout_serial

    def _stamp(self) -> object:
        with suppress(OSError):
            status = self._home.config_file.stat()
            return status.st_ino, status.st_ctime_ns
        return None

    def _note_request(self, user: str, request: Request) -> None:
        if user not in self._home.config.users:  # It may have been added since the last chores.
            self._follow_users()
        self._attendance.hear(user, request)
        self._meter.user(user, recent_bytes=request.recent_bytes)
        if request.keeping or not request.borrows:
            self._meter.user(user, keeping=request.keeping)

    def _follow_users(self) -> None:
        """`users add` and `remove` take effect without a reload, as the policy and the cap do."""
        if (stamp := self._stamp()) != self._config_stamp:
            self._config_stamp, home = stamp, self._home
            with suppress(CachefsError):
                new = home.read_config()
                home.config = replace(
                    home.config, users=new.users, policy=new.policy, data_cap=new.data_cap
                )

    def _report_users(self, *, stopped: bool = False) -> None:
        requests, sizes = Counter[str](), Counter[str]()
        for session in self.pending_gets():
            requests[session.user] += 1
            sizes[session.user] += session.waiter.pending.size if session.waiter else 0
        listening = self._sessions.listeners.listening(self._sessions)
        for user in self._home.config.users:
            self._meter.user(
                user,
                pending_requests=requests[user],
                pending_bytes=sizes[user],
                running=not stopped and self._fills.is_running(user),
                overhearing=not stopped and user in listening,
            )
