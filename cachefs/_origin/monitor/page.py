"""The status page. It has no script and no outside asset, and all text goes through `_text`."""

import html
import re
import time
from collections.abc import Iterable, Sequence
from importlib.resources import files
from string import Template

from cachefs._base.text import plural, show
from cachefs._base.units import ago, format_size
from cachefs._origin.ledger import Ledger
from cachefs._origin.monitor import chart, wording
from cachefs._origin.monitor.bill import CapStatus
from cachefs._origin.monitor.status import Status, UserStatus
from cachefs._origin.traffic import Traffic
from cachefs.transport import Finding

_HOURS, _HOURS_ON_A_PHONE = 48, 24
_MOST_REQUESTED = 5
_ROWS_SHOWN = 10
"""The most users in a table that is not folded away."""


def render(status: Status, problems: Sequence[Finding], ledger: Ledger, now: float) -> str:
    first = (int(now // 3600) - _HOURS + 1) * 3600
    recorded = ledger.traffic_by_hour(first)
    hours = {hour: recorded.get(hour, Traffic()) for hour in range(first, int(now) + 1, 3600)}
    latest = dict(list(hours.items())[-_HOURS_ON_A_PHONE:])
    requested = [
        (show(path), f"{count:,.1f}") for path, count in ledger.most_requested(_MOST_REQUESTED)
    ]
    sites = wording.site_rows(status)
    summary = (
        f"{plural(status.files, 'file')}, {format_size(status.library_bytes)}, over "
        f"{status.transport}. Last placement: {ago(status.placed_at)}."
    )
    # The daemon's notes are among the problems, but for those that need no remedy.
    notes = [n for n in status.notes if not any(it.detail in n for it in problems)]
    return Template(files(__package__).joinpath("page.html").read_text()).substitute(
        library=_text(status.library),
        summary=_text(summary),
        verdict=_verdict(problems),
        notes="".join(
            f'<p class="note">{_sentence(note)}</p>' for note in (*wording.advice(status), *notes)
        ),
        headline=_text(wording.headline(status)),
        charts=chart.draw(hours, 960, "wide") + chart.draw(latest, 360, "narrow"),
        bill=_table(wording.bill_rows(status), wording.LINK_ALIGN),
        link=_table(wording.link_rows(status), wording.LINK_ALIGN),
        cap=_cap(status.cap) if status.cap else "",
        not_full=_not_full(status.users),
        users=_users(status.users),
        sites=_scrolling(_table(sites, wording.SITE_ALIGN), "sites") if sites else "",
        choice=f'<p id="choice">{_text(status.choice)}</p>' if status.choice else "",
        most_requested=_table([("Most requested", "recent requests"), *requested], "<>"),
        time=_text(time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(now))),
    )


def _verdict(problems: Sequence[Finding]) -> str:
    if not problems:
        return '<section id="verdict" class="well"><h2>All is well</h2></section>'
    items = (
        f"<li><b>{_text(it.check.capitalize())}.</b> {_sentence(it.detail.rstrip('.'))}."
        f'<p class="remedy">{_sentence(it.remedy)}</p></li>'
        for it in problems
    )
    heading = f"{plural(len(problems), 'thing')} {'need' if problems[1:] else 'needs'} you"
    return f'<section id="verdict"><h2>{heading}</h2><ul>{"".join(items)}</ul></section>'


def _cap(month: CapStatus) -> str:
    bars = "".join(
        f'<i class="{kind}" style="width: {min(100 * size / month.cap_bytes, 100):.1f}%"></i>'
        for kind, size in (("forecast", month.forecast_bytes), ("used", month.used_bytes))
    )
    return (
        f'<section id="cap"><h2>Data cap</h2><div class="gauge" aria-hidden="true">{bars}</div>'
        f"<p>{wording.cap_use(month)}. {wording.cap_shares(month)}</p></section>"
    )


def _not_full(users: Sequence[UserStatus]) -> str:
    """The emptiest caches, in few enough columns for a phone."""
    lacking = [user for user in users if user.cached_bytes < user.planned_bytes]
    if not lacking:
        return "<p>Every cache holds all that is planned for it.</p>"
    lacking.sort(key=lambda user: user.cached_bytes / user.planned_bytes)
    rows = [
        (
            user.name,
            wording.percent(user.cached_bytes, user.planned_bytes),
            format_size(user.planned_bytes - user.cached_bytes),
            "running" if user.running else ago(user.last_seen),
        )
        for user in lacking[:_ROWS_SHOWN]
    ]
    count = f"Not full: {len(lacking):,} of {len(users):,}."
    rest = f" These are the {_ROWS_SHOWN} emptiest." if lacking[_ROWS_SHOWN:] else ""
    return f"<p>{count}{rest}</p>" + _table([("User", "full", "lacks", "last seen"), *rows], "<>><")


def _users(users: Sequence[UserStatus]) -> str:
    running = sum(user.running for user in users)
    summary = f"<summary>{plural(len(users), 'user')}, {running:,} running</summary>"
    table = _scrolling(_table(*wording.user_table(users)), "users")
    return f"<details{' open' * (len(users) <= _ROWS_SHOWN)}>{summary}{table}</details>"


def _scrolling(table: str, name: str) -> str:
    """A table that may be wider than a phone, and can be scrolled by keyboard too."""
    return (
        f'<section id="{name}" class="scrolls" tabindex="0" aria-label="{name}">{table}</section>'
    )


def _sentence(text: str) -> str:
    """Text in which commands stand between backquotes."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", _text(text))


def _text(text: str) -> str:
    return html.escape(show(text))


def _table(rows: Iterable[Sequence[str]], align: str) -> str:
    """The first row is the heading. `align` has `<` or `>` for each column."""
    classes = [' class="number"' if side == ">" else "" for side in align]
    lines = []
    for index, row in enumerate(rows):
        tag = "td" if index else "th"
        cells = (f"<{tag}{c}>{_text(cell)}</{tag}>" for cell, c in zip(row, classes, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "<table>" + "\n".join(lines) + "</table>"
