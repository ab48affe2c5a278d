"""The layout as rows: every copy equals the planner's layout, and lookups equal a plain search."""

import random
import sqlite3
from contextlib import closing

import pytest

from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.records import dump
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._origin.library.changes import LayoutForm, changes_since
from cachefs._planning.delivery.rounds import plan_delivery
from cachefs._planning.delivery.waiter import Waiter
from cachefs._planning.layout import carving
from cachefs._store import layout_tables
from cachefs._store.database import DamagedDatabaseError
from cachefs._store.replica import Replica
from support.memory import MemoryFleet

FILE = 100_000


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Small layouts then fill several batches, and never travel whole unless they must."""
    monkeypatch.setattr(carving, "_segment_size", lambda _: 20_000)
    monkeypatch.setattr(layout_tables, "BATCH", 50)
    monkeypatch.setattr("cachefs._origin.library.changes.SMALL_LAYOUT", 0)


class Origin:
    """A catalog whose layouts come from the real planner, for two cohorts."""

    def __init__(self, folder, files=40):
        self.catalog, self._random = OriginCatalog(folder / "origin.db"), random.Random(1)
        self.fleet = MemoryFleet([FILE] * files, ["40%"] * 4 + ["10%"] * 3)
        self.night(changes=0)

    def night(self, changes=3, **options):
        fleet = self.fleet
        for name in self._random.sample(sorted(fleet.files), changes):
            fleet.write(name, self._random.randint(1, 2 * FILE))
        fleet.place(**options)
        self.catalog.set_layout(fleet.layout)

    def changes(self, replica, form=LayoutForm.BY_SEGMENT):
        return changes_since(self.catalog, replica.epoch, replica.serial, form)

    def require_equal(self, catalog):
        layout, outline = self.fleet.layout, catalog.index.outline()
        planned = {segment for cohort in layout.cohorts for segment in cohort.segments}
        assert set(catalog.index.segments(outline.tier, EVERYTHING)) == planned
        assert outline.segments == len(planned)
        for user in map(str, self.fleet.budgets):
            (cohort, slot), (found, found_slot) = layout.seat(user), catalog.index.seat(user)
            assert (found.tiers, found.budget, found_slot) == (cohort.tiers, cohort.budget, slot)
            assert catalog.index.coverage(user, EVERYTHING).tier_ranges == cohort.tier_ranges
        catalog.index.check()


@pytest.fixture
def origin(tmp_path):
    return Origin(tmp_path)


@pytest.fixture
def replica(tmp_path, origin):
    replica = Replica(tmp_path / "replica.db")
    replica.apply(origin.changes(replica))
    return replica


def test_copies_follow_the_origin_however_many_nights_they_miss(tmp_path, origin, monkeypatch):
    monkeypatch.setattr(layout_tables, "_LOGGED_LAYOUTS", 3)
    replicas = {every: Replica(tmp_path / f"{every}.db") for every in (1, 2, 3, 5)}
    for night in range(11):
        origin.night(afresh=night == 7)
        origin.require_equal(origin.catalog)
        for every, replica in replicas.items():
            if night % every == 0:
                changes = origin.changes(replica)
                assert changes.layout is None
                replica.apply(changes)
                origin.require_equal(replica)
    assert len(origin.catalog.query("SELECT * FROM layout_log")) <= 4


def test_changes_suit_a_copy_that_has_taken_some_of_them_meanwhile(origin, replica):
    asked_at = replica.epoch, replica.serial
    origin.night()
    replica.apply(origin.changes(replica))
    origin.night()
    replica.apply(changes_since(origin.catalog, *asked_at, LayoutForm.BY_SEGMENT))
    origin.require_equal(replica)


@pytest.mark.parametrize("first", LayoutForm)
@pytest.mark.parametrize("second", LayoutForm)
def test_any_form_can_follow_any_other(origin, replica, first, second):
    for form in (first, second):
        origin.night()
        replica.apply(origin.changes(replica, form))
        origin.require_equal(replica)
        # A whole layout that is out of date would mislead the first release.
        has_whole = form in (LayoutForm.WHOLE, LayoutForm.BOTH)
        kept = origin.catalog.get("layout") if has_whole else b""
        assert replica.get("layout") == kept


def test_one_more_file_costs_the_same_in_a_library_twenty_times_the_size(tmp_path):
    sizes = []
    for files in (20, 400):
        (folder := tmp_path / str(files)).mkdir()
        origin, replica = Origin(folder, files), Replica(folder / "replica.db")
        replica.apply(origin.changes(replica))
        origin.fleet.write(-1, FILE)
        origin.night(changes=0)
        sizes.append(len(dump(origin.changes(replica))))
    assert sizes[1] < 1.5 * sizes[0]
    assert sizes[1] < origin.catalog.whole_layout_size() / 10


def test_lookups_agree_with_a_search_of_the_whole_layout(tmp_path):
    origin, source = Origin(tmp_path, files=500), random.Random(2)
    origin.night(changes=30)
    index, cohort = origin.catalog.index, origin.fleet.layout.seat("0")[0]
    numbers = sorted(s.id for c in origin.fleet.layout.cohorts for s in c.segments)
    assert len(cohort.segments) > 2 * layout_tables.GROUP

    def some(edges, count):
        chosen = sorted(source.sample(edges, 2 * count))
        return Ranges(zip(chosen[::2], chosen[1::2], strict=True))

    for count in (0, 1, 1, 1, 2, 5, 40, 1100):
        ids = some(numbers, count)
        inside = [segment for segment in cohort.segments if segment.id in ids]
        sizes = {t: sum(s.ranges.size for s in inside if s.tier == t) for t in cohort.tier}
        assert index.share_bytes("0", ids) == cohort.share_of(sizes)
        assert index.lacking("0", ~ids) == Ranges.of(segment.id for segment in inside)
        assert index.lacks_any("0", ~ids) == bool(inside)
        assert index.ranges_of("0", ids) == cohort.ranges_of(ids)

        addresses = some(range(origin.fleet.layout.live.end), count)
        for tier in cohort.tier:
            runs = [(*run, s.id) for s in cohort.segments if s.tier == tier for run in s.ranges]
            near = sorted(run for run in runs if addresses.clip(*run[:2]))
            assert list(index.runs(tier, addresses)) == near


def test_waiters_that_have_met_get_the_rounds_that_the_whole_layout_gives(origin):
    fleet, source = origin.fleet, random.Random(3)
    differed = False
    for _ in range(20):
        demands = []
        for user in map(str, fleet.budgets):
            ids = [segment.id for segment in fleet.layout.seat(user)[0].segments]
            held = Ranges.of(source.sample(ids, len(ids) * 3 // 4))
            demands.append((user, fleet.span(source.randrange(40)), held))

        def parts(layout, *, meet, demands=demands):
            waiters = [Waiter.for_bytes(layout, *demand) for demand in demands]
            for number, waiter in enumerate(waiters):
                for other in waiters[:number] if meet else ():
                    waiter.meet(other)
            return plan_delivery(waiters, 10 * FILE).parts

        expected = parts(fleet.layout, meet=False)
        assert parts(origin.catalog.index, meet=True) == expected
        differed |= parts(origin.catalog.index, meet=False) != expected
    assert differed


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM segments WHERE id = (SELECT max(id) FROM segments)",
        "UPDATE segments SET id = id + 1 WHERE id = (SELECT max(id) FROM segments)",
        "UPDATE segments SET record = 'x' WHERE id = (SELECT max(id) FROM segments)",
        "UPDATE segment_groups SET size = size + 1",
        "UPDATE runs SET start = start + 1 WHERE stop = (SELECT max(stop) FROM runs)",
        "UPDATE runs SET segment = segment - 1 WHERE stop = (SELECT max(stop) FROM runs)",
        "UPDATE outline SET record = substr(record, 2)",
        "DELETE FROM outline",
        "UPDATE totals SET files = files + 1",
    ],
)
def test_a_damaged_row_is_noticed(replica, damage):
    replica.check()
    with closing(sqlite3.connect(replica.path)) as connection, connection:
        connection.execute(damage)
    with pytest.raises(DamagedDatabaseError):
        replica.check()


def test_changes_that_do_not_lead_to_the_origins_layout_are_refused(origin, replica):
    serial = replica.serial
    origin.night()
    changes = origin.changes(replica)
    changes.layout_changes.pages.pop()
    with pytest.raises(DamagedDatabaseError, match="differs from the origin's"):
        replica.apply(changes)
    assert replica.serial == serial
