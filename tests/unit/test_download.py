"""A link's downloads, from a proxy that holds each answer until the test lets it go."""

import threading
from queue import SimpleQueue
from types import SimpleNamespace

import pytest

from cachefs.transport import UnreachableError
from cachefs_plugins.transports._https.download import Downloader, Downloads

NAMES = [f"blob{number}" for number in range(24)]


@pytest.fixture
def proxy():
    changed, released, threads = threading.Condition(), threading.Event(), set()
    asked, closed = SimpleQueue(), SimpleQueue()

    def get(name):
        interrupted = []

        def read(_limit, _arrived):
            threads.add(threading.current_thread())
            assert released.wait(60)
            if interrupted:
                closed.put(name)
                raise UnreachableError("It broke off.")
            return name

        threads.add(threading.current_thread())
        asked.put(name)
        return SimpleNamespace(
            read=read, close=lambda: closed.put(name), interrupt=lambda: interrupted.append(True)
        )

    downloads = Downloads(downloader := Downloader(changed), id)
    downloads.want(dict.fromkeys(NAMES, 1), get)
    assert {asked.get(timeout=60) for _ in NAMES} == set(NAMES)
    yield SimpleNamespace(changed=changed, released=released, closed=closed, downloads=downloads)
    downloader.close()
    assert len(threads) <= 4
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive()


def test_all_blobs_are_asked_for_before_any_has_come_and_on_four_threads(proxy):
    proxy.released.set()
    with proxy.changed:
        assert proxy.changed.wait_for(lambda: not proxy.downloads.running, 60)
    assert list(map(proxy.downloads.take, NAMES)) == NAMES


def test_cancelled_downloads_leave_no_connection_open(proxy):
    proxy.downloads.cancel()
    proxy.released.set()
    assert {proxy.closed.get(timeout=60) for _ in NAMES} == set(NAMES)
