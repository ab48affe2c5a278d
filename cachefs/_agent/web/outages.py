"""Answering soon while the link brings nothing, where waiting for it would be in vain."""

import asyncio
import time
from collections.abc import Coroutine
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

from aiohttp import web

from cachefs._agent.reading.availability import Availability, Place
from cachefs._agent.reading.library import Library
from cachefs._agent.reading.view import View
from cachefs._agent.web import troubles
from cachefs._agent.web.responses import in_thread
from cachefs._agent.web.troubles import Trouble, TroubleError
from cachefs._store.entries import Entry

_GRACE = 1.0
"""The seconds in which a daemon that was away can show that it is back."""
_LOOK_EVERY = 0.25

T = TypeVar("T")


def current_trouble(view: View) -> Trouble | None:
    """Why the link brings nothing now, as far as that is known without asking."""
    if view.seems_away:
        return troubles.DOWN
    return troubles.capped(view.cap) if view.cap else None


class Outages:
    """Ends the wait for what needs the link. Its methods run in the event loop.

    A person is told as soon as the daemon seems to be away. A program waits for the timeout, which
    lets it outlast a restart of the daemon, unless the daemon has been away for that long already.
    """

    def __init__(self, library: Library, threads: Executor) -> None:
        self._view, self._timeout, self._threads = library.view, library.session.timeout, threads

    async def freshen(self, *, for_a_person: bool, even_if_recent: bool = False) -> None:
        """Fetch the catalog's changes, or go on without them."""
        view, until = self._view, time.monotonic() + _GRACE
        freshen = partial(view.freshen, even_if_recent=even_if_recent)
        task = asyncio.ensure_future(in_thread(self._threads, freshen))
        try:
            while await asyncio.wait([task], timeout=_LOOK_EVERY) and not task.done():
                is_away = view.seems_away if for_a_person else view.away_since
                if is_away and time.monotonic() >= until:
                    return
            await task
        finally:
            task.cancel()

    async def watch(
        self,
        request: web.BaseRequest,
        target: Entry,
        responding: Coroutine[None, None, T],
        *,
        for_a_person: bool,
    ) -> T:
        """Await a response that reads files. It may raise `TroubleError` until that begins."""
        task, until = asyncio.ensure_future(responding), time.monotonic() + _GRACE

        def has_begun() -> bool:
            return task.done() or request.writer.output_size > 0

        try:
            while await asyncio.wait([task], timeout=_LOOK_EVERY) and not has_begun():
                if for_a_person:
                    await in_thread(self._threads, self._view.probe)
                if time.monotonic() >= until and self._is_in_vain(for_a_person):
                    if (await self._where(target)).place is Place.LINK and not has_begun():
                        raise TroubleError(troubles.DOWN)
                    until = time.monotonic() + _GRACE
            return await task
        finally:
            task.cancel()

    async def require_all_of(self, folder: Entry) -> None:
        """Raise `TroubleError` if it is known already that a folder cannot be read to its end."""
        trouble, left = current_trouble(self._view), self._view.cap_left
        if trouble is None and left is None:
            return
        where = await self._where(folder)
        if trouble and where.place is Place.LINK:
            raise TroubleError(trouble)
        # Compression may save some. But to try and fail would spend the rest of everybody's month.
        if left is not None and where.link_bytes > left:
            raise TroubleError(troubles.beyond_the_cap(where.link_bytes, left))

    def _is_in_vain(self, for_a_person: bool) -> bool:
        if for_a_person:
            return self._view.seems_away
        since = self._view.away_since
        return since is not None and time.monotonic() >= since + self._timeout

    async def _where(self, entry: Entry) -> Availability:
        (found,) = await in_thread(self._threads, self._view.availability, [entry])
        return found
