"""A cache's kept bytes: the store against a model, and updates against the budget."""

import os
import random
import time
from datetime import datetime
from types import SimpleNamespace

import pytest

import cachefs
from cachefs._agent.caching import making_room
from cachefs._agent.caching.fill import Fill
from cachefs._agent.requesting.agent import Agent
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._origin.admin import create_home
from cachefs._origin.pinning.timing import urgent_from
from cachefs._protocol.pins import Need
from cachefs._store import kept, kept_update
from cachefs._store.cache import Cache
from cachefs._store.entries import BLOCK
from cachefs._store.kept import KeptBytes
from cachefs._store.kept_room import Room
from cachefs._store.kept_update import KeptUpdate
from cachefs._store.segments import Segments
from support.fleet import write_files

BUDGET = 12 * BLOCK


def test_the_store_holds_what_was_added_and_not_forgotten(tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "_PIECE", 40)
    chance, store, model = random.Random(0), KeptBytes(tmp_path / "kept.db"), NOTHING
    data = memoryview(chance.randbytes(500))

    def some():
        return [(at, at + chance.randint(1, 30)) for at in chance.sample(range(470), 5)]

    for _ in range(25):
        added = some()
        store.add([(start, data[start:end]) for start, end in added])
        store.forget(dropped := Ranges(some()))
        model = (model | Ranges(added)) - dropped
        asked = Ranges(some())
        assert (store.held(), store.held(asked)) == (model, model & asked)
        assert b"".join(part for _, part in store.read(asked)) == b"".join(
            data[start:end] for start, end in model & asked
        )
    assert store.query("SELECT total(length(data)) FROM bytes") == [(model.size,)]

    store.close()
    store.path.write_bytes(b"not a database" * 100)
    assert (store.held(), store.is_sound()) == (NOTHING, False)


class Machine:
    """One user's cache, whose kept files come straight from the library's folder."""

    def __init__(self, root, sizes):
        self.library, self.home = write_files(root / "library", sizes), root / "home"
        create_home(self.home, self.library, ["ana", "bo"], f"{BUDGET}B", keep_recent="0")
        cachefs.place(self.home)
        self.cache, self.peak = Cache(self.home / "caches/ana"), 0

    def used(self):
        segments = sum(it.stat().st_size - 64 for it in self.cache.segment_folder.iterdir())
        return segments + self.cache.kept.bytes.held().size

    def edit(self, sizes, seed=1):
        """The catalog follows, but nothing that is kept."""
        write_files(self.library, sizes, seed=seed)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                "cachefs._origin.placement.local._CacheWriter._update_kept", lambda *_, **__: None
            )
            cachefs.place(self.home)

    def update(self, *paths, steps=100, free=None):
        def read(step):
            nonlocal steps
            self.peak = max(self.peak, self.used())
            if (steps := steps - 1) < 0:
                raise cachefs.TryLaterError
            for file in step.files:
                data = memoryview((self.library / file.path.decode()).read_bytes())
                runs = step.blocks.clip(file.address, file.end)
                step.runs += [(a, data[a - file.address : b - file.address]) for a, b in runs]

        self.cache.kept.change(paths=paths)
        (update := KeptUpdate(self.cache, "ana", free)).begin()
        try:
            update.fetch(read)
        finally:
            update.finish()
            self.peak = max(self.peak, self.used())
        return update

    def addresses(self, path):
        entry = self.cache.catalog.entry(path)
        return self.cache.catalog.recipes.stored(Ranges.span(entry.address, entry.end))

    def has(self, addresses):
        return self.cache.kept.bytes.held(addresses) == addresses


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(kept_update, "_STEP", BLOCK)
    return Machine(tmp_path, {"kept/a": 4 * BLOCK, "large": 8 * BLOCK, "other": 12 * BLOCK})


def test_an_update_that_gets_nothing_gives_up_nothing(machine):
    before = machine.cache.held()
    with pytest.raises(cachefs.TryLaterError):
        machine.update(b"large", steps=0)
    assert machine.cache.held() == before
    assert machine.cache.kept.record().need is Need.NOW


def test_the_old_version_stays_until_the_new_is_whole_unless_both_cannot_fit(machine):
    for path, size, fits in ((b"kept/a", 4 * BLOCK, True), (b"large", 8 * BLOCK, False)):
        machine.update(path)
        old = machine.addresses(path)
        machine.edit({path: size})
        with pytest.raises(cachefs.TryLaterError):
            machine.update(path, steps=size // BLOCK - 1)
        assert machine.has(old) == fits
        machine.update(path)
        assert machine.cache.kept.bytes.held() == machine.addresses(path)
    assert 0.9 * BUDGET < machine.peak <= BUDGET


def test_a_folder_that_outgrows_the_budget_keeps_what_is_whole(machine):
    machine.update(b"kept")
    machine.edit({"kept/0": 9 * BLOCK, "kept/b": 2 * BLOCK})
    update = machine.update(b"kept")
    assert [entry.path for entry in update.left_out] == [b"kept/0"]
    assert machine.has(machine.addresses(b"kept/a") | machine.addresses(b"kept/b"))
    assert machine.cache.kept.record().need is Need.NOTHING
    assert machine.peak <= BUDGET


def test_segments_that_made_room_are_made_again_from_the_kept_bytes(machine):
    before = {it.name: it.read_bytes() for it in machine.cache.segment_folder.iterdir()}
    machine.update(b"large")
    given_up = machine.cache.kept.record().given_up
    assert given_up and not machine.cache.lost("ana", local=True)
    machine.update()
    after = {it.name: it.read_bytes() for it in machine.cache.segment_folder.iterdir()}
    assert after.items() <= before.items()
    assert given_up.overlaps(Ranges.of(map(int, after)))


def test_an_update_that_was_killed_before_it_removed_segments_is_made_good(machine):
    before = {it: it.read_bytes() for it in machine.cache.segment_folder.iterdir()}
    machine.update(b"large")
    for path, data in before.items():
        path.write_bytes(data)
    assert machine.used() > BUDGET
    KeptUpdate(machine.cache, "ana").begin()
    assert machine.used() <= BUDGET


def test_a_file_without_room_for_both_versions_costs_only_its_own_older_one(machine, caplog):
    machine.edit({"kept/a": 8 * BLOCK, "kept/b": BLOCK})
    machine.update(b"kept")
    old = {path: machine.addresses(path) for path in (b"kept/a", b"kept/b")}
    machine.edit({"kept/a": 8 * BLOCK, "kept/b": BLOCK}, seed=2)
    with pytest.raises(cachefs.TryLaterError):
        machine.update(b"kept", steps=6)
    assert [machine.has(it) for it in old.values()] == [False, True]
    assert "no room for both versions of 1 kept file, such as 'kept/a'" in caplog.text
    assert machine.peak <= BUDGET


def test_more_steps_do_not_go_through_the_whole_cache_more_often(tmp_path, monkeypatch):
    def count(patch, owner, name, calls):
        def counted(*arguments):
            if name != "held" or len(arguments) == 1:  # To list a few pieces is cheap.
                calls.append(name)
            return call(*arguments)

        call = getattr(owner, name)
        patch.setattr(owner, name, counted)

    def passes(step):
        machine = Machine(tmp_path / str(step), {"large": 8 * BLOCK, "other": 16 * BLOCK})
        machine.used, calls = lambda: 0, []
        with monkeypatch.context() as patch:
            patch.setattr(kept_update, "_STEP", step)
            count(patch, Room, "set_aside", calls)
            count(patch, KeptBytes, "held", calls)
            count(patch, os, "scandir", calls)
            machine.update(b"large")
        assert machine.has(machine.addresses(b"large"))
        return sorted(calls)

    assert passes(BLOCK) == passes(8 * BLOCK)


def test_two_who_make_room_at_once_leave_their_site_all_that_it_had(tmp_path, monkeypatch):
    """Each has the whole library, and knows the other to have all of it but `z`."""
    monkeypatch.setattr("cachefs._planning.layout.carving._segment_size", lambda *_: BLOCK // 8)
    machine = Machine(tmp_path, {"a": 10 * BLOCK, "z": 2 * BLOCK})
    pin, copied, left = Ranges.span(2**40, 2**40 + 2 * BLOCK), machine.addresses(b"a"), []
    for user, other in (("ana", "bo"), ("bo", "ana")):
        cache = Cache(machine.home / "caches" / user)
        (room := Room(cache, cache.catalog, user)).note_copies({other: copied})
        room.set_aside(pin)
        left.append(room.whole_here)
        assert left[-1].size <= BUDGET - pin.size and not machine.addresses(b"z") - left[-1]
    assert not copied - left[0] - left[1]


def edit_unseen(machine, sizes):
    """The cache hears of a placement, as by a `get`, and has all of its old segments."""
    placement = "cachefs._origin.placement"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(f"{placement}.local._CacheWriter._write_missing", lambda *_: None)
        patch.setattr(f"{placement}.place._refuse_mass_deletion", lambda *_, **__: None)
        patch.setattr(Segments, "remove", lambda *_: None)
        machine.edit(sizes)


def test_a_kept_byte_leaves_the_spare_room_to_an_older_version(tmp_path):
    machine = Machine(tmp_path, {"film": 4 * BLOCK, "note": 1})
    old = machine.addresses(b"film")
    machine.update(b"note")
    edit_unseen(machine, {"film": 2 * BLOCK})
    with Agent(machine.cache.folder) as agent:
        Fill(agent).run_alone()
    assert not old - Ranges.union(it.ranges for it in machine.cache.catalog.outgoing.find())


@pytest.mark.parametrize("needed", ["a", "b", "c"])
@pytest.mark.parametrize("reason", ["older", "owed"])
def test_outgoing_bytes_that_are_needed_are_the_last_to_make_room(
    tmp_path, monkeypatch, reason, needed
):
    machine = Machine(tmp_path, dict.fromkeys("abc", 4 * BLOCK))
    old = machine.addresses(needed.encode())
    for name in "abc":
        (machine.library / name).unlink()
    edit_unseen(machine, {"new": 8 * BLOCK} | ({needed: BLOCK} if reason == "older" else {}))
    if reason == "owed":
        begin = making_room.begin_rebuilding

        def owing(*arguments):
            rebuilding, _ = begin(*arguments)
            rebuilding.owed = old
            return rebuilding, None

        monkeypatch.setattr(making_room, "begin_rebuilding", owing)
    with Agent(machine.cache.folder) as agent:
        machine.update(b"new", free=making_room.RoomForKept(agent).free)
    assert Ranges.union(it.ranges for it in machine.cache.catalog.outgoing.find()) == old
    assert machine.has(machine.addresses(b"new")) and machine.peak <= BUDGET


@pytest.mark.parametrize(
    ("hours_of_link", "due", "expected"),
    [
        (1, (3, 9), (2, 6)),  # The first night is enough, and a day is left for stragglers.
        (1, (2, 7), (1, 12)),  # The night would end too late to try again.
        (5, (9, 9), (3, 6)),  # With the margin it takes two nights of eight hours.
        (5, (2, 20), (1, 12)),
    ],
)
def test_a_pin_ceases_to_wait_when_the_nights_have_had_their_chance(hours_of_link, due, expected):
    def at(day, hour):
        return time.mktime(datetime(2027, 6, day, hour).timetuple())

    config = SimpleNamespace(window=(22 * 60, 6 * 60), night_rate=None)
    assert urgent_from(config, hours_of_link * 3600_000, 1000, at(1, 12), at(*due)) == at(*expected)
