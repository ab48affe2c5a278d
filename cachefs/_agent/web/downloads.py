"""A folder as a zip file, with all that a walk of it meets."""

from collections.abc import Iterator
from contextlib import closing
from urllib.parse import quote

from cachefs._agent.reading.fetcher import Version
from cachefs._agent.reading.guessing import is_small
from cachefs._agent.reading.library import Library
from cachefs._agent.reading.reader import Reader
from cachefs._agent.web.folders import Folders, Row
from cachefs._agent.web.ordering import walk
from cachefs._agent.web.responses import PIECE
from cachefs._agent.web.zips import Member, zipped
from cachefs._base.text import show_on_web
from cachefs._base.units import MIB
from cachefs._store.entries import BLOCK, Entry, join, name_of

_RUN_BYTES = 2 * MIB
"""So many bytes of small files come with one request, which spares each its round trips."""


def attachment(name: bytes) -> dict[str, str]:
    """The header field that has a browser save a response under a name (RFC 6266)."""
    encoded = quote(show_on_web(name), safe="")
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{encoded}"}


def zip_of(
    library: Library, folders: Folders, path: bytes, top: bytes, *, only_now: bool
) -> Iterator[bytes]:
    """Yield the zip file, in which all lies in a folder called `top`. It waits for the daemon."""

    def runs(folder: bytes) -> Iterator[list[Row]]:
        for items in walk(library.view, join(path, folder) if folder else path):
            rows = [
                Row(join(folder, name_of(it.entry.path)), it) for it in items if not it.obstacle
            ]
            yield from _runs(folders.marked(rows, only_now=True) if only_now else rows)

    def members() -> Iterator[Member]:
        open_folders = [runs(b"")]  # A stack, since a tree may be deeper than Python's.
        while open_folders:
            if (run := next(open_folders[-1], None)) is None:
                open_folders.pop()
            elif run[0].is_folder:
                yield _member(join(top, run[0].name) + b"/", run[0].entry)
                open_folders.append(runs(run[0].name))
            else:
                paths = [row.entry.path for row in run]
                versions = library.latest_of_small(paths) if run[1:] else map(library.latest, paths)
                for row, version in zip(run, versions, strict=True):
                    if version:
                        member = _member(join(top, row.name), version.entry)
                        yield member._replace(content=_content(library, version))

    gathered = bytearray()  # Each piece costs a call on another thread, and a small file has three.
    for piece in zipped(members()):
        gathered += piece
        if len(gathered) >= PIECE:
            yield bytes(gathered)
            gathered.clear()
    yield bytes(gathered)


def _runs(rows: list[Row]) -> Iterator[list[Row]]:
    """Yield small files that follow each other together, and any other row alone."""
    run, size = list[Row](), 0
    for row in rows:
        if run and not (is_small(run[0].entry) and is_small(row.entry) and size < _RUN_BYTES):
            yield run
            run, size = [], 0
        run.append(row)
        size += row.entry.size
    if run:
        yield run


def _member(path: bytes, entry: Entry) -> Member:
    return Member(path, entry.mode, entry.mtime_ns // 10**9, entry.size)


def _content(library: Library, version: Version) -> Iterator[bytes]:
    with closing(Reader(library.fetcher, version)) as reader:
        for offset in range(0, version.entry.size, BLOCK):
            yield reader.read(offset, BLOCK)
