"""The status in words and rows, the same for `cachefs status` and for the page."""

import time
from collections.abc import Sequence
from statistics import fmean

from cachefs._base.text import plural, some_of
from cachefs._base.units import ago, format_size
from cachefs._origin.cap import format_day
from cachefs._origin.monitor.bill import CapStatus
from cachefs._origin.monitor.status import LimitsStatus, Status, UserStatus
from cachefs._origin.traffic import Traffic

LINK_ALIGN, _USER_ALIGN, SITE_ALIGN = "<>>", "<>>><<<<>", "<>>>>>>>"
_BILL = {
    "day": "day",
    "night": "night",
    "control": "control",
    "total": "in all",
    "ordinary_cache": "ordinary caches, with fills",
}


def headline(status: Status) -> str:
    bill = status.bill.overall
    if not (bill.night or bill.no_cache):
        return "Nothing has been delivered yet."
    sentences = [
        f"The link carried {format_size(bill.total)} in all: {format_size(bill.day)} by day, "
        f"{format_size(bill.night)} by night and {format_size(bill.control)} of control.",
        f"It delivered {format_size(bill.no_cache)}, for which ordinary caches would have needed "
        f"{format_size(bill.ordinary_cache)} with their fills.",
    ]
    if status.neighbours and (nearby := status.neighbours.overall.delivered):
        sentences.append(f"Users also read {format_size(nearby)} from their neighbours.")
    return " ".join(sentences)


def cap_use(month: CapStatus) -> str:
    return (
        f"{format_size(month.used_bytes)} of {format_size(month.cap_bytes)} is used, and the "
        f"forecast is {format_size(month.forecast_bytes)} by {format_day(month.ends_at)}"
    )


def cap_shares(month: CapStatus) -> str:
    nights = format_size(month.left_for_nights) if month.left_for_nights else "none"
    return f"{format_size(month.left_for_days)} is left, of which placement may take {nights}."


def bill_rows(status: Status) -> list[tuple[str, ...]]:
    bills = status.bill.today, status.bill.overall
    return [("Whole bill", "today", "overall")] + [
        (label, *(format_size(getattr(bill, field)) for bill in bills))
        for field, label in _BILL.items()
    ]


def link_rows(status: Status) -> list[tuple[str, ...]]:
    labels = ("By day", "sent", "ordinary cache", "no cache", "gain over ordinary")
    columns = labels, ("today", *_traffic(status.today)), ("overall", *_traffic(status.overall))
    rows: list[tuple[str, ...]] = list(zip(*columns, strict=True))
    if found := status.neighbours:
        both = found.today, found.overall
        rows.append(("read from neighbours", *(format_size(t.delivered) for t in both)))
        rows.append(("filled from neighbours", *(format_size(t.placed) for t in both)))
    if recent := status.recent:
        kept = recent.today, recent.overall
        rows.append(("read from recent blocks", *(format_size(t.read) for t in kept)))
        rows.append(("broadcast", *(format_size(t.broadcast) for t in kept)))
    return rows


def site_rows(status: Status) -> list[tuple[str, ...]]:
    """The table of sites. A home without sites has no rows, not even a heading."""
    rows: list[tuple[str, ...]] = [
        (
            site.name,
            f"{len(site.running):,} of {len(site.users):,}",
            f"{fmean(site.uptime.values()):.0%}",
            percent(site.covered_bytes, status.library_bytes),
            percent(site.planned_bytes, status.library_bytes),
            str(site.copies),
            format_size(site.delivered_bytes + site.placed_bytes),
            f"{site.covered_files:,} of {status.files:,}",
        )
        for site in (status.neighbours.sites if status.neighbours else ())
    ]
    heading = (
        "Site",
        "running",
        "usually on",
        "covered now",
        "with all on",
        "copies",
        "from neighbours",
        "whole files now",
    )
    return [heading, *rows] if rows else []


def percent(part: int, whole: int) -> str:
    """Rounded down, so that 100% means all."""
    return f"{1000 * part // whole / 10:g}%" if whole else "-"


def _traffic(traffic: Traffic) -> list[str]:
    delivered = traffic.no_cache and traffic.sent
    gain = f"{traffic.ordinary_cache / traffic.sent:.2f}x" if delivered else "-"
    sizes = map(format_size, (traffic.sent, traffic.ordinary_cache, traffic.no_cache))
    return [*sizes, gain]


def user_table(users: Sequence[UserStatus]) -> tuple[list[tuple[str, ...]], str]:
    """The rows and their alignment. The last two columns are left out while nobody has any."""
    heading: list[tuple[str, ...]]
    heading = [
        ("User", "budget", "cached", "full", "filled", "last seen", "pending", "agent", "recent")
    ]
    rows = heading + [
        (
            user.name,
            format_size(user.budget_bytes) if user.budget_bytes else user.cache_size,
            format_size(user.cached_bytes),
            f"{100 * user.cached_bytes // user.planned_bytes}%" if user.planned_bytes else "-",
            ago(user.filled_at),
            "running" if user.running else ago(user.last_seen),
            f"{plural(user.pending_requests, 'request')}, {format_size(user.pending_bytes)}"
            if user.pending_requests
            else "-",
            f"{user.version} {user.system}" if user.version else "-",
            f"{format_size(user.recent_bytes)} of {format_size(user.recent_budget_bytes)}",
        )
        for user in users
    ]
    end = None if any(user.recent_budget_bytes for user in users) else -1
    rows, align = [row[:end] for row in rows], _USER_ALIGN[:end]
    if not any(user.kept_bytes for user in users):
        return rows, align
    kept = ["kept", *(format_size(user.kept_bytes) for user in users)]
    return [(*row, cell) for row, cell in zip(rows, kept, strict=True)], align + ">"


def advice(status: Status) -> list[str]:
    """What an admin may want to know, though nothing is wrong."""
    lines = [_limits(status.placement_limits)] if status.placement_limits else []
    if change := status.relayout:
        lines.append(
            f"The fleet has outgrown its layout. A new one would cut the load with every user "
            f"asking from {change.load_now:.2f} to {change.load_after:.2f} files, and move "
            f"{format_size(change.bytes_to_move)} once: `cachefs place --relayout` does it."
        )
    elif drift := status.drift:
        lines.append(
            f"The layout has drifted as the library changed. A new one would send "
            f"{drift.saving:.0%} less by day, and move {format_size(drift.bytes_to_move)} once: "
            "`cachefs place --relayout` does it."
        )
    for site in status.neighbours.sites if status.neighbours else ():
        if best := site.best_to_start:
            lines.append(
                f"Of the machines that are off at {site.name}, {best.user} would add most: "
                f"{plural(best.files, 'whole file')} and {format_size(best.bytes)}."
            )
    if status.neighbours and (alone := status.neighbours.alone):
        lines.append(
            f"No neighbour is in reach of {some_of(alone)}. If there should be one, "
            "`cachefs doctor` on that machine says what is in the way."
        )
    return lines


def _limits(limits: LimitsStatus) -> str:
    flags = ["--now"] if limits.now else []
    if limits.rate:
        flags.append(f"--rate {format_size(limits.rate).replace(' ', '')}/s")
    if limits.until:
        flags.append(f"--until {_clock(limits.until)}")
    night = f", or the window opens at {_clock(limits.lapses_at)}" if limits.lapses_at else ""
    stopped = " Their fills have stopped." if limits.until and limits.until < time.time() else ""
    return (
        f"The last placement's `{' '.join(flags)}` still holds for "
        f"{some_of(limits.users)}.{stopped} "
        f"It ends when a cache is full, or `cachefs place` runs again{night}."
    )


def _clock(moment: float) -> str:
    return time.strftime("%H:%M", time.localtime(moment))
