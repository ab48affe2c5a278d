"""Answering soon while the daemon is away, where waiting for it would be in vain."""

import asyncio
import time
from collections.abc import Coroutine
from concurrent.futures import Executor

from aiohttp import web

from cachefs._agent.reading.availability import Place
from cachefs._agent.reading.library import Library
from cachefs._agent.reading.session import Session
from cachefs._agent.web.conditions import Fields
from cachefs._agent.web.queries import is_from_a_person
from cachefs._agent.web.responses import in_thread
from cachefs._base.errors import TryLaterError
from cachefs._store.entries import Entry

GRACE = 1.0
"""The seconds in which a daemon that was away can show that it is back."""
_SILENCE = 6.0
"""A person waits so many seconds for a daemon that neither answers nor sends any blob."""


class LinkDownError(TryLaterError):
    """Something needs the link, and the daemon is away."""

    def __init__(self) -> None:
        super().__init__("The daemon is away, and neither this cache nor a neighbour has it whole.")


class Outages:
    """Ends the wait for what needs the link. Its methods run in the event loop.

    A person is told at once. A program waits for the timeout, which lets it outlast a restart of
    the daemon, unless the daemon has been away for that long already.
    """

    def __init__(self, library: Library, threads: Executor) -> None:
        self._view, self._session, self._threads = library.view, library.session, threads

    async def watch(
        self,
        request: web.BaseRequest,
        fields: Fields,
        file: Entry,
        responding: Coroutine[None, None, web.StreamResponse | None],
    ) -> web.StreamResponse | None:
        """Await a response that reads a file. It may raise `LinkDownError` until that begins."""
        task, silence = asyncio.ensure_future(responding), _Silence(self._session)
        is_a_person = is_from_a_person(fields) or "text/html" in fields.get("accept", "")
        patience = 0.0 if is_a_person else self._session.timeout

        def has_begun() -> bool:
            return task.done() or request.writer.output_size > 0

        try:
            while await asyncio.wait([task], timeout=GRACE) and not has_begun():
                if since := self._view.away_since:
                    is_in_vain = time.monotonic() >= since + patience
                else:  # A link that has just been cut says nothing.
                    is_silent = await in_thread(self._threads, silence.seconds) >= _SILENCE - GRACE
                    is_in_vain = is_a_person and is_silent and self._view.freshness.is_in_doubt
                if is_in_vain and await self.needs_link(file) and not has_begun():
                    raise LinkDownError
            return await task
        finally:
            task.cancel()

    async def needs_link(self, entry: Entry) -> bool:
        """Whether a file, or some of a folder, is neither here nor at the site."""
        (found,) = await in_thread(self._threads, self._view.availability, [entry])
        return found.place is Place.LINK


class _Silence:
    """Measures for how long no byte of a blob has come, from its first look on."""

    def __init__(self, session: Session) -> None:
        self._session, self._received, self._since = session, -1, 0.0

    def seconds(self) -> float:
        if (received := self._session.agent().link.received) != self._received:
            self._received, self._since = received, time.monotonic()
        return time.monotonic() - self._since
