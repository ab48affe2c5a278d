"""A folder as a zip file, with all that a walk of it meets."""

from collections.abc import Iterator
from contextlib import closing
from urllib.parse import quote

from cachefs._agent.reading.fetcher import Version
from cachefs._agent.reading.library import Library
from cachefs._agent.reading.reader import Reader
from cachefs._agent.web.folders import Folders, Row
from cachefs._agent.web.ordering import walk
from cachefs._agent.web.zips import Member, zipped
from cachefs._base.text import show
from cachefs._store.entries import BLOCK, Entry, join, name_of


def attachment(name: bytes) -> dict[str, str]:
    """The header field that has a browser save a response under a name (RFC 6266)."""
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(show(name), safe='')}"}


def zip_of(
    library: Library, folders: Folders, path: bytes, top: bytes, *, only_now: bool
) -> Iterator[bytes]:
    """Yield the zip file, in which all lies in a folder called `top`. It waits for the daemon."""

    def rows(folder: bytes) -> Iterator[Row]:
        for items in walk(library.view, join(path, folder) if folder else path):
            some = [Row(join(folder, name_of(it.entry.path)), it) for it in items]
            yield from (r for r in folders.marked(some) if r.works_now) if only_now else some

    def members() -> Iterator[Member]:
        open_folders = [rows(b"")]  # A stack, since a tree may be deeper than Python's.
        while open_folders:
            if (row := next(open_folders[-1], None)) is None:
                open_folders.pop()
            elif row.item.obstacle or not (target := row.item.target):
                continue
            elif row.is_folder:
                yield _member(join(top, row.name) + b"/", target)
                open_folders.append(rows(row.name))
            elif version := library.latest(target.path):
                member = _member(join(top, row.name), version.entry)
                yield member._replace(content=_content(library, version))

    return zipped(members())


def _member(path: bytes, entry: Entry) -> Member:
    return Member(path, entry.mode, entry.mtime_ns // 10**9, entry.size)


def _content(library: Library, version: Version) -> Iterator[bytes]:
    with closing(Reader(library.fetcher, version)) as reader:
        for offset in range(0, version.entry.size, BLOCK):
            yield reader.read(offset, BLOCK)
