"""A file's response. All of it is one version, and it breaks off rather than go on with another.

A player's pace shows only in how fast it takes the response. So little is read before the client
has room for it: one piece here, and a small one unsent in the socket. Each piece costs a call on
another thread, so pieces grow while the client takes them at once.
"""

import asyncio
import os
import threading
import time
from concurrent.futures import Executor
from http import HTTPStatus
from typing import NamedTuple

from aiohttp import web

from cachefs._agent.reading.blocks import VersionGoneError
from cachefs._agent.reading.fetcher import Version
from cachefs._agent.reading.library import Library
from cachefs._agent.reading.reader import Reader
from cachefs._agent.web import media
from cachefs._agent.web.conditions import (
    Fields,
    Validators,
    failed_precondition,
    requested_ranges,
)
from cachefs._agent.web.responses import PIECE, buffer_little, in_thread, new_response
from cachefs._base.errors import CachefsError
from cachefs._base.progress import log
from cachefs._base.text import show
from cachefs._base.units import MIB

_LARGEST_PIECE = MIB
_BURST_SHARE = 16
"""A piece is at most this part of what the client has taken since it last paused."""
_PAUSE = 0.1
"""A client that takes more seconds than this for a piece is going at a pace of its own."""
_NEXT_RANGE_WITHIN = 10.0
"""Seconds for which a `Reader` is kept, since some players read a film as many short ranges."""
_MOST_KEPT = 64

_Body = list[bytes | range]
"""A response's content, as literal bytes and parts of the file."""
_Client = tuple[str | None, Version]


class _Kept(NamedTuple):
    """A reader between two ranges, where the last one ended, and the timer that closes it."""

    reader: Reader
    reached: int
    timer: asyncio.TimerHandle


class Files:
    """Answers requests for files. Its methods run in the event loop, and wait on `threads`."""

    def __init__(self, library: Library, threads: Executor) -> None:
        self._library, self._threads = library, threads
        self._kept: dict[_Client, _Kept] = {}

    async def respond(
        self, request: web.BaseRequest, fields: Fields, path: bytes, media_type: str, more: Fields
    ) -> web.StreamResponse | None:
        """Answer a request, or return None if the file has gone. `more` are header fields to send.

        It raises only while nothing has been sent.
        """
        try:
            return await self._respond(request, fields, path, media_type, more)
        except VersionGoneError:  # The catalog has the new version by now.
            return await self._respond(request, fields, path, media_type, more)

    async def _respond(
        self, request: web.BaseRequest, fields: Fields, path: bytes, media_type: str, more: Fields
    ) -> web.StreamResponse | None:
        may_not_read = request.method == "HEAD" or "if-none-match" in fields
        latest = self._library.view.latest if may_not_read else self._library.latest
        version = await in_thread(self._threads, latest, path)
        if version is None:
            return None
        size, validators = version.entry.size, Validators.of(version.entry, time.time())
        headers = {"Accept-Ranges": "bytes", **validators.fields, **more}
        if self._library.view.is_older(version.entry):
            headers["Cachefs-Version"] = "older"
        if status := failed_precondition(fields, validators.tag, validators.modified):
            return new_response(status, headers, length=0)
        parts = requested_ranges(fields, validators.tag, size) if request.method == "GET" else None
        if parts == []:
            headers["Content-Range"] = f"bytes */{size}"
            return new_response(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, headers, length=0)
        body, describing = _body(parts, size, media.content_type(media_type))
        status = HTTPStatus.PARTIAL_CONTENT if parts else HTTPStatus.OK
        response = new_response(status, headers | describing, length=sum(map(len, body)))
        if request.method == "GET":
            await self._send(request, response, version, body)
        return response

    async def _send(
        self, request: web.BaseRequest, response: web.StreamResponse, version: Version, body: _Body
    ) -> None:
        client, reached = (request.remote, version), version.entry.size
        kept = self._take(client)
        reader = kept.reader if kept else Reader(self._library.fetcher, version)
        buffer_little(request)
        try:
            literal = b""
            for item in body:
                if isinstance(item, bytes):
                    literal += item
                    continue
                until = None if kept and kept.reached == item.start else item.stop
                offset, burst = item.start, 0
                while offset < item.stop:
                    size = min(_piece_after(burst), item.stop - offset)
                    data = await self._read(reader, offset, size, until)
                    # Only now, so that a file which cannot be read gets an error's status.
                    await response.prepare(request)
                    began = time.monotonic()
                    await response.write(literal + data)
                    burst = burst + size if time.monotonic() < began + _PAUSE else 0
                    literal, offset = b"", offset + size
                reached = item.stop
            if literal:
                await response.write(literal)
        except BaseException as error:
            reader.close()
            if not (response.prepared and isinstance(error, CachefsError | OSError)):
                raise
            if isinstance(error, CachefsError):
                log.warning("Broke off '/%s': %s", show(version.entry.path), error)
            # It is short of its Content-Length, which tells the client that it is not whole.
            response.force_close()
        else:
            if reached < version.entry.size:
                self._keep(client, reader, reached)
            else:
                reader.close()

    async def _read(self, reader: Reader, offset: int, size: int, until: int | None) -> bytes:
        def read() -> bytes:
            try:
                return reader.read(offset, size, until=until)
            finally:
                if is_left.is_set():  # The client has gone, but this read may have asked ahead.
                    reader.close()

        is_left = threading.Event()
        try:
            return await in_thread(self._threads, read)
        except asyncio.CancelledError:
            is_left.set()
            raise

    def _take(self, client: _Client) -> _Kept | None:
        if kept := self._kept.pop(client, None):
            kept.timer.cancel()
        return kept

    def _keep(self, client: _Client, reader: Reader, reached: int) -> None:
        self._drop(client)
        if len(self._kept) == _MOST_KEPT:
            self._drop(next(iter(self._kept)))
        timer = asyncio.get_running_loop().call_later(_NEXT_RANGE_WITHIN, self._drop, client)
        self._kept[client] = _Kept(reader, reached, timer)

    def _drop(self, client: _Client) -> None:
        if kept := self._take(client):
            kept.reader.close()


def _piece_after(burst: int) -> int:
    """The size of the next piece, for a client that has taken `burst` bytes without a pause."""
    return min(max(1, burst // _BURST_SHARE // PIECE) * PIECE, _LARGEST_PIECE)


def _body(parts: list[range] | None, size: int, content_type: str) -> tuple[_Body, dict[str, str]]:
    """The content for all of a file or for some parts, and the fields that describe it."""
    if parts is None:
        return [range(size)], {"Content-Type": content_type}
    places = [f"bytes {part.start}-{part.stop - 1}/{size}" for part in parts]
    if len(parts) == 1:
        return [*parts], {"Content-Type": content_type, "Content-Range": places[0]}
    boundary, body = os.urandom(16).hex(), _Body()
    for part, place in zip(parts, places, strict=True):
        head = f"--{boundary}\r\nContent-Type: {content_type}\r\nContent-Range: {place}\r\n\r\n"
        body += [head.encode(), part, b"\r\n"]
    body.append(f"--{boundary}--\r\n".encode())
    return body, {"Content-Type": f"multipart/byteranges; boundary={boundary}"}
