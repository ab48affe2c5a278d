"""Names and attributes, from the local catalog alone, and keeping that catalog fresh."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple, NoReturn, TypeVar

from cachefs._agent.reading.availability import PATIENCE, Availability, availability
from cachefs._agent.reading.blocks import Lookup
from cachefs._agent.reading.caller import await_end
from cachefs._agent.reading.fetcher import Version
from cachefs._agent.reading.freshness import Freshness
from cachefs._agent.reading.last_whole import Choices, older_warning
from cachefs._agent.reading.session import TIMEOUT_MARGIN, Booking, Quota, Session
from cachefs._agent.reading.silence import Silence
from cachefs._agent.requesting.agent import Agent
from cachefs._agent.requesting.delivery import Delivery
from cachefs._base.errors import CachefsError, NewerFormatError, TryLaterError, UsageError
from cachefs._base.plugins import load_plugin
from cachefs._base.progress import log
from cachefs._base.text import show
from cachefs._store.browsing import Contents, Item, contents, locate
from cachefs._store.catalog import Catalog
from cachefs._store.database import DamagedDatabaseError
from cachefs._store.entries import FILE, SKIPPED, Entry, name_of

_REFRESH_IN_USE, _REFRESH_IDLE = 2.0, 60.0
_PROBE_AFTER = 0.5
_MOST_LOOKUPS = 16
_OPEN_PATIENCE = 5.0
"""How long an open waits to hear of a newer version, when it could do without."""
_SILENCE = 1.5
"""Seconds. A daemon that is merely stopped is missed at once, and so costs an open nothing."""
_NO_PATH = b""
"""A lookup of it only fetches the catalog's changes."""

T = TypeVar("T")
Revision = tuple[bytes, int]
"""Changes whenever the catalog does."""


class Listing(NamedTuple):
    """A folder's entries in the order of their names, as one revision of the catalog has them."""

    entries: list[Entry]
    revision: Revision
    more_after: bytes | None = None
    """The name at which its limit cut it short."""


class View:
    """The library's names and attributes, as the cache's catalog has them.

    Any number of threads may share it. Only `refresh`, `freshen` and `latest` wait for the daemon.
    While that is away or at its data cap, a file that needs it stands as its last whole version,
    if it has one.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._cache, self._timeout = session, session.cache, session.timeout
        transport = load_plugin("transport", self._cache.identity().transport)
        self._quota = Quota(session, _MOST_LOOKUPS)
        self._lock = threading.Lock()
        self._unsent: dict[bytes, Future[None]] = {}
        """Each path's lookup that is waiting for room in the quota."""
        self._used = threading.Event()
        self._choices = Choices(self._cache)
        self._last_older: Entry | None = None
        self.freshness = Freshness(local=transport.local)
        self._refreshed_at = float("-inf")
        self.away_since: float | None = None
        """The monotonic time since which lookups have ended without the daemon, if the last has."""
        self.cap = ""
        """The data cap, in the daemon's words, if its last answer said that it is reached."""
        self.cap_left: int | None = None
        """The bytes that requests may still take this month, if there is a cap."""
        self._silence = Silence()
        self._daemon_is_silent = False
        """The last lookup waited for it in vain, as on a link that is cut. Opens then do not."""
        self._refreshing: tuple[Future[None], float] | None = None
        """The last lookup that `freshen` began, and until when it is worth waiting for."""

    @property
    def is_empty(self) -> bool:
        """Whether the catalog has yet to be fetched."""
        with self._cache.catalog:
            return not self._cache.version()[1]

    @property
    def is_cut_off(self) -> bool:
        """Whether the link brings no bytes now, since the daemon is away or at its data cap."""
        return self.away_since is not None or bool(self.cap)

    @property
    def seems_away(self) -> bool:
        """Whether the daemon is away, or so late with an answer that a person should be told."""
        limit = min(self._silence.usual_limit(self.freshness.round_trip), _OPEN_PATIENCE)
        return self.away_since is not None or self._silence.seconds() >= limit

    def revision(self) -> Revision:
        return self._read(_revision)

    def entry(self, path: bytes) -> Entry | None:
        self._used.set()
        found = self._read(lambda catalog: catalog.entry(path))
        return self._readable([found])[0] if found and found.kind != SKIPPED else None

    def locate(self, path: bytes) -> Item | None:
        """What a path names, through links that stay inside the library."""
        self._used.set()
        found = self._read(lambda catalog: locate(catalog, path))
        return found and self.readable([found])[0]

    def target(self, path: bytes) -> Entry | None:
        """The file or folder that a path leads to."""
        return found.target if (found := self.locate(path)) else None

    def contents(
        self, path: bytes, after: bytes = b"", limit: int | None = None
    ) -> Contents | None:
        """Like `listing`, but for those who follow links. None unless `path` leads to a folder."""
        self._used.set()
        found = self._read(lambda catalog: contents(catalog, path, after, limit))
        return found and found._replace(items=self.readable(found.items))

    def listing(self, folder: bytes, after: bytes = b"", limit: int | None = None) -> Listing:
        """All of a folder, or a part as in `Catalog.children`."""
        self._used.set()
        found, revision = self._read(lambda it: (it.children(folder, after, limit), _revision(it)))
        last = name_of(found[-1].path) if len(found) == limit else None
        return Listing(self._readable([e for e in found if e.kind != SKIPPED]), revision, last)

    def readable(self, items: list[Item]) -> list[Item]:
        """Return items of the catalog with the versions that a reader would get now."""
        if not self.is_cut_off:
            return items
        files = [item.target for item in items if item.target]
        given = dict(zip(files, self._readable(files), strict=True))
        return [
            it._replace(entry=given.get(it.entry, it.entry), target=it.target and given[it.target])
            for it in items
        ]

    def is_older(self, entry: Entry) -> bool:
        """Whether a file is an older version, which stands for one that needs the link."""
        return self.is_cut_off and self._choices.has_chosen(entry)

    def ask(self, query: Callable[[Catalog], T]) -> T:
        """Run any other query, on one revision of the catalog. Changes wait until it ends."""
        self._used.set()
        return self._read(query)

    def availability(
        self, entries: Sequence[Entry], patience: float = PATIENCE
    ) -> list[Availability]:
        """Say which files and folders could be read with the link down. It asks only neighbours."""
        self.revision()  # Raises if there is no catalog.
        try:
            return availability(self._cache, entries, patience, self._readable)
        except DamagedDatabaseError:
            self._cache.discard_catalog()
        return [Availability(is_complete=False) for _ in entries]

    def totals(self) -> tuple[int, int]:
        """How many files there are, and their bytes."""
        return self._read(Catalog.totals)

    def latest(self, path: bytes) -> Version | None:
        """A file as the daemon has it now, or else as the local catalog does.

        On a long link, "now" is as recent as `freshness` asks for.
        """
        self._used.set()
        known, failure = self._read(lambda catalog: catalog.entry(path)), None
        is_silent = self._daemon_is_silent or self._silence.seconds() > _OPEN_PATIENCE
        if known and is_silent:
            (known,) = self._readable([known])
        needed = known is not None and known.unhashed
        try:
            if needed:
                await_end(self._look_up(path), self._timeout + TIMEOUT_MARGIN)
            elif is_silent:
                self.probe()  # Which finds out when it is back.
            elif not self.freshness.is_fresh(path):
                await_end(self._look_up(path), min(self._timeout, _OPEN_PATIENCE))
        except (CachefsError, OSError) as error:  # `TimeoutError` is one of them.
            self.freshness.unanswered()
            failure = error if isinstance(error, CachefsError) else None

        older = self._older(path)

        def version(catalog: Catalog) -> Version | None:
            if (entry := older or catalog.entry(path)) is None or entry.kind != FILE:
                return None
            return Version(entry, catalog.hashes(entry), catalog.epoch)

        if (found := self._read(version)) and found.entry.size and not found.hashes:
            raise failure or TryLaterError(
                f"The daemon has not vouched for '{show(path)}' yet; "
                "check that `cachefs serve` runs, and that the file has stopped changing."
            )
        return found

    def refresh(self) -> None:
        """Fetch the catalog's changes."""
        self._look_up(_NO_PATH).result()

    def probe(self) -> None:
        """Ask the daemon without waiting for it, unless it is being asked or has just answered."""
        if not self._silence.is_waiting and time.monotonic() > self._refreshed_at + _PROBE_AFTER:
            self._look_up(_NO_PATH)

    def freshen(self, *, even_if_recent: bool = False) -> None:
        """Fetch the catalog's changes unless that was done a moment ago, or else do without.

        A silent daemon is waited for once, and not again until it has answered.
        """
        age = self.freshness.trust or (0.0 if even_if_recent else _REFRESH_IN_USE)
        if (now := time.monotonic()) < self._refreshed_at + age:
            return
        if self.is_empty:
            self.refresh()
            return
        if self._refreshing is None or self._refreshing[0].done():
            patience = 0.0 if self._daemon_is_silent else min(self._timeout, _OPEN_PATIENCE)
            self._refreshing = self._look_up(_NO_PATH), now + patience
        lookup, until = self._refreshing
        with suppress(CachefsError, OSError):
            lookup.result(max(0.0, until - now))

    def keep_fresh(self) -> NoReturn:
        """Refresh for ever; often only while somebody is looking.

        It outlasts any absence of the daemon. But what only a person can mend, like a cache folder
        that has gone or a user who is refused, it raises once that has lasted for the timeout.
        """
        said, broken_since = "", None
        while True:
            self._used.clear()
            try:
                self.refresh()
                said, broken_since = "", None
            except (CachefsError, OSError) as error:
                if not isinstance(error, UsageError | NewerFormatError):
                    broken_since = None
                elif broken_since is None:
                    broken_since = time.monotonic()
                elif time.monotonic() > broken_since + self._timeout:
                    raise
                if str(error) != said and not self._session.is_closed:
                    log.warning("The listing may be out of date. %s", said := str(error))
            time.sleep(_REFRESH_IN_USE)
            if broken_since is None:
                self._used.wait(_REFRESH_IDLE - _REFRESH_IN_USE)

    def _readable(self, entries: list[Entry]) -> list[Entry]:
        if self.is_cut_off:
            try:
                return self._choices.of(entries)
            except DamagedDatabaseError:
                self._cache.discard_catalog()
        return entries

    def _older(self, path: bytes) -> Entry | None:
        """The older version that stands for a file now, if any. It is about to be read."""
        if not self.is_cut_off or not ((entry := self.entry(path)) and self.is_older(entry)):
            return None
        if entry != self._last_older:  # A player opens its film many times.
            log.warning("%s", older_warning(entry))
        self._last_older = entry
        return entry

    def _look_up(self, path: bytes) -> Future[None]:
        """Have the daemon look at a path anew, and fetch the catalog's changes, in the background.

        Callers share a lookup that has not been sent yet. One that has may miss the latest change.
        """
        with self._lock:
            if path in self._unsent:
                return self._unsent[path]
            future = self._unsent[path] = Future()
        sent: list[tuple[Lookup, Agent, float]] = []

        def begin(agent: Agent) -> Delivery:
            self._stop_sharing(path, future)
            # A refresh always asks first whether the daemon runs, and so notices when it has gone.
            expected = bool(path and self.freshness.trust) and self.freshness.spares_trips
            lookup = Lookup([path] if path else [], daemon_expected=expected)
            if path == _NO_PATH:  # Any other may have to wait for a file to be hashed.
                self._silence.asked(lambda: agent.link.received)
            sent.append((lookup, agent, time.monotonic()))
            return Delivery(agent, lookup)

        def on_end(error: BaseException | None) -> None:
            self._stop_sharing(path, future)
            self._silence.ended()
            if isinstance(error, TryLaterError):
                self.away_since = self.away_since or time.monotonic()
            if error:
                future.set_exception(error)
            else:
                self._looked_up(*sent[0])
                future.set_result(None)

        self._quota.book(Booking(path, begin, on_end))
        return future

    def _stop_sharing(self, path: bytes, lookup: Future[None]) -> None:
        with self._lock:
            if self._unsent.get(path) is lookup:
                del self._unsent[path]

    def _looked_up(self, lookup: Lookup, agent: Agent, began: float) -> None:
        self._refreshed_at = time.monotonic()
        self._daemon_is_silent = not lookup.confirmed and self._refreshed_at > began + _SILENCE
        self.cap, self.cap_left = lookup.answer.cap, lookup.answer.cap_left
        has_answered = lookup.confirmed or self.cap
        self.away_since = None if has_answered else self.away_since or self._refreshed_at
        if lookup.confirmed:
            self.freshness.answered(agent.link.round_trip)
        else:
            self.freshness.unanswered()
        if lookup.confirmed and not lookup.unsettled:
            self.freshness.checked(lookup.paths)

    def _read(self, query: Callable[[Catalog], T]) -> T:
        """Run a query on this thread's own connection, so that a long one holds up no other."""
        catalog = self._cache.catalog
        try:
            # Reading would make the file, even in a folder that is being removed or replaced.
            if os.path.lexists(catalog.path):
                with catalog.reading():
                    if catalog.serial:
                        return query(catalog)
        except DamagedDatabaseError:
            self._cache.discard_catalog()
        self._cache.identity()  # If the whole cache has gone, that is the cause to name.
        # An error, since an empty listing would make `rsync --delete` empty its copy.
        raise TryLaterError("The catalog is being fetched again; that needs the daemon.")


def _revision(catalog: Catalog) -> Revision:
    return catalog.epoch, catalog.serial
