"""Dates and times of day, as servers, spreadsheets and people write them.

`03/04/2025` is one day or another, so a date is read in each order of day, month and year that
makes sense of it. `times` chooses among those for a whole column.
"""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

ORDERS = "dmy", "mdy", "ymd"

_CLOCK = re.compile(
    r"(?<![0-9+])(?P<hour>[01]?[0-9]|2[0-3]):(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9](?:[.,][0-9]{1,9})?))?(?![0-9:])"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?)?"
    r"(?: ?(?P<zone>z|utc|msk|(?!at)[a-z]{1,4}t)\b)?"
    r"(?: ?(?P<sign>[-+])(?P<zone_hours>[01]?[0-9]|2[0-3]):?(?P<zone_minutes>[0-5][0-9])?\b"
    r"(?: [a-z]{3,5}$| \(.*\))?)?"  # Go and JavaScript name the zone after its offset.
)
_COMPACT = re.compile(
    r"((?:19|20)[0-9]{2})([01][0-9])([0-3][0-9])(?:[t _-]?([0-9]{6}|[0-9]{4}))?(?![0-9])"
)
_UNSPACED_CLOCK = re.compile(r"([0-9]{2})([0-9]{2})([0-9]{2})?")
_WORD = re.compile(r"[0-9]+|[a-z]+|[^ ,./:@'\[\]-]")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_FILLERS = {name[:length] for name in _WEEKDAYS.split() for length in (3, 4, 5, 9)}
_FILLERS |= {"t", "at", "the", "of", "st", "nd", "rd", "th", "年", "月", "日"}
_EPOCH = date(1970, 1, 1)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SPREADSHEET_DAY = re.compile(r"[45][0-9]{4}([.,][0-9]{1,15})?")
"""A spreadsheet's number for a day from 2009 to 2064."""


class Moment(NamedTuple):
    """A date, perhaps with a time of day."""

    readings: dict[str, float]
    """The seconds since 1970 in each of the `ORDERS` that gives a real date. Never empty."""
    zone: str
    """The name of a time zone whose offset is not written, like CST. Otherwise empty."""


@lru_cache(maxsize=64)
def read_moment(text: str) -> Moment | None:
    """The moment, or None if this is no date. One without a zone is taken to be in UTC."""
    text = " ".join(text.lower().split())
    if compact := _COMPACT.match(text):
        clock = _UNSPACED_CLOCK.sub(lambda parts: ":".join(parts.groups("00")), compact[4] or "")
        text = f"{compact[1]}-{compact[2]}-{compact[3]} {clock}{text[compact.end() :]}"
    seconds, zone = 0.0, ""
    if found := _CLOCK.search(text):
        if (of_day := _seconds(found)) is None:
            return None
        seconds, text = of_day, f"{text[: found.start()]} {text[found.end() :]}"
        if not found["sign"] and found["zone"] not in (None, "z", "ut", "utc", "gmt"):
            zone = found["zone"].upper()
    readings = {order: midnight + seconds for order, midnight in _midnights(text).items()}
    return Moment(readings, zone) if readings else None


def time_of_day(text: str) -> float | None:
    """The seconds after midnight of a time like `2:30 PM`, or None if this is anything else."""
    found = _CLOCK.fullmatch(text.lower())
    return _seconds(found) if found else None


def spelled_out(cell: str) -> str:
    """The cell of a column of dates, which a spreadsheet may have saved as its count of days."""
    if not _SPREADSHEET_DAY.fullmatch(cell):
        return cell
    seconds = round(float(cell.replace(",", ".")) * 86400, 3)
    return str(_SPREADSHEET_EPOCH + timedelta(seconds=seconds)).removesuffix(" 00:00:00")


def _seconds(clock: re.Match[str]) -> float | None:
    hour = int(clock["hour"])
    if clock["half"] == "a" and hour > 12:
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    offset = int(clock["zone_hours"] or 0) * 60 + int(clock["zone_minutes"] or 0)
    minutes = hour * 60 + int(clock["minute"]) + (offset if clock["sign"] == "-" else -offset)
    return minutes * 60 + float((clock["second"] or "0").replace(",", "."))


@lru_cache(maxsize=64)
def _midnights(text: str) -> dict[str, int]:
    """When a day begins, in each order. A month's name or a leading year is the same in all."""
    words = [word for word in _WORD.findall(text) if word not in _FILLERS]
    numbers = [word for word in words if re.fullmatch("[0-9]{1,4}", word)]
    months = [str(_MONTH_NUMBERS[word]) for word in words if word in _MONTH_NUMBERS]
    if len(words) != 3 or len(numbers) + len(months) != 3 or len(months) > 1:
        return {}
    first, middle, last = numbers[:1] + months + numbers[1:]
    days = {
        "dmy": (last, middle, first),
        "mdy": (last, first, middle),
        "ymd": (first, middle, last),
    }
    if months or len(first) == 4:
        days = dict.fromkeys(ORDERS, days["ymd" if len(first) == 4 else "dmy"])
    midnights = {}
    for order, (year, month, day) in days.items():
        century = {4: 0, 2: 1900 if year >= "69" else 2000}.get(len(year))  # As POSIX has it.
        with suppress(ValueError):
            if century is not None and len(month) <= 2 and len(day) <= 2:
                since = date(century + int(year), int(month), int(day)) - _EPOCH
                midnights[order] = since.days * 86400
    return midnights
