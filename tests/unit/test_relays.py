"""Choosing relays, their buffers at both ends, and collecting from one on loopback."""

import asyncio
import hashlib
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from cachefs._agent.neighbours import collecting, server
from cachefs._agent.neighbours.buffer import GoneError, RelayBuffer
from cachefs._agent.neighbours.state import Announced
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._origin.daemon.forwarding import Forwarder
from cachefs._origin.daemon.relays import Relays, waiting_for_the_slow
from cachefs._origin.daemon.session import Session
from cachefs._origin.daemon.tasks import Tasks
from cachefs._protocol.messages import Accepted, Changes, Request, new_name
from cachefs._protocol.neighbours import Report, Serving
from cachefs._protocol.relays import BUFFER_SIZE, Collecting, Parcel
from cachefs.transport import BlobLostError
from support.members import on_loopback

MIB = 1 << 20


def sites(*groups):
    """Relays of which each reaches the others in its group."""
    relays = Relays()
    for group in groups:
        for user in group:
            report = Report(b"", 0, 0, Serving([], [], 0))
            request = Request(id=new_name(), relays=True, report=report)
            relays.open(Session(user, request, 0), report.serving)
            relays.hear(user, request, set(group) - {user})
    return relays


def asking(user, avoids=(), reaches=(), **fields):
    collects = Collecting(list(avoids), list(reaches))
    return Session(user, Request(id=new_name(), collects=collects, **fields), 0)


def chosen(relays, *sessions):
    choice = relays.choose(sessions)
    return "".join(choice[it].user if it in choice else "-" for it in sessions)


def test_a_site_shares_one_relay_and_a_lone_user_has_its_own():
    relays, released = sites("abc", "xy"), Session("c", Request(id=new_name()), 0)
    assert chosen(relays, *map(asking, "bcxy"), released) == "aaxx-"
    assert chosen(relays, asking("c"), asking("c")) == "cc"
    assert chosen(relays, asking("guest", reaches="c"), asking("b"), asking("stranger")) == "cc-"


def test_the_next_relay_follows_one_that_is_avoided_leaving_late_or_has_had_its_turn():
    relays = sites("abcde")
    assert chosen(relays, asking("d", avoids="a"), asking("e")) == "bb"
    users = asking("d"), asking("e")
    relays.hear("a", Request(id=new_name(), leaves=True), ())
    assert chosen(relays, *users) == "bb"
    relays.get("b").session.flight.add(MIB, time.monotonic() - 60)
    assert chosen(relays, *users) == "cc"
    relays.get("c").add(BUFFER_SIZE // 2, b"", NOTHING)
    assert chosen(relays, *users) == "dd"


def test_the_daemon_offers_exactly_the_blobs_that_a_buffer_still_has():
    relays, buffer, start = sites("ab"), RelayBuffer(), 0
    relay = relays.get("a")
    buffer.begin(relay.session.request.id)
    parcels = []
    for size in (MIB, 20 * MIB, 11 * MIB, 1, 40 * MIB, 5 * MIB, 5 * MIB):
        parcels.append(relay.add(size, b"", Ranges.span(start, start := start + size)))
        buffer.add(memoryview(bytes(size)))
        offered = [parcel for parcel, _ in relays.buffered(asking("b"), Ranges.span(0, start))]
        assert parcels[-1] in offered
        assert len(offered) == 1 or sum(parcel.size for parcel in offered) <= BUFFER_SIZE
        for parcel in parcels:
            if parcel in offered:
                assert len(buffer.get(parcel.request, parcel.number, 0)) == parcel.size
            else:
                with pytest.raises(GoneError):
                    buffer.get(parcel.request, parcel.number, 0)
    assert not list(relays.buffered(asking("b", avoids="a"), Ranges.span(0, start)))


def test_a_fill_waits_for_a_machine_that_lags_but_not_for_one_that_is_stuck():
    relay, now = sites("ab").get("a"), time.monotonic()
    for size, age, waits in ((MIB, 0, False), (20 * MIB, 0, True), (20 * MIB, 60, False)):
        (session := asking("b")).flight.add(size, now - age)
        assert bool(waiting_for_the_slow([(session, relay)])) == waits


def test_the_catalogs_changes_are_published_once_and_a_latecomer_gets_only_the_rest():
    published = []

    async def publish(blob):
        published.append(blob)
        await asyncio.sleep(0)
        return b""

    def changes(since, serial, size):
        return Accepted(Changes(b"epoch", since, serial, [bytes(size)], None))

    async def scenario():
        nothing = lambda *_: None  # noqa: E731
        carrier = SimpleNamespace(publish=publish)
        blobs = SimpleNamespace(retain=nothing, release=nothing, publishing=asyncio.Lock())
        forwarder = Forwarder(sites("abc", "x"), carrier, blobs, Tasks(nothing), nothing)
        a, b, c, x = (asking(user, epoch=b"epoch", serial=1, proofs=True) for user in "abcx")
        first, second = await asyncio.gather(
            *(forwarder.with_steps(session, changes(1, 2, 5000)) for session in (a, b))
        )
        assert len(published) == 1 and first == second and first.changes is None

        for session in (c, x):
            forwarder.take_steps(session)
        assert (c.known, x.known) == ((b"epoch", 2), (b"epoch", 1))
        late = await forwarder.with_steps(c, changes(2, 3, 50))
        assert len(published) == 1 and late.steps == first.steps and late.changes.serial == 3

    asyncio.run(scenario())


@pytest.fixture
def relay(tmp_path, monkeypatch):
    """The user bo's buffer, and a collector of ana's that has found it."""
    origin = on_loopback(tmp_path, monkeypatch)
    for user in ("ana", "bo"):
        origin.ask(user)
    (buffer := RelayBuffer()).begin(request := new_name())
    with closing(server.Server(origin.folder / "bo", "bo", 0, buffer=buffer)) as service:
        collector = collecting.Collector(origin.folder / "ana", "ana")
        collector._places = lambda _: [Announced("it", "127.0.0.1", service.port)]

        def parcel(number, blob, host="127.0.0.1"):
            digest = hashlib.sha256(blob).digest()
            return Parcel("bo", [host], service.port, request, number, len(blob), digest)

        yield SimpleNamespace(
            buffer=buffer,
            server=service,
            collect=lambda *it: collector.collect(parcel(*it)),
            avoided=lambda: collecting.Collector(origin.folder / "ana", "ana").terms().avoids,
        )


def test_a_blob_is_awaited_and_one_that_has_gone_is_lost_without_blame(relay):
    collection = relay.collect(0, b"apricots")
    assert next(collection) is None
    relay.buffer.add(b"apricots")
    assert next(collection) == b"apricots"
    relay.buffer.end()
    with pytest.raises(BlobLostError, match="no longer has"):
        next(relay.collect(1, b"avocados"))
    assert not relay.avoided()


@pytest.mark.parametrize(
    "fault", ["gave wrong bytes", "is off", "gets nothing", "cannot be found", "keeps losing"]
)
def test_a_relay_that_fails_is_passed_over_by_all_of_a_caches_processes(relay, fault, monkeypatch):
    monkeypatch.setattr(collecting, "_STALL", 0.1)
    host = "127.0.0.2" if fault == "cannot be found" else "127.0.0.1"
    if fault == "gave wrong bytes":
        relay.buffer.add(b"avocados")
    elif fault == "is off":
        relay.server.close()
    elif fault == "keeps losing":
        relay.buffer.add(None)
        with pytest.raises(BlobLostError, match="no longer has"):
            list(relay.collect(0, b"apricots"))
    with pytest.raises(BlobLostError, match=fault):
        list(relay.collect(0, b"apricots", host))
    assert relay.avoided() == ["bo"]
