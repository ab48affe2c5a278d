"""Simulated viewers of different films, with a third cached."""

from fractions import Fraction
from itertools import pairwise

import pytest

from cachefs._base.units import Budget, parse_keep_recent
from cachefs._planning.layout.inputs import Policy
from cachefs._planning.simulation.compare import Simulation
from cachefs._planning.simulation.viewers import Film, Playback
from cachefs._planning.simulation.workload import recorded

MBIT = 125_000


def watch(viewers, length, bit_rate, apart, link_rate, swing=0.0):
    """The comparison, and the size of a film."""
    size = length * bit_rate * MBIT
    sizes = {b"film%02d" % number: size for number in range(viewers)}
    asks = [(number * apart, f"user{number}", path) for number, path in enumerate(sizes)]
    arguments = recorded(sizes, asks), Budget(Fraction(1, 3)), link_rate * MBIT, Policy()
    return Simulation(*arguments, playback=Playback([bit_rate * MBIT], swing)).run(), size


@pytest.mark.long
def test_viewers_on_a_roomy_link_are_coded_together():
    """The paper's load for 12 is 1.6, and they overlap for all but 33 s at each end."""
    result, size = watch(12, 150, 4, 3, 100)
    assert 1.9 < result.cachefs.sent_bytes / size < 2.3
    assert result.most_popular.sent_bytes / size == pytest.approx(8, abs=0.01)
    assert result.no_cache.sent_bytes == 12 * size
    assert result.cachefs.stalled_seconds == result.no_cache.stalled_seconds == 0
    assert result.cachefs.p95_wait < 0.2


@pytest.mark.long
def test_thirty_viewers_play_through_a_link_that_carries_four_with_plain_caches():
    """Of 6 Mbit/s, 5.5 are left by packets' headers."""
    result, size = watch(30, 64, 2, 2, 5.5)
    assert result.cachefs.stalled_seconds < 1
    assert result.cachefs.p95_wait < 2
    # With no cache, the last byte comes when the link has carried all, and should have at 122 s.
    assert result.no_cache.stalled_seconds > 30 * size / (5.5 * MBIT) - 122


def test_a_lone_viewer_stalls_for_as_long_as_the_link_is_too_slow():
    """16 s of film take 32, of which the first block's one second is a wait and no stall."""
    result, _ = watch(1, 16, 4, 0, 2)
    assert result.no_cache.median_wait == pytest.approx(1.05, abs=0.2)
    assert result.no_cache.stalled_seconds == pytest.approx(15, abs=0.5)


def test_a_variable_rate_keeps_the_films_length_and_stays_within_its_swing():
    film = Film(300_000_000, 500_000, swing=0.5, seed=1)
    times = [film.time(offset) for offset in range(0, 300_000_001, 1_000_000)]
    rates = [1_000_000 / (end - start) for start, end in pairwise(times)]
    assert (times[0], times[-1]) == (0, pytest.approx(600))
    assert 220_000 < min(rates) < 350_000 < 650_000 < max(rates) < 820_000


def test_a_night_that_has_seen_viewers_goes_on_coding():
    """As requests that are served at once, these would never have overlapped."""
    sizes = {b"film%d" % number: 30 * 4 * MBIT for number in range(8)}
    # Films 0 to 3 are watched twice as often, so without overlap it is best to cache them whole.
    paths = [b"film%d" % number for number in (0, 1, 2, 3, 0, 1, 4, 5, 2, 3, 6, 7)]
    asks = [
        (100 * turn + 3 * user, f"user{user}", paths[(4 * turn + user) % 12])
        for turn in range(75)
        for user in range(4)
    ]
    arguments = (
        recorded(sizes, asks, Fraction(24, 25)),
        Budget(Fraction(1, 2)),
        1000 * MBIT,
        Policy(keep_recent=parse_keep_recent("0")),
    )
    result = Simulation(*arguments, playback=Playback([4 * MBIT])).run()
    assert result.cachefs.sent_bytes < 0.95 * result.most_popular.sent_bytes, result.choice
