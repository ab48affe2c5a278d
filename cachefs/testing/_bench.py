"""A transport's real carrier and links, with a recording desk in place of the daemon."""

import asyncio
import threading
import time
import tomllib
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from cachefs._base.ranges import Ranges
from cachefs._protocol.messages import new_name
from cachefs.transport import (
    Blob,
    Carrier,
    Identity,
    Link,
    Notice,
    Pace,
    Pacer,
    Request,
    Sent,
    Site,
    Transport,
)

T = TypeVar("T")

_DEADLINE = 60.0


def eventually(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + _DEADLINE
    while not condition():
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.01)


def notices(link: Link, request_id: str, confirmed: int, least: int) -> list[Notice]:
    """Poll as an agent does, until at least `least` notices past `confirmed` have come."""
    got: list[Notice] = []

    def enough() -> bool:
        got.extend(link.poll(request_id, confirmed + len(got), 0.2))
        return len(got) >= least

    eventually(enough, "notices")
    return got


def fetch(link: Link, request_id: str, number: int) -> bytes:
    """The blob that the request's notice `number`, counted from 0, announces."""
    sent = notices(link, request_id, number, 1)[0]
    assert isinstance(sent, Sent)
    deadline = time.monotonic() + _DEADLINE
    while (data := link.fetch(request_id, sent, 0.2)) is None:
        assert time.monotonic() < deadline, "Gave up waiting for a blob."
    return bytes(data)


class RecordingPacer(Pacer):
    """A pacer that counts the bytes that a carrier books."""

    booked = 0

    def book(self, size: int) -> float:
        self.booked += size
        return super().book(size)


class RecordingDesk:
    """Stands in for the daemon, and records what a carrier tells it, by user and request id."""

    def __init__(self, carrier: Carrier) -> None:
        self.pacer = RecordingPacer(None)
        self.requests: dict[tuple[str, str], Request] = {}
        self.histories: dict[tuple[str, str], list[Notice]] = {}
        self.confirmed: dict[tuple[str, str], int] = {}
        self.delays: dict[tuple[str, str], float] = {}
        self.paces: dict[tuple[str, str], Pace | None] = {}
        self.closed: dict[tuple[str, str], asyncio.Task[None]] = {}
        self.notes: dict[str, str | None] = {}
        self.added: set[str] = set()
        self.counted = 0
        self.placed = 0
        self.control = 0
        self._carrier = carrier

    def submit(
        self, user: str, request: Request, history: Sequence[Notice] = (), idle: float = 0.0
    ) -> None:
        self.histories.setdefault((user, request.id), list(history))
        self.requests.setdefault((user, request.id), request)

    def allow_delay(self, user: str, request_id: str, seconds: float) -> None:
        self.delays[user, request_id] = seconds

    def confirm(self, user: str, request_id: str, count: int) -> None:
        self.confirmed[user, request_id] = count

    def revise(self, user: str, request_id: str, pace: Pace | None) -> None:
        self.paces[user, request_id] = pace

    def close(self, user: str, request_id: str) -> None:
        self.closed[user, request_id] = asyncio.create_task(self._carrier.forget(user, request_id))

    def count(self, size: int, *, placement: bool = False) -> None:
        if placement:
            self.placed += size
        else:
            self.counted += size

    def count_control(self, *, sent: int = 0, received: int = 0) -> None:
        self.control += sent + received

    def can_spare(self, size: int) -> bool:
        return True

    def note(self, topic: str, text: str | None) -> None:
        self.notes[topic] = text

    def name_for(self, host: str, taken: Iterable[str]) -> str:
        return f"{host}-{len({*self.added, *taken})}"

    def add_user(self, name: str) -> None:
        self.added.add(name)


class Bench:
    """An origin's home under `folder`, with one transport's carrier and its users' links.

    The carrier runs on a thread of its own between `start` and `stop`.
    """

    carrier: Carrier
    desk: RecordingDesk

    def __init__(self, transport: Transport, flags: Mapping[str, str], folder: Path) -> None:
        self.transport = transport
        home = folder / "home"
        options = tomllib.loads(transport.configure(flags))
        self.site = Site(home, home / "secrets", home / "spool", options)
        home.mkdir()
        self.site.secrets.mkdir(0o700)
        transport.validate(self.site)
        transport.prepare(self.site)
        self._identities: dict[str, Identity] = {}
        self._links: list[Link] = []
        self._running = False
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, work: Coroutine[object, object, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(_DEADLINE)

    def start(self) -> None:
        self.carrier = self.transport.carrier(self.site)
        self.desk = RecordingDesk(self.carrier)
        self._running = True
        self.run(self.carrier.start(self.desk))  # type: ignore[arg-type]

    def stop(self) -> None:
        if self._running:
            self._running = False
            self.run(self.carrier.stop())

    def close(self) -> None:
        for link in self._links:
            link.close()
        self.stop()
        self.run(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def cache_of(self, user: str) -> Path:
        cache = self.site.home / "caches" / user
        cache.mkdir(parents=True, exist_ok=True)
        return cache

    def identity(self, user: str) -> Identity:
        if user not in self._identities:
            if self.transport.local:
                settings = self.transport.enrol(self.site, user, self.cache_of(user))
            else:
                settings = self.transport.join(self.transport.invite(self.site, user, 600))[1]
            self._identities[user] = Identity(user, "under-test", settings)
        return self._identities[user]

    def link(self, user: str) -> Link:
        self._links.append(self.transport.link(self.identity(user), self.cache_of(user)))
        return self._links[-1]

    def ask(self, link: Link, user: str, request: Request | None = None) -> str:
        """Submit a request, and return its id once the desk has it."""
        asked = request or Request(id=new_name(), paths=[b"file"])
        link.submit(asked)
        eventually(lambda: (user, asked.id) in self.desk.requests, "the request")
        return asked.id

    def notify(self, user: str, request_id: str, notice: Notice) -> None:
        self.run(self.carrier.notify(user, request_id, notice))

    def send(
        self,
        data: bytes,
        asked: Mapping[str, str],
        *,
        direct: bool = False,
        placement: bool = False,
        lead: float = 0.0,
    ) -> str:
        """Publish and announce `data` for each user's request, and return the last blob's name."""
        direct = direct or not self.carrier.shared
        for users in [[user] for user in asked] if direct else [list(asked)]:
            blob = Blob(
                new_name(), memoryview(data), frozenset(users), direct, placement, lead=lead
            )
            ticket = self.run(self.carrier.publish(blob))
            for user in users:
                self.notify(user, asked[user], Sent(blob.name, ticket, Ranges.span(0, len(data))))
        return blob.name
