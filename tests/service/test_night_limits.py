"""The night window and a placement's own flags, as remote agents meet them."""

import os
import shutil
import time

import pytest

from support.browser import fetch, serve_with_monitor
from support.faults import Clock, segments
from support.fleet import wait_until
from support.network import reserved_port
from support.release import RELEASED, needs_release

HOUR = 3600


def clock_time(hours):
    return time.strftime("%H:%M", time.localtime(time.time() + hours * HOUR))


@pytest.fixture
def site(fleet):
    """Two enrolled users over loopback, with nothing placed."""
    with reserved_port() as port:
        fleet.write({"a": 1_000_000, "b": 1_000_000})
        fleet.init("ana,bo", "1/2", "--transport", "http", "--listen", f"127.0.0.1:{port}")
        fleet.clock = Clock(fleet)

        def serve(window=None):
            if window:
                fleet.configure("placement", 'window = "{}-{}"'.format(*map(clock_time, window)))
            daemon, fleet.monitor = serve_with_monitor(fleet, **fleet.clock.options)
            for user in ("ana", "bo"):
                fleet.agent(user, "join", fleet.origin("users", "invite", user).out.strip())
            return daemon

        yield serve


def limits(fleet):
    return fleet.origin("status", "--json", **fleet.clock.options).json()["placement_limits"]


def test_by_day_a_fill_is_refused_before_any_blob(fleet, site):
    daemon = site(window=(-1, 1))
    fleet.place()
    fleet.clock.set(5 * HOUR)
    for _ in range(3):
        assert "outside the night window" in fleet.agent("ana", "sync", code=75).err
    assert "a" in fleet.agent("ana", "ls").out.split()
    daemon.stop()
    assert fleet.status()["overall"]["placement"] < 10_000  # The catalog and the refusals.
    assert not segments(fleet, "ana")


def test_now_holds_for_each_user_until_its_cache_is_full_and_is_shown_meanwhile(fleet, site):
    daemon = site(window=(6, 8))
    fleet.place("--now", "--rate", "50MB/s")
    shown = "`--now --rate 50.0MB/s` still holds for ana, bo."
    assert shown in fleet.origin("status").out
    as_code = shown.replace("`", "<code>", 1).replace("`", "</code>")
    assert as_code in fetch(fleet.monitor, "/")[1]

    fleet.agent("ana", "sync")
    wait_until(lambda: limits(fleet)["users"] == ["bo"], "ana to be released")
    wait_until(lambda: fleet.status()["users"][0]["filled_at"], "her cache to count as filled")
    shutil.rmtree(fleet.cache("ana") / "segments")
    fleet.agent("ana", "sync", code=75)

    # The limits outlive the daemon and the statistics.
    daemon.stop()
    for file in (fleet.home / "state").glob("ledger.db*"):
        os.unlink(file)
    fleet.serve()
    fleet.agent("ana", "sync", code=75)
    fleet.agent("bo", "sync")
    wait_until(lambda: limits(fleet) is None, "the placement to end")
    assert "still holds" not in fleet.origin("status").out


def test_now_does_not_reach_into_the_next_day(fleet, site):
    site(window=(1, 2))
    fleet.place("--now")
    fleet.clock.set(3 * HOUR)
    assert limits(fleet) is None
    fleet.agent("ana", "sync", code=75)


def test_until_stops_fills_until_the_next_placement_whose_rate_they_keep(fleet, site):
    site()
    fleet.place("--until", clock_time(1))
    fleet.clock.set(20 * HOUR)
    assert "--until" in fleet.agent("ana", "sync", code=75).err
    assert "fills have stopped" in fleet.origin("status", **fleet.clock.options).out

    fleet.place("--rate", "500kB/s", **fleet.clock.options)
    start = time.monotonic()
    moved = fleet.agent("ana", "sync", "--json").json()["moved_bytes"]
    assert moved == pytest.approx(1_000_000, rel=0.05)
    # The last round is not waited for. Load can only make it slower.
    assert time.monotonic() - start > 0.8 * moved / 500_000


def test_place_stops_waiting_for_agents_when_the_window_closes(fleet, site):
    site(window=(-1, 1))
    fleet.start("agent", "run", "--cache-dir", fleet.cache("ana"))
    wait_until(lambda: fleet.status()["users"][0]["running"], "the agent")
    flags = "--wait", "--json", "--rate", "1kB/s", "--home", fleet.home
    night = fleet.start("place", *flags, **fleet.clock.options)
    wait_until(lambda: "Waiting for agents" in night.err, "the wait")
    fleet.clock.set(2 * HOUR)
    assert night.wait().json()["stopped"]


@needs_release
def test_during_an_upgrade_either_version_places_beside_the_others_daemon(fleet, site):
    daemon = site()
    fleet.place("--rate", "1kB/s")
    assert limits(fleet)
    fleet.place("--rate", "50MB/s", program=RELEASED)
    assert limits(fleet) is None
    fleet.agent("ana", "sync")
    daemon.stop()

    daemon = fleet.serve(program=RELEASED)
    fleet.place("--now")
    fleet.agent("bo", "sync")
    daemon.stop()
    assert segments(fleet, "ana") and segments(fleet, "bo")
