"""A file is away while a cache fills, and then returns unchanged.

The right content of a cache is what `place` wrote into it while the file was there.
"""

import shutil

import pytest

from support.faults import KB
from support.fleet import CACHEFS, wait_until
from support.release import RELEASES, needs

FILES = {"a": 300 * KB, "b": 600 * KB, "c": 300 * KB, "pinned/d": 9 * KB, "pinned/e": 9 * KB}


def segments(fleet):
    return {path.name: path.read_bytes() for path in fleet.cache(1).glob("segments/*[0-9]")}


def cached_bytes(fleet):
    return fleet.agent(1, "status", "--json").json()["cached_bytes"]


@pytest.fixture
def filled_without(fleet):
    """Gives a function that fills user1 from a disk while a file is away, and brings it back."""

    def fill(name, program=CACHEFS, appended=b""):
        fleet.write(FILES)
        fleet.init(2, "1/2")
        fleet.configure("placement", 'pin = ["/pinned/"]')
        fleet.place()
        right, disk = segments(fleet), shutil.copytree(fleet.library, fleet.root / "disk")
        fleet.daemon = fleet.serve()
        away = (fleet.library / name).rename(fleet.root / "away")
        fleet.get(1, name, code=2, program=program)
        shutil.rmtree(fleet.cache(1) / "segments")
        fleet.agent(1, "sync", "--from", disk, program=program)
        assert segments(fleet).keys() == right.keys()
        assert segments(fleet) != right
        shutil.rmtree(disk)
        with away.open("ab") as file:
            file.write(appended)
        away.rename(fleet.library / name)
        fleet.get(2, name)
        return right

    return fill


def test_a_get_of_another_file_mends_it_so_that_it_is_read_offline(fleet, filled_without):
    right = filled_without("pinned/d")
    fleet.get(1, "a")
    assert segments(fleet) == right
    fleet.daemon.stop()
    fleet.get(1, "pinned/d")
    fleet.check(1, "pinned/d")


def test_it_is_mended_too_if_the_file_returns_changed_and_borrows_its_old_bytes(
    fleet, filled_without
):
    right = filled_without("b", appended=b"more")
    fleet.get(1, "a")
    assert segments(fleet) == right


def test_a_running_agent_is_called_to_mend_it(fleet, filled_without):
    right = filled_without("b")
    fleet.start("agent", "run", "--cache-dir", fleet.cache(1))
    wait_until(lambda: segments(fleet) == right)


@needs("0.2.0")
@pytest.mark.parametrize("command", ["verify", "sync", "place"])
def test_a_cache_of_an_earlier_release_is_mended_without_a_refill(fleet, filled_without, command):
    right = filled_without("b", RELEASES["0.2.0"])
    before = cached_bytes(fleet)
    fleet.agent(1, "verify", "--repair", program=RELEASES["0.2.0"])  # It finds nothing.
    assert before - cached_bytes(fleet) == pytest.approx(FILES["b"] / 2, rel=0.05)
    wrong = {f"segments/{name}" for name, data in segments(fleet).items() if data != right[name]}
    written = {path: path.stat().st_mtime_ns for path in fleet.cache(1).glob("segments/*")}
    if command == "verify":
        assert set(fleet.agent(1, "verify", "--repair", "--json").json()["repaired"]) == wrong
    elif command == "sync":
        fleet.agent(1, "sync")
    else:
        fleet.place()
    assert segments(fleet) == right
    rewritten = {path for path, time in written.items() if path.stat().st_mtime_ns != time}
    assert rewritten == {fleet.cache(1) / name for name in wrong}
    assert cached_bytes(fleet) == before


def test_a_share_that_really_is_all_zeros_is_kept(fleet):
    """One of the two users has the row with the only byte that is not zero."""
    (fleet.library / "sparse").write_bytes(b"x" + bytes(600 * KB))
    fleet.set_up({"other": 600 * KB}, 2, "1/2")
    fleet.serve()
    for user in (1, 2):
        assert not fleet.agent(user, "verify", "--json").json()["damaged"]


def test_a_folded_segment_is_not_made_without_one_of_its_files(fleet):
    fleet.set_up({f"f{n}": 64 * KB for n in range(4)}, 4, "1/4", "--scheme", "coded-placement")
    disk = shutil.copytree(fleet.library, fleet.root / "disk")
    fleet.serve()
    (fleet.library / "f2").unlink()
    fleet.get(1, "f2", code=2)
    shutil.rmtree(fleet.cache(1) / "segments")
    assert fleet.agent(1, "sync", "--from", disk, "--json").json()["copied_bytes"] == 0
