"""Taking in what agents report of their neighbours."""

import asyncio
import time
from collections.abc import Callable
from datetime import date

from cachefs._base.errors import CachefsError
from cachefs._base.records import dump
from cachefs._origin.daemon.members import Members
from cachefs._origin.home import Home
from cachefs._origin.meter import Meter
from cachefs._origin.neighbourhood import Neighbourhood, groups_of
from cachefs._origin.sites import named_sites, read_neighbourhood, save_neighbourhood
from cachefs._protocol.messages import Request
from cachefs._protocol.neighbours import Report

_LOOK_EVERY, _SAVE_EVERY = 5.0, 300.0
"""The seconds between two observations, and between two saves, while nothing changes."""
_LONGEST_LOOK = 30.0
"""A daemon that was stopped or starved for longer saw nothing in the rest of that time."""


class Attendance:
    """Keeps the home's `Neighbourhood` current, and saves it for `status` and `place`."""

    def __init__(
        self, home: Home, meter: Meter, members: Members, is_running: Callable[[str], bool]
    ) -> None:
        self._home, self._meter, self._members, self._is_running = home, meter, members, is_running
        self._known: Neighbourhood | None = None
        self._reports: list[tuple[str, Report]] = []
        self._sees: dict[str, frozenset[str]] = {}
        """The neighbours that each user's `agent run` last said that it reaches."""
        self._seen: dict[str, frozenset[str]] = {}
        self._groups: list[list[str]] = []
        self._looked_at = self._saved_at = time.monotonic()
        self._saved: object = None

    def hear(self, user: str, request: Request) -> None:
        """Note the report in a new request, if it has one."""
        report = request.report
        if report and report.serving:
            self._sees[user] = frozenset(report.serving.sees)
        elif request.kind == "watch":
            self._sees.pop(user, None)
        if report and self._home.config.neighbours:
            self._reports.append((user, report))

    async def update(self, *, stopping: bool = False) -> None:
        """Take in the reports so far. If the ledger cannot be used, delivery goes on."""
        if self._home.config.neighbours:
            try:
                await self._update(stopping=stopping)
                self._meter.note("sites", None)
            except (CachefsError, OSError) as error:
                self._reports.clear()  # Their counts are totals, so the next ones make up for it.
                self._meter.note("sites", f"Sites are not being learnt: {error}")

    async def _update(self, *, stopping: bool) -> None:
        if self._known is None:
            self._known = await asyncio.to_thread(read_neighbourhood, self._home)
        known, named, now = self._known, named_sites(self._home), time.monotonic()
        reports, self._reports = self._reports, []
        for user, report in reports:
            known.count(user, report, date.today().toordinal())

        sees = {u: s for u, s in self._sees.items() if u in named and self._is_running(u)}
        if sees != self._seen or now >= self._looked_at + _LOOK_EVERY:
            known.observe(self._groups, named, min(now - self._looked_at, _LONGEST_LOOK))
            if sees != self._seen:
                users = {user: self._members.users_among(names) for user, names in sees.items()}
                self._seen, self._groups = sees, await asyncio.to_thread(groups_of, users)
                known.observe(self._groups, named, 0)
            self._looked_at = now
        elif not (reports or stopping):
            return

        shown = (
            known.delivered,
            known.placed,
            [(r.site, r.present) for r in known.residents.values()],
        )
        if shown != self._saved or stopping or now >= self._saved_at + _SAVE_EVERY:
            await asyncio.to_thread(save_neighbourhood, self._home, dump(known))
            self._saved, self._saved_at = shown, now
