"""A copy of the catalog follows the origin's through restores and pruning."""

import shutil
import time

import pytest

from cachefs._origin.library import history
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._origin.library.changes import changes_since
from cachefs._store.entries import FILE, Entry
from cachefs._store.replica import Replica

DAY = 86400


@pytest.fixture
def origin(tmp_path):
    with OriginCatalog(tmp_path / "origin.db") as origin:
        add(origin, b"old")
        yield origin


@pytest.fixture
def restored(origin, tmp_path):
    """The origin as it was before the test."""
    origin.close()
    with OriginCatalog(shutil.copy(origin.path, tmp_path / "restored.db")) as restored:
        yield restored


@pytest.fixture
def copy(tmp_path):
    with Replica(tmp_path / "copy.db") as copy:
        yield copy


def add(origin, *paths, serial=None):
    files = [(Entry(path, FILE, 0, 0, 0, 0, b""), (0, 0, 0, 0, 0)) for path in paths]
    origin.put(files, serial or origin.next_serial())


def add_as_the_release_does(origin, path):
    origin.set("serial", origin.serial + 1)
    add(origin, path, serial=origin.serial)


def follow(copy, origin):
    """Return the changes that it took."""
    changes = changes_since(origin, copy.epoch, copy.serial)
    copy.apply(changes)
    assert copy.inside(b"") == origin.inside(b"")
    return changes


def with_steps(monkeypatch, *lengths):
    lengths = iter(lengths)
    monkeypatch.setattr(history.secrets, "randbelow", lambda _: next(lengths))


@pytest.mark.parametrize("steps", [[], [99], [101], [40, 40, 40]])
def test_a_fork_is_noticed_wherever_the_serials_lie(origin, restored, copy, monkeypatch, steps):
    with_steps(monkeypatch, 100, *steps)
    add(origin, b"lost")
    assert not follow(copy, origin).forked
    for number in range(len(steps)):
        add(restored, b"new %d" % number)
    assert follow(copy, restored).forked


def test_as_many_changes_lead_to_another_serial(origin, restored, copy):
    add(origin, b"lost")
    follow(copy, origin)
    add(restored, b"new")
    assert follow(copy, restored).forked


def test_a_copy_from_before_the_fork_gets_only_the_changes(origin, restored, copy):
    follow(copy, origin)
    add(restored, b"new")
    assert follow(copy, restored).since


def test_the_serials_of_the_release_are_our_own(origin, copy):
    follow(copy, origin)
    for number, change in enumerate([add_as_the_release_does, add, add_as_the_release_does] * 2):
        change(origin, b"%d" % number)
        assert follow(copy, origin).since


def test_a_late_answer_is_taken_only_on_its_own_history(origin, restored, copy, monkeypatch):
    with_steps(monkeypatch, 100, 50, 200)
    follow(copy, origin)
    asked_at = copy.epoch, copy.serial
    add(origin, b"lost")
    add(restored, b"first")
    first = changes_since(restored, *asked_at)
    add(restored, b"second")
    second = changes_since(restored, *asked_at)
    with Replica(shutil.copy(copy.path, copy.path.with_name("other.db"))) as other:
        other.apply(first)
        other.apply(second)
        assert other.inside(b"") == restored.inside(b"")
    follow(copy, origin)
    copy.apply(second)
    assert copy.inside(b"") == origin.inside(b"")


@pytest.mark.parametrize(("days", "marks"), [(89, 1), (91, 0)])
def test_marks_last_ninety_days(origin, copy, days, marks):
    follow(copy, origin)
    origin.remove([b"old"], origin.next_serial())
    origin.history.prune(time.time() + days * DAY)
    assert origin.query("SELECT count(*) FROM removed") == [(marks,)]
    assert changes_since(origin, origin.epoch, origin.serial) is None
    changes = follow(copy, origin)
    assert bool(changes.since) == bool(marks) and not changes.forked


def test_churn_leaves_bounded_tables_and_a_current_copy_is_not_reset(origin, copy, monkeypatch):
    monkeypatch.setattr(history, "_KEPT_STEPS", 5)
    follow(copy, origin)
    for night in range(8):
        paths = [b"%d-%d" % (night, number) for number in range(600)]
        add(origin, *paths)
        origin.remove(paths, origin.next_serial())
        origin.history.prune(time.time())
        assert origin.query("SELECT count(*) FROM removed") == [(600,)]
        assert origin.query("SELECT count(*) FROM steps")[0][0] <= 5
        assert follow(copy, origin).since
