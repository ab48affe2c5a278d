"""Placement by evidence in a real origin: days of real requests, and the nights that follow."""

import random
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import fsspec
import pytest

import cachefs
from cachefs._agent.requesting.agent import Agent
from cachefs._base.ranges import Ranges
from cachefs._base.units import KIB, MIB
from cachefs._origin.home import Home
from cachefs._origin.monitor import page
from cachefs._origin.monitor.status import read_status
from cachefs._origin.request_log import LoggedRequest
from cachefs._planning.delivery.pace import Pace
from cachefs._protocol.messages import Accepted, Request, new_name
from support.faults import stamps
from support.fleet import CACHEFS, bytes_under, wait_until
from support.memory import subset_load
from support.release import RELEASED, needs_release

SIZE, USERS = 300 * KIB, range(1, 5)
FILES = {f"f{number}": SIZE for number in range(1, 9)}
PLAIN, CODED = "plain caching of popular files", "coding for everyone at once"


def ask_together(fleet, demands):
    """Queue, serve once, collect and compare. Return the bytes that the daemon wrote."""
    cachefs.serve(fleet.home, once=True)  # Clears what earlier requests left.
    for user, path in demands.items():
        shutil.rmtree(fleet.output(user), ignore_errors=True)
        cachefs.get(fleet.cache(user), path, fleet.output(user), wait=False)
    before = bytes_under(fleet.spool)
    cachefs.serve(fleet.home, once=True)
    sent = bytes_under(fleet.spool) - before
    for user, path in demands.items():
        cachefs.get(fleet.cache(user), path, fleet.output(user), timeout=30)
        fleet.check(user, path)
    return sent


def thin_day(fleet):
    """Twelve requests one by one, of which ten are for two files. Return the files sent."""
    paths = ["f3", "f6", "f3", "f1", "f6", "f3", "f6", "f3", "f8", "f6", "f3", "f6"]
    return sum(ask_together(fleet, {1 + n % 4: path}) for n, path in enumerate(paths)) / SIZE


def logged(fleet):
    with Home(fleet.home).ledger as ledger:
        return ledger.logged(0, float("inf"))


def log_day(fleet, batches, hours_ago, **flags):
    """Write a past day as the daemon would have. The batches of demands are a minute apart."""
    home, start = Home(fleet.home), time.time() - hours_ago * 3600
    with home.catalog as catalog, home.ledger as ledger:
        for minute, demands in enumerate(batches):
            for user, path in demands.items():
                entry = catalog.entry(path.encode())
                wanted, when = Ranges.span(entry.address, entry.end), start + 60 * minute
                request = LoggedRequest(when, f"user{user}", catalog.epoch, wanted, **flags)
                ledger.add_to_log([request])
                ledger.add_requests([(entry.path, 1.0)])


def segment_stamps(fleet):
    found = {}
    for user in USERS:
        found |= stamps(fleet.cache(user) / "segments")
    return {path: stamp for path, stamp in found.items() if path.name.isdigit()}


def test_thin_skewed_traffic_is_cached_plain_and_costs_less_the_next_day(fleet):
    first = fleet.set_up(FILES, 4, "1/4")
    assert [tier["scheme"] for tier in first["tiers"]] == ["subset"]
    assert f"{CODED} until there are enough requests" in first["choice"]
    assert thin_day(fleet) == pytest.approx(12 * 3 / 4, rel=0.02)

    rehearsed = fleet.place("--dry-run")
    assert read_status(Home(fleet.home)).choice == first["choice"]
    placed = fleet.place()
    assert (rehearsed["tiers"], rehearsed["choice"]) == (placed["tiers"], placed["choice"])
    assert rehearsed["pending_bytes"] == pytest.approx(placed["moved_bytes"], rel=0.01)
    assert f"chose {PLAIN}, which cost" in placed["choice"]
    assert "the runner-up" in placed["choice"]
    assert fleet.status()["choice"] == placed["choice"]
    assert placed["choice"] in fleet.origin("status").out
    home = Home(fleet.home)
    assert placed["choice"] in page.render(read_status(home), [], home.ledger, time.time())

    assert thin_day(fleet) == pytest.approx(2, rel=0.05)
    assert len(logged(fleet)) == 24  # Those that the caches answered count too.
    assert cachefs.place(fleet.home).moved_bytes == 0


def test_everyone_at_once_stays_coded(fleet):
    fleet.set_up(FILES, 4, "1/4")
    fleet.configure("placement", "night_cost = 0")
    rng = random.Random(0)
    for _ in range(6):
        demands = dict(zip(USERS, rng.sample(sorted(FILES), 4), strict=True))
        ask_together(fleet, demands)
    placed = cachefs.place(fleet.home)
    assert (placed.moved_bytes, f"chose {CODED}, which cost" in placed.choice) == (0, True)
    assert ask_together(fleet, demands) / SIZE == pytest.approx(subset_load(4, "1/4", 4), rel=0.02)


@pytest.mark.parametrize("together", [True, False], ids=["with holds", "one by one"])
def test_a_running_daemon_tells_the_same_requests_apart_by_their_timing(fleet, together):
    """No rate is configured. Of every four requests, one is for the favourite."""
    fleet.set_up(FILES, 4, "1/4", "--keep-recent", "0%")
    fleet.configure("placement", "night_cost = 0")
    daemon = fleet.serve()
    for turn in range(7):
        paths = ["f1", *(f"f{2 + (3 * turn + n) % 7}" for n in range(3))]
        with ThreadPoolExecutor(4 if together else 1) as pool:
            get = partial(cachefs.get, hold=60 * together)
            outputs = (fleet.root / f"{turn}-{user}" for user in USERS)
            list(pool.map(get, map(fleet.cache, USERS), paths, outputs))
    daemon.stop()
    assert f"chose {CODED if together else PLAIN}" in cachefs.place(fleet.home).choice
    assert together or Home(fleet.home).ledger.throughput().size > 28 * SIZE * 3 / 4


def test_users_who_read_their_own_files_again_get_room_for_recent_ones(fleet):
    fleet.set_up(FILES, 4, "1/4")
    own = [{user: f"f{2 * user - turn % 2}"} for turn in range(10) for user in USERS]
    log_day(fleet, own, hours_ago=4, keeps=False)  # As by agents of the first release.
    assert f"chose {CODED}" in cachefs.place(fleet.home, dry_run=True).choice
    log_day(fleet, own, hours_ago=2)
    assert "chose keeping only recent files" in cachefs.place(fleet.home).choice
    assert ask_together(fleet, {1: "f1"}) == pytest.approx(SIZE, rel=0.02)
    assert ask_together(fleet, {1: "f1"}) < 4 * KIB
    assert [request.wanted.size for request in logged(fleet)[2 * len(own) :]] == [SIZE, SIZE]


def test_days_that_favour_each_side_by_turns_do_not_flap(fleet):
    fleet.set_up(FILES, 4, "1/4", "--keep-recent", "0%")
    fleet.configure("", 'link_rate = "10Mbit"')
    rng, names, schemes = random.Random(0), sorted(FILES), []
    for day in range(12):
        if day % 2:  # Plain caching sends 3 files for each of these, and coding 1.5.
            batches = [dict(zip(USERS, rng.sample(names, 4), strict=True)) for _ in range(8)]
        else:  # For each of these it sends nothing, and coding three quarters of a file.
            batches = [{1 + n % 4: rng.choice(names[:2])} for n in range(16)]
        log_day(fleet, batches, hours_ago=14 - day)
        schemes.append([tier.scheme for tier in cachefs.place(fleet.home).tiers])
    assert schemes == [["pinned"]] * 12

    for day in range(4):  # A lasting change is followed.
        batches = [dict(zip(USERS, rng.sample(names, 4), strict=True)) for _ in range(20)]
        log_day(fleet, batches, hours_ago=2 - day / 2)
        placed = cachefs.place(fleet.home)
    assert [tier.scheme for tier in placed.tiers] == ["subset"]


def test_the_log_outlasts_a_kill_and_loses_a_removed_user_and_can_be_turned_off(fleet):
    fleet.set_up(FILES, 4, "1/4")
    daemon = fleet.serve()
    for user in (1, 2):
        cachefs.get(fleet.cache(user), f"f{user}", fleet.output(user))
    with fsspec.filesystem("cachefs", cache_dir=fleet.cache(3)).open("f3") as file:
        file.read(100)
    wait_until(lambda: len(logged(fleet)) == 3, "the log")
    daemon.kill()
    daemon = fleet.serve()
    assert [(r.user, r.reader) for r in logged(fleet)] == [
        ("user1", False),
        ("user2", False),
        ("user3", True),
    ]

    fleet.origin("users", "remove", "user1")
    assert [request.user for request in logged(fleet)] == ["user2", "user3"]
    fleet.config.write_text(fleet.config.read_text().replace("[users.user3]", ""))
    wait_until(lambda: len(logged(fleet)) == 1, "the daemon to follow the config")

    fleet.configure("placement", 'request_log = "off"')
    daemon.popen.send_signal(signal.SIGHUP)
    wait_until(lambda: not logged(fleet), "the log to be emptied")
    cachefs.get(fleet.cache(2), "f5", fleet.output(2))
    daemon.stop()
    assert logged(fleet) == []
    assert "no requests are logged" in cachefs.place(fleet.home).choice

    fleet.configure("placement", 'request_log = "a week"')
    assert "request_log cannot be 'a week'" in fleet.origin("status", code=2).err


def test_a_reader_that_only_peeks_is_logged_for_what_it_was_sent(fleet):
    """It may ask for a minute of a film, of which the daemon withholds what it does not reach."""
    fleet.set_up({"film": 16 * MIB}, 2, "1/2")
    daemon, home = fleet.serve(), Home(fleet.home)
    with home.catalog as catalog:
        entry, epoch, serial = catalog.entry(b"film"), catalog.epoch, catalog.serial
    want, pace = Ranges.span(entry.address, entry.end), Pace(until=entry.address + MIB)
    with Agent(fleet.cache(1), timeout=30) as agent:
        request = Request(id=new_name(), epoch=epoch, serial=serial, want=want, pace=pace)
        agent.link.submit(request)
        assert isinstance(agent.link.poll(request.id, 0, 30)[0], Accepted)
        assert agent.link.poll(request.id, 1, 30)[0].ranges.size == MIB
        agent.link.finish(request.id)
    wait_until(lambda: logged(fleet), "the log")
    daemon.stop()
    assert [request.wanted.size for request in logged(fleet)] == [MIB]
    assert home.ledger.history() == {b"film": 1 / 16}


def test_requests_older_than_the_setting_are_neither_replayed_nor_kept(fleet):
    fleet.set_up(FILES, 4, "1/4")
    log_day(fleet, [{1 + n % 4: "f1"} for n in range(20)], hours_ago=5)
    assert PLAIN in cachefs.place(fleet.home, dry_run=True).choice
    fleet.configure("placement", 'request_log = "2h"')
    assert "until there are enough" in cachefs.place(fleet.home, dry_run=True).choice
    assert len(logged(fleet)) == 20
    assert cachefs.place(fleet.home).moved_bytes == 0
    assert logged(fleet) == []


def test_status_says_when_a_grown_library_makes_a_new_layout_worth_it(fleet):
    """Whole files move to a smaller array, and are no longer coded with the others."""
    names = [f"f{number:02}" for number in range(25)]
    fleet.set_up(dict.fromkeys(names[:24], MIB), 3, "16MiB")
    fleet.write({names[24]: MIB})
    cachefs.place(fleet.home)

    def load():
        """Each file is asked for once."""
        order = random.Random(0).sample(names, 25)
        return sum(ask_together(fleet, dict(enumerate(order[at::9], 1))) for at in range(9))

    drift, before = fleet.status()["drift"], load()
    assert "`cachefs place --relayout` does it" in fleet.origin("status").out
    fleet.configure("placement", 'request_log = "off"')
    moved = fleet.place("--relayout")["moved_bytes"]
    assert drift["bytes_to_move"] == pytest.approx(moved, rel=0.01)
    assert drift["saving"] == pytest.approx(1 - load() / before, abs=0.07)

    fleet.write({"one more": 100 * KIB})
    cachefs.place(fleet.home)
    assert read_status(Home(fleet.home)).drift is None


@needs_release
@pytest.mark.parametrize("scheme", ["subset", "pinned"])
def test_a_released_home_with_a_history_is_upgraded_without_a_refill(fleet, scheme):
    fleet.write(FILES)
    fleet.init(4, "1/4", program=RELEASED)
    fleet.place(program=RELEASED)
    daemon = fleet.serve(program=RELEASED)
    for turn in range(24):
        cachefs.get(fleet.cache(1 + turn % 4), f"f{1 + turn % 2}", fleet.root / str(turn))
    daemon.stop()
    if scheme == "pinned":
        fleet.place(program=RELEASED)
    with Home(fleet.home).ledger as ledger:
        assert ledger.get("overlap")
    filled = segment_stamps(fleet)

    placed = fleet.place(program=CACHEFS)
    assert [tier["scheme"] for tier in placed["tiers"]] == [scheme]
    assert (placed["moved_bytes"], segment_stamps(fleet)) == (0, filled)
    if scheme == "pinned":  # The replay finds that it is right, and knows it to be in force.
        log_day(fleet, [{1 + n % 4: f"f{1 + n // 4 % 2}"} for n in range(16)], hours_ago=1)
        assert f"chose {PLAIN}" in cachefs.place(fleet.home).choice
        assert segment_stamps(fleet) == filled
    assert fleet.origin("status", "--json", program=RELEASED).json()["overall"]["sent"]

    daemon = fleet.serve()
    fleet.get(1, "f5", program=RELEASED)
    fleet.get(2, "f5")
    daemon.stop()
    assert [(r.user, r.keeps) for r in logged(fleet)[-2:]] == [("user1", False), ("user2", True)]
