"""The daemon's bookkeeping: gathered in the event loop, and written to the ledger in batches."""

import asyncio
import time
from dataclasses import dataclass, field

from cachefs._base.errors import CachefsError, NewerFormatError
from cachefs._base.progress import log
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.text import show
from cachefs._origin.ledger import Ledger
from cachefs._origin.request_log import LoggedRequest, Throughput
from cachefs._origin.traffic import RecentTraffic, Traffic
from cachefs._planning.layout.model import CohortOutline

_QUIET_SECONDS = 60
"""A trouble that comes and goes is logged at most once in this time."""
_IDLE_SAVE_EVERY = 60.0
_WINDING_DOWN = 2.0
"""Seconds after the last work in which its final notices and confirmations are saved at once."""


@dataclass
class Batch:
    """What has happened since the last save. The daemon's parts add to it."""

    traffic: Traffic = field(default_factory=Traffic)
    recent: RecentTraffic = field(default_factory=RecentTraffic)
    throughput: Throughput = field(default_factory=Throughput)
    requests: list[tuple[bytes, float]] = field(default_factory=list)
    logged: list[LoggedRequest] = field(default_factory=list)
    users: dict[str, dict[str, object]] = field(default_factory=dict)
    """The fields of each user's `UserState` that have changed."""

    @property
    def has_news(self) -> bool:
        """Whether more is known of some user than that it is still there."""
        return any(fields.keys() - {"last_seen"} for fields in self.users.values())


class Meter:
    """Keeps the `batch` that is yet to be saved, and the notes that `cachefs status` shows."""

    def __init__(self, ledger: Ledger) -> None:
        """Refuses a ledger of a newer format. Any other trouble with it is left to `save`."""
        try:
            with ledger:
                ledger.notes()
        except NewerFormatError:
            raise
        except (CachefsError, OSError):
            pass
        self._ledger = ledger
        self.batch = Batch()
        self.saving = asyncio.Lock()
        """Held while a batch is on its way to the ledger."""
        self.saved = self._writing = 0
        """The link's bytes that this process has put into the ledger, and those on their way."""
        self._saved_at = self._busy_at = time.monotonic()
        self.notes: dict[str, str] = {}
        self._saved_notes: dict[str, str] | None = None
        self._saved_in = ledger.file_id()
        self._announced: dict[str, str] = {}
        self._logged_at: dict[str, float] = {}
        self._saved_users: dict[str, dict[str, object]] = {}

    @property
    def total(self) -> int:
        """The link's bytes since this process began."""
        return self.saved + self._writing + self.batch.traffic.total

    def note(self, topic: str, text: str | None) -> None:
        """Set or clear the line about one topic. A new one is logged."""
        if text is None:
            self.notes.pop(topic, None)
            return
        now = time.monotonic()
        if topic not in self.notes and now >= self._logged_at.get(topic, 0):
            self._logged_at[topic] = now + _QUIET_SECONDS
            log.warning("%s", show(text))
        self.notes[topic] = text

    def announce(self, key: str, value: str) -> None:
        """Set a key of the ledger now, and again should the ledger be replaced. For any thread."""
        self._announced[key] = value
        self._ledger.set(key, value)

    def user(self, name: str, **fields: object) -> None:
        """Set fields of a `UserState`."""
        saved = self._saved_users.setdefault(name, {})
        for key, value in fields.items():
            if key in ("held", "keeping") or saved.get(key) != value:  # Placement sets those too.
                saved[key] = self.batch.users.setdefault(name, {})[key] = value

    def delivered(self, gains: list[tuple[CohortOutline, Ranges]]) -> None:
        """Add one round to the baselines. An ordinary cache, too, sends shared bytes only once."""
        counted = NOTHING
        for cohort, ranges in sorted(gains, key=lambda gain: gain[0].budget):
            self.batch.traffic.no_cache += ranges.size
            self.batch.traffic.ordinary_cache += cohort.ordinary.misses(ranges - counted)
            counted |= ranges

    async def save(self, *, is_idle: bool = False) -> None:
        """Write the batch. If that fails, delivery goes on and the traffic is kept for later.

        The daemon `is_idle` while its agents only stand by. Their signs of life are then saved
        seldom, since every write wears an SD card.
        """
        async with self.saving:
            await self._save(is_idle=is_idle)

    async def _save(self, *, is_idle: bool) -> None:
        if (file := await asyncio.to_thread(self._ledger.file_id)) != self._saved_in:
            # The ledger was set aside, so what was saved of the present is saved again.
            self._saved_in, self._saved_notes = file, None
            self.batch.users = {name: dict(fields) for name, fields in self._saved_users.items()}
        notes, now = dict(self.notes), time.monotonic()
        if not is_idle or self.batch.has_news:
            self._busy_at = now
        may_wait = self._busy_at + _WINDING_DOWN < now < self._saved_at + _IDLE_SAVE_EVERY
        if notes == self._saved_notes and (may_wait or self.batch == Batch()):
            return
        batch, self.batch, self._saved_at = self.batch, Batch(), now
        self._writing = batch.traffic.total
        try:
            await asyncio.to_thread(self._ledger.atomically, lambda: self._write(batch, notes))
            self.saved += self._writing
            self._saved_notes = notes
            self.note("ledger", None)
        except (CachefsError, OSError) as error:
            self.note("ledger", f"Statistics are not being saved: {error}")
            self._saved_users.clear()
            self.batch.recent += batch.recent
            self.batch.traffic += batch.traffic
        finally:
            self._writing = 0

    def _write(self, batch: Batch, notes: dict[str, str]) -> None:
        ledger, now = self._ledger, time.time()
        ledger.add_traffic(now, batch.traffic)
        ledger.add_recent_traffic(now, batch.recent)
        ledger.add_requests(batch.requests)
        ledger.add_to_log(batch.logged)
        ledger.add_throughput(batch.throughput)
        ledger.update_users(batch.users)
        if ledger.notes() != notes:
            ledger.set_notes(notes)
        for key, value in list(self._announced.items()):
            if ledger.get(key) != value:
                ledger.set(key, value)
