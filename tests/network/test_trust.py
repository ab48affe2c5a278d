"""Who is let in, what is believed, and the limits: a real carrier and links on loopback."""

import hashlib
import http.client
import logging
import os
import signal
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cachefs._agent.reading.blocks import Lookup
from cachefs._agent.requesting.agent import Agent
from cachefs._agent.requesting.delivery import Delivery
from cachefs._base.errors import CachefsError, TryLaterError
from cachefs._protocol.messages import Accepted, new_name
from cachefs.testing._bench import Bench, eventually, fetch, notices
from cachefs.transport import BlobLostError, Identity, Request, RequestLostError
from cachefs_plugins.transports._https import client, mailboxes, server
from cachefs_plugins.transports._https.invitation import from_text, to_text
from cachefs_plugins.transports._https.sealing import decode_ticket, seal, unseal
from cachefs_plugins.transports._https.wire import PROTOCOL
from cachefs_plugins.transports.http import HttpTransport
from support.network import reserved_port

MIB = 1 << 20


@pytest.fixture
def port():
    with reserved_port() as port:
        yield port


@pytest.fixture
def bench(port, tmp_path):
    # The daemon stands in for its own proxy, so that blobs are shared.
    flags = {"listen": f"127.0.0.1:{port}", "blob_url": f"https://127.0.0.1:{port}"}
    with closing(Bench(HttpTransport(), flags, tmp_path)) as bench:
        bench.start()
        yield bench


@pytest.fixture
def call(bench, port):
    """A plain HTTPS client that shares no code with the agent's."""

    def call(method, path, user=None, body=None, **headers):
        if user:
            headers["Authorization"] = "Bearer " + bench.identity(user).settings["secret"]
        context = ssl._create_unverified_context()
        with closing(http.client.HTTPSConnection("127.0.0.1", port, context=context)) as client:
            client.request(method, path, body, {k.replace("_", "-"): v for k, v in headers.items()})
            response = client.getresponse()
            return response.status, response.read(), response.headers

    return call


def test_a_user_of_a_blob_cannot_forge_it_for_another():
    sealed, ticket = seal(b"the real bytes", direct=False)
    assert unseal(sealed, ticket) == b"the real bytes"
    forged = AESGCM(ticket.key).encrypt(bytes(12), b"the fake bytes", None)
    for wrong in (forged, sealed[:-1], seal(b"the real bytes", direct=False)[0]):
        with pytest.raises(BlobLostError):
            unseal(wrong, ticket)


def test_a_shared_blob_needs_no_token_is_cacheable_and_shows_nothing(bench, call):
    link = bench.link("ana")
    asked = bench.ask(link, "ana")
    data = b"confidential " * 1000
    name = bench.send(data, {"ana": asked})
    status, body, headers = call("GET", f"/v1/blobs/{name}")
    assert status == 200
    assert {"public", "immutable"} <= set(headers["Cache-Control"].split(", "))
    assert b"confidential" not in body
    ticket = decode_ticket(notices(link, asked, 0, 1)[0].ticket)
    assert hashlib.sha256(body).digest() == ticket.digest
    assert AESGCM(ticket.key).decrypt(bytes(12), body, None) == data


def test_a_direct_blob_is_for_its_user_alone(bench, call):
    asked = {user: bench.ask(bench.link(user), user) for user in ("ana", "bo")}
    name = bench.send(b"private", {"ana": asked["ana"]}, direct=True)
    assert call("GET", f"/v1/requests/{asked['ana']}/{name}", "ana")[0] == 200
    assert call("GET", f"/v1/requests/{asked['ana']}/{name}", "bo")[0] == 404
    assert call("GET", f"/v1/requests/{asked['bo']}/{name}", "bo")[0] == 410
    assert call("GET", f"/v1/blobs/{name}")[0] == 410


def test_every_private_route_refuses_a_stranger_and_an_unspent_invite(bench, call):
    asked = bench.ask(bench.link("ana"), "ana")
    bench.transport.invite(bench.site, "bo", 600)
    names = [path.name.partition("-")[2] for path in bench.site.secrets.glob("*-*")]
    for secret in ("", "é", to_text(bytes(16)), *(to_text(bytes.fromhex(n)) for n in names)):
        for method, path in [
            ("GET", "/v1/medium"),
            ("POST", "/v1/requests"),
            ("GET", f"/v1/requests/{asked}?n=0&w=0"),
            ("DELETE", f"/v1/requests/{asked}"),
            ("GET", f"/v1/requests/{asked}/blob"),
            ("GET", f"/v1/requests/{asked}/blob/progress"),
        ]:
            assert call(method, path, Authorization=f"Bearer {secret}")[0] == 401


def test_nothing_is_sent_to_a_server_with_another_certificate(bench, tmp_path):
    (tmp_path / "other").mkdir()
    with closing(Bench(HttpTransport(), {}, tmp_path / "other")) as other:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(other.site.secrets / "origin.pem")
        context.num_tickets = 0

    def overhear():
        with context.wrap_socket(listener.accept()[0], server_side=True) as connection:
            return connection.recv(4096)

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(60)
        overheard = pool.submit(overhear)
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        identity = Identity("ana", "http", {**bench.identity("ana").settings, "address": address})
        with pytest.raises(CachefsError, match="does not have the origin's certificate"):
            bench.transport.link(identity, tmp_path).submit(Request(id=new_name()))
        assert overheard.result() == b""


def test_a_removed_user_connects_ever_more_seldom_and_is_let_in_once_that_is_undone(
    bench, monkeypatch
):
    link, now, connected = bench.link("ana"), 0.0, []
    (enrolment,) = bench.site.secrets.glob("agent-*")
    saved = enrolment.read_bytes()
    bench.transport.revoke(bench.site, "ana")
    connect = socket.create_connection
    monkeypatch.setattr(client, "time", SimpleNamespace(monotonic=lambda: now))
    monkeypatch.setattr(
        socket, "create_connection", lambda *a: connected.append(now) or connect(*a)
    )
    for now in range(0, 3600, 3):  # noqa: B007 - the clock reads it
        with pytest.raises(CachefsError, match="removed"):
            link.submit(Request(id=new_name()))
    assert len(connected) <= 12
    assert link.daemon_is_up()  # Or its readers would take the refusal for an outage.
    enrolment.write_bytes(saved)
    now += 900
    bench.ask(link, "ana")


def test_the_daemon_is_tried_within_about_a_minute_after_a_stranger_has_gone(bench, monkeypatch):
    link, now = bench.link("ana"), 0.0
    monkeypatch.setattr(client, "time", SimpleNamespace(monotonic=lambda: now))
    with monkeypatch.context() as portal:
        portal.setattr(client, "pin_of", lambda _: b"another")
        for now in range(0, 1200, 10):  # noqa: B007 - the clock reads it
            with pytest.raises(CachefsError, match="certificate"):
                link.submit(Request(id=new_name()))
    now += 70
    bench.ask(link, "ana")


def test_removal_ends_a_waiting_poll_and_closes_the_request(bench):
    link = bench.link("ana")
    asked = bench.ask(link, "ana")
    assert link.poll(asked, 0, 0.05) == []
    eventually(lambda: ("ana", asked) in bench.desk.confirmed, "the poll")
    bench.transport.revoke(bench.site, "ana")
    bench.notify("ana", asked, Accepted())
    with pytest.raises(CachefsError, match="removed"):
        notices(link, asked, 0, 1)
    eventually(lambda: ("ana", asked) in bench.desk.closed, "the close")


def test_joining_again_ends_the_earlier_identity(bench):
    link = bench.link("ana")
    bench.transport.join(bench.transport.invite(bench.site, "ana", 600))
    with pytest.raises(CachefsError, match="joined again"):
        link.submit(Request(id=new_name()))


def test_secrets_are_neither_stored_nor_logged(bench, port, caplog):
    caplog.set_level(logging.DEBUG)
    secret = bench.identity("ana").settings["secret"]
    context = ssl._create_unverified_context()
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port))) as connection:
        connection.sendall(f"GET / HTTP/1.1\r\nAuthorization: Bearer {secret}\0\r\n\r\n".encode())
        assert b" 400 " in connection.recv(4096)
    assert secret not in caplog.text
    for path in bench.site.secrets.iterdir():
        stored = path.name.encode() + path.read_bytes()
        assert secret.encode() not in stored and from_text(secret) not in stored


def test_an_oversized_body_is_refused_before_it_is_sent(call):
    status, body, _ = call("POST", "/v1/requests", "ana", Content_Length=str(8 * MIB + 1))
    assert status == 413 and b"8,388,608 bytes" in body
    assert call("POST", "/v1/join", Content_Length="2000")[0] == 413


def test_too_many_paths_and_malformed_calls_are_refused(bench, call):
    link = bench.link("ana")
    with pytest.raises(CachefsError, match=r"100,?000"):
        link.submit(Request(id=new_name(), paths=[b"a"] * 100_001))
    asked = bench.ask(link, "ana")
    assert call("POST", "/v1/requests", "ana", b"junk")[0] == 400
    for query in ("", "n=-1&w=0", "n=5&w=0", "n=0&w=nan"):
        assert call("GET", f"/v1/requests/{asked}?{query}", "ana")[0] == 400
    assert b"version" in call("GET", "/v2/ping")[1]
    assert list(bench.desk.requests) == [("ana", asked)]


def test_one_users_queue_is_limited_and_leaves_the_others_alone(bench):
    link = bench.link("ana")
    asked = [bench.ask(link, "ana") for _ in range(64)]
    with pytest.raises(TryLaterError, match="64 open requests"):
        bench.ask(link, "ana")
    bench.ask(bench.link("bo"), "bo")
    link.finish(asked[0])
    bench.ask(link, "ana")


def restart_with(bench, monkeypatch, **limits):
    bench.stop()
    monkeypatch.setattr(server, "LIMITS", replace(server.LIMITS, **limits))
    bench.start()


def unfinished_calls(port):
    """Connections that have stopped at each step before the daemon knows who is calling."""
    plain = [socket.create_connection(("127.0.0.1", port), 30) for _ in range(2)]
    plain[1].sendall(b"\x16\x03\x01")
    yield from plain
    join = b"POST /v1/join HTTP/1.1\r\nHost: a\r\nContent-Length: 100\r\n\r\nx"
    for protocol, sent in [("http/1.1", b"GET /v1/pi"), ("http/1.1", join), (PROTOCOL, b"\0")]:
        context = ssl._create_unverified_context()
        context.set_alpn_protocols([protocol])
        secured = context.wrap_socket(socket.create_connection(("127.0.0.1", port), 30))
        secured.sendall(sent)
        yield secured


def is_hung_up_on(connection):
    connection.settimeout(20)  # Less than any of the daemon's own times.
    with suppress(ConnectionError, ssl.SSLError):
        return connection.recv(1) == b""
    return True


@pytest.mark.parametrize("limit", [{"connections": 4}, {"first_request": 1}], ids=str)
def test_unfinished_calls_are_hung_up_on_and_an_agent_is_not(bench, port, monkeypatch, limit):
    link = bench.link("ana")
    restart_with(bench, monkeypatch, **limit)
    bench.ask(link, "ana")
    (stream,) = bench.carrier.streams._open.values()
    with ExitStack() as stack:
        first = [stack.enter_context(each) for each in unfinished_calls(port)]
        for connection in unfinished_calls(port):
            stack.enter_context(connection)
        assert all(map(is_hung_up_on, first))
        bench.ask(bench.link("bo"), "bo")
    assert not stream.is_closing()


@pytest.mark.parametrize("connected", [False, True])
def test_no_call_to_a_frozen_daemon_waits_far_past_the_timeout(fleet, port, monkeypatch, connected):
    fleet.init("ana", "0", "--transport", "http", "--listen", f"127.0.0.1:{port}")
    daemon, cache = fleet.serve(), fleet.root / "ana"
    token = fleet.origin("users", "invite", "ana").out.strip()
    fleet.run("agent", "join", token, "--cache-dir", cache)
    waits = []

    def record(kind, method):
        original = getattr(kind, method)

        def recorded(self, seconds=None):
            if threading.current_thread() is threading.main_thread():
                waits.append(seconds)
            return original(self, seconds)

        monkeypatch.setattr(kind, method, recorded)

    with Agent(cache, timeout=0.1) as agent:
        if connected:
            eventually(agent.link.daemon_is_up, "the daemon")
        record(ssl.SSLSocket, "settimeout")
        record(threading.Condition, "wait")
        daemon.popen.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(TryLaterError, match="no answer"):
                Delivery(agent, Lookup([], daemon_expected=True)).run()
        finally:
            daemon.popen.send_signal(signal.SIGCONT)
    # TCP's acknowledgement of the request is the last sign of life, and is seen within a second.
    assert max(waits) <= 2 and len(waits) <= 4


def test_the_request_of_an_agent_that_hangs_up_is_closed(bench):
    gone, patient = bench.link("ana"), bench.link("bo")
    waiting, asked = bench.ask(patient, "bo"), bench.ask(gone, "ana")
    gone.close()
    eventually(lambda: ("ana", asked) in bench.desk.closed, "the close")
    assert ("bo", waiting) not in bench.desk.closed


def test_the_request_of_a_silent_agent_is_closed(bench, monkeypatch):
    link = bench.link("ana")
    asked = bench.ask(link, "ana")
    monkeypatch.setattr(mailboxes, "SILENCE", 0.1)
    eventually(lambda: ("ana", asked) in bench.desk.closed, "the close")
    with pytest.raises(RequestLostError):
        notices(link, asked, 0, 1)


def test_short_waits_share_one_poll(bench):
    link = bench.link("ana")
    asked = bench.ask(link, "ana")
    link.poll(asked, 0, 0)
    eventually(lambda: ("ana", asked) in bench.desk.confirmed, "the first poll")
    before = bench.desk.counted
    assert not any(link.poll(asked, 0, 0.01) for _ in range(30))
    assert bench.desk.counted == before


def test_blobs_for_a_paused_agent_go_to_disk_and_come_back(bench):
    link = bench.link("ana")
    asked = bench.ask(link, "ana")
    data = os.urandom(4 * MIB)
    names = [bench.send(data + bytes([n]), {"ana": asked}, direct=True) for n in range(16)]

    def on_disk():
        return sum(path.stat().st_size for path in bench.site.spool.rglob("*") if path.is_file())

    assert on_disk() >= 16 * MIB
    for number, name in enumerate(names):
        assert fetch(link, asked, number) == data + bytes([number])
        bench.run(bench.carrier.retire(name))
    assert on_disk() == 0


def test_a_taken_port_is_named(bench, port):
    second = bench.transport.carrier(bench.site)
    with pytest.raises(CachefsError, match=f"Cannot listen on 127.0.0.1:{port}"):
        bench.run(second.start(bench.desk))
    bench.run(second.stop())


def test_doctor_finds_exposed_secrets_a_damaged_certificate_and_a_stopped_daemon(bench):
    def problems():
        return {f.check for f in bench.transport.examine_origin(bench.site) if f.remedy}

    assert problems() == set()
    certificate = bench.site.secrets / "origin.pem"
    certificate.chmod(0o644)
    bench.stop()
    assert problems() == {"secrets", "address"}
    certificate.write_text("damaged")
    assert problems() == {"secrets", "certificate"}
