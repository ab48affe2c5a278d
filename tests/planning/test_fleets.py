"""Joining, leaving, unequal budgets and popularity, in memory."""

from collections import Counter
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachefs._base.errors import UsageError
from cachefs._base.units import KIB, MIB
from cachefs._planning.layout.planner import weigh_relayout
from support.memory import MemoryFleet, subset_load

SIZE = 4 * MIB


def distinct_load(fleet):
    return fleet.load({user: fleet.span(user) for user in fleet.budgets}) / SIZE


def advice(fleet):
    return weigh_relayout(fleet.layout, {str(u): b for u, b in fleet.budgets.items()}, fleet.policy)


@settings(max_examples=80)
@given(
    st.lists(
        st.sampled_from([Fraction(n, 20) for n in (0, 1, 5, 6, 10, 15, 20)]), min_size=2, max_size=8
    )
)
def test_unequal_budgets_beat_levelling_down_and_serving_classes_apart(shares):
    fleet = MemoryFleet([SIZE] * 8, shares)
    fleet.place()
    levelled = subset_load(len(shares), min(shares), len(shares))
    apart = sum(subset_load(count, share, count) for share, count in Counter(shares).items())
    assert distinct_load(fleet) <= min(levelled, apart) * 1.01


@settings(max_examples=40)
@given(st.lists(st.integers(0, 7), max_size=8))
def test_users_come_and_go_without_touching_other_caches(toggled):
    fleet = MemoryFleet([48 * KIB] * 9, ["1/3"] * 3)
    fleet.budgets[8] = budget = fleet.budgets[0]
    fleet.place()
    for user in toggled:
        if not fleet.budgets.pop(user, None):
            fleet.budgets[user] = budget
        moved = fleet.place()
        assert not any(size for other, size in moved.items() if other != user)
        assert moved.get(user, 144 * KIB) >= 0.98 * 144 * KIB
    fleet.deliver({user: fleet.span(user) for user in fleet.budgets})


def test_a_newcomer_takes_the_seat_that_a_leaver_freed():
    fleet = MemoryFleet([SIZE] * 5, ["1/2"] * 4)
    fleet.place()
    fleet.budgets[4] = fleet.budgets.pop(1)
    fleet.place()
    assert distinct_load(fleet) == pytest.approx(2 / 3, rel=0.01)
    assert advice(fleet) is None


def test_the_advice_for_an_outgrown_array_comes_true():
    fleet = MemoryFleet([SIZE] * 6, ["1/3"] * 3)
    fleet.place()
    fleet.budgets = dict.fromkeys(range(6), fleet.budgets[0])
    fleet.place()
    told = advice(fleet)
    assert [told.load_now, distinct_load(fleet)] == pytest.approx([2, 2], rel=0.01)
    assert sum(fleet.place(afresh=True).values()) == pytest.approx(told.bytes_to_move, rel=0.01)
    assert [told.load_after, distinct_load(fleet)] == pytest.approx([4 / 3, 4 / 3], rel=0.01)
    assert advice(fleet) is None


def test_a_large_fleet_with_few_files_does_no_worse_than_ordinary_caching():
    fleet = MemoryFleet([SIZE] * 4, ["1/2"] * 200)
    fleet.place()
    assert fleet.load({user: fleet.span(user % 4) for user in range(200)}) <= 2 * SIZE * 1.01


def test_auto_suits_its_stripes_to_the_usual_request():
    def load(usual_request):
        fleet = MemoryFleet([16 * KIB] * 30, ["1/3"] * 30, usual_request=usual_request)
        fleet.place()
        return distinct_load(fleet)

    assert load(16 * KIB) < 0.6 * load(64 * MIB)


@pytest.mark.parametrize("users", [12, 30])
def test_a_stripe_is_at_most_a_block_even_for_the_largest_films(users):
    """A viewer's first picture waits for whole stripes."""
    fleet = MemoryFleet([512 * KIB] * 4, ["1/3"] * users, usual_request=50_000 * MIB)
    fleet.place()
    assert 0 < max(tier.stripe for tier in fleet.layout.cohorts[0].tiers) <= 256 * KIB


@pytest.mark.parametrize(
    ("sizes", "budget"), [([KIB] * 3, "1/4"), ([KIB, 2 * KIB], "1/4"), ([KIB] * 2, "1/5")]
)
def test_coded_placement_refuses_what_it_cannot_fold(sizes, budget):
    with pytest.raises(UsageError, match="use the scheme auto"):
        MemoryFleet(sizes, [budget] * 2, scheme="coded-placement").place()


def missing_parts(fleet):
    return [fleet.missing(0, fleet.span(name)) / SIZE for name in fleet.files]


def test_hot_files_are_pinned_warm_ones_coded_and_cold_ones_left():
    fleet = MemoryFleet([SIZE] * 100, ["6%"] * 10)
    fleet.requests = {0: 16_000, 1: 16_000} | dict.fromkeys(range(2, 22), 400)
    fleet.place()
    missing = missing_parts(fleet)
    assert missing[:2] == [0, 0]
    assert missing[2:22] == pytest.approx([0.8] * 20, abs=0.05)
    assert missing[25:] == [1] * 75


def test_plain_caching_is_chosen_where_it_is_best():
    fleet = MemoryFleet([SIZE] * 50, ["10%"] * 4)
    fleet.requests = {name: 10_000 / (name + 1) ** 2.5 for name in range(50)}
    fleet.place()
    assert missing_parts(fleet) == [0] * 5 + [1] * 45


@pytest.mark.parametrize(
    ("requests", "night_cost", "moves"), [(4, 0.25, False), (400, 0.25, True), (400, 1000, False)]
)
def test_popularity_moves_data_only_when_that_pays(requests, night_cost, moves):
    fleet = MemoryFleet([SIZE] * 4, ["1/4"] * 4, night_cost=night_cost)
    fleet.place()
    fleet.requests = {2: requests}
    assert any(fleet.place().values()) == moves
    assert missing_parts(fleet)[2] == (0 if moves else 0.75)
    assert not any(fleet.place().values())


def test_the_caches_follow_a_change_of_taste():
    fleet = MemoryFleet([SIZE] * 10, ["1/10"] * 3)
    for favourite in (7, 2):
        fleet.requests = {favourite: 1000}
        fleet.place()
        assert missing_parts(fleet)[favourite] == 0


def test_patterns_win_over_popularity():
    fleet = MemoryFleet([SIZE] * 10, ["3/10"] * 3)
    fleet.place()
    fleet.requests = {0: 1000, 1: 500}
    fleet.never_cache, fleet.pin = fleet.span(0), fleet.span(9)
    fleet.place()
    missing = missing_parts(fleet)
    assert (missing[0], missing[1], missing[9]) == (1, 0, 0)
