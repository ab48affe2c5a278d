"""The files that have come to the library last.

A copy often keeps its old date, but gets new addresses, which each scan gives out in the order of
the paths. So later scans come first, and dates decide within one and among the earliest.
"""

import heapq
from collections.abc import Iterator
from functools import partial

from cachefs._agent.reading.view import View
from cachefs._store.browsing import files_with_most, path_further_on

_LAST_ARRIVALS = 500
_STRETCH = 20_000
"""The most paths in one query, so that a change of the catalog never waits long for its lock."""


def newest(view: View, now_ns: int) -> Iterator[bytes]:
    """Yield their paths, without hidden and empty files, and trusting no date in the future."""
    scans: list[list[tuple[int, bytes]]] = []
    for _, mtime_ns, path in _with_most(view, "address", 2**63 - 1):
        if not scans or path > scans[-1][-1][1]:
            scans.append([])
        scans[-1].append((mtime_ns, path))
    later = [path for scan in scans[:-1] for _, path in sorted(scan, reverse=True)]
    yield from later
    yield from (path for _, _, path in _with_most(view, "mtime_ns", now_ns) if path not in later)


def _with_most(view: View, column: str, most: int) -> list[tuple[int, int, bytes]]:
    def candidates() -> Iterator[tuple[int, int, bytes]]:
        after: bytes | None = b""
        while after is not None:
            until = view.ask(partial(path_further_on, after=after, by=_STRETCH))
            query = partial(files_with_most, column=column, most=most, limit=_LAST_ARRIVALS)
            yield from view.ask(partial(query, within=(after, until)))
            after = until

    return heapq.nlargest(_LAST_ARRIVALS, candidates())
