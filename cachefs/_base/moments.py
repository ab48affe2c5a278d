"""Days and times of day as people type them, on this machine's clock."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta

from cachefs._base.errors import UsageError
from cachefs._base.text import show
from cachefs._base.units import parse_duration

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_NAMED_TIMES = {"noon": "12:00", "midnight": "24:00"}
_TIME = re.compile(
    r"(?<![\d./-])(\d\d?)(?:[:h](\d\d)(?::(\d\d))?|\.(\d\d)(?![.\d]))?"
    r" ?(?:([ap])\.?m\.?)?(?![\w./-])"
)
_DURATION = re.compile(r"(?:in |\+)?([\d.,]+ ?)([a-z]+)")
_FILLERS = ("at", "on", "next", "this")
_WEEKS = ("w", "week", "weeks")


def parse_moment(
    text: str, now: float, *, whole_day: bool = False, after: float | None = None
) -> float:
    """The Unix time of a text like `08:00`, `friday 9am`, `2027-03-01` or `2h`.

    What names no day or no year is the next such moment from `now`, or else from `after`. A day
    without a time stands for its start, or with `whole_day` for its end. Raises `UsageError`.
    """
    words = " ".join(text.lower().replace(",", " ").split())
    with suppress(ValueError, IndexError, OverflowError, OSError):
        if re.match(r"\d{4}-\d\d-\d\d[t ]\d\d:", words):
            with suppress(ValueError):
                return datetime.fromisoformat(
                    words.upper().removesuffix(" UTC") + _zone(words)
                ).timestamp()
        if (seconds := _duration(text.strip().lower())) is not None:
            return datetime.fromtimestamp(now + seconds).timestamp()
        clock, rest = _split_off_time(words)
        if clock is not None or rest:
            offset = timedelta(days=whole_day) if clock is None else clock
            days = _days(rest, date.fromtimestamp(now), date.fromtimestamp(after or now))
            moments = [(datetime.combine(day, time()) + offset).timestamp() for day in days]
            return next((moment for moment in moments if moment > (after or now)), moments[-1])
    raise UsageError(
        f"'{show(text[:60])}' is not a day or a time; write it like 08:00, 'friday 14:30', "
        "2027-03-01, '2027-03-01 08:00' or 2h."
    )


def _zone(words: str) -> str:
    return "Z" if words.endswith(" utc") else ""


def _duration(words: str) -> float | None:
    if not (match := _DURATION.fullmatch(words)):
        return None
    with suppress(UsageError):
        if match[2] in _WEEKS:
            return 7 * parse_duration(f"{match[1]}d")
        return parse_duration(match[1] + match[2])
    return None


def _split_off_time(words: str) -> tuple[timedelta | None, str]:
    """The time of day in some words, if any, and the other words. Raises `ValueError`."""
    words = " ".join(_NAMED_TIMES.get(it, it) for it in words.split() if it not in _FILLERS)
    for match in _TIME.finditer(words):
        hours, minutes, seconds, dotted, half = match.groups()
        if not (minutes or dotted or half):
            continue  # A bare number is a day of the month.
        hour, minute, second = int(hours), int(minutes or dotted or 0), int(seconds or 0)
        if half and 1 <= hour <= 12:
            hour = hour % 12 + 12 * (half == "p")
        elif half:
            raise ValueError
        time(hour % 24 if (hour, minute, second) == (24, 0, 0) else hour, minute, second)
        rest = " ".join((words[: match.start()] + " " + words[match.end() :]).split())
        return timedelta(hours=hour, minutes=minute, seconds=second), rest
    return None, words


def _days(words: str, today: date, first_day: date) -> list[date]:
    """The days that some words may mean, the nearest first. Raises `ValueError`."""
    if not words:
        return [first_day, first_day + timedelta(days=1)]
    if words in ("today", "tonight", "tomorrow"):
        return [today + timedelta(days=words == "tomorrow")]
    first, _, rest = words.partition(" ")
    if (weekday := _number_of(first, _WEEKDAYS)) is not None:
        if rest:
            return [day for day in _days(rest, today, first_day)[:1] if day.isoweekday() == weekday]
        ahead = (weekday - 1 - first_day.weekday()) % 7
        return [first_day + timedelta(days=ahead + later) for later in (0, 7)]
    if match := re.fullmatch(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)", words):
        return [date(int(match[1]), int(match[3]), int(match[4]))]
    if match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})", words):
        return [_numeric_day(int(match[1]), int(match[3]), int(match[4]), dots=match[2] == ".")]
    named = r"(?P<{}>[a-z]+)\.?"
    number = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
    for order in (f"{number} ?(?:of )?{named}", f"{named} ?{number}"):
        match = re.fullmatch(order.format("month") + r"(?: (?P<year>\d{4}))?", words)
        if match and (month := _number_of(match["month"], _MONTHS)):
            years = [int(match["year"])] if match["year"] else range(today.year, today.year + 9)
            if days := [it for year in years for it in _valid(year, month, int(match["day"]))]:
                return days
    raise ValueError


def _numeric_day(first: int, second: int, year: int, *, dots: bool) -> date:
    """Only where dots are written does the day always come first."""
    days = _valid(year, second, first) + ([] if dots else _valid(year, first, second))
    if len(set(days)) > 1:
        raise UsageError(f"That date could be {days[0]} or {days[1]}; write it in this form.")
    if not days:
        raise ValueError
    return days[0]


def _valid(year: int, month: int, day: int) -> list[date]:
    with suppress(ValueError):
        return [date(year, month, day)]
    return []


def _number_of(word: str, names: tuple[str, ...]) -> int | None:
    """From 1 up, the place of the name that a word is, or begins in three letters or more."""
    word = word.removesuffix(".")
    return next((n for n, it in enumerate(names, 1) if len(word) > 2 and it.startswith(word)), None)


def format_moment(moment: float) -> str:
    """A Unix time with its weekday, so that a misreading shows."""
    return datetime.fromtimestamp(moment).strftime("%a %Y-%m-%d %H:%M")
