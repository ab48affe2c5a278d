"""`kill -9` at seeded random points, and then the same command again.

A rehearsal under strace lists the system calls by which a command changes a file. Each point is one
of those, and strace kills the command as it makes that call: inside SQLite too.
CACHEFS_KILL_POINTS sets the number of points for each kind of process.
"""

import os
import random
import re
import shutil
import signal
from collections import Counter

import pytest

from support.faults import KB, MB, litter, needs_strace, stamps, wait_for_no_litter
from support.fleet import Fleet, bytes_under, wait_until

pytestmark = needs_strace

POINTS = range(int(os.environ.get("CACHEFS_KILL_POINTS", "3")))
ATTEMPTS = 5
CHANGES = (
    "/^(p?write(64)?|(rename|unlink|mkdir|symlink|f?chmod)(at2?)?"
    "|f(data)?sync|ftruncate|utimensat)$"
)
LIBRARY = {f"{folder}/{name}": 40 * KB + name for folder in "ab" for name in range(5)}
LIBRARY |= {"a/large": 2 * MB, "b/large": 2 * MB}
LINK = ("--link-rate", "30Mbit")


class Killer:
    """Options that run a command under strace: `watching` it, or killing it `at` a call."""

    def __init__(self, fleet):
        self._trace = fleet.root / "trace"
        self.watching = {"prefix": ["strace", "-Dfy", "-o", self._trace, "-e", f"trace={CHANGES}"]}
        self._root = str(fleet.root)

    def calls(self):
        """Each as its name and its number among such calls of its thread, which strace counts."""
        seen, calls = Counter(), []
        for thread, name, rest in re.findall(r"(?m)^(\d+) +(\w+)\((.*)", self._trace.read_text()):
            seen[thread, name] += 1
            if self._root in rest and f"{self._root}/logs" not in rest:
                calls.append((name, seen[thread, name]))
        return calls

    def at(self, name, number):
        kill = f"inject={name}:signal=KILL:when={number}"
        return {"prefix": [*self.watching["prefix"], "-e", kill]}


def choose(calls, point):
    """Every name is as likely as any other, or SQLite's many writes would get all points."""
    rng = random.Random(point)
    name = rng.choice(sorted({name for name, _ in calls}))
    return name, rng.choice([number for called, number in calls if called == name])


def was_killed(process):
    return process.wait((0, -signal.SIGKILL)).code != 0


def new_home(fleet):
    fleet.write(LIBRARY)
    (fleet.library / "a/link").symlink_to("large")
    (fleet.library / "a/0").chmod(0o444)
    fleet.init(2, "1/2", *LINK)


def placed_home(fleet):
    new_home(fleet)
    fleet.place()


def changed_library(fleet):
    placed_home(fleet)
    fleet.write({"a/1": 300 * KB, "b/new": 260 * KB}, seed=1)
    (fleet.library / "b/2").unlink()
    (fleet.library / "b/large").write_bytes(b"first" + (fleet.library / "b/large").read_bytes())
    (fleet.library / "a/large").rename(fleet.library / "a/renamed")


def place(fleet, options):
    return fleet.start("place", "--home", fleet.home, **options)


def serve_once(fleet, options):
    fleet.get_all({1: "a", 2: "b"}, "--no-wait")
    return fleet.start("serve", "--once", "--home", fleet.home, **options)


def serve(fleet, options):
    fleet.gets = [fleet.start_get(1, "a"), fleet.start_get(2, "b")]
    daemon = fleet.start("serve", "--home", fleet.home, **options)
    wait_until(lambda: not daemon.running or not any(get.running for get in fleet.gets))
    daemon.popen.terminate()
    return daemon


def get(fleet, options):
    fleet.output(1).joinpath("a").mkdir(parents=True)
    fleet.output(1).joinpath("a/large").write_bytes(b"old")
    fleet.serve()
    return fleet.start_get(1, "a", **options)


def sync(fleet, options):
    shutil.rmtree(fleet.cache(1) / "segments")
    (fleet.cache(1) / "catalog.db").unlink()
    fleet.daemon = fleet.serve()
    return fleet.start("agent", "sync", "--cache-dir", fleet.cache(1), **options)


@pytest.fixture(scope="module")
def rehearsals():
    return {}


@pytest.fixture
def kill(fleet, rehearsals, tmp_path_factory, record_property):
    """Prepares the fleet, starts a command, and returns only once that has been killed."""

    def kill(prepare, start, point):
        if (prepare, start) not in rehearsals:
            stage = Fleet(tmp_path_factory.mktemp("rehearsal"))
            try:
                prepare(stage)
                start(stage, Killer(stage).watching).wait()
            finally:
                stage.close()
            rehearsals[prepare, start] = Killer(stage).calls()
            shutil.rmtree(stage.root)
        # Threads share the calls differently in every run, so a command may outlive its point. It
        # then runs again from the start, with an earlier point among the calls just made.
        calls = rehearsals[prepare, start]
        for attempt in range(ATTEMPTS):
            prepare(fleet)
            name, number = choose(calls, point)
            if was_killed(start(fleet, Killer(fleet).at(name, max(1, number >> attempt)))):
                record_property("killed at", f"{name}, attempt {attempt + 1}")
                return
            calls = Killer(fleet).calls()
            fleet.start_over()
        pytest.fail(f"It was not killed in {ATTEMPTS} attempts.")

    return kill


def whole_segments(fleet):
    found = stamps(fleet.home / "caches").items()
    return {path: stamp for path, stamp in found if path.name.isdigit()}


def require_full_sound_caches(fleet, kept):
    now = whole_segments(fleet)
    assert all(now.get(path, stamp) == stamp for path, stamp in kept.items()), "written twice"
    assert not litter(fleet)
    for user in (1, 2):
        assert bytes_under(fleet.cache(user) / "segments") <= bytes_under(fleet.library) * 0.505
    # Both users get a folder for half of the larger one, which takes every segment of theirs.
    larger = max(bytes_under(fleet.library / folder) for folder in "ab")
    fleet.get_all({1: "a", 2: "b"}, "--no-wait")
    fleet.origin("serve", "--once")
    assert bytes_under(fleet.spool) < larger * 0.53
    collect(fleet)


def collect(fleet):
    fleet.get_all({1: "a", 2: "b"}, "--timeout", "30s")
    fleet.check(1, "a")
    fleet.check(2, "b")


@pytest.mark.parametrize("point", POINTS)
def test_place(fleet, kill, point):
    kill(changed_library if point % 2 else new_home, place, point)
    kept = whole_segments(fleet)
    assert fleet.place()["pending_bytes"] == 0
    require_full_sound_caches(fleet, kept)


@pytest.mark.parametrize("point", POINTS)
def test_daemon(fleet, kill, point):
    if point % 3 == 2:
        kill(placed_home, serve_once, point)
        fleet.origin("serve", "--once")
        collect(fleet)
        fleet.origin("serve", "--once")
    else:
        kill(placed_home, serve, point)
        fleet.serve()
        for process in fleet.gets:
            process.wait()
        fleet.check(1, "a")
        fleet.check(2, "b")
    wait_for_no_litter(fleet)


@pytest.mark.parametrize("point", POINTS)
def test_agent(fleet, kill, point):
    if point % 3 == 2:
        kill(placed_home, sync, point)
        kept = whole_segments(fleet)
        fleet.agent(1, "sync")
        wait_for_no_litter(fleet)
        fleet.daemon.stop()
        require_full_sound_caches(fleet, kept)
        return
    kill(placed_home, get, point)
    for path in (fleet.output(1) / "a").iterdir():
        if not path.is_symlink():
            assert path.read_bytes() in (b"old", (fleet.library / "a" / path.name).read_bytes())
    fleet.get(1, "a")
    fleet.check(1, "a")
    wait_for_no_litter(fleet)


def test_a_killed_get_does_not_start_over(fleet):
    fleet.set_up({"a": 8 * MB}, 1, "0", *LINK)

    def staged():
        return sum(path.stat().st_size for path in fleet.output(1).glob(".cachefs-*/*"))

    daemon, getting = fleet.serve(), fleet.start_get(1, "a")
    wait_until(lambda: staged() > 2 * MB, "a part of the file")
    getting.kill()
    daemon.kill()
    arrived = staged()
    assert getting.popen.returncode == -signal.SIGKILL and 2 * MB < arrived < 8 * MB
    # A block that arrived in part, of up to 256 KiB, comes again.
    fleet.get(1, "a", "--no-wait")
    fleet.origin("serve", "--once")
    assert bytes_under(fleet.spool) < 8 * MB - arrived + 280 * KB
    fleet.get(1, "a")
    fleet.check(1, "a")
