"""Users are named by a letter, and take their slots in that order. Files are numbered from 0."""

import pytest

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.units import KIB, MIB
from cachefs._coding.messages import Demand
from cachefs._coding.parts import Coded, Crossed, Plain, Whole
from cachefs._planning.delivery.rounds import plan_delivery, plan_placement
from cachefs._planning.delivery.waiter import Waiter
from cachefs._planning.layout.model import Layout
from support import naive

SIZE = 960
A, B, C, D, E, F = FILES = [Ranges.span(n * SIZE, (n + 1) * SIZE) for n in range(6)]
THIRDS = naive.subset(3, 1)


def cached_under(tier, users="abcdef", files=FILES):
    """A segment for each file."""
    return naive.layout(users, *((tier, file) for file in files))


def waiting(layout, lost=None, **choices):
    """`lost` has, by user, the number of a file whose segment it lacks."""
    waiters = []
    for user, wanted in choices.items():
        gone = Ranges.of([100 + lost[user]]) if user in (lost or {}) else NOTHING
        held = layout.seat(user)[0].segment_ids - gone
        waiters.append(Waiter.for_bytes(layout, user, wanted, held))
    return waiters


def plan(layout, size=MIB, lost=None, **choices):
    return plan_delivery(waiting(layout, lost, **choices), size)


def gains(round_):
    return {waiter.user: gain for waiter, gain in round_.gains.items()}


def coded(*demands):
    return Coded(1, tuple(Demand(*demand) for demand in demands))


def test_a_lone_user_gets_just_what_it_lacks():
    round_ = plan(cached_under(THIRDS), b=A)
    assert (round_.parts, gains(round_)) == ([Plain(1, (1,), A)], {"b": A})
    assert round_.payload_size == SIZE * 2 // 3


@pytest.mark.parametrize(("users", "t"), [(2, 1), (3, 1), (3, 2), (4, 2), (6, 3)])
def test_different_files_go_in_one_coded_part_at_the_load_of_theorem_1(users, t):
    choices = dict(zip("abcdef"[:users], FILES, strict=False))
    round_ = plan(cached_under(naive.subset(users, t)), **choices)
    assert round_.parts == [coded(*(((seat,), FILES[seat]) for seat in range(users)))]
    assert gains(round_) == choices
    assert round_.payload_size * (t + 1) == SIZE * (users - t)


def test_users_who_want_the_same_file_have_one_lane():
    round_ = plan(cached_under(THIRDS), a=B, b=A, c=A)
    assert round_.parts == [coded(((1, 2), A), ((0,), B))]
    assert gains(round_) == {"a": B, "b": A, "c": A}


def test_a_file_that_many_want_goes_plain_where_the_array_has_no_leaders():
    """Coded for all six it would cost the array's load, two files."""
    round_ = plan(cached_under(naive.parity(3, 6)), **dict.fromkeys("abcdef", A))
    assert (round_.parts, round_.payload_size) == ([Plain(1, (0, 1, 2, 3, 4, 5), A)], SIZE)


def test_lanes_are_the_whole_stripes_that_keep_the_payload_to_its_size():
    """Four seats with a quarter each send 1.5 bytes for each byte of lane, in stripes of 32."""
    layout, choices = cached_under(naive.subset(4, 1)), {"a": A, "b": B, "c": C, "d": D}
    for size, lane in [(480, 320), (479, 288), (1, 32)]:
        round_ = plan(layout, size, **choices)
        assert gains(round_) == {user: file.front(lane) for user, file in choices.items()}


@pytest.mark.parametrize(
    ("users", "size", "lane"),
    [
        (2, 12 * MIB, 16 * MIB),  # What an agent should hold.
        (2, 20 * MIB, 20 * MIB),  # A longer round lifts that.
        (8, 4 * MIB, 44 * MIB // 8),  # What the origin should hold.
        (8, 16 * MIB, 6 * 16 * MIB // 8),  # A longer round lifts that too.
    ],
)
def test_a_great_gain_does_not_make_lanes_too_long_for_memory(users, size, lane):
    files = [Ranges.span(n << 30, (n + 1) << 30) for n in range(users)]
    choices = dict(zip("abcdefgh", files, strict=False))
    round_ = plan(
        cached_under(naive.subset(users, users - 1), list(choices), files), size, **choices
    )
    assert [gain.size for gain in round_.gains.values()] == [lane] * users


def test_users_in_one_seat_take_its_lane_in_turn():
    round_ = plan(cached_under(THIRDS), 800, d=B, a=A)  # Lanes of 1,200 bytes.
    assert gains(round_) == {"d": B, "a": A.front(240)}
    assert round_.parts == [Plain(1, (0,), A.front(240) | B)]


def test_a_lane_of_two_seats_takes_nothing_that_only_one_of_them_wants():
    assert gains(plan(cached_under(THIRDS), a=A, b=A, d=B)) == {"a": A, "b": A}


def test_a_lane_ends_where_those_who_want_its_addresses_change():
    half = A.front(SIZE // 2)
    assert gains(plan(cached_under(THIRDS), a=A, b=half)) == {"a": half, "b": half}
    assert gains(plan(cached_under(THIRDS), a=A, b=A - half)) == {"a": half, "b": A - half}


def test_two_who_want_one_file_are_split_only_if_coding_still_beats_sending_each_byte_once():
    """The user e sits with a, whose lane is in use, so b could have B only without e.

    Two seats of four cost 1/2 a file with halves cached, and 5/4 with quarters.
    """
    choices = {"a": A.front(96), "b": B, "e": B}
    assert gains(plan(cached_under(naive.subset(4, 2)), **choices)) == {"a": A.front(96), "b": B}
    assert gains(plan(cached_under(naive.subset(4, 1)), **choices)) == {"a": A.front(96)}


@pytest.mark.parametrize("order", ["abc", "bac"])
def test_nobody_is_coded_with_addresses_that_its_cache_lacks(order):
    choices = {user: {"a": A, "b": B, "c": C}[user] for user in order}
    round_ = plan(cached_under(THIRDS), lost={"a": 1}, **choices)
    assert gains(round_) == {order[0]: choices[order[0]], "c": C}


def test_what_all_can_cancel_goes_first():
    assert gains(plan(cached_under(THIRDS), lost={"b": 0}, a=A | B, b=C)) == {"a": B, "b": C}


def test_a_common_lane_stops_where_one_of_its_users_caches_does():
    """With c lacking A, no addresses suit all, so the lane runs on toward B, which b lacks."""
    wanted, sent_whole = A.front(48) | B, B.front(240)
    round_ = plan(cached_under(THIRDS), 480, lost={"b": 1, "c": 0}, a=wanted, b=wanted, c=C)
    assert round_.parts == [coded(((0, 1), A.front(48))), Whole(sent_whole)]
    assert gains(round_) == dict.fromkeys("ab", A.front(48) | sent_whole)


def test_bytes_that_one_user_needs_whole_serve_all_and_are_not_coded_too():
    round_ = plan(cached_under(THIRDS), lost={"b": 0}, a=A, b=A)
    assert (round_.parts, gains(round_)) == ([Whole(A)], {"a": A, "b": A})


def test_two_cohorts_get_a_file_whole_only_if_that_is_less_than_what_each_lacks():
    def parts(t):
        tiers = {"abc": naive.subset(3, t), "def": naive.subset(3, t, id_=2)}
        layout = Layout(tuple(naive.cohort(users, (tier, A)) for users, tier in tiers.items()))
        return plan(layout, a=A, e=A).parts

    assert parts(1) == [Whole(A)]
    assert parts(2) == [Plain(1, (0,), A), Plain(2, (1,), A)]


def test_tiers_divide_a_round_equally():
    layout = naive.layout("ab", (naive.subset(2, 1), A), (naive.subset(2, 1, id_=2), B))
    round_ = plan(layout, 3 * 160 + 2, a=A | B | C)
    assert round_.parts == [
        Plain(1, (0,), A.front(320)),
        Plain(2, (0,), B.front(320)),
        Whole(C.front(160)),
    ]


@pytest.mark.parametrize(
    ("size", "turns"),
    [(3 * MIB, [MIB] * 3), (600 * KIB, [256 * KIB, 256 * KIB, 88 * KIB]), (KIB, [KIB])],
)
def test_uncached_bytes_go_in_equal_turns_that_are_not_tiny(size, turns):
    choices = {user: Ranges.span(n << 30, (n + 1) << 30) for n, user in enumerate("abc")}
    expected = {user: choices[user].front(turn) for user, turn in zip("abc", turns, strict=False)}
    round_ = plan(Layout(), size, **choices)
    assert gains(round_) == expected
    assert round_.parts == [Whole(Ranges.union(expected.values()))]


FOLDED = naive.layout("ab", (naive.folded(2, SIZE), A))


def test_coded_placement_sends_one_file_for_two_as_in_the_appendix():
    round_ = plan(FOLDED, a=B, b=A)
    assert (round_.parts, gains(round_)) == ([Crossed(1, A, (SIZE, 0))], {"a": B, "b": A})
    assert round_.payload_size == SIZE
    assert gains(plan(FOLDED, 100, a=B, b=A)) == {"a": B.front(48), "b": A.front(48)}
    assert gains(plan(FOLDED, 1, a=B, b=A)) == {"a": B.front(16), "b": A.front(16)}


def test_coded_placement_finds_each_file_from_its_middle_and_at_any_address():
    layout, rest = naive.layout("abc", (naive.folded(3, SIZE), C)), C - C.front(480)
    round_ = plan(layout, a=rest.shift(2 * SIZE), b=rest, c=rest.shift(SIZE))
    assert round_.parts == [Crossed(1, rest, (2 * SIZE, 0, SIZE))]


@pytest.mark.parametrize(
    "choices", [{"a": A}, {"a": B, "b": B}, {"a": A.front(480), "b": B - B.front(480)}]
)
def test_coded_placement_sends_any_other_demand_whole(choices):
    round_ = plan(FOLDED, **choices)
    assert (round_.parts, gains(round_)) == ([Whole(Ranges.union(choices.values()))], choices)


def placing(layout, size, **segments):
    waiters = [Waiter.for_segments(layout, u, Ranges.of(ids)) for u, ids in segments.items()]
    return plan_placement(waiters, size)


def test_placement_serves_all_who_need_the_first_waiters_next_segment():
    round_ = placing(cached_under(THIRDS), 480, c=[100, 101], b=[101], a=[100])
    assert round_.placement
    assert round_.parts == [Plain(1, (0, 2), A.front(480), placement=True)]
    assert gains(round_) == {"c": A.front(480), "a": A.front(480)}
    assert round_.payload_size == 320


def test_placement_for_two_cohorts_sends_the_bytes_whole():
    cohorts = naive.cohort("a", (THIRDS, A)), naive.cohort("b", (naive.subset(2, 1, id_=2), A))
    round_ = placing(Layout(cohorts), MIB, a=[100], b=[100])
    assert (round_.parts, gains(round_)) == ([Whole(A)], {"a": A, "b": A})


def test_news_that_fits_one_round_goes_in_one_blob_whoever_needs_it():
    layout, lacking = cached_under(THIRDS), {"c": [100, 101], "b": [101], "a": [100]}
    round_ = placing(layout, 2 * SIZE, **lacking)
    assert round_.parts == [Plain(1, (0, 2), A, True), Plain(1, (1, 2), B, True)]
    assert gains(round_) == {"a": A, "b": B, "c": A | B}
    assert gains(placing(layout, 2 * SIZE - 1, **lacking)) == {"a": A, "c": A}


def test_an_agent_that_takes_no_compression_is_kept_out_of_the_others_news():
    layout = cached_under(THIRDS)
    new, old = (Waiter.for_segments(layout, u, Ranges.of([i])) for u, i in (("a", 100), ("b", 101)))
    old.zstd = False
    assert gains(plan_placement([new, old], MIB)) == {"a": A}
