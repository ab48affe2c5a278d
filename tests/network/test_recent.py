"""Kept blocks and broadcasts, counted at the origin's port.

Each budget is half of the library, and half of that is for recent blocks. So a user has a quarter
of every file, and lacks three quarters. The port carries about 6% more than the bytes in packets.
"""

import os
import signal
import urllib.request
from contextlib import closing, contextmanager, nullcontext
from math import inf

import pytest

import cachefs
from cachefs._base.ranges import EVERYTHING
from cachefs._origin.home import Home
from cachefs._store.cache import Cache
from support.deployment import CACHEFS, write_library
from support.faults import edit_in_disguise, flip_bit
from support.mounts import is_mounted, needs_fuse, unmount
from support.network import Network, listens, needs_network
from support.release import RELEASED, needs_release
from support.site import Site

pytestmark = [needs_network, pytest.mark.timeout(600)]

FILE, FILES = 2 * 2**20 + 1000, 16
LACKED, WHOLE, NOTHING = (
    pytest.approx(0.8, abs=0.06),
    pytest.approx(1.06, abs=0.07),
    pytest.approx(0, abs=0.02),
)
"""In files."""


@contextmanager
def deployed(folder, transport, users, files=FILES, *, neighbours=False, **options):
    """With full caches, and every agent running."""
    library = write_library(folder / "library", files, FILE)
    with (
        Network() as network,
        Site(network, folder, library, transport, users, "1/2", on=neighbours, **options) as site,
        site.proxy() if site.proxy_hosts else nullcontext(),
    ):
        site.configure(keep_recent='"50%"', link_rate='"200Mbit"', settle='"100ms"')
        site.fill()
        network.shape("200mbit")
        site.switch_on()
        yield site


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("recent"), "multicast", 4) as site:
        site.overhearing()
        yield site


def cost(site, user, name):
    """Of one `get`. It runs in this process, which is quicker, unless the user has a program."""
    if user in site.programs:
        return site.cost(lambda: site.verify([site.get(user, names=[name])])) / FILE
    before, file = site.network.sent(), site.folder / "got" / name
    with site.hosts[user].entered():
        cachefs.get(site.cache(user), name, file.parent, timeout=100)
    assert file.read_bytes() == (site.library / name).read_bytes()
    file.unlink()
    return (site.network.sent() - before) / FILE


def one_by_one(site, name, users=None):
    return [cost(site, user, name) for user in users or site.hosts]


def flip_in_disguise(path):
    """One bit, at the same size and modification time."""
    before = path.stat()
    flip_bit(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def kept_files(site, user):
    """The addresses of the files that a cache has recent blocks of."""
    with closing(Cache(site.cache(user)).recent) as recent:
        return {block.file for block, _ in recent.find(EVERYTHING)}


def assert_logged(site, users, *, shared):
    """Each has read one whole file, wherever its bytes came from, and is in the log once for it."""
    with Home(site.home).ledger as ledger:
        site.until(lambda: len(ledger.logged(0, inf)) >= len(users), "the request log")
        log = [(r.user, r.wanted.size, r.shared, r.running) for r in ledger.logged(0, inf)]
    assert log == [(user, FILE, shared, True) for user in users]


def test_the_second_asker_is_sent_the_whole_file_and_the_rest_nothing(site):
    site.programs = dict.fromkeys(site.hosts, CACHEFS)
    costs, site.programs = one_by_one(site, "file1"), {}
    assert costs == [LACKED, WHOLE, NOTHING, NOTHING]
    assert cost(site, "user1", "file1") == NOTHING
    assert_logged(site, [*site.hosts, "user1"], shared=True)


def test_a_file_that_no_cache_has_heard_of_is_kept_and_its_next_version_too(site):
    (site.library / "new").write_bytes((site.library / "file2").read_bytes()[::-1])
    assert one_by_one(site, "new") == [WHOLE, WHOLE, NOTHING, NOTHING]
    edit_in_disguise(site.library / "new")
    assert one_by_one(site, "new") == [WHOLE, WHOLE, NOTHING, NOTHING]


def test_users_who_want_different_files_together_are_coded_as_ever(site):
    """The paper's load for K = 4 and t = 1 is 1.5 files, though the first is a repeat."""
    names = dict(zip(site.hosts, ["file3", "file4", "file5", "file6"], strict=True))
    cost(site, "user2", "file3")
    before, gets = site.network.sent(), []
    for user, name in names.items():
        gets.append(site.get(user, "--hold", "120s", names=[name]))
        site.until(lambda: "Getting" in gets[-1].log, "the daemon's answer")
    site.verify(gets)
    assert 1.5 < (site.network.sent() - before) / FILE < 1.5 * 1.12


@contextmanager
def stream(site, user):
    output = site.folder / "streamed"
    program = ["sh", "-c", f'exec "$0" "$@" > {output}', CACHEFS]

    def read(name):
        site.at(user, "agent", "get", name, "--output", "-", program=program).wait()
        return output.read_bytes()

    yield read


@contextmanager
def web(site, user):
    host = site.hosts[user]
    server = site.at(user, "agent", "web", "--listen", f"{host.address}:8000")
    site.until(lambda: listens(host, 8000), "the web server", [server])
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def read(name):
        with host.entered(), opener.open(f"http://{host.address}:8000/{name}") as response:
            return response.read()

    yield read
    server.kill()


@contextmanager
def mount(site, user):
    process = site.at(user, "agent", "mount", folder := site.folder / "mount")
    try:
        site.until(lambda: is_mounted(folder), "the mount", [process])
        yield lambda name: (folder / name).read_bytes()
    finally:
        process.kill()
        unmount(folder)


@pytest.mark.parametrize(
    ("reader", "name"),
    [(stream, "file7"), (web, "file8"), pytest.param(mount, "file9", marks=needs_fuse)],
)
def test_every_way_to_read_keeps_blocks_and_causes_broadcasts_and_shows_edits(site, reader, name):
    def reading(name):
        before = site.network.sent()
        assert read(name) == (site.library / name).read_bytes()
        return (site.network.sent() - before) / FILE

    with reader(site, "user1") as read:
        assert [cost(site, "user2", name), reading(name)] == [LACKED, WHOLE]
        assert one_by_one(site, name, ["user1", "user3"]) == [NOTHING, NOTHING]
        edit_in_disguise(site.library / name)
        assert one_by_one(site, name, ["user2", "user3"]) == [WHOLE, WHOLE]
        assert reading(name) == NOTHING
        flip_in_disguise(site.library / name)
        assert reading(name) == NOTHING  # All but the flipped piece is borrowed from what is kept.


def test_listeners_that_are_deaf_or_stopped_cost_nothing_and_hold_nobody_up(site):
    site.hosts["user4"].deafen()
    site.running["user3"].process.send_signal(signal.SIGSTOP)
    try:
        assert one_by_one(site, "file10", ["user1", "user2"]) == [LACKED, WHOLE]
    finally:
        # If they went on, they would have the broadcast repaired at the next test's cost.
        site.switch_off(["user3", "user4"])
        site.overhearing()
        site.hosts["user4"].mend("deaf")
        site.switch_on(["user3", "user4"])
        site.overhearing()


@needs_release
def test_a_released_agent_causes_a_broadcast_and_is_served_after_one(site):
    site.programs["user2"] = RELEASED
    try:
        assert one_by_one(site, "file11", ["user1", "user2", "user3"]) == [LACKED, WHOLE, NOTHING]
        assert one_by_one(site, "file11", ["user2", "user4"]) == [LACKED, NOTHING]
    finally:
        del site.programs["user2"]


def test_never_cache_empties_the_kept_blocks_and_bars_new_ones_with_no_reload(site):
    site.configure(never_cache='["file1"]')
    site.at_origin("place", "--wait").wait()
    assert not any(kept_files(site, user) for user in site.hosts)
    site.overhearing()
    assert one_by_one(site, "file1", ["user1", "user2", "user3", "user1"]) == [WHOLE] * 4
    assert not any(kept_files(site, user) for user in site.hosts)


def test_a_removed_user_is_given_no_broadcast(site):
    (site.library / "later").write_bytes((site.library / "file3").read_bytes()[::-1])
    before = kept_files(site, "user4")
    site.running["user4"].process.send_signal(signal.SIGSTOP)
    site.at_origin("users", "remove", "user4").wait()
    assert one_by_one(site, "later", ["user1", "user2", "user3"]) == [WHOLE, WHOLE, NOTHING]
    site.running["user4"].process.send_signal(signal.SIGCONT)
    site.until(lambda: "was removed" in site.running["user4"].log, "the refusal")
    assert kept_files(site, "user4") == before


def test_nginx_carries_a_broadcast_once(tmp_path):
    with deployed(tmp_path, "http", 4, files=4 * 2) as site:
        site.overhearing()
        assert one_by_one(site, "file1") == [LACKED, WHOLE, NOTHING, NOTHING]
        assert_logged(site, site.hosts, shared=True)


def test_without_a_proxy_nothing_is_broadcast_and_each_keeps_its_own(tmp_path):
    with deployed(tmp_path, "http", 3, files=4 * 2, proxied=False) as site:
        site.until(lambda: all("Keeping" in a.log for a in site.running.values()), "the listeners")
        users = ["user1", "user2", "user3", "user2"]
        assert one_by_one(site, "file1", users) == [LACKED, LACKED, LACKED, NOTHING]


def test_kept_blocks_serve_neighbours_with_the_origin_gone_too(tmp_path):
    with deployed(tmp_path, "http", 3, files=4 * 2, proxied=False, neighbours=True) as site:
        site.acquainted()
        (site.library / "new").write_bytes((site.library / "file2").read_bytes()[::-1])
        assert one_by_one(site, "new", ["user1", "user2"]) == [WHOLE, NOTHING]
        cost(site, "user1", "file1")
        assert_logged(site, ["user1", "user2", "user1"], shared=False)
        site.switch_off(["user2"])
        site.daemon.kill()
        cost(site, "user3", "file1")
