"""Which rows are simulated: the downloads, of the busiest users, and of those the latest."""

from collections import Counter
from collections.abc import Iterable, Mapping
from operator import attrgetter

from cachefs._base.errors import UsageError
from cachefs._base.text import plural, show
from cachefs._base.units import format_size
from cachefs._planning.simulation.trace.rows import MAX_ROWS, NO_BYTES, Report, Row
from cachefs._planning.simulation.workload import MAX_REQUESTS, MAX_USERS

_SAME_DOWNLOAD = 30 * 60
"""Seconds within which a range goes on with the download before it."""
_DAYS = 40_000, 60_000
"""A spreadsheet's numbers for the days from 2009 to 2064."""
_FINER_UNITS = (1e17, 1e9, "nano"), (1e14, 1e6, "micro"), (1e11, 1e3, "milli")
"""Each unit has the least Unix time that must be in it, how many make a second, and its name."""


def downloads(found: Iterable[Row], report: Report) -> list[Row]:
    """The rows that brought bytes, in order of time."""
    rows: list[Row] = []
    total = 0
    for row in found:
        if row.size == 0:
            report.skip(row.line, NO_BYTES)
            continue
        rows.append(row)
        total += 1
        if len(rows) > MAX_ROWS * 5 // 4:
            rows = _latest(rows, MAX_ROWS)
    if not rows:
        raise report.nothing_left(
            "give a log with downloads in it"
            if report.is_log
            else "write a time, a user and a path on each line"
        )
    if total > MAX_ROWS:
        report.notes.append(f"Looked at the latest {MAX_ROWS:,} of {total:,} downloads.")
    return _in_seconds(_latest(rows, MAX_ROWS), report)


def _latest(rows: list[Row], count: int) -> list[Row]:
    return sorted(rows, key=attrgetter("time"))[-count:]


def _in_seconds(rows: list[Row], report: Report) -> list[Row]:
    """Convert Unix times in finer units, and refuse a spreadsheet's days: both pass for seconds."""
    first, last = rows[0].time, rows[-1].time
    if _DAYS[0] < first <= last < min(_DAYS[1], first + 366) and any(
        round(row.time, 3) != row.time for row in rows
    ):
        raise UsageError(
            f"The times in {report.what}, such as {first}, could be a spreadsheet's days or "
            "seconds; save them like 2025-01-31 14:30:05, or as seconds from the first request."
        )
    for least, per_second, prefix in _FINER_UNITS:
        if first > least:
            report.notes.append(f"Read the times as {prefix}seconds since 1970.")
            return [row._replace(time=row.time / per_second) for row in rows]
    return rows


def joined(rows: Iterable[Row]) -> list[Row]:
    """One row for each download, with all its bytes. Players and resumed ones ask in ranges."""
    result: list[Row] = []
    last: dict[tuple[str, str, str], tuple[int, float]] = {}
    for row in rows:
        key = row.user, row.path, row.query
        at, time = last.get(key, (-1, 0.0))
        if row.partial and at >= 0 and row.time - time <= _SAME_DOWNLOAD:
            first = result[at]
            size = (first.size or 0) + (row.size or 0)
            result[at] = first._replace(size=size or None, partial=True)
        else:
            at = len(result)
            result.append(row)
        last[key] = at, row.time
    return result


def within_limits(rows: list[Row], sizes: Mapping[str, int], report: Report) -> list[Row]:
    """The requests to simulate. Each is for a whole file, and the report says if that matters."""
    lines, rows = len(rows), joined(rows)
    if len(rows) < lines:
        ranges = plural(lines - len(rows), "range request")
        report.notes.append(f"Counted {ranges} (status 206) as part of an earlier download.")
    counts = Counter(row.user for row in rows)
    if len(counts) > MAX_USERS:
        busiest = {user for user, _ in counts.most_common(MAX_USERS)}
        total, rows = len(rows), [row for row in rows if row.user in busiest]
        report.notes.append(
            f"Took the busiest {MAX_USERS:,} of {len(counts):,} users, "
            f"who made {len(rows):,} of the {total:,} requests."
        )
    if len(rows) > MAX_REQUESTS:
        report.notes.append(f"Took the latest {MAX_REQUESTS:,} of {len(rows):,} requests.")
        rows = rows[-MAX_REQUESTS:]
    if report.is_log and len(counts) == 1 < len(rows):
        report.notes.append(
            f"Every request is from {show(rows[0].user[:60])}; if that is a proxy, give its log."
        )
    logged = sum(row.size or sizes[row.path] for row in rows)
    whole = sum(sizes[row.path] for row in rows)
    if abs(whole - logged) > logged / 20:
        report.notes.append(
            f"Each request is replayed as its whole file: {format_size(whole)} in all, "
            f"where {report.what} has {format_size(logged)}."
        )
    return rows
