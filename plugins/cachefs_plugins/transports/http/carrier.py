"""The daemon's end of the `http` transport."""

import asyncio
import os
import time
from dataclasses import replace

from aiohttp import web

from cachefs.toolkit import KIB, Bytes, format_duration, parse_duration, wrap
from cachefs.transport import Blob, Desk, Site
from cachefs_plugins.transports._https import wire
from cachefs_plugins.transports._https.blob_store import StoredBlob
from cachefs_plugins.transports._https.calls import Question
from cachefs_plugins.transports._https.carrier import HttpsCarrier
from cachefs_plugins.transports._https.mailboxes import Mailbox
from cachefs_plugins.transports._https.sealing import Ticket
from cachefs_plugins.transports._https.stream import usual_delay
from cachefs_plugins.transports.http import proxy
from cachefs_plugins.transports.http.options import HttpOptions
from cachefs_plugins.transports.http.sharing import Sharing

_CACHEABLE = {"Cache-Control": "public, max-age=3600, immutable"}
_PROBE_DELAY = 0.3
"""Seconds for which a probe is held, so that a second call reaches the proxy meanwhile."""
_AT_ONCE = 2.0
"""Seconds within which a second download is another user's, and not the proxy trying again."""
_WITH_ITS_NOTICE = 12 * KIB
"""One user's blob of up to this size is sent direct. It fits in a new connection's first flight,
and through the proxy it would take up to three more round trips."""


class HttpCarrier(HttpsCarrier):
    """Offers shared blobs to the proxy, for as long as the proxy is seen to share them."""

    def __init__(self, site: Site, options: HttpOptions) -> None:
        super().__init__(site, options)
        self._url, self._has_relays = options.blob_url, site.neighbours
        self._retry = parse_duration(options.proxy_retry)
        self._sharing = Sharing(self._retry)
        self.shared = bool(self._url)

    def medium(self) -> bytes:
        return proxy.encode_medium(self._url, has_relays=self._has_relays)

    def shared_delay(self, user: str, round_trip: float) -> float:
        """The seconds that a blob may take to reach a user through the proxy.

        It may need a new connection and its slow start, which take about eight round trips. And
        nginx looks only twice a second whether the blob that others await has come.
        """
        if not self.shared:
            return usual_delay(round_trip)
        others = any(mailbox.user != user for mailbox in self.calls.mailboxes)
        return 8 * round_trip + (0.5 if others else 0.0)

    def questions(self) -> dict[str, Question]:
        return {"progress": self._progress}

    def routes(self) -> list[web.RouteDef]:
        return [web.get(wire.BLOBS + "/{blob}", self._shared_blob, allow_head=False)]

    async def start(self, desk: Desk) -> None:
        await super().start(desk)
        desk.note(
            "proxy",
            None
            if self._url or self._has_relays
            else "With no proxy, blobs would be fetched once per user, so each is sent its missing "
            "bytes plain; set 'blob_url' in [network] to code.",
        )

    async def publish(self, blob: Blob) -> bytes:
        small = len(blob.users) == 1 and len(blob.data) <= _WITH_ITS_NOTICE
        return await super().publish(replace(blob, direct=True) if small else blob)

    async def publish_shared(self, blob: Blob, sealed: bytes, ticket: Ticket) -> Ticket:
        await self.offer_download(blob, sealed)
        return ticket

    async def retire(self, name: str) -> None:
        if (blob := self.blobs.find(name)) and not blob.direct:
            self._sharing.retired(blob.served // blob.size, len(blob.users))
        await super().retire(name)

    def tick(self, now: float) -> None:
        if self._url and self._sharing.pays(now) != self.shared:
            self.shared = not self.shared
            self.desk.note(
                "proxy",
                None
                if self.shared
                else f"Blobs are fetched once per user, so the proxy {self._url} is not caching, "
                "and each user is sent its missing bytes plain for "
                f"{format_duration(self._retry)}; {proxy.USE_SHIPPED}.",
            )

    async def _shared_blob(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["blob"]
        if name.startswith(proxy.PROBE):
            await asyncio.sleep(_PROBE_DELAY)
            response = self.answers.small(os.urandom(16))
            response.headers.update(_CACHEABLE)
            return response
        blob = self.blobs.find(name)
        if not blob or blob.direct:
            raise wire.gone()
        blob.asked_at.append(now := time.monotonic())
        while blob.asked_at[0] < now - _AT_ONCE:
            blob.asked_at.popleft()
        read = self.blobs.reader(blob, lambda: self._judge(blob))
        return await self.answers.stream(request, blob.size, read, blob.placement, _CACHEABLE)

    def _judge(self, blob: StoredBlob) -> None:
        """Tell `Sharing` how many copies of a blob the proxy has fetched, or is fetching."""
        now = time.monotonic()
        # With several blobs in flight, waiting for whole copies would waste them all.
        copies = max(blob.served // blob.size, len(blob.asked_at))
        self._sharing.served(blob.name, copies, len(blob.users), now)
        self.tick(now)

    def _progress(self, mailbox: Mailbox, name: str, _body: Bytes) -> bytes:
        """Tell how much of a blob has been served, which an agent behind the proxy cannot see."""
        return wrap(b"CFpg", self.blobs.require(name, mailbox.user).served)
