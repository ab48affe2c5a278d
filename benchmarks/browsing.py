"""`agent web` on a million files: searches, the first page, a wide folder, and its memory.

The entries are written straight into a cache's catalog, and no daemon runs: names are all that
these pages need. A third of them are in Polish and a third in Russian, which cost most to fold.
"""

import statistics
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from urllib.parse import quote

from benchmarks.harness import Figure, process_field, seconds, timed
from cachefs._store.cache import Cache
from cachefs._store.entries import FILE, FOLDER, Entry
from cachefs._store.pages import Page
from support.fleet import Fleet
from support.web import Web

_FILES, _WIDE, _IN_A_FOLDER = 1_000_000, 100_000, 500
_TITLES = "Teacher\u2019s guide, week", "Łódź, ćwiczenie", "Ёлка, упражнение"
_SEARCHES = {
    "one file": ("lodz 900001", "1 result"),
    "nothing": ("cwiczenie teacher's", "No results"),
    "a third of all files": ("елка", "5,000 results"),
}


def measure(scratch: Path) -> Iterator[Figure]:
    with closing(Fleet(scratch)) as fleet:
        fleet.set_up({"first": 1}, 1, "0")
        catalog = Cache(fleet.cache(1)).catalog
        for entries in _folders():
            catalog._apply_page(Page(entries))
        began, web = time.monotonic(), Web(fleet)
        yield _figure("starting", time.monotonic() - began, None)

        def page(target: str, expected: str, *, changed: bool = False) -> float:
            if changed:
                catalog.set("serial", catalog.serial + 1)
            taken = timed(
                lambda: bodies.append(web.get(target, Upgrade_Insecure_Requests="1").body)
            )
            assert expected in bodies.pop().decode()
            return taken

        bodies: list[bytes] = []
        for what, (words, expected) in _SEARCHES.items():
            search = partial(page, f"/?q={quote(words)}", expected)
            yield _figure(
                f"a search that finds {what}", statistics.median(search() for _ in "123"), 1
            )
        yield _figure("the same, just after the catalog has changed", search(changed=True), 1)
        yield _figure(
            "the first page, just after a change", page("/", "New in", changed=True), None
        )
        time.sleep(3)  # The server catches up with those changes.
        wide = partial(page, "/wide/?start=50000", "100,000 files")
        yield _figure("a page of a folder of 100,000, just after a change", wide(), None)
        yield _figure("its next page", wide(), None)
        peak = process_field(web.process.popen.pid, "status", "VmHWM") / 1024
        yield Figure("`agent web`, a million files: memory", "", "", peak, None, " MiB")


def _figure(what: str, taken: float, target: float | None) -> Figure:
    return Figure(f"`agent web`, a million files: {what}", seconds(taken), "", taken, target, " s")


def _folders() -> Iterator[list[Entry]]:
    yield [Entry(name, FOLDER, 0, 0o755, 0, 0, b"") for name in (b"courses", b"wide")]
    for first in range(0, _FILES, _IN_A_FOLDER):
        folder = "wide" if first < _WIDE else f"courses/Course {first // _IN_A_FOLDER}"
        entries = [Entry(folder.encode(), FOLDER, 0, 0o755, 0, 0, b"")]
        for number in range(first, first + _IN_A_FOLDER):
            path = f"{folder}/{_TITLES[number % 3]} {number}.pdf".encode()
            entries.append(Entry(path, FILE, 200, 0o644, number, 200 * (number + 1), bytes(16)))
        yield entries
