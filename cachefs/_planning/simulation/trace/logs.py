"""Access logs, in the layouts that Apache, nginx and squid come with."""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from cachefs._planning.simulation.trace.clients import address, before_port, forwarded_for
from cachefs._planning.simulation.trace.dates import read_moment
from cachefs._planning.simulation.trace.lines import Line
from cachefs._planning.simulation.trace.rows import (
    UNREADABLE,
    Report,
    Row,
    split_url,
    why_no_download,
)

_TIME = r"\[(?P<time>[^\[\]]{20,40})\]"
_SIZE = r"(?P<size>[0-9]{1,16}|-)(?!\S)"
_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_COMMON = re.compile(
    rf'(?P<who>.{{1,1000}}?) {_TIME} +"(?P<request>.*?)" +(?P<status>[0-9]{{3}}) {_SIZE}'
    rf'(?: {_QUOTED} {_QUOTED} "?(?P<forwarded>[^"]*))?'
)
"""Common Log Format. Combined adds a referrer and a browser, and nginx's `main` then adds
X-Forwarded-For. Whatever else follows is ignored."""
_TLS = re.compile(rf'{_TIME} (?P<client>\S+) \S+ \S+ "(?P<request>.*)" {_SIZE}')
"""Apache's `ssl_request_log`, which has a protocol and a cipher but no status."""
_SQUID = re.compile(
    r"(?:.{1,200}?: )?(?P<end>[0-9]{9,10}(?:\.[0-9]{1,9})?) +(?P<milliseconds>-?[0-9]{1,12}) +"
    rf"(?P<client>\S+) +[A-Z_]+/(?P<status>[0-9]{{1,3}}) +{_SIZE} +(?P<request>\S+ +\S+)"
)
_FILE_NAME = re.compile(r"\S{0,200}[._/]log[\w.-]{0,40}:(?![0-9]{1,5} )")
"""What grep puts before a line when it searches several logs."""
_HOST_NAME = re.compile(r"(?=.*[a-zA-Z])[\w.-]+(?::[0-9]+)?")
_REQUEST = re.compile(r"([A-Za-z_-]+) +(\S.*?)(?: HTTP/[0-9.]+)? ?")
_ESCAPE = re.compile(r'\\x([0-9a-fA-F]{2})|\\(["\\])')


class _Entry(NamedTuple):
    """What one line of a log says, in any layout."""

    start: float | None
    """When the request was made, or None if the time cannot be read."""
    client: str
    request: str
    status: str | None
    size: str
    host: str = ""
    """What stands before the client: in the stock layouts, a virtual host."""
    forwarded: str = ""
    """The value of X-Forwarded-For, if the layout has it."""


def is_log(sample: Sequence[Line]) -> bool:
    """Whether these first lines are those of a log."""
    return any(_entry(text.strip()) for _, text in sample)


def read_log(sample: Sequence[Line], rest: Iterable[Line], report: Report) -> Iterator[Row]:
    """The downloads. Each line is read on its own, so logs of several layouts may be joined."""
    report.is_log = True
    forwarded_first, lacks_status = _forwarded_comes_first(sample), False
    for line, text in chain(sample, rest):
        if not (text := text.strip()) or text.startswith("#"):
            continue
        entry = _entry(text)
        request = entry and _REQUEST.fullmatch(entry.request)
        if not entry or not request or entry.start is None:
            report.skip(line, UNREADABLE)
            continue
        lacks_status |= entry.status is None
        status, size = int(entry.status or 200), 0 if entry.size == "-" else int(entry.size)
        report.counts_headers |= size > 0 and (status == 304 or request[1] == "HEAD")
        if reason := why_no_download(request[1], status):
            report.skip(line, reason)
            continue
        host, forwarded = ("", entry.host) if forwarded_first else (entry.host, entry.forwarded)
        url = _ESCAPE.sub(_unescaped, request[2])
        is_host = host and (_HOST_NAME.fullmatch(host) or address(host) or before_port(host))
        path, query = split_url(url, host if is_host else "")
        user = sys.intern(entry.client.lower())
        yield Row(
            line, entry.start, user, path, size, query, status == 206, forwarded_for(forwarded)
        )
    if lacks_status:
        report.notes.append(
            f"{report.what} has no statuses, so error pages and ranges count as whole downloads; "
            "the server's access log has them."
        )


def _entry(text: str) -> _Entry | None:
    if name := _FILE_NAME.match(text):
        text = text[name.end() :]
    if found := _SQUID.match(text):
        start = float(found["end"]) - max(int(found["milliseconds"]), 0) / 1000
        return _Entry(round(start, 6), *found.group("client", "request", "status", "size"))
    if (found := _COMMON.match(text)) and (who := _host_and_client(found["who"])):
        (host, client), (request, status, size) = who, found.group("request", "status", "size")
        forwarded = found["forwarded"] or ""
        return _Entry(_seconds(found["time"]), client, request, status, size, host, forwarded)
    if found := _TLS.match(text):
        client, request, size = found.group("client", "request", "size")
        return _Entry(_seconds(found["time"]), client, request, None, size)
    return None


def _host_and_client(text: str) -> tuple[str, str] | None:
    """Read what stands before the time: `[anything] [host [port]] client [port] - user`.

    A user's name may have spaces, and syslog or Docker may put anything first. So the fields are
    counted back from the dash, which is the identd name that hardly any server asks for.
    """
    words = [word.strip('()"') for word in text.replace(", ", ",").split()]
    if len(words) < 3:
        return None
    dash = words.index("-", 1) if "-" in words[1:-1] else len(words) - 2
    names = [words[0], *(word for word in words[1:dash] if not word.isdigit())]
    return names[-2] if len(names) > 1 else "", names[-1].partition(",")[0]


def _forwarded_comes_first(sample: Sequence[Line]) -> bool:
    """Whether an address before the client's is X-Forwarded-For, and not the server's own.

    A server has fewer addresses than clients, and a proxy more clients than addresses.
    """
    entries = [entry for _, text in sample if (entry := _entry(text.strip()))]
    pairs = [(first, e.client) for e in entries if (first := forwarded_for(e.host))]
    return len({first for first, _ in pairs}) > len({client for _, client in pairs})


def _seconds(text: str) -> float | None:
    """The time, or None if it is unreadable or like 03/04/2025, which no stock layout writes."""
    moment = read_moment(text)
    times = set(moment.readings.values()) if moment else set()
    return times.pop() if len(times) == 1 else None


def _unescaped(escape: re.Match[str]) -> str:
    """Servers log odd bytes as `\\xe9`, which in a URL is `%e9`."""
    return f"%{escape[1]}" if escape[1] else escape[2]
