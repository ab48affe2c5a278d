"""Holding the daemon to `data_cap`."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress

from cachefs._base.errors import CachefsError, CappedError
from cachefs._base.units import KIB
from cachefs._origin.cap import Allowance, Cap, Usual, month_of
from cachefs._origin.daemon.session import Session
from cachefs._origin.home import Home
from cachefs._origin.meter import Meter
from cachefs._protocol.messages import Accepted, Changes, Refused

_USUAL_EVERY = 60.0
_PROMISE_LASTS = 10.0
"""Seconds in which nothing was sent, after which blobs that nobody has fetched cease to count."""
_SMALL_CHANGES = 4 * KIB
"""Changes to the catalog that cost no more than a handshake. They go even past the cap."""
_SMALLEST_ROUND = 16 * KIB


class CapKeeper:
    """Knows the month's bytes at each moment, and who may still be sent any.

    They are the ledger's count, what the meter has yet to save, and what has been promised: blobs
    and catalogs that the carrier has been given, and has not yet sent.
    """

    def __init__(self, home: Home, meter: Meter) -> None:
        self._home, self._meter = home, meter
        self._month: tuple[int, int] | None = None
        """The day on which months begin, and the number of the one that `_offset` is for."""
        self._offset = 0
        """What turns the meter's `total` into the month's bytes."""
        self._usual, self._usual_at = Usual(), float("-inf")
        self._promised_until = 0
        """The meter's `total` once all that is promised has been sent."""
        self._moved = 0, 0.0
        """The promise that was last seen open, and when it was first seen so."""

    async def refresh(self) -> None:
        """Take up the config, the calendar, and what other processes have spent."""
        if (cap := self._cap) is None:
            return
        now, meter = time.time(), self._meter
        month = cap.day, month_of(now, cap.day)
        async with meter.saving:
            # This process's own count outlasts a ledger that is set aside or cannot be used.
            used = self._offset + meter.saved if month == self._month else 0
            with suppress(CachefsError, OSError):
                used = await asyncio.to_thread(self._read, cap, now, used)
            self._month, self._offset = month, used - meter.saved
        if not self._promised or abs(self._promised - self._moved[0]) > cap.step:
            self._moved = self._promised, time.monotonic()
        elif time.monotonic() > self._moved[1] + _PROMISE_LASTS:
            self._promised_until = 0

    @property
    def is_reached(self) -> bool:
        return (left := self._allowance()) is not None and not left.for_days

    def with_remarks(self, notice: Accepted, session: Session) -> Accepted:
        """Add `Remarks.cap` and `Remarks.cap_left`. Only a reader has a use for them."""
        if session.request.kind != "get" or (left := self._allowance()) is None:
            return notice
        cap = "" if left.for_days else left.description
        return notice.with_remarks(cap=cap, cap_left=left.for_days)

    @property
    def night_may_begin(self) -> bool:
        return (left := self._allowance()) is None or left.night_may_begin

    def can_spare(self, size: int) -> bool:
        return (left := self._allowance()) is None or size <= left.for_nights

    def limit_round(self, size: int) -> int:
        return min(size, max(self._cap.step, _SMALLEST_ROUND)) if self._cap else size

    def refusals(self, sessions: Iterable[Session]) -> list[tuple[Session, Refused]]:
        """Those of the sessions that are to be sent nothing more, each with its last notice."""
        if (left := self._allowance()) is None or left.for_nights:
            return []
        refused = Refused(left.night_refusal(), temporary=True, cap=left.description)
        queued = (session for session in sessions if session.waiter)
        by_night = (it for it in queued if it.request.kind == "fill" or it.is_nightly)
        return [(it, refused) for it in (by_night if left.for_days else queued)]

    def take_changes(self, changes: Changes | None) -> int:
        """Promise changes to an agent's catalog and return their size, or raise `CappedError`.

        They may use the reserve, since an agent asks for them before it reads its own cache.
        """
        if not (changes and (left := self._allowance())):
            return 0
        if changes.size > max(left.cap.size - left.used, _SMALL_CHANGES):
            raise CappedError(left.refusal(), left.description)
        self.promise(changes.size)
        return changes.size

    def promise(self, size: int) -> None:
        """Count bytes that are yet to be sent, or take some back."""
        self._promised_until = self._meter.total + self._promised + size

    async def take_blob(self, size: int) -> None:
        """Promise a blob, once so much of the count is saved that a kill would lose little."""
        if self._cap:
            self.promise(size)
            if self._meter.total - self._meter.saved > self._cap.step:
                await self._meter.save()

    @property
    def _cap(self) -> Cap | None:
        return self._home.config.data_cap

    @property
    def _promised(self) -> int:
        return max(0, self._promised_until - self._meter.total)

    def _allowance(self) -> Allowance | None:
        if self._cap is None:
            return None
        used = self._offset + self._meter.total + self._promised
        return Allowance(self._cap, used, time.time(), self._usual)

    def _read(self, cap: Cap, now: float, at_least: int) -> int:
        ledger = self._home.ledger
        if abs(now - self._usual_at) > _USUAL_EVERY:
            self._usual, self._usual_at = ledger.usual(cap, now), now
        return ledger.keep_month(cap.day, now, at_least)
