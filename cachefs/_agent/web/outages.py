"""Answering soon while the daemon is away, where waiting for it would be in vain."""

import asyncio
import time
from collections.abc import Coroutine
from concurrent.futures import Executor

from aiohttp import web

from cachefs._agent.reading.availability import Place
from cachefs._agent.reading.view import View
from cachefs._agent.web.conditions import Fields
from cachefs._agent.web.queries import is_from_a_person
from cachefs._base.errors import TryLaterError
from cachefs._store.entries import Entry

GRACE = 1.0
"""The seconds in which a daemon that was away can show that it is back."""


class LinkDownError(TryLaterError):
    """Something needs the link, and the daemon is known to be away."""

    def __init__(self) -> None:
        super().__init__("The daemon is away, and neither this cache nor a neighbour has it whole.")


class Outages:
    """Ends the wait for what needs the link. Its methods run in the event loop.

    A person is told at once. A program waits for the `timeout`, which lets it outlast a restart of
    the daemon, unless the daemon has been away for that long already.
    """

    def __init__(self, view: View, timeout: float, threads: Executor) -> None:
        self._view, self._timeout, self._threads = view, timeout, threads

    async def watch(
        self,
        request: web.BaseRequest,
        fields: Fields,
        file: Entry,
        responding: Coroutine[None, None, web.StreamResponse | None],
    ) -> web.StreamResponse | None:
        """Await a response that reads a file. It may raise `LinkDownError` until that begins."""
        task = asyncio.ensure_future(responding)

        def has_begun() -> bool:
            return task.done() or request.writer.output_size > 0

        try:
            while await asyncio.wait([task], timeout=GRACE) and not has_begun():
                if self._gives_up(fields) and await self.lacks(file) and not has_begun():
                    raise LinkDownError
            return await task
        finally:
            task.cancel()

    async def lacks(self, entry: Entry) -> bool:
        """Whether the daemon is away, and a file or some of a folder needs it."""
        if self._view.away_since is None:
            return False
        asking = self._threads.submit(self._view.availability, [entry])
        return (await asyncio.wrap_future(asking))[0].place is Place.LINK

    def _gives_up(self, fields: Fields) -> bool:
        since = self._view.away_since
        shows_pages = is_from_a_person(fields) or "text/html" in fields.get("accept", "")
        return since is not None and (shows_pages or time.monotonic() > since + self._timeout)
