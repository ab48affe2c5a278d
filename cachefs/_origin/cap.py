"""`data_cap`: which month it is, and how its bytes are shared out. It has no I/O and no clock.

A month's bytes go to three uses, which give way in this order:

    nights    stop while the rest of the cap is what the remaining days will probably need
    days      stop when only the reserve is left
    control   cannot be stopped, since agents speak unasked; the reserve is kept for it
"""

import calendar
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from cachefs._base.units import MIB, format_size
from cachefs._origin.traffic import Traffic

_HOUR, _DAY = 3600, 86400
_MONTHS_KEPT = 12
_USUAL_OVER = 28 * _DAY
"""How far back the usual use is taken from: whole weeks, so that weekends count fairly."""
HISTORY = _USUAL_OVER + 31 * _DAY
_KNOWN_AFTER = 7 * _DAY
_GUESS_AT_START, _GUESS_AT_END = 0.6, 0.25
"""The part of the cap that the days keep in a new home, as a month begins and as it ends. Their
first week replaces this guess."""
_MARGIN = 1.25
"""The days keep so many times their usual use, and a day's more, since a month may end on its
busiest days. A stale cache costs less than a refused request."""
_ACKNOWLEDGEMENTS = 0.05
"""The most control that a byte of blobs causes. The rest would be there on an idle link too."""
_LEAST_RESERVE, _MOST_RESERVE = 0.01, 0.5
_LEAST_NIGHT, _AMPLE_NIGHT = 0.02, 64 * MIB
"""A night begins only with this part of the cap to spend, or so many bytes. The days release bytes
all the time, and agents would else be called for every few of them."""
_STEPS = 400


@dataclass(frozen=True)
class Cap:
    """The link's bytes in a month, and the day of the month on which one begins."""

    size: int
    day: int = 1

    @property
    def step(self) -> int:
        """The most bytes that go unsaved, or in one round: what a kill or a last blob can add."""
        return self.size // _STEPS


def month_start(number: int, day: int) -> float:
    """Local midnight of that day, or of the month's last. Months are numbered from the year 0."""
    year, month = number // 12, number % 12 + 1
    return datetime(year, month, min(day, calendar.monthrange(year, month)[1])).timestamp()


def month_of(now: float, day: int) -> int:
    moment = datetime.fromtimestamp(now)
    number = 12 * moment.year + moment.month - 1
    return number - (now < month_start(number, day))


class Month(Struct, frozen=True, array_like=True):
    """A month that the clock has shown."""

    number: int
    used: int
    """The bytes since it began. They go on growing after it, in case the clock returns to it."""
    seen_at: float
    """The last time at which it was current."""
    is_doubted: bool = False
    """The clock was set back into it, so it took over the bytes of the month before."""


class Months(Struct, frozen=True, array_like=True):
    """The count against the cap. A clock that is stepped and corrected gives no byte twice."""

    day: int
    visited: Annotated[tuple[Month, ...], Meta(min_length=1)]
    """The months that the clock has shown, in that order. The last is the current one."""

    @property
    def current(self) -> Month:
        return self.visited[-1]

    def at(self, now: float) -> "Months":
        *earlier, last = self._visit(month_of(now, self.day), now)
        return Months(self.day, (*earlier, replace(last, seen_at=now)))

    def plus(self, size: int) -> "Months":
        return Months(self.day, tuple(replace(it, used=it.used + size) for it in self.visited))

    def _visit(self, number: int, now: float) -> tuple[Month, ...]:
        current = self.current
        if number == current.number:
            return self.visited
        is_back, was_stepped = number < current.number, not 0 <= now - current.seen_at < _DAY
        for place, month in reversed(list(enumerate(self.visited))):
            # A clock that returns to where it left a month was wrong in between.
            is_corrected = now > month.seen_at - _HOUR if is_back else was_stepped
            if month.number == number and is_corrected:
                return self.visited[: place + 1]
        if is_back:
            return *self.visited[-_MONTHS_KEPT:], Month(number, current.used, now, is_doubted=True)
        trusted = [month for month in self.visited if not month.is_doubted]
        return *trusted[-_MONTHS_KEPT:], Month(number, 0, now)


@dataclass(frozen=True)
class Usual:
    """The link's recent use, in bytes per second."""

    day: float = 0.0
    night: float = 0.0
    idle: float = 0.0
    known: float = 0.0
    """The part of a week, from 0 to 1, that these rest on."""

    @classmethod
    def of(cls, hours: Mapping[int, Traffic], cap: Cap, now: float) -> "Usual":
        """`hours` has the traffic of the last `HISTORY`, in order, by the start of each hour."""
        hours = {start: it for start, it in hours.items() if start <= now and it.total}
        recent = {start: it for start, it in hours.items() if start >= now - _USUAL_OVER}
        day = night = idle = 0.0
        for start, traffic in recent.items():
            blobs = traffic.sent + traffic.placement
            caused = min(traffic.control, _ACKNOWLEDGEMENTS * blobs)
            day += traffic.sent * (1 + caused / (blobs or 1))
            night += traffic.placement * (1 + caused / (blobs or 1))
            idle += traffic.control - caused if start + _HOUR <= now else 0
        since = min(recent, default=now)
        age = max(now - since, _DAY)
        # Days at the cap show nothing of what is needed. Counted, they would be left ever less.
        capped = sum(
            max(0, min(end, now) - max(start, since)) for start, end in _capped(hours, cap)
        )
        served = max(age - capped, _DAY)
        return cls(day / served, night / age, idle / age, min(served / _KNOWN_AFTER, 1.0))


def _capped(hours: Mapping[int, Traffic], cap: Cap) -> Iterator[tuple[float, float]]:
    """The start and the end of each time for which the cap was reached."""
    for number, starts in groupby(hours, lambda start: month_of(start, cap.day)):
        used = 0
        for start in starts:
            if (used := used + hours[start].total) >= (1 - 2 * _LEAST_RESERVE) * cap.size:
                yield start + _HOUR, month_start(number + 1, cap.day)
                break


@dataclass(frozen=True)
class Allowance:
    """What is left of a month's cap at one moment, and for whom."""

    cap: Cap
    used: int
    now: float
    usual: Usual = Usual()

    @property
    def began_at(self) -> float:
        return month_start(month_of(self.now, self.cap.day), self.cap.day)

    @property
    def ends_at(self) -> float:
        return month_start(month_of(self.now, self.cap.day) + 1, self.cap.day)

    @property
    def idle_need(self) -> int:
        """What the agents will cost in the rest of the month, even if nothing is asked for."""
        return round(self.usual.idle * self._seconds_left)

    @property
    def for_days(self) -> int:
        size = self.cap.size
        reserve = min(max(self.idle_need, _LEAST_RESERVE * size), _MOST_RESERVE * size)
        return max(0, round(size - reserve - self.used))

    @property
    def for_nights(self) -> int:
        usual = self.usual
        need = usual.day * (_MARGIN * self._seconds_left + _DAY)
        ahead = self._seconds_left / (self.ends_at - self.began_at)
        guess = self.cap.size * (_GUESS_AT_END + ahead * (_GUESS_AT_START - _GUESS_AT_END))
        kept = usual.known * need + (1 - usual.known) * guess
        return max(0, round(self.for_days - kept))

    @property
    def night_may_begin(self) -> bool:
        return self.for_nights > min(_LEAST_NIGHT * self.cap.size, _AMPLE_NIGHT)

    @property
    def forecast(self) -> int:
        """The month's bytes if the days go on as usual, and the nights as far as they may."""
        nights = min(self.usual.night * self._seconds_left, self.for_nights)
        return round(self.used + self.idle_need + self.usual.day * self._seconds_left + nights)

    @property
    def runs_out_at(self) -> float | None:
        """When the days' usual use will reach the cap, if that is within this month."""
        if self.usual.day * self._seconds_left < self.for_days:
            return None
        return self.now + (self.for_days / self.usual.day if self.usual.day else 0.0)

    def refusal(self) -> str:
        """Why a request gets nothing."""
        return (
            f"The link has reached {self.description}, so only what is cached here or at "
            "neighbours can be read; wait for that day, or raise data_cap at the origin."
        )

    def night_refusal(self) -> str:
        """Why a fill gets nothing."""
        if not self.for_days:
            return self.refusal()
        return (
            f"Placement waits, since the days need the rest of {self.description}; "
            "it goes on as they leave bytes over, or raise data_cap."
        )

    @property
    def description(self) -> str:
        size, day = format_size(self.cap.size), format_day(self.ends_at)
        return f"this month's data cap of {size} until {day}"

    @property
    def _seconds_left(self) -> float:
        return self.ends_at - self.now


def format_day(moment: float) -> str:
    return datetime.fromtimestamp(moment).date().isoformat()
