"""What all our responses share, and sending one whose length is not known beforehand."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from http import HTTPStatus
from typing import TypeVar

from aiohttp import HttpVersion11, web

from cachefs._agent.reading.caller import for_caller
from cachefs._agent.web.conditions import Fields
from cachefs._base.errors import CachefsError
from cachefs._base.progress import log
from cachefs._base.text import show
from cachefs._base.units import KIB
from cachefs._platform.sockets import Tcp

PIECE = 128 * KIB
COMMON_FIELDS = {
    "Cache-Control": "no-cache",
    "Referrer-Policy": "same-origin",
    "Server": "cachefs",
    "X-Content-Type-Options": "nosniff",
}
NOT_FOR_OTHER_SITES = {"Cross-Origin-Resource-Policy": "same-origin"}

T = TypeVar("T")


class RefusedError(Exception):
    """The answer is a page with this status, sentence and header fields."""

    def __init__(self, status: HTTPStatus, sentence: str, fields: Fields | None = None) -> None:
        super().__init__(sentence)
        self.status, self.fields = status, fields or {}


def new_response(status: int, headers: Fields, *, length: int) -> web.StreamResponse:
    """A response with the fields that all of ours have. `length` is that of its content."""
    response = web.StreamResponse(status=status, headers=COMMON_FIELDS | headers)
    if status != HTTPStatus.NOT_MODIFIED:
        response.content_length = length
    return response


def whole_response(text: str, headers: Fields, status: int = HTTPStatus.OK) -> web.Response:
    return web.Response(status=status, body=text.encode(), headers=COMMON_FIELDS | headers)


async def in_thread(threads: Executor, call: Callable[..., T], *arguments: object) -> T:
    """Await a call on another thread. If this is cancelled, that stops waiting for the daemon."""
    is_over = threading.Event()

    def run() -> T:
        with for_caller(lambda: not is_over.is_set()):
            return call(*arguments)

    try:
        return await asyncio.wrap_future(threads.submit(run))
    finally:
        is_over.set()


async def stream(
    request: web.BaseRequest,
    headers: Fields,
    pieces: Iterator[bytes],
    threads: Executor,
    status: int = HTTPStatus.OK,
) -> web.StreamResponse:
    """Send pieces, which are made on `threads` no faster than the client takes them.

    An error in the first piece is raised, with nothing sent. After that the connection is reset, so
    that no client takes the part for the whole.
    """
    response = web.StreamResponse(status=status, headers=COMMON_FIELDS | headers)
    if request.method == "HEAD":
        return response
    piece = await in_thread(threads, next, pieces, None)
    if (transport := request.transport) is None:
        raise ConnectionResetError
    if request.version < HttpVersion11:
        response.force_close()
    buffer_little(request)
    _reset_on_close(transport, True)
    try:
        await response.prepare(request)
        while piece is not None:
            await response.write(piece)
            piece = await in_thread(threads, next, pieces, None)
        await response.write_eof()
    except BaseException as error:
        transport.abort()
        if isinstance(error, ConnectionError) or not isinstance(error, CachefsError | OSError):
            raise
        log.warning("Broke off '%s': %s", show(request.rel_url.raw_path), error)
    else:
        _reset_on_close(transport, False)
    return response


def buffer_little(request: web.BaseRequest) -> None:
    """Have a write wait until little of it is unsent. Bytes in flight stay unlimited.

    Linux would otherwise queue 4 MiB, which is 8 s of a film.
    """
    if transport := request.transport:
        transport.set_write_buffer_limits(0)
        with suppress(OSError):  # The client has gone.
            Tcp(transport.get_extra_info("socket")).limit_unsent(PIECE)


def _reset_on_close(transport: asyncio.Transport, resets: bool) -> None:
    """Have the kernel end the connection with a reset, even if this process is killed.

    In HTTP/1.0, which proxies speak, an orderly close would say that the content is complete.
    """
    with suppress(OSError):  # The client has gone.
        Tcp(transport.get_extra_info("socket")).discard_on_close(resets)
