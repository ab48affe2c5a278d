"""The monitor's three routes. All are read-only, and none asks who is calling."""

import asyncio
import ipaddress
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from cachefs._base.addresses import is_our_host
from cachefs._base.errors import CachefsError
from cachefs._base.http_server import serving_http
from cachefs._base.listening import Listener
from cachefs._base.text import show
from cachefs._origin.home import Home
from cachefs._origin.monitor import checks, metrics, page
from cachefs._origin.monitor.status import Status, read_status
from cachefs.transport import Finding

_FRESH_FOR = 0.5
"""However often the monitor is asked, it takes only so much time from delivery."""
_IDLE_FOR = 5
"""The checks read the whole catalog, so their result is kept so many times as long as they took."""
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    "X-Content-Type-Options": "nosniff",
}


class Server:
    """The web server behind the monitor's port."""

    def __init__(self, home: Home, ailment: Callable[[], str | None]) -> None:
        """`ailment` says why the daemon is unhealthy, if it is."""
        self._home, self._ailment = home, ailment
        self._reader = ThreadPoolExecutor(1)
        self._known: tuple[float, Status] | None = None
        self._problems: tuple[float, list[Finding]] | None = None

    def run(self, listener: Listener, stopped: socket.socket) -> None:
        """Blocks until the other end of `stopped` is closed."""
        self._private = ipaddress.ip_address(listener.getsockname()[0]).is_loopback
        with self._reader:
            asyncio.run(self._serve(listener, stopped))

    async def _serve(self, listener: Listener, stopped: socket.socket) -> None:
        async with serving_http(listener, self._respond):
            stopped.setblocking(False)
            await asyncio.get_running_loop().sock_recv(stopped, 1)

    async def _respond(self, request: web.BaseRequest) -> web.Response:
        try:
            response = await self._route(request)
        except (CachefsError, OSError) as error:
            response = web.Response(status=503, text=show(str(error)) + "\n")
        response.headers.update(_HEADERS)
        # Reloading folds the list of users away, and loses a screen reader's place.
        if request.path == "/" and "still" not in request.query:
            response.headers["Refresh"] = "30"
        return response

    async def _route(self, request: web.BaseRequest) -> web.Response:
        configured = self._home.config.monitor[:1] if self._home.config.monitor else ()
        if self._private and not is_our_host(request.headers.get("Host", "localhost"), configured):
            return web.Response(status=421, text="Ask for this page at localhost.\n")
        routes = {"/": self._page, "/metrics": self._metrics, "/health": self._health}
        if request.path not in routes:
            raise web.HTTPNotFound
        if request.method not in ("GET", "HEAD"):
            raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"])
        return await routes[request.path]()

    async def _page(self) -> web.Response:
        text = await asyncio.wrap_future(self._reader.submit(self._render))
        return web.Response(text=text, content_type="text/html")

    def _render(self) -> str:
        status, home = self._status(), self._home
        if self._problems is None or time.monotonic() > self._problems[0]:
            began, found = time.monotonic(), checks.problems(home, status)
            self._problems = time.monotonic() + _IDLE_FOR * (time.monotonic() - began), found
        problems = self._problems[1]
        if (ailment := self._ailment()) and not any(it.detail in ailment for it in problems):
            problems = [checks.problem("daemon", ailment), *problems]
        return page.render(status, problems, home.ledger, time.time())

    async def _metrics(self) -> web.Response:
        body = await asyncio.wrap_future(
            self._reader.submit(lambda: metrics.render(self._status(), not self._ailment()))
        )
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _health(self) -> web.Response:
        ailment = self._ailment()
        return web.Response(status=503 if ailment else 200, text=show(ailment or "ok") + "\n")

    def _status(self) -> Status:
        if self._known is None or time.monotonic() > self._known[0]:
            status = read_status(self._home)
            self._known = time.monotonic() + _FRESH_FOR, status
        return self._known[1]
