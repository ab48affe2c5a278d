"""Nights for caches that build new segments from their own, with files that borrow old bytes."""

import random

import pytest

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.records import compress
from cachefs._base.units import KIB, MIB
from support.memory import EditedFleet, starred_bytes


class CodedFleet(EditedFleet):
    """One cohort, with the measures of its nights."""

    def night(self):
        """Return the old addresses that must be sent, and the size of the layout's changes."""
        (old,), live = self.layout.cohorts, self.layout.live
        self.place(zoned=False)
        (new,) = self.layout.cohorts
        moved = (ranges - old.tier_ranges.get(t, NOTHING) for t, ranges in new.tier_ranges.items())
        added = [segment for segment in new.segments if segment.id not in old.segment_ids]
        return (Ranges.union(moved) & live).size, len(compress(added))

    def rush(self):
        names, users = list(self.stored), len(self.budgets)
        turns = [names[first : first + users] for first in range(0, 2 * users, users)]
        return sum(self.load(dict(enumerate(map(self.stored.get, turn)))) for turn in turns)


@pytest.mark.parametrize(("users", "edits", "size"), [(6, 40, 8 * KIB), (12, 10, 100 * KIB)])
def test_sixty_nights_of_edits_send_only_new_bytes_and_leave_a_good_layout(users, edits, size):
    fleet, chance = CodedFleet([4 * MIB] * 24, ["1/3"] * users), random.Random(0)
    fleet.times_asked = 10
    for _ in range(60):
        for name in chance.choices(range(24), k=edits):
            fleet.edit(name, chance, size)
        resent, described = fleet.night()
        assert resent == 0
        assert described < 8000
    # A segment is a 128th of the library, and only a few may be under a quarter of that.
    assert sum(s.ranges.size < 96 * MIB / 512 for s in fleet.layout.cohorts[0].segments) < 12
    aged = fleet.rush()
    fleet.place(afresh=True, zoned=False)
    assert aged < 1.1 * fleet.rush()


def test_a_deletion_sends_nothing_and_uncaches_nothing():
    fleet = CodedFleet([30 * KIB] * 600, ["1/3"] * 6)
    for name in range(0, 600, 7):
        del fleet.stored[name]
    assert fleet.night()[0] == 0
    (cohort,) = fleet.layout.cohorts
    (tier,) = cohort.tiers
    cached = starred_bytes(tier, 0, cohort.tier_ranges[tier.id] & fleet.layout.live)
    assert cached > 0.995 * fleet.limit(0)
    before = fleet.layout
    fleet.place()
    assert fleet.layout == before


def test_tiny_nightly_segments_are_merged():
    fleet = CodedFleet([MIB] * 12, ["1/3"] * 6)
    count = len(fleet.layout.cohorts[0].segments)
    for night in range(50):
        fleet.add(night % 12, 3000)
        assert fleet.night()[0] == 0
        assert len(fleet.layout.cohorts[0].segments) <= count + 10


@pytest.mark.parametrize(("times_asked", "moves"), [(0, False), (0.01, False), (10, True)])
def test_old_bytes_change_tiers_only_if_the_requests_repay_it(times_asked, moves):
    fleet = CodedFleet([MIB] * 24, ["8MiB"] * 6)
    fleet.times_asked = times_asked
    for name in range(8):
        del fleet.stored[name]
    assert bool(fleet.night()[0]) == moves


@pytest.mark.parametrize("rebuilds", [True, False])
def test_a_few_dead_bytes_never_take_the_room_of_a_library_that_the_budget_holds(rebuilds):
    fleet, chance = EditedFleet([MIB] * 8, ["100%"], rebuilds=rebuilds), random.Random(0)
    for night in range(8):
        fleet.edit(night, chance, 500)
        fleet.place()
        (cohort,) = fleet.layout.cohorts
        whole = Ranges.union(cohort.tier_ranges[it.id] for it in cohort.tiers if it.pinned)
        assert not fleet.layout.live - whole
