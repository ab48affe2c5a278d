"""What a folder holds, what a search finds below it, and what is new, in parts of bounded size."""

import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from math import inf
from typing import Any, NamedTuple

from cachefs._agent.reading.availability import Availability, Place
from cachefs._agent.reading.view import View
from cachefs._agent.web.arrivals import newest
from cachefs._agent.web.folding import words_of
from cachefs._agent.web.media import is_subtitles
from cachefs._agent.web.ordering import PART_SIZE, FolderGoneError, SortedFolder, SortedFolders
from cachefs._agent.web.queries import Query
from cachefs._agent.web.search import SearchIndex
from cachefs._agent.web.summaries import Summary
from cachefs._store.browsing import Item, items_in
from cachefs._store.entries import FOLDER, Entry, join, lineage, parent_of

PAGE_SIZE = 200
"""The entries on a folder's page. An old phone lays so many out at once."""
_LOOKS_FOR = 1.0
"""The seconds for which a page goes on looking for entries that work now."""
_FOR_FILES, _FOR_FOLDERS = 0.5, 0.1
"""The seconds for which a page goes on looking at where its files are, and those in its folders."""
_MOST_SORTED = 5000
"""A search's results are sorted in runs of so many, which follow each other by their paths."""
_NEW = 4
_INDEXES = b"index.html", b"index.htm"


class Row(NamedTuple):
    """One line of a listing. `name` is the item's path from the folder that is listed."""

    name: bytes
    item: Item
    where: Availability | None = None
    has_index: bool = False
    """Whether it is a folder that has a page of its own."""
    is_older: bool = False
    """Whether it is a file's last whole version, since the newest needs the link."""

    @property
    def entry(self) -> Entry:
        """What it leads to, or itself if it leads nowhere."""
        return self.item.target or self.item.entry

    @property
    def is_folder(self) -> bool:
        return self.entry.kind == FOLDER

    @property
    def works_now(self) -> bool:
        """Whether it can be read without the link: all of a file, or anything in a folder."""
        where = self.where
        if where is None or self.item.obstacle:
            return False
        is_partly_near = where.files_here or where.files_at_site or not where.is_complete
        return where.place is not Place.LINK or bool(is_partly_near)


@dataclass
class Page:
    """The part of a folder or a search that a person is shown at once."""

    rows: list[Row]
    following: Query | None
    """The query for the next page, if there is one."""
    names: SortedFolder
    """All that the folder holds, or that the search has found."""
    start: int
    """How many of those come before this page."""
    has_more: bool = False
    """Whether the search has stopped before its end."""


class Folders:
    """Lists and searches folders, for any number of threads. Raises `FolderGoneError`."""

    def __init__(self, view: View, *, sites: bool) -> None:
        self._view, self._sites = view, sites
        self._index, self.sorted = SearchIndex(view), SortedFolders(view)
        self._newest = Summary(view, self._find_new)

    def catch_up(self, patience: float = 0.0) -> None:
        """Have the index and the list of what is new follow the catalog, in the background."""
        renewed: list[Future[Any]] = [self._index.summary.renew(), self._newest.renew()]
        wait(renewed, patience)

    def parts(self, path: bytes, query: Query) -> Iterator[list[Row]]:
        """All the rows of a folder or a search, for a program. There is at least one part."""
        names = self._all_names(path, query)
        while True:
            rows = self.rows(path, some := list(islice(names, PART_SIZE)))
            yield self.marked(rows, only_now=True) if query.only_now else rows
            if len(some) < PART_SIZE:
                return

    def page(self, path: bytes, query: Query) -> Page:
        if not query.words:
            names = self.sorted.get(path, query.order)
            rows, last = self._fill(path, names.following(start := _start(names, query)), query)
            return Page(rows, replace(query.first_page, after=last) if last else None, names, start)
        names, further = self._search(path, query)
        rows, last = self._fill(path, names.following(query.start), query)
        following = replace(query, after=further, start=0) if further else None
        if last:
            following = replace(query, start=(names.place_of(last) or 0) + 1)
        return Page(rows, following, names, query.start, has_more=bool(further))

    def new(self) -> list[Row]:
        """The files and lessons that have come to the library last."""
        rows = self.rows(b"", self._newest.get())
        return [row._replace(has_index=row.is_folder) for row in rows]

    def rows(self, path: bytes, names: list[bytes]) -> list[Row]:
        """The rows for those of some paths from a folder that are still there."""
        items = self._view.ask(lambda catalog: items_in(catalog, path, names))
        if items is None:
            raise FolderGoneError
        found = {name: item for name, item in zip(names, items, strict=True) if item}
        return [
            Row(name, item, is_older=self._view.is_older(item.target or item.entry))
            for name, item in zip(found, self._view.readable([*found.values()]), strict=True)
        ]

    def marked(self, rows: list[Row], *, only_now: bool = False) -> list[Row]:
        """The rows with where each is, and which have a page of their own.

        With `only_now`, it leaves out those that need the link, and takes more time to be sure.
        """
        files, folders = (inf, _LOOKS_FOR) if only_now else (_FOR_FILES, _FOR_FOLDERS)
        places: dict[Entry, Availability] = {}
        for are_folders, patience in (False, files), (True, folders):
            entries = [row.entry for row in rows if row.is_folder == are_folders]
            places.update(zip(entries, self._view.availability(entries, patience), strict=True))
        marked = (
            row._replace(
                where=places[row.entry],
                has_index=row.is_folder and self.index_of(row.entry.path) is not None,
            )
            for row in rows
        )
        return [row for row in marked if row.works_now or not only_now]

    def index_of(self, folder: bytes) -> Entry | None:
        """The file that a folder's address gives, if any."""
        found = (self._view.target(join(folder, name)) for name in _INDEXES if self._sites)
        return next((entry for entry in found if entry and entry.kind != FOLDER), None)

    def _find_new(self) -> list[bytes]:
        """A lesson stands for all its files, and a film for its subtitles."""
        has_index = cache(lambda folder: bool(folder and self.index_of(folder)))
        found: dict[bytes, None] = {}
        for path in newest(self._view, time.time_ns()):
            if not is_subtitles(path):
                lessons = filter(has_index, lineage(parent_of(path)))
                found[min(lessons, key=len, default=path)] = None
            if len(found) == _NEW:
                break
        return list(found)

    def _all_names(self, path: bytes, query: Query) -> Iterator[bytes]:
        if not query.words:
            folder = self.sorted.get(path, query.order)
            yield from folder.following(_start(folder, query))
            return
        while True:
            found, further = self._search(path, query)
            yield from found.following(0)
            if further is None:
                return
            query = replace(query, after=further)

    def _search(self, path: bytes, query: Query) -> tuple[SortedFolder, bytes | None]:
        """One run of results, and the path after which the next begins, if there is one."""
        if (folder := self._view.target(path)) is None:
            raise FolderGoneError
        found = self._index.find(folder.path, words_of(query.words), query.after)
        names = list(islice(found, _MOST_SORTED))
        named = ((row.name, row.item) for row in self.rows(path, names))
        return SortedFolder(named, query.order), names[-1] if next(found, None) else None

    def _fill(
        self, path: bytes, names: Iterator[bytes], query: Query
    ) -> tuple[list[Row], bytes | None]:
        """Take a page's rows. Also return the last name that was looked at, if more follow."""
        rows, last, deadline = list[Row](), None, time.monotonic() + _LOOKS_FOR
        while len(rows) < PAGE_SIZE and (last is None or time.monotonic() < deadline):
            if not (some := list(islice(names, PAGE_SIZE))):
                break
            rows += self.marked(self.rows(path, some), only_now=query.only_now)
            last = some[-1]
        if len(rows) > PAGE_SIZE:
            return rows[:PAGE_SIZE], rows[PAGE_SIZE - 1].name
        return rows, last if next(names, None) else None


def _start(folder: SortedFolder, query: Query) -> int:
    if query.after:
        place = folder.place_of(query.after)
        return folder.place_for(query.after) if place is None else place + 1
    start = folder.place_for(query.go_to) if query.go_to else query.start
    return max(0, min(start, len(folder) - 1))
