"""`cachefs pin` and `agent keep` over the spool: three users with a third of 12 MB each.

The tests run in order, and each leaves nothing pinned or kept.
"""

import re
import sqlite3
import time
from contextlib import closing

import fsspec
import pytest

import cachefs
from cachefs._agent.caching.keep import kept_paths
from cachefs._origin.home import Home
from cachefs._origin.pinning.readiness import pin_statuses
from cachefs._origin.pins import bytes_to_keep
from cachefs._protocol.pins import KeepReport
from support.first_fill import closed_window
from support.fleet import Fleet, bytes_under, wait_until

BUDGET = 4_000_000
LESSON = {"lesson [1]/notes é": 30_000, "lesson [1]/empty": 0, "lesson [1]/film": 1_470_000}
OTHERS = {f"films/{n}": 1_000_000 for n in range(10)} | {"index/a": 400_000, "x.iso": 100_000}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with closing(Fleet(tmp_path_factory.mktemp("pins"))) as fleet:
        fleet.write(LESSON | OTHERS)
        fleet.init("ana,bo,cy", f"{BUDGET}B")
        fleet.configure("placement", 'pin = ["/index/"]\nnever_cache = ["*.iso"]')
        fleet.place()
        yield fleet


def written(fleet, user):
    return {it.name: it.stat().st_mtime_ns for it in fleet.cache(user).glob("segments/*")}


def is_within_budget(fleet, user):
    """By the interface's bound on bookkeeping, less its fixed mebibyte but for the catalog."""
    return bytes_under(fleet.cache(user)) < 1.01 * BUDGET + 150_000


def read_offline(fleet, user, path):
    cachefs.get(fleet.cache(user), [path], fleet.output(user), timeout=1)
    fleet.check(user, path)


def test_a_pin_for_some_users_touches_no_other_and_leaves_when_it_lapses(fleet, monkeypatch):
    before = {user: written(fleet, user) for user in ("ana", "bo", "cy")}
    (pin,) = fleet.origin(
        "pin", "lesson [1]/", "--users", "ana, bo", "--until", "2d", "--json"
    ).json()
    assert (pin["path"], pin["files"], pin["bytes"]) == ("lesson [1]", 3, 1_500_000)
    assert pin["have"] == pin["users"] == ["ana", "bo"]
    assert written(fleet, "cy") == before["cy"]
    reports = {"ana": KeepReport(paths=(b"films/0", b"x.iso")), "cy": KeepReport()}
    assert bytes_to_keep(Home(fleet.home), reports, time.time()) == {"ana": 2_500_000}
    assert written(fleet, "ana").items() < before["ana"].items()
    for user in ("ana", "bo"):
        assert is_within_budget(fleet, user)
        read_offline(fleet, user, "lesson [1]")
        read_offline(fleet, user, "index")
    with pytest.raises(cachefs.TryLaterError):
        read_offline(fleet, "cy", "lesson [1]")
    assert fleet.deliver({"ana": "films/0", "bo": "films/5", "cy": "films/9"})

    result = cachefs.place(fleet.home)
    assert (result.moved_bytes, result.pending_bytes, result.problems) == (0, 0, [])
    config, lesson = fleet.origin("pin").out.splitlines()[1:]
    assert config.startswith("/index/ (config)") and config.endswith("3 of 3 users: ana, bo, cy")
    assert lesson.endswith("2 of 2 users: ana, bo")

    fleet.origin("pin", "lesson [1]", "--remove", "--users", "bo")
    assert not (fleet.cache("bo") / "kept.db").exists()
    assert pin_statuses(Home(fleet.home))[1].users == ["ana"]

    later = time.time() + 3 * 86400
    monkeypatch.setattr(time, "time", lambda: later)
    cachefs.place(fleet.home)
    assert [it.in_config for it in pin_statuses(Home(fleet.home))] == [True]
    assert not (fleet.cache("ana") / "kept.db").exists()
    assert {user: written(fleet, user).keys() for user in before} == {
        user: names.keys() for user, names in before.items()
    }
    monkeypatch.undo()
    fleet.origin("pin", "lesson [1]", "--remove")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["films"], "That takes 10.0 MB, and only 3.6 MB of ana's budget of 4.0 MB"),
        (["films/*"], "patterns do not work here"),
        (["flims"], "did you mean 'films'"),
        (["x.iso"], "never_cache bars 1 file"),
        (["films/0", "--users", "anna"], "There is no user 'anna'"),
        (["films/0", "--by", "2020-01-01"], "has passed"),
        (["films/0", "--remove"], "has no pin"),
        (["index", "--remove"], "pinned by `pin` in cachefs.toml"),
    ],
)
def test_a_refusal_says_why_and_changes_nothing(fleet, arguments, said):
    assert said in fleet.origin("pin", *arguments, code=2).err
    assert len(pin_statuses(Home(fleet.home))) == 1


def test_a_pin_outlasts_that_of_its_folder_and_says_when_its_path_has_gone(fleet):
    fleet.origin("pin", "lesson [1]", "lesson [1]/film", "--users", "ana")
    fleet.origin("pin", "lesson [1]", "--remove")
    assert [(it.path, it.have) for it in pin_statuses(Home(fleet.home))[1:]] == [
        ("lesson [1]/film", ["ana"])
    ]
    (film := fleet.library / "lesson [1]/film").rename(film.with_name("moved"))
    cachefs.place(fleet.home)
    assert fleet.origin("pin").out.endswith("no longer in the library\n")
    assert kept_paths(fleet.cache("ana"))[0].is_gone
    film.with_name("moved").rename(film)
    fleet.origin("pin", "lesson [1]", "--remove")
    cachefs.place(fleet.home)


def test_a_pin_waits_for_the_night_unless_its_time_does_not_allow_that(fleet):
    config = fleet.config.read_text()
    fleet.configure("placement", f"window = {closed_window()}")
    fleet.configure("", 'link_rate = "8kbit"')
    assert "waits for the night" in (waiting := fleet.origin("pin", "films/0", "--json")).err
    assert waiting.json()[0]["have"] == []
    late = fleet.origin("pin", "films/1", "--users", "cy", "--by", "5m", "--json", code=3)
    minutes = re.search(r"takes (.*) min at 1.0 kB/s, so the pin cannot be ready", late.err)[1]
    assert float(minutes) * 60_000 == pytest.approx(1_000_000 * (1 - 3.6 / 11.5), rel=0.02)
    assert [it.have for it in pin_statuses(Home(fleet.home))[1:]] == [[], ["cy"]]
    fleet.config.write_text(config)
    fleet.origin("pin", ".", "--remove")
    cachefs.place(fleet.home)


def test_a_kept_folder_stays_current_and_is_mended(fleet):
    cache, daemon = fleet.cache("ana"), fleet.serve()
    refused = fleet.agent("ana", "keep", "films", code=2)
    assert "That takes 10.0 MB, and only 3.6 MB of this cache's budget of 4.0 MB" in refused.err
    lesson, index = fleet.agent("ana", "keep", "lesson [1]").out.splitlines()[1:]
    assert lesson.split()[-4:] == ["3", "1.5", "MB", "whole"]
    assert index.split() == ["/index/", "(pinned)", "1", "400.0", "kB", "whole"]
    assert "only 2.1 MB of ana's" in fleet.origin("pin", *list(OTHERS)[:3], code=2).err

    fleet.write({"lesson [1]/film": 1_400_000}, seed=1)
    assert fleet.agent("ana", "sync")
    running = fleet.start("agent", "run", "--cache-dir", cache)
    fleet.write({"lesson [1]/new": 50_000})
    wait_until(lambda: [(it.files, it.lacking_bytes) for it in kept_paths(cache)[:1]] == [(4, 0)])
    running.stop()

    with closing(sqlite3.connect(cache / "kept.db")) as database, database:
        database.execute("UPDATE bytes SET data = zeroblob(length(data)) WHERE length(data) > 1e5")
    assert fleet.agent("ana", "verify", "--repair", "--json").json()["repaired"] == ["kept.db"]
    daemon.stop()

    assert is_within_budget(fleet, "ana")
    read_offline(fleet, "ana", "lesson [1]")
    film = (fleet.library / "lesson [1]/film").read_bytes()
    assert fsspec.filesystem("cachefs", cache_dir=cache).cat_file("lesson [1]/film") == film
    assert fleet.agent("ana", "get", "lesson [1]/film", "--output", "-").out_bytes == film
    assert (
        "part of 'lesson [1]'"
        in fleet.agent("ana", "keep", "lesson [1]/new", "--remove", code=2).err
    )
    assert "lesson" not in fleet.agent("ana", "keep", "lesson [1]", "--remove").out
    assert not (cache / "kept.db").exists()


def test_a_pin_in_the_config_that_cannot_fit_is_named_with_the_numbers(fleet):
    config = fleet.config.read_text()
    fleet.config.write_text(config.replace('["/index/"]', '["/index/", "/films/"]'))
    said = "pin takes 10.4 MB, and is not whole for ana, bo, cy, with room for only 4.0 MB"
    assert said in fleet.origin("place").err
    assert said in " ".join(fleet.status()["notes"])
    assert kept_paths(fleet.cache("ana"))[0].lacking_bytes == 10_400_000 - BUDGET
    fleet.config.write_text(config)
    assert "pin takes" not in fleet.origin("place").err
