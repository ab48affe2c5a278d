"""`agent web` on a million files: searches, the first page, a wide folder, and its memory.

The entries are written straight into a cache's catalog, and no daemon runs: names are all that
these pages need. A third of them are in Polish and a third in Russian, which cost most to fold.
Each figure is the time until the page has come. Beside it is the processor time that the server
took meanwhile, which a busy machine changes little.
"""

import os
import random
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

from benchmarks.harness import Figure, process_field, seconds
from cachefs._store.cache import Cache
from cachefs._store.entries import FILE, FOLDER, Entry
from cachefs._store.pages import Page
from support.fleet import Fleet, wait_until
from support.web import PERSON, Web

_FILES, _WIDE, _IN_A_FOLDER = 1_000_000, 100_000, 500
_TITLES = "Teacher\u2019s guide", "Łódź, ćwiczenie", "Ёлка, упражнение"
_COMMON = "the", "of", "and", "week", "unit", "notes", "part", "grade"
"""Each name has from three to seven of these, so a search for all must look at every name."""
_SEARCHES = {
    "one file": ("lodz 900001", "1 result"),
    "a third of all files": ("елка", "5,000 results"),
    "eight common words that no name has together": (" ".join(_COMMON), "No results"),
}


def measure(scratch: Path) -> Iterator[Figure]:
    with closing(Fleet(scratch)) as fleet:
        fleet.set_up({"first": 1}, 1, "0")
        catalog = Cache(fleet.cache(1)).catalog
        for entries in _folders():
            catalog._apply_page(Page(entries))
        began, web = time.monotonic(), Web(fleet)
        pid = web.process.popen.pid
        yield _figure("starting", time.monotonic() - began, _processor_time(pid), None)

        def page(what: str, address: str, expected: str, target: float | None = None) -> Figure:
            began, used = time.monotonic(), _processor_time(pid)
            wait_until(lambda: expected in web.get(address, **PERSON).body.decode(), expected)
            return _figure(what, time.monotonic() - began, _processor_time(pid) - used, target)

        def search(what: str, words: str, expected: str, target: float | None = 1) -> Figure:
            return page(what, f"/?q={quote(words)}", expected, target)

        def add_files(name: str) -> None:
            paths = (f"courses/Course {number}/{name}" for number in range(200, 2000, 90))
            catalog._apply_page(Page([_file(path, 0) for path in paths]))
            catalog.set("serial", catalog.serial + 1)

        yield search("the first search", *_SEARCHES["one file"])
        for what, (words, expected) in _SEARCHES.items():
            yield search(f"a search for {what}", words, expected)
        add_files("zebra")
        yield search("the first search after 20 files have come", *_SEARCHES["one file"])
        yield search("then, until those are found", "zebra", "20 results", None)
        add_files("yak")
        yield page("the first page, just after a change", "/", "New in")
        wait_until(lambda: _is_idle(pid), "the server to catch up")
        yield page("a page of a folder of 100,000", "/wide/?start=50000", "100,000 files")
        yield page("its next page", "/wide/?start=50200", "100,000 files")
        peak = process_field(pid, "status", "VmHWM") / 1024
        yield Figure("`agent web`, a million files: memory", "", "", peak, None, " MiB")


def _figure(what: str, taken: float, used: float, target: float | None) -> Figure:
    measured = f"{seconds(used)} of processor time"
    return Figure(f"`agent web`, a million files: {what}", measured, "", taken, target, " s")


def _processor_time(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _is_idle(pid: int) -> bool:
    before = _processor_time(pid)
    time.sleep(1)
    return _processor_time(pid) - before < 0.02


def _file(path: str, number: int) -> Entry:
    return Entry(path.encode(), FILE, 200, 0o644, number, 200 * (number + 1), bytes(16))


def _folders() -> Iterator[list[Entry]]:
    chance = random.Random(0)
    phrases = [" ".join(chance.sample(_COMMON, chance.randint(3, 7))) for _ in range(1009)]
    yield [Entry(name, FOLDER, 0, 0o755, 0, 0, b"") for name in (b"courses", b"wide")]
    for first in range(0, _FILES, _IN_A_FOLDER):
        folder = "wide" if first < _WIDE else f"courses/Course {first // _IN_A_FOLDER}"
        entries = [Entry(folder.encode(), FOLDER, 0, 0o755, 0, 0, b"")]
        for number in range(first, first + _IN_A_FOLDER):
            name = f"{_TITLES[number % 3]} {number}, {phrases[number % len(phrases)]}.pdf"
            entries.append(_file(f"{folder}/{name}", number))
        yield entries
