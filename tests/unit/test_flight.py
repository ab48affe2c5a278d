"""Flow control against a simulated link: a queue, a rate and a delay."""

from collections import deque

import pytest

from cachefs._planning.delivery.flight import FIRST_GUESS, NOTHING_SPARE, Flight, LastMeasure
from cachefs._planning.delivery.scheduler import round_size

MIB = 1 << 20


def run(flight, rate, round_trip, seconds=120):
    """Send whenever the flight allows. For the last half, return how busy the link was, the longest
    that a blob queued for it, and the most bytes in flight."""
    now = free_at = busy = queued = most = 0.0
    coming = deque()
    while now < seconds:
        while flight.may_lead:
            size = round_size(flight.rate or rate)
            flight.add(size, now)
            if now > seconds / 2:
                queued = max(queued, free_at - now)
            free_at = max(free_at, now) + size / rate
            coming.append((free_at + round_trip, size))
        most = max(most, sum(size for _, size in coming))
        now, size = coming.popleft()
        busy += size / rate if now > seconds / 2 else 0
        flight.confirm(1, now)
    return busy / (seconds / 2), queued, most


def pipelined(round_trip, guess=FIRST_GUESS):
    flight = Flight()
    flight.allow_delay(4 * round_trip, guess)
    return flight


def test_with_no_delay_known_three_blobs_are_in_flight():
    busy, _, most = run(Flight(), 2.5e6, round_trip=1.0)
    assert most == 3 * 500_000
    assert busy == pytest.approx(3 * 0.2 / (1.0 + 0.2), rel=0.02)


@pytest.mark.parametrize("rate", [64e3, 2.5e6, 12.5e6])
@pytest.mark.parametrize("round_trip", [0.001, 0.05, 0.6])
@pytest.mark.parametrize("guess", [NOTHING_SPARE, 10e3, FIRST_GUESS, 20e6])
def test_from_any_guess_the_link_is_kept_full_and_the_queue_short(rate, round_trip, guess):
    seconds = 120 + 4 * min(guess * (4 * round_trip + 1), 36 * MIB) / rate
    busy, queued, _ = run(pipelined(round_trip, guess), rate, round_trip, seconds)
    assert busy > 0.98
    assert queued < 3 * round_trip + 1.1


def test_no_link_has_more_in_flight_than_both_ends_can_hold():
    _, _, most = run(pipelined(0.6), 1e9, round_trip=0.6)
    assert 32 * MIB <= most <= 36 * MIB


def test_a_quiet_spell_does_not_lower_the_rate():
    flight = pipelined(0.6, guess=2.5e6)
    for second in range(0, 600, 10):
        flight.add(4096, second)
        flight.confirm(1, second + 0.6)
    assert flight.rate == 2.5e6


@pytest.mark.parametrize(
    ("flight", "leads", "joins"),
    [(Flight(), 3, 32), (pipelined(1, 1e6), 46, 92), (pipelined(1, NOTHING_SPARE), 1, 32)],
)
def test_an_agent_that_stops_confirming_first_stops_leading_and_then_joining(flight, leads, joins):
    """4.6 s at 1 MB/s is 46 blobs of 100 kB."""
    states = []
    for _ in range(100):
        states.append((flight.may_lead, flight.may_join))
        flight.add(100_000, 0)
    assert [sum(column) for column in zip(*states, strict=True)] == [leads, joins]


def test_tiny_blobs_are_limited_by_their_number():
    flight, states = pipelined(1, 1e6), []
    for _ in range(600):
        states.append((flight.may_lead, flight.may_join))
        flight.add(10, 0)
    assert [sum(column) for column in zip(*states, strict=True)] == [256, 512]


def test_a_queue_halves_the_rate_once_in_each_horizon_and_no_faster():
    flight = pipelined(0.85, guess=1e6)  # A horizon of 4 s.
    rates = []
    for now in (10, 12, 14, 100):
        flight.add(10, 0)
        flight.confirm(1, now)
        rates.append(flight.rate)
    assert rates == pytest.approx([1e6, 1e6 / 2**0.5, 1e6 / 2, 1e6 / 4])


def having_seen(*blobs):
    """Each is a size and the seconds that it took, in a flight of its own with a horizon of 1 s."""
    last = LastMeasure()
    for size, took in blobs:
        flight = pipelined(0.1)
        flight.add(size, -took)
        flight.confirm(1, 0)
        last.note(flight, 0)
    return last


@pytest.mark.parametrize(
    ("measured", "round_trip", "age", "guess"),
    [
        (9e6, 0.1, 5, 9e6),
        (9e6, 0.1, 60, FIRST_GUESS),
        (9e6, 0.6, 5, FIRST_GUESS),
    ],
)
def test_a_high_rate_is_passed_on_only_soon_and_on_a_like_path(measured, round_trip, age, guess):
    assert having_seen((measured, 1)).guess(4 * round_trip, age) == guess


@pytest.mark.parametrize(
    ("blobs", "guess"),
    [
        ([], FIRST_GUESS),
        ([(4000, 0.1)], FIRST_GUESS),
        ([(4000, 60)], FIRST_GUESS),
        ([(300_000, 1.5)], FIRST_GUESS),
        ([(300_000, 3)], 100_000),
        ([(300_000, 60)], 64_000),
        ([(300_000, 3), (4000, 0.1)], 100_000),
        ([(300_000, 3), (300_000, 0.5)], 600_000),
    ],
)
def test_only_many_bytes_that_came_far_too_late_show_that_a_link_is_slow(blobs, guess):
    """Not a small request, an outage in one, or TCP's slow start. The least is 512 kbit/s."""
    assert having_seen(*blobs).guess(2.4, 1e6) == guess


@pytest.mark.parametrize(
    ("blobs", "in_flight", "guess"),
    [
        ([], 1, NOTHING_SPARE),
        ([(4000, 0.1)], 250_000, NOTHING_SPARE),
        ([(9e6, 1)], 2e6, 7e6),
        ([(9e6, 1)], 10e6, NOTHING_SPARE),
    ],
)
def test_a_newcomer_starts_from_what_others_leave_of_a_measured_rate(blobs, in_flight, guess):
    assert having_seen(*blobs).guess(0.4, 5, in_flight) == guess
