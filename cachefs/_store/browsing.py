"""The catalog as a tree of files and folders, in which a link stands for what it leads to.

A walk of this tree meets what `find -L` meets from the library's root, so it always ends. Whatever
it cannot enter or read is listed all the same, with the reason.
"""

from enum import Enum
from typing import NamedTuple

from cachefs._base.text import show
from cachefs._store.catalog import Catalog
from cachefs._store.entries import FILE, FOLDER, LINK, SKIPPED, Entry, join, lineage, parent_of
from cachefs._store.links import ROOT, BrokenLinkError, follow_path

BETWEEN_PATHS = b"//"
"""No path has this in it, or a slash at either end."""
_VISIBLE = f"kind = {FILE} AND size > 0 AND NOT instr(CAST('/' || path AS BLOB), x'2f2e')"
"""The files with content that have no name in their path which begins with a dot."""


class Obstacle(Enum):
    """Why a walk does not go on to what a name stands for. The values are labels for people."""

    BROKEN = "broken link"
    LOOP = "loop"
    SKIPPED = "skipped"


class Item(NamedTuple):
    """An entry, and the file or folder that it leads to: itself, unless it is a link."""

    entry: Entry
    target: Entry | None
    """What a link leads to, or None if it is broken or skipped. A loop too can be entered."""
    obstacle: Obstacle | None = None
    reason: str = ""
    """The obstacle in words, which go on from "it"."""


class Contents(NamedTuple):
    """Some or all of what lies in a folder, in the order of the names."""

    folder: bytes
    """Its own path, which leads through no link."""
    items: list[Item]


def locate(catalog: Catalog, path: bytes) -> Item | None:
    """What a path names, through any links on the way. None if there is no such name."""
    return _descend(catalog, path)[0]


def contents(catalog: Catalog, path: bytes, after: bytes, limit: int | None) -> Contents | None:
    """A folder's contents, or None for another path. `Catalog.children` explains the rest."""
    found, way = _descend(catalog, path)
    if not (found and found.target and found.target.kind == FOLDER):
        return None
    entries = catalog.children(found.target.path, after, limit)
    return Contents(found.target.path, [_item(catalog, entry, way) for entry in entries])


def items_in(catalog: Catalog, path: bytes, names: list[bytes]) -> list[Item | None] | None:
    """What some paths from a folder name, each if it is there. None if there is no such folder."""
    found, way = _descend(catalog, path)
    if not (found and found.target and found.target.kind == FOLDER):
        return None
    return [_from(catalog, found.target.path, way, name) for name in names]


def joined_paths(catalog: Catalog, after: bytes, until: bytes | None, limit: int) -> bytes:
    """Up to `limit` paths in order, with `BETWEEN_PATHS`. This is far quicker than a row each."""
    within, ends = _between(after, until)
    paths = f"SELECT path FROM files WHERE {within} ORDER BY path LIMIT ?"
    sql = f"SELECT CAST(group_concat(path, ?) AS BLOB) FROM ({paths})"
    return bytes(catalog.query(sql, BETWEEN_PATHS, *ends, limit)[0][0] or b"")


def path_further_on(catalog: Catalog, after: bytes, by: int) -> bytes | None:
    """The path that comes so many after one, if there is any."""
    sql = "SELECT path FROM files WHERE path > ? ORDER BY path LIMIT 1 OFFSET ?"
    return next((bytes(path) for (path,) in catalog.query(sql, after, by - 1)), None)


def files_with_most(
    catalog: Catalog, column: str, most: int, within: tuple[bytes, bytes | None], limit: int
) -> list[tuple[int, int, bytes]]:
    """The value, time and path of the visible files with the greatest values up to `most`."""
    between, ends = _between(*within)
    sql = f"SELECT {column}, mtime_ns, path FROM files WHERE {between} AND {column} <= ?"
    return catalog.query(f"{sql} AND {_VISIBLE} ORDER BY 1 DESC LIMIT ?", *ends, most, limit)


def _between(after: bytes, until: bytes | None) -> tuple[str, list[bytes]]:
    """An SQL condition, and its values, for the paths after one and up to another."""
    return ("path > ?", [after]) if until is None else ("path > ? AND path <= ?", [after, until])


def _descend(catalog: Catalog, path: bytes) -> tuple[Item | None, dict[bytes, None]]:
    """What a path names, and the own paths of what it passes, in order and less any round trip."""
    item, way = Item(ROOT, ROOT), dict.fromkeys([ROOT.path])
    for name in path.split(b"/") if path else ():
        if not (item.target and item.target.kind == FOLDER):
            return None, way
        step = join(item.target.path, name)
        # No entry is called "..", but it acts as a link of that name would.
        entry = Entry(step, LINK, 0, 0, 0, 0, name) if name == b".." else catalog.entry(step)
        if entry is None:
            return None, way
        if (item := _item(catalog, entry, way)).target:
            while item.target.path in way:
                way.popitem()
            way[item.target.path] = None
    return item, way


def _item(catalog: Catalog, entry: Entry, way: dict[bytes, None]) -> Item:
    try:
        target = follow_path(catalog, entry.path, set()) if entry.kind == LINK else entry
    except BrokenLinkError as error:
        return Item(entry, None, Obstacle.BROKEN, str(error))
    if target.kind == SKIPPED:
        reason = f"is skipped at the origin ({show(target.detail)}); tell the origin's admin"
        return Item(entry, None, Obstacle.SKIPPED if target is entry else Obstacle.BROKEN, reason)
    if target.path in way:
        return Item(entry, target, Obstacle.LOOP, "leads back to a folder that it lies in")
    return Item(entry, target)


def _from(catalog: Catalog, folder: bytes, way: dict[bytes, None], name: bytes) -> Item | None:
    """What a path from a folder names, if it leads through no link. `way` is the folder's."""
    entry = catalog.entry(join(folder, name))
    if entry and entry.kind == LINK:
        way = way | dict.fromkeys(join(folder, up) for up in lineage(parent_of(name)) if up)
    return _item(catalog, entry, way) if entry else None
