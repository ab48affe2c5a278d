"""Flow control: how many blobs one request may have in flight, sent but not yet confirmed.

A link stays full only if a round trip's worth of blobs is on its way. More than that would wait in
queues, planned too early for latecomers to join. So the limit is a rate times a time: the rate at
which confirmations show blobs to arrive, and the delay that the transport allows for. Since the
delay is a few round trips, a limit that is too low measures a higher rate, and so grows.
"""

from collections import deque
from typing import NamedTuple

from cachefs._base.units import KIB, MIB

AHEAD = 3
"""Blobs that may be in flight at any higher rate than `NOTHING_SPARE`. Where no delay is known,
this is the whole rule."""
BEHIND = 32
"""An agent with so many blobs to confirm, and twice its limit, is left out until it catches up."""
MOST_BYTES, _MOST_BLOBS = 32 * MIB, 256
"""The limit on any link. Both ends keep what is in flight in memory."""
FIRST_GUESS = 1_250_000
"""Bytes per second, for a link that has no configured rate and has not been measured."""
_SLOWEST_LINK = 64_000
NOTHING_SPARE = 2_000
"""Bytes per second. A flight at this rate leads one round, and then waits to see it arrive."""
_MEASURE_LASTS = 30.0
_DECODING = 0.6
"""Seconds in flight beyond the transport's delay: for a blob's own time, and the agent's work."""
_OVERRUN = 2
"""Horizons. TCP's slow start alone may keep a blob in flight for more than one."""
_LEAST_EVIDENCE = 32 * KIB
"""If fewer bytes than these were late, the cause was not the link's rate."""


class _Blob(NamedTuple):
    """A blob that has been sent, and is not yet confirmed."""

    size: int
    sent_at: float
    delivered_before: int
    """The bytes that had been confirmed when it was sent."""


class Flight:
    """The blobs in flight to one agent, oldest first, and the rate at which they arrive."""

    def __init__(self) -> None:
        self.rate: float | None = None
        """Bytes per second. None for an agent that takes blobs one by one, which measures its
        own round trips and not the link."""
        self.horizon = 0.0
        """The seconds' worth of blobs that may be in flight."""
        self.size = 0
        """The bytes in flight."""
        self.best_rate = 0.0
        """The highest that has been measured. The link can carry at least that."""
        self.has_overrun = False
        """Whether it has had far more in flight than the link could carry."""
        self._blobs: deque[_Blob] = deque()
        self._delivered = 0
        self._sampled_at: float | None = None

    def __len__(self) -> int:
        return len(self._blobs)

    def allow_delay(self, delay: float, rate: float) -> None:
        """The agent receives blobs side by side. `rate` is assumed until it has been measured."""
        self.horizon, self.rate = delay + _DECODING, self.rate or rate

    @property
    def may_lead(self) -> bool:
        """Whether a round may be planned for its sake. So the fastest agent sets the pace."""
        ahead = 1 if self.rate and self.rate <= NOTHING_SPARE else AHEAD
        return len(self) < ahead or (len(self) < _MOST_BLOBS and self.size < self._limit)

    @property
    def may_join(self) -> bool:
        """Whether it may be served by a round that another agent leads."""
        return len(self) < BEHIND or (len(self) < 2 * _MOST_BLOBS and self.size < 2 * self._limit)

    def age(self, now: float) -> float:
        """The seconds for which its oldest blob has been in flight."""
        return now - self._blobs[0].sent_at if self._blobs else 0.0

    def is_stuck(self, now: float) -> bool:
        """Whether it has all that it may have in flight, and has long confirmed none of it."""
        patience = _OVERRUN * (self.horizon + _DECODING)
        return not self.may_lead and self.age(now) > patience

    def add(self, size: int, sent_at: float) -> None:
        """`sent_at` is when the blob was handed to the transport."""
        self._blobs.append(_Blob(size, sent_at, self._delivered))
        self.size += size

    def confirm(self, count: int, now: float) -> None:
        """The oldest `count` blobs have been dealt with."""
        for _ in range(min(count, len(self))):
            blob = self._blobs.popleft()
            self.size -= blob.size
            self._delivered += blob.size
            if now > blob.sent_at:
                self._measure(self._delivered - blob.delivered_before, now - blob.sent_at, now)

    @property
    def _limit(self) -> float:
        return min((self.rate or 0.0) * self.horizon, MOST_BYTES)

    def _measure(self, delivered: int, took: float, now: float) -> None:
        """Update the rate: `delivered` bytes were confirmed while one blob was in flight.

        A low sample may only mean that there was little to send. It counts if the blob took longer
        than the horizon, which shows a queue, and then at most halves the rate in each horizon.
        """
        if self.rate is None:
            return
        since = 0.0 if self._sampled_at is None else now - self._sampled_at
        self._sampled_at = now
        if took > self.horizon:
            self.rate *= 0.5 ** min(since / self.horizon, 1)
        self.rate = max(self.rate, delivered / took)
        self.best_rate = max(self.best_rate, delivered / took)
        self.has_overrun |= took > _OVERRUN * self.horizon and delivered >= _LEAST_EVIDENCE


class LastMeasure:
    """The rate from which a new flight starts on a link that has no configured one.

    Too low a guess is put right within a few round trips, but too high a one plans minutes ahead,
    before others have come to be coded in. So a high rate is trusted only briefly, and only on a
    path that is no longer than it was. And a link that is in use is not guessed at: a newcomer
    starts from what the others leave of the rate that has been measured.
    """

    def __init__(self) -> None:
        self._rate, self._horizon, self._at = 0.0, 0.0, float("-inf")
        self._least_when_idle = FIRST_GUESS

    def note(self, flight: Flight, now: float) -> None:
        """A low rate counts only after an overrun, since there may have been little to send."""
        rate = min(flight.rate or 0.0, flight.best_rate)
        if flight.has_overrun:
            self._least_when_idle = _SLOWEST_LINK
        if flight.has_overrun or rate > self._trusted(flight.horizon, now):
            self._rate, self._horizon, self._at = rate, flight.horizon, now

    def guess(self, delay: float, now: float, others_in_flight: int = 0) -> float:
        """`others_in_flight` is in bytes."""
        rate = self._trusted(horizon := delay + _DECODING, now)
        if others_in_flight:
            return max(rate - others_in_flight / horizon, NOTHING_SPARE)
        return max(rate, self._least_when_idle)

    def _trusted(self, horizon: float, now: float) -> float:
        holds = now < self._at + _MEASURE_LASTS and horizon < 1.25 * self._horizon
        return self._rate if holds else min(self._rate, FIRST_GUESS)
