"""Telling agents of their pins, and calling them when what they keep needs fetching."""

import asyncio
import time
from collections.abc import Iterable

from cachefs._origin.daemon.capping import CapKeeper
from cachefs._origin.daemon.night import NightLimits
from cachefs._origin.daemon.session import Session, State
from cachefs._origin.home import Home
from cachefs._origin.pins import Pin, list_for, read_pins
from cachefs._protocol.pins import Need, PinList
from cachefs._store.entries import nearest_in

_LEAST_WATCH = 3.0
"""Seconds that an agent waits before it is called for an edit, since more often follow."""


class Pinning:
    """The home's pins as they are now, beside what each agent's open request says that it has."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._pins: list[Pin] = []
        self._reading = asyncio.Lock()
        """Held while the pins are read, so that an older reading never replaces a newer one."""
        self._seen: dict[tuple[str, str], int] = {}
        """The serial up to which nothing has changed that each session's cache keeps."""

    async def refresh(self) -> None:
        async with self._reading:
            self._pins = await asyncio.to_thread(read_pins, self._home.catalog, time.time())

    def news_for(self, session: Session) -> PinList | None:
        """The list to give with a fill's acceptance, if the agent has another."""
        if (report := session.request.keeping) is None or session.request.kind == "get":
            return None
        current = self._list(session)
        return current if current.stamp != report.stamp else None

    async def to_call(
        self, sessions: Iterable[Session], night: NightLimits, cap: CapKeeper
    ) -> list[Session]:
        """The watches and fills to end, so that their agents look after what they keep."""
        await self.refresh()
        called, idle = [], []
        for session in sessions:
            if (report := session.request.keeping) is None or session.request.kind == "get":
                continue
            if session.state is State.QUEUED and self.news_for(session):
                called.append(session)
            elif session.state is State.WATCHING and not cap.is_reached:
                is_night = night.allows(session.user) and cap.night_may_begin
                may_fetch = report.need is Need.BY_NIGHT and is_night
                if may_fetch or report.need is Need.NOW or self.news_for(session):
                    called.append(session)
                elif report.paths or self._list(session).pins:
                    idle.append(session)
        return called + (await asyncio.to_thread(self._outdated, idle) if idle else [])

    def _list(self, session: Session) -> PinList:
        return list_for(session.user, self._pins, self._home.config, time.time())

    def _outdated(self, watches: list[Session]) -> list[Session]:
        """The watches whose caches keep something that has changed since their last updates."""
        catalog, outdated, now = self._home.catalog, [], time.monotonic()
        self._seen = {it.key: self._seen[it.key] for it in watches if it.key in self._seen}
        with catalog.reading():
            serial = catalog.serial
            for watch in watches:
                assert watch.request.keeping
                seen = self._seen.get(watch.key, watch.request.keeping.serial)
                if seen == serial or now < watch.due + _LEAST_WATCH:
                    continue
                paths = {
                    *watch.request.keeping.paths,
                    *(pin.path for pin in self._list(watch).pins),
                }
                touched = catalog.touched_since(seen)
                if any(nearest_in(paths, path) is not None for path in touched):
                    outdated.append(watch)
                self._seen[watch.key] = serial
        return outdated
