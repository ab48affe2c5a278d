"""A site's caches as one pool, in memory. What is held is counted from the schemes' tables."""

import random
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, pairwise
from math import comb
from statistics import fmean

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from cachefs._base.ranges import Ranges
from cachefs._base.units import KIB, MIB, parse_budget
from cachefs._planning.layout.fills import fill_bytes
from cachefs._planning.layout.inputs import Policy, Site
from cachefs._planning.layout.planner import weigh_relayout
from cachefs._planning.layout.sites import fewest_copies, held_between
from cachefs._planning.layout.strategy import Strategy
from support.memory import MemoryFleet, stars_of


class PooledFleet(MemoryFleet):
    """`sites` has each site's users; by default all are at one. Machines are on, unless told."""

    def __init__(self, sizes, budgets, sites=None, **policy):
        super().__init__(sizes, budgets, **policy)
        self.sites, self.uptime, self.of_sites = sites, {}, {}

    @property
    def inventory(self):
        sites = [list(self.budgets)] if self.sites is None else self.sites
        return replace(
            super().inventory,
            sites=[
                Site(
                    str(number), {str(u): self.uptime.get(u, 0.98) for u in users}, **self.of_sites
                )
                for number, users in enumerate(sites)
            ],
        )

    def limit(self, user):
        """Rounding may take half a percent more, so that the last bytes keep their copies."""
        return super().limit(user) * 1.005

    def covered(self, users, addresses=None):
        addresses = self.inventory.live if addresses is None else addresses
        return held_between(self.layout, map(str, users), addresses).size / addresses.size

    def copies(self, users=None):
        """For each live address, how many of the users hold it."""
        counts = np.zeros(self._end, dtype=np.int16)
        for user in self.budgets if users is None else users:
            cohort, slot = self.layout.seat(str(user))
            for tier in cohort.tiers:
                stripe = np.repeat(stars_of(tier)[:, slot % tier.shape.seats], tier.cell)
                for start, end in cohort.ranges_of(self.held(user))[tier.id]:
                    offset = start % tier.stripe
                    counts[start:end] += np.resize(stripe, offset + end - start)[offset:]
        return np.concatenate([counts[:0], *(counts[a:b] for a, b in self.inventory.live)])


def placed(*arguments, **options):
    fleet = PooledFleet(*arguments, **options)
    fleet.place()
    return fleet


@pytest.mark.parametrize(
    "sizes",
    [
        [48 * MIB] * 12,
        [48 * MIB],
        [4 * MIB + 1] * 2,
        [1_000_003] * 13,
        [3001] * 500,
        [10**11 + 1] * 3,
    ],
    ids=lambda sizes: f"{len(sizes)}x{sizes[0]}",
)
def test_twelve_thirds_survive_any_three_off_and_lose_little_with_any_half_off(sizes):
    fleet = placed(sizes, ["1/3"] * 12)
    assert all(fleet.covered(on) == 1 for on in combinations(range(12), 9))
    halves = random.Random(0).sample(list(combinations(range(12), 6)), 200)
    lost = 1 - fmean(map(fleet.covered, halves))
    assert lost == pytest.approx(comb(6, 4) / comb(12, 4), abs=0.015)
    assert not any(fleet.place().values())


@pytest.mark.parametrize("sizes", [[MIB] * 100, [50 * MIB], [2000] * 5000])
def test_thirty_small_caches_repeat_nothing(sizes):
    fleet = placed(sizes, ["2%"] * 30)
    assert fleet.covered(range(30)) > 0.59
    whole = sum(fleet.covered(range(30), fleet.span(name)) == 1 for name in list(fleet.files)[::25])
    assert whole >= 0.55 * len(sizes) // 25


def test_the_most_wanted_files_are_covered_first_and_never_pinned():
    fleet = placed([256 * KIB] * 100, ["2%"] * 10)
    wanted = range(80, 95)
    assert fleet.covered(range(10), fleet.span(*wanted)) == 0
    fleet.requests = dict.fromkeys(wanted, 3) | {80: 10_000}
    moved = sum(fleet.place().values())
    assert fleet.covered(range(10), fleet.span(*wanted)) == 1
    assert fleet.copies().max() == 1
    assert moved <= 16 * 256 * KIB
    fleet.requests = dict.fromkeys(wanted, 3) | {99: 0.2, 50: 0.1}
    assert not any(fleet.place().values())


def test_machines_that_are_often_off_keep_more_copies_of_what_is_wanted():
    fleet = PooledFleet([64 * KIB] * 100, ["4%"] * 10)
    fleet.requests, fleet.uptime = dict.fromkeys(range(3), 100), dict.fromkeys(range(10), 0.5)
    fleet.place()
    copies = fleet.copies().reshape(100, -1)
    # All of five are off 3% of the time, and all of four 6%.
    assert (copies[:3] == 5).all()
    assert copies[3:].max() == 1


def test_machines_that_are_seldom_on_leave_no_holes_in_what_is_wanted():
    fleet = placed([64 * KIB] * 100, ["5%"] * 12, rebuilds=True)
    fleet.requests = dict.fromkeys(range(20), 5)
    fleet.uptime = dict.fromkeys(range(8, 12), 0.1)
    fleet.place()
    assert fleet.covered(range(8), fleet.span(*range(20))) == 1
    assert fleet.covered(range(8)) > 0.39
    assert not any(fleet.place().values())


@pytest.mark.parametrize(
    ("budgets", "least", "covered"),
    [
        (["1/2", "1/4", "1/8", "1/8"], 1, 1),
        (["30%"] * 5 + ["50%"] * 5, 4, 1),
        (["1%", "2%", "3%", "3%", "11%", "20%", "0"], 0, 0.39),
        ([f"{n}%" for n in range(5, 25)], 2, 1),
    ],
)
def test_unequal_budgets_pool_too(budgets, least, covered):
    fleet = placed([100_003] * 24, budgets)
    copies = fleet.copies()
    assert copies.min() == least
    assert copies.max() <= least + 1
    assert np.mean(copies > 0) >= covered
    assert not any(fleet.place().values())


def test_any_budgets_cover_what_they_can_and_come_to_rest():
    chance = random.Random(0)
    for _ in range(15):
        percents = chance.choices([1, 2, 3, 5, 10, 20, 33, 50], k=chance.randint(2, 25))
        fleet = placed([chance.choice([100_003, 3_000_001])] * 24, [f"{n}%" for n in percents])
        can = sum(percents) / 100
        assert fleet.covered(fleet.budgets) >= (1 if can > 1 else 0.99 * can)
        fleet.place()
        assert not any(fleet.place().values())


def test_a_newcomer_touches_no_other_cache_and_covers_more_if_there_is_more():
    for share, gain in ("1/3", 0), ("2%", 0.02):
        fleet = placed([MIB] * 12, [share] * 12)
        before = fleet.covered(range(12))
        fleet.budgets[12] = fleet.budgets[0]
        assert [user for user, size in fleet.place().items() if size] == [12]
        assert fleet.covered(range(13)) - before == pytest.approx(gain, abs=0.001)


def test_all_of_a_thirteenth_share_is_with_any_nine_neighbours():
    fleet = placed([100_001] * 12, ["1/3"] * 12)
    fleet.budgets[12] = fleet.budgets[0]
    fleet.place()
    share = fleet.copies([12]) > 0
    assert share.mean() == pytest.approx(1 / 3, abs=0.002)
    assert fleet.copies(range(12))[share].min() == 4


@pytest.mark.parametrize(
    "budgets", [["1/3"] * 12, ["2%"] * 30, ["30%"] * 5 + ["50%"] * 5, ["1"] * 3, ["0"] * 2]
)
def test_the_fewest_copies_that_status_shows_are_those_in_the_tables(budgets):
    fleet = placed([100_003] * 12, budgets)
    for gone in range(3):
        users = list(fleet.budgets)[gone:]
        copies, live = fleet.copies(users), fleet.inventory.live
        counted = copies[copies > 0].min() if copies.any() else 0
        assert fewest_copies(fleet.layout, map(str, users), live) == counted


def test_a_leaver_costs_the_link_only_what_nobody_else_has():
    for share in "1/3", "1/10":
        fleet = placed([MIB] * 12, [share] * 12)
        del fleet.budgets[3]
        lost, before = 1 - fleet.covered(fleet.budgets), fleet.layout
        fleet.place()
        assert fill_bytes(before, fleet.layout, fleet.policy) == round(lost * 12 * MIB)
        assert fleet.covered(fleet.budgets) == 1


def test_each_site_covers_the_library_and_one_who_moves_costs_the_link_nothing():
    fleet = placed([MIB] * 12, ["1/3"] * 14)
    fleet.sites = [list(range(6)), list(range(6, 12))]
    fleet.place()
    assert [fleet.covered(site) for site in fleet.sites] == [1, 1]
    assert fleet.layout.seat("12")[0] is fleet.layout.seat("13")[0]
    fleet.sites[1].append(fleet.sites[0].pop())
    before = fleet.layout
    fleet.place()
    assert [fleet.covered(site) for site in fleet.sites] == [1, 1]
    assert fill_bytes(before, fleet.layout, fleet.policy) == 0


def test_status_does_not_offer_a_relayout_that_would_code_two_sites_together():
    fleet = placed([MIB] * 12, ["1/3"] * 12, [list(range(6)), list(range(6, 12))])
    planning = fleet.layout, {str(u): budget for u, budget in fleet.budgets.items()}, fleet.policy
    assert weigh_relayout(*planning)
    assert weigh_relayout(*planning, fleet.inventory.sites) is None


def test_only_a_site_without_room_for_the_library_gives_any_to_recent_blocks():
    fleet = placed([MIB] * 12, ["1/2"] * 4 + ["1/10"] * 4, [[0, 1, 2, 3], [4, 5, 6, 7]])
    moved = fleet.place(strategy=Strategy(1, 0.5), switching=True)
    assert (moved[0], fleet.layout.seat("0")[0].recent) == (0, 0)
    assert fleet.layout.seat("4")[0].recent == pytest.approx(12 * MIB / 20, abs=2)
    assert fleet.covered(range(4, 8)) == pytest.approx(0.2, abs=0.01)


def test_sites_too_small_for_the_library_are_coded_together_if_the_link_is_busy():
    pairs = [[user, user + 1] for user in range(0, 12, 2)]
    busy = placed([4 * MIB] * 12, ["1/3"] * 12, pairs)
    assert busy.load({user: busy.span(user) for user in range(12)}) < 1.65 * 4 * MIB
    quiet = placed([4 * MIB] * 12, ["1/3"] * 12, pairs, busy_users=1)
    assert all(quiet.covered(pair) > 0.66 for pair in pairs)


@pytest.mark.parametrize(
    ("users", "share"), [(12, "1/3"), (12, "30%"), (30, "2%"), (30, "1/3"), (30, "40%"), (4, "1/2")]
)
def test_turning_neighbours_on_and_off_keeps_rows_that_agents_cannot_hand_over(users, share):
    fleet = placed([4 * MIB + 5] * 40, [share] * users, sites=[])
    fleet.sites = None
    assert max(fleet.place().values()) <= 0.002 * fleet.cached(0)
    assert not any(tier.pinned for tier in fleet.layout.tier.values())
    fleet.sites = []
    assert max(fleet.place().values()) <= 0.02 * fleet.cached(0)


def test_a_site_whose_admin_names_a_scheme_has_rows_that_cover_it_and_code_as_in_the_paper():
    fleet = placed([16 * MIB + 1] * 12, ["1/3"] * 12, scheme="subset")
    assert fleet.covered(range(9)) == 1
    sent = fleet.load({user: fleet.span(user) for user in range(12)})
    assert sent / (16 * MIB) == pytest.approx(8 / 5, rel=0.03)
    assert not any(fleet.place().values())


def test_turning_neighbours_on_spreads_out_caches_that_were_all_alike():
    fleet = placed([MIB] * 4, ["1/3"] * 12, sites=[], max_rows=1)
    assert fleet.covered(range(12)) < 0.34
    fleet.sites, fleet.policy = None, Policy()
    fleet.place()
    assert fleet.copies().min() == 4


def test_a_library_that_outgrows_the_budgets_loses_copies_before_it_loses_cover():
    fleet = placed([16 * KIB] * 30, ["160KiB"] * 12)
    for name in range(30, 100):
        fleet.write(name, 16 * KIB)
        if name % 10 == 9:
            fleet.place()
            assert fleet.copies().min() == 120 // (name + 1)


def test_what_some_users_hold_between_them_counts_their_rows_and_their_segments():
    fleet, chance = placed([300_001] * 9, ["1/4"] * 5 + ["10%"] * 2, []), random.Random(2)
    ids = [segment.id for cohort in fleet.layout.cohorts for segment in cohort.segments]
    for _ in range(10):
        fleet.lost = {user: Ranges.of(chance.sample(ids, 3)) for user in range(7)}
        segments = {str(user): fleet.held(user) for user in range(7)}
        start, end = sorted(chance.sample(range(9 * 300_001), 2))
        for users in chance.sample(range(5), 3), [5], [5, 6], [0, 1, 5, 6]:
            held = held_between(fleet.layout, map(str, users), Ranges.span(start, end), segments)
            copies = fleet.copies(users)
            # Rows that two cohorts have of one address are not added up.
            least = 0.9 if len(users) == 4 else 1
            counted = np.count_nonzero(copies[start:end])
            assert least * counted <= held.size <= counted
            assert all(copies[low:high].all() for low, high in held.whole)


names = st.integers(0, 9)
budgets = st.sampled_from(["0", "1B", "1/7", "1/3", "1/2", "1", "300kB"]).map(parse_budget)
nights = st.fixed_dictionaries(
    {},
    optional={
        "write": st.dictionaries(names, st.integers(1, 100) | st.integers(KIB, 400 * KIB)),
        "delete": st.sets(names),
        "budgets": st.dictionaries(st.integers(0, 5), budgets, max_size=3),
        "uptime": st.dictionaries(st.integers(0, 5), st.sampled_from([0.0, 0.3, 0.8, 1.0])),
        "split": st.integers(0, 6),
        "requests": st.dictionaries(names, st.floats(0.1, 500)),
        "pin": st.sets(names, max_size=2),
        "never_cache": st.sets(names, max_size=2),
    },
)


@settings(max_examples=40, phases=[Phase.generate])
@given(st.lists(nights, min_size=2, max_size=4))
def test_any_run_of_nights_keeps_budgets_and_patterns_and_still_decodes(run):
    fleet, patterns, split = PooledFleet([300 * KIB, 100 * KIB, 77], ["1/2"] * 3), {}, 0
    for night in run:
        for name, size in night.get("write", {}).items():
            fleet.write(name, size)
        for name in night.get("delete", ()):
            fleet.files.pop(name, None)
        fleet.budgets |= night.get("budgets", {})
        fleet.uptime |= night.get("uptime", {})
        split = night.get("split", split)
        fleet.sites = [list(fleet.budgets)[a:b] for a, b in pairwise([0, split, 6])]
        fleet.requests = {n: c for n, c in night.get("requests", {}).items() if n in fleet.files}
        patterns |= {key: tuple(night[key]) for key in ("pin", "never_cache") if key in night}
        fleet.policy = Policy(**patterns)
        fleet.pin = fleet.span(*fleet.files.keys() & fleet.policy.pin)
        fleet.never_cache = fleet.span(*fleet.files.keys() & fleet.policy.never_cache)
        fleet.place()
        ids = [part.id for c in fleet.layout.cohorts for part in (*c.tiers, *c.segments)]
        assert len(set(ids)) == len(ids)
        fleet.place()
        moved, pinned = fleet.place(), fleet.pin - fleet.never_cache
        for user in fleet.budgets:
            cohort = fleet.layout.seat(str(user))[0]
            assert not (cohort.pooled and moved[user])
            assert fleet.missing(user, fleet.never_cache) == fleet.never_cache.size
            assert pinned.size > cohort.budget or not fleet.missing(user, pinned)
    fleet.deliver(dict.fromkeys(fleet.budgets, fleet.inventory.live.front(40 * KIB)))


@pytest.mark.parametrize(
    ("users", "copies", "has_room"), [(3, 1, False), (5, 1, True), (12, 4, False), (15, 4, True)]
)
def test_room_for_recent_blocks_never_costs_a_site_a_whole_copy(users, copies, has_room):
    fleet = placed([300_001] * 9, ["1/3"] * users)
    assert fleet.copies().min() >= copies
    assert fleet.layout.seat("0")[0].recent == has_room * (900_003 // 16)


def test_rows_that_were_filled_without_room_are_not_refilled_for_it():
    fleet = placed([300_001] * 9, ["1/3"] * 5, scheme="subset", keep_recent=Fraction(0))
    before = fleet.layout.cohorts
    fleet.policy = replace(fleet.policy, keep_recent=None)
    fleet.place()
    assert fleet.layout.cohorts == before
