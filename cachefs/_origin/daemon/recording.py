"""What the day leaves for the night: popularity, the request log, and the rate of the link."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from cachefs._base.errors import CachefsError
from cachefs._base.ranges import Ranges
from cachefs._origin.daemon.admission import Admission
from cachefs._origin.daemon.session import Session
from cachefs._origin.home import Home
from cachefs._origin.meter import Meter
from cachefs._origin.request_log import MOST_RUNS, LoggedRequest, Throughput
from cachefs._planning.delivery.waiter import Waiter
from cachefs._protocol.messages import MAX_HOLD
from cachefs.transport import Carrier

_TRIM_EVERY = 600.0


class _Read(NamedTuple):
    """A request as the log will have it, and for the history the part of each file in it."""

    request: LoggedRequest
    parts: list[tuple[bytes, float]]


class Recorder:
    """Hands each first request for bytes to the meter, which writes in a thread of its own.

    A request with a pace names more than its reader may ever reach, so it counts when it ends.
    With `once`, all requests are served together, and so count as made at the same moment.
    """

    def __init__(
        self,
        home: Home,
        meter: Meter,
        carrier: Carrier,
        is_running: Callable[[str], bool],
        *,
        once: bool,
    ) -> None:
        self._home, self._meter, self._carrier, self._is_running = home, meter, carrier, is_running
        self._batch_time = time.time() if once else None
        self._paced: dict[Session, _Read] = {}
        self._sent_at = 0.0
        self._trim_at = 0.0
        self._trimmed_for: object = None

    def admitted(self, session: Session, admission: Admission) -> None:
        """A session has been queued for the first time."""
        request = session.request
        if request.retry or not admission.wanted:
            return
        logged = LoggedRequest(
            time=self._batch_time or time.time(),
            user=session.user,
            epoch=admission.epoch,
            wanted=Ranges.ascending(islice(admission.wanted, MOST_RUNS)),
            hold=max(0.0, admission.waiter.due - time.monotonic()),
            reader=not request.paths,
            shared=self._carrier.shared and not request.direct,
            running=self._is_running(session.user),
            keeps=request.by_segment,
        )
        if session.schedule:
            self._paced[session] = _Read(logged, admission.requests)
        else:
            self._record(_Read(logged, admission.requests))

    def ended(self, session: Session) -> None:
        """A session is about to be answered or closed, and still has its waiter if it had one."""
        if not (read := self._paced.pop(session, None)):
            return
        asked, waiter = read.request.wanted, session.waiter
        reached = waiter.before(waiter.needed.start) if waiter and waiter.pending else asked
        if wanted := asked & reached:
            paces = session.request.pace, session.schedule and session.schedule.pace
            rate = max((pace.rate for pace in paces if pace), default=0.0)
            # Two readers share, on average, as much as if each waited for half of its playing time.
            hold = min(wanted.size / rate / 2, MAX_HOLD) if rate else 0.0
            parts = [(path, part * wanted.size / asked.size) for path, part in read.parts]
            self._record(_Read(replace(read.request, wanted=wanted, hold=hold), parts))

    def sent(self, size: int, served: Mapping[Waiter, Session]) -> None:
        """A round by day has left, and is yet to be committed.

        It measures the link only if nothing else held it back, like a hold or a reader's pace.
        """
        before, self._sent_at = self._sent_at, time.monotonic()
        if not any(w.schedule or (s.request.hold and not w.turn) for w, s in served.items()):
            began = max(before, min(waiter.queued_at for waiter in served))
            self._meter.batch.throughput += Throughput(size, self._sent_at - began)

    async def trim(self) -> None:
        """Hold the log to the config. Call it after the meter has saved."""
        config, now = self._home.config, time.monotonic()
        setting = config.request_log, config.users
        if setting != self._trimmed_for or now >= self._trim_at:
            self._trimmed_for = setting
            self._trim_at = now + min(config.request_log or _TRIM_EVERY, _TRIM_EVERY)
            with suppress(CachefsError, OSError):  # The meter reports a ledger that is in trouble.
                await asyncio.to_thread(self._home.ledger.trim_log, time.time(), *setting)

    def _record(self, read: _Read) -> None:
        self._meter.batch.requests += read.parts
        if self._home.config.request_log:
            self._meter.batch.logged.append(read.request)
