"""Many machines on one invite, cloned cache folders, and an origin that moves."""

import json
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from cachefs._base.errors import CachefsError, TryLaterError
from cachefs._origin import admin, machines
from cachefs._origin.daemon.desk import CarrierDesk
from cachefs._origin.home import Home
from cachefs_plugins.transports._https.roster import Roster
from cachefs_plugins.transports._https.wire import Joining
from support.deployment import PORT, Deployment, write_library
from support.fleet import Fleet, wait_until
from support.network import Network, needs_network, reserved_port
from support.release import RELEASED, needs_release


def named(host):
    """A prefix that runs a command on a machine of that name."""
    return "unshare", "--uts", "sh", "-c", 'echo "$0" > /proc/sys/kernel/hostname; exec "$@"', host


@pytest.fixture
def origin(fleet):
    """On loopback, with no users yet."""
    fleet.write({"a": 600_000})
    with reserved_port() as port:
        network = "--transport", "http", "--listen", f"127.0.0.1:{port}"
        fleet.origin("init", fleet.library, "--cache-size", "1/2", *network)
        fleet.configure("daemon", 'monitor = "off"\nsettle = "100ms"')
        yield fleet


def users(fleet):
    return sorted(Home(fleet.home).config.users)


def invite(fleet, count):
    return fleet.origin("users", "invite", "--machines", count).out.strip()


def clone_notes(fleet):
    return [note for note in fleet.status()["notes"] if "cloned" in note]


@pytest.mark.parametrize("flags", [(), ("--neighbours",)], ids=["alone", "with relays"])
def test_a_missing_proxy_is_noted_only_without_neighbours(fleet, flags):
    fleet.write({"a": 1})
    with reserved_port() as port:
        network = "--transport", "http", "--listen", f"127.0.0.1:{port}"
        fleet.origin("init", fleet.library, "--cache-size", "1/2", *network, *flags)
        fleet.configure("daemon", 'monitor = "off"')
        daemon = fleet.serve()
        fleet.origin("users", "add", "user1")
        fleet.agent(1, "join", fleet.origin("users", "invite", "user1").out)
        for where in (("--home", fleet.home), ("--cache-dir", fleet.cache(1))):
            found = fleet.run("doctor", "--json", *where, code=1).json()["findings"]
            assert [it["check"] for it in found if it["remedy"]].count("proxy") == (not flags)
        daemon.stop()
    assert ("With no proxy" in daemon.err) == (not flags)


class Joins:
    """The daemon's side of joining, without the network."""

    def __init__(self, root):
        (root / "library").mkdir()
        self.home = admin.create_home(
            root / "home", root / "library", ["Lab"], "1/2", transport="http"
        )
        self.roster = Roster(self.home.site.secrets)
        self.desk = CarrierDesk(self.home, None, None, None, None)
        self.code = self.roster.invite_machines(5, 60, 0)

    def join(self, number, host="lab", now=1):
        return self.roster.redeem(Joining(self.code, bytes([number] * 16), host), self.desk, now)

    @property
    def users(self):
        return list(Home(self.home.path).config.users)


def test_of_many_at_once_only_so_many_enrol_and_each_under_its_own_name(tmp_path):
    joins = Joins(tmp_path)
    with ThreadPoolExecutor(8) as threads:
        tries = [threads.submit(joins.join, number) for number in range(8)]
    names = {n: tried.result() for n, tried in enumerate(tries) if not tried.exception()}
    assert sorted(names.values()) == joins.users[1:] == [f"lab-{n}" for n in range(2, 7)]
    assert all("used up" in str(tried.exception()) for tried in tries if tried.exception())
    for number, name in names.items():  # Their answers were lost.
        assert joins.join(number, now=999) == name
    admin.remove_user(Home(joins.home.path), name)
    with pytest.raises(CachefsError, match="used up"):
        joins.join(number)


def test_any_host_name_gives_a_plain_user_name_until_the_token_expires(tmp_path):
    joins = Joins(tmp_path)
    hosts = "PC-7.school.example", '"]\n[daemon', "", "x" * 64
    names = [joins.join(number, host) for number, host in enumerate(hosts)]
    assert names == joins.users[1:] == ["pc-7", "daemon", "machine", "x" * 56]
    with pytest.raises(CachefsError, match="expired"):
        joins.join(9, now=61)


def test_a_join_that_fails_or_is_cut_short_takes_one_place_and_one_name(tmp_path, monkeypatch):
    joins = Joins(tmp_path)
    config = joins.home.config_file.read_text()
    joins.home.config_file.write_text("half an edit")
    with pytest.raises(TryLaterError, match="daemon's log"):
        joins.join(1)
    joins.home.config_file.write_text(config)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(machines, "add_user", lambda *_: 1 / 0)
        joins.join(1)
    assert (joins.join(2), joins.join(1)) == ("lab-3", "lab-2")
    assert sorted(joins.users) == ["Lab", "lab-2", "lab-3"]
    assert [invite.uses_left for invite in joins.roster.open_invites(1)] == [3]


@needs_network
def test_machines_of_one_image_enrol_unattended_and_are_served_at_once(origin):
    token = origin.root / "token"
    token.write_text(invite(origin, 3), "utf-16")
    image = origin.root / "image"
    flags = "--role", "agent", "--root", image, "--invite", token, "--cache-dir", "/cache"
    assert "enable cachefs-agent" in origin.run("service", "install", *flags).out
    assert (image / "cache/invite").stat().st_mode & 0o777 == 0o600

    def boot(name, host):
        cache = shutil.copytree(image / "cache", origin.cache(name))
        return origin.start("agent", "run", "--cache-dir", cache, prefix=named(host))

    early = boot("early", "Lab1.school")
    wait_until(lambda: "Waiting to enrol" in early.err)
    origin.serve()
    twin = boot("twin", "lab1")
    wait_until(lambda: "Joined" in early.err and "Joined" in twin.err)
    assert users(origin) == ["lab1", "lab1-2"]
    assert not (origin.cache("twin") / "invite").exists()
    origin.get("twin", "a")
    origin.check("twin", "a")
    origin.place()
    wait_until(lambda: "Placed" in early.err and "Placed" in twin.err)

    # A script that joins at every boot takes no second place.
    origin.agent("twin", "join", token.read_text("utf-16"), prefix=named("lab1"))
    (open_invite,) = origin.origin("users", "invites", "--json").json()
    assert open_invite["uses_left"] == 1
    assert open_invite["expires"] == pytest.approx(time.time() + 86400, abs=600)
    origin.origin("users", "revoke", open_invite["id"])
    assert "withdrawn" in boot("late", "lab2").wait(2).err
    assert users(origin) == ["lab1", "lab1-2"]
    assert not clone_notes(origin)
    assert (
        "No such invite" in origin.origin("users", "revoke", token.read_text("utf-16"), code=2).err
    )


@needs_release
def test_a_released_agent_enrols_with_an_invite_for_machines(origin):
    origin.serve()
    assert "Joined as machine" in origin.agent(1, "join", invite(origin, 2), program=RELEASED).out
    origin.get(1, "a", program=RELEASED)
    origin.check(1, "a")


@needs_release
def test_the_released_daemon_can_be_followed_and_its_agents_are_no_clones(fleet):
    fleet.write({"a": 1000})
    with reserved_port() as port:
        network = "--transport", "http", "--listen", f"127.0.0.1:{port}"
        fleet.init(1, "1/2", *network, program=RELEASED)
        fleet.serve(program=RELEASED)
        fleet.agent(1, "join", fleet.origin("users", "invite", "user1", program=RELEASED).out)
        fleet.agent(1, "set-origin", f"localhost:{port}")
        found = fleet.run("doctor", "--json", "--cache-dir", fleet.cache(1), code=1).json()
    assert [it["check"] for it in found["findings"] if it["remedy"]] == ["cache", "proxy"]
    assert f"localhost:{port}" in str(found)


def test_odd_counts_and_lifetimes_give_a_sentence_or_a_plain_row(origin):
    for flags in (("--machines", 0), ("--machines", 10**9)):
        assert "give a number from 1 to" in origin.origin("users", "invite", *flags, code=2).err
    assert "either NAME or" in origin.origin("users", "invite", "a", "--machines", 1, code=2).err
    origin.origin("users", "invite", "--machines", 2, "--expires", "99999999999999d")
    assert origin.origin("users", "invites").out.split()[-3:] == ["(machines)", "2", "never"]


@needs_network
def test_a_cloned_cache_is_named_until_its_remedy_is_taken(origin):
    daemon = origin.serve()
    origin.agent("ana", "join", invite(origin, 1), prefix=named("ana"))
    origin.start("agent", "run", "--cache-dir", origin.cache("ana"), prefix=named("ana"))
    wait_until(lambda: origin.status()["users"][0]["running"])
    shutil.copytree(origin.cache("ana"), origin.cache("bo"))
    origin.agent("bo", "sync", prefix=named("bo"))
    (note,) = wait_until(lambda: clone_notes(origin), "the note", patience=15)
    assert "ana has been cloned: 2 copies" in note and "on ana, bo" in note
    assert origin.status()["users"][0]["cloned_on"] == ["ana", "bo"]
    daemon.stop()
    assert "--machines" in origin.origin("doctor", code=1).out
    origin.serve()
    at_agent = origin.run("doctor", "--cache-dir", origin.cache("bo"), prefix=named("bo"), code=1)
    assert "has been cloned" in at_agent.out

    origin.agent("bo", "join", invite(origin, 1), prefix=named("bo"))
    origin.agent("bo", "sync", prefix=named("bo"))
    wait_until(lambda: not clone_notes(origin), "the note to go", patience=15)
    assert users(origin) == ["ana", "bo"]


def test_a_cache_that_moved_under_a_waiting_command_is_no_clone(origin):
    daemon, cache = origin.serve(), origin.root / "cache"
    origin.cache = lambda user: cache
    origin.agent("ana", "join", invite(origin, 1))
    daemon.stop()
    waiting = origin.start("agent", "sync", "--cache-dir", cache)
    wait_until(lambda: "daemon" in waiting.err, "its first attempt")
    waiting.popen.send_signal(signal.SIGSTOP)
    shutil.copytree(cache, origin.root / "new")
    cache.rename(origin.root / "old")
    (origin.root / "new").rename(cache)
    daemon = origin.serve()
    origin.get("ana", "a")
    waiting.popen.send_signal(signal.SIGCONT)
    waiting.wait()
    daemon.stop()
    assert not clone_notes(origin)


@needs_network
def test_agents_and_the_proxy_follow_the_origin_to_a_new_address(tmp_path):
    library = write_library(tmp_path / "library", 2, 500_000)
    with Network() as network, Deployment(network, tmp_path, library, "http", 2, "1/2") as site:
        site.fill()
        running = site.at("user1", "agent", "run")
        network.renumber(site.hosts["user1"])
        old, identity = network.origin.address, site.cache("user1") / "identity.json"
        site.daemon.kill()
        network.renumber(network.origin)
        config, new = site.home / "cachefs.toml", f"{network.origin.address}:{PORT}"
        config.write_text(config.read_text().replace(f"{old}:{PORT}", new))
        site.serve()
        assert "does not name the origin's address" in site.at_origin("doctor").wait(1)

        waiting = site.get("user2")
        site.until(lambda: "agent set-origin HOST:PORT" in waiting.log, "the advice", [waiting])

        # Neither an address where nobody listens nor another origin is saved.
        before, other = identity.read_bytes(), tmp_path / "other"
        elsewhere = f"{network.origin.address}:{PORT + 1}"
        site.at("user1", "agent", "set-origin", elsewhere).wait(75)
        with closing(Fleet(other)) as stranger:
            stranger.init(1, "1/2", "--transport", "http", "--listen", elsewhere)
            stranger.serve(prefix=network.origin.prefix)
            impostor = site.at("user1", "agent", "set-origin", elsewhere)
            impostor.wait(1)
        assert "certificate" in impostor.log and identity.read_bytes() == before

        for user in site.hosts:
            moved = site.at(user, "agent", "set-origin", new)
            moved.wait()
            assert "delete nginx.conf" in moved.log  # No proxy answers.
        site.verify([waiting])
        site.until(lambda: site.status()["users"][0]["running"], "the agent", [running])
        assert json.loads(identity.read_text())["settings"]["address"] == new

        (site.home / "nginx.conf").unlink()
        site.serve()
        with site.proxy():
            assert "caches blobs" in site.at("user1", "doctor").wait()
        assert not any("cloned" in note for note in site.status()["notes"])
