"""The real agent against a daemon whose catalog points outside the output folder."""

import asyncio
import os
import subprocess
from contextlib import closing

import pytest

from cachefs._base.records import compress
from cachefs._protocol.messages import Accepted, Changes, Done
from cachefs._protocol.tokens import make_token
from cachefs._store.entries import FILE, FOLDER, LINK, Entry, fingerprint
from cachefs._store.pages import Page
from cachefs.testing._bench import Bench
from cachefs_plugins.transports.http import HttpTransport
from support.deployment import CACHEFS
from support.network import reserved_port


@pytest.fixture
def get(tmp_path):
    """Run `agent get top` against a catalog of that folder and some empty files or links in it."""

    def get(*listed):
        entries = [
            Entry(os.fsencode(path), kind, 0, 0o755, 0, 0, os.fsencode(target))
            for path, kind, target in [("top", FOLDER, ""), *listed]
        ]
        changes = Changes(b"epoch", 0, 1, [compress(Page(entries))], None)
        answer = [Accepted(changes, [], 1, fingerprint(entries)), Done()]
        notify = bench.carrier.notify
        bench.desk.submit = lambda user, request: [
            asyncio.ensure_future(notify(user, request.id, notice)) for notice in answer
        ]
        return agent("get", "top", "--output", tmp_path / "users" / "output", "--timeout", "60s")

    def agent(*arguments):
        argv = [CACHEFS, "agent", *arguments, "--cache-dir", tmp_path / "cache"]
        return subprocess.run(argv, capture_output=True, text=True, timeout=120)

    (tmp_path / "users" / "victim").mkdir(parents=True)
    with (
        reserved_port() as port,
        closing(Bench(HttpTransport(), {"listen": f"127.0.0.1:{port}"}, tmp_path)) as bench,
    ):
        bench.start()
        token = make_token("http", bench.transport.invite(bench.site, "ana", 600))
        assert agent("join", token).returncode == 0
        yield get


def test_an_honest_catalog_is_delivered(get, tmp_path):
    done = get(("top/planted", FILE, ""))
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "users" / "output" / "top" / "planted").is_file()


def test_a_path_that_climbs_out_is_refused(get, tmp_path):
    done = get(("top/../../victim/planted", FILE, ""))
    assert done.returncode == 1 and "unsafe entry" in done.stderr
    assert not os.listdir(tmp_path / "users" / "victim")


def test_nothing_is_written_through_a_delivered_link(get, tmp_path):
    victim = tmp_path / "users" / "victim"
    done = get(("top/door", LINK, victim), ("top/door/planted", FILE, ""))
    assert "Traceback" not in done.stderr
    assert os.path.lexists(tmp_path / "users" / "output" / "top" / "door")
    assert not os.listdir(victim)
