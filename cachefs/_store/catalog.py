"""Reading a catalog, the origin's or an agent's copy."""

from collections.abc import Iterable, Iterator
from itertools import starmap
from pathlib import Path
from sqlite3 import Connection
from typing import ClassVar, TypeVar

from cachefs._base.ranges import Ranges
from cachefs._store.database import Database
from cachefs._store.entries import BLOCK, HASH_SIZE, Entry, digest_of, join
from cachefs._store.layout_index import LayoutIndex
from cachefs._store.layout_tables import TABLES
from cachefs._store.proofs import PROOFS_TABLE, Block, Proofs
from cachefs._store.recipes import RECIPE_TABLES, Recipes

COLUMNS = "path, kind, size, mode, mtime_ns, address, detail"
BLOCKS_TABLE = "CREATE TABLE blocks (address INTEGER PRIMARY KEY, hashes BLOB)"
_COUNT_TOTALS = "SELECT count(*), coalesce(sum(size), 0) FROM files WHERE kind = 0"
_ADD_NEW = "UPDATE totals SET files = files + 1, bytes = bytes + new.size WHERE new.kind = 0;"
_TAKE_OLD = "UPDATE totals SET files = files - 1, bytes = bytes - old.size WHERE old.kind = 0;"
_TOTALS = {
    "totals": "CREATE TABLE totals (files, bytes)",
    # As triggers, these count the first release's writes too. REPLACE fires no delete trigger.
    "count_insert": "CREATE TRIGGER count_insert BEFORE INSERT ON files BEGIN "
    "UPDATE totals SET files = files - 1, "
    "bytes = bytes - (SELECT size FROM files WHERE path = new.path) "
    f"WHERE EXISTS (SELECT 1 FROM files WHERE path = new.path AND kind = 0); {_ADD_NEW} END",
    "count_delete": f"CREATE TRIGGER count_delete AFTER DELETE ON files BEGIN {_TAKE_OLD} END",
    "count_update": "CREATE TRIGGER count_update AFTER UPDATE OF kind, size ON files "
    f"BEGIN {_TAKE_OLD} {_ADD_NEW} END",
}

T = TypeVar("T")


def below(folder: bytes) -> tuple[str, tuple[bytes, ...]]:
    """An SQL condition, and its values, for all the paths inside a folder."""
    return ("path > ? AND path < ?", (folder + b"/", folder + b"0")) if folder else ("1", ())


class Catalog(Database):
    """The library's entries, block hashes and layout at one version: an epoch and a serial."""

    ADDED: ClassVar = (
        _TOTALS
        | {n: f"CREATE TABLE {n} {columns}" for n, columns in TABLES.items()}
        | {"proofs": PROOFS_TABLE}
        | RECIPE_TABLES
    )

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.index = LayoutIndex(self)
        """The layout, to look things up in."""
        self.proofs, self.recipes = Proofs(self), Recipes(self)

    def _upgrade(self, added: list[str]) -> None:
        if "totals" in added:
            self.query(f"INSERT INTO totals {_COUNT_TOTALS}")
        self.index.outline()

    @property
    def epoch(self) -> bytes:
        """Names the origin's catalog. Serials and addresses mean nothing across epochs."""
        return self._typed("epoch", b"")

    @property
    def serial(self) -> int:
        """The catalog's version within its epoch. It grows with every change at the origin."""
        return self._typed("serial", 0)

    @property
    def layout_serial(self) -> int:
        return self._typed("layout_serial", 0)

    def whole_layout_size(self) -> int:
        """The size of the layout in one piece, as the first release reads it, or 0 if not kept."""
        rows = self.query("SELECT length(value) FROM meta WHERE key = 'layout'")
        return int(rows[0][0] or 0) if rows else 0

    def entry(self, path: bytes) -> Entry | None:
        return next(iter(self.entries("path = ?", path)), None)

    def inside(self, folder: bytes) -> list[Entry]:
        """Everything below a folder, in path order. The root is the empty path."""
        condition, values = below(folder)
        return self.entries(condition + " ORDER BY path", *values)

    def children(self, folder: bytes, after: bytes = b"", limit: int | None = None) -> list[Entry]:
        """What lies directly in a folder, in path order. The cost does not grow with its depth.

        A part of a wide folder is up to `limit` entries, whose names come `after` that one.
        """
        prefix = join(folder, b"")
        within, end = (" AND path < ?", [folder + b"0"]) if folder else ("", [])
        found, start = [], prefix + after + b"\0" if after else prefix
        with self.reading() as connection:
            while True:
                for entry in self._scan(
                    connection, f"path >= ?{within} ORDER BY path", start, *end
                ):
                    if entry.path < start:
                        raise self.damaged("its paths are out of order")
                    if (slash := entry.path.find(b"/", len(prefix))) >= 0:
                        start = entry.path[:slash] + b"0"  # Past all that is in this subfolder.
                        break
                    found.append(entry)
                    if len(found) == limit:
                        return found
                else:
                    return found

    def totals(self) -> tuple[int, int]:
        """How many files there are, and their bytes."""
        match self.query("SELECT files, bytes FROM totals"):
            case [(int(count), int(size))]:
                return count, size
        raise self.damaged("its totals are unreadable")

    def check_totals(self) -> None:
        """Count anew. Raises `DamagedDatabaseError`."""
        with self.reading():
            if [self.totals()] != self.query(_COUNT_TOTALS):
                raise self.damaged("its totals are wrong")

    def hashes(self, entry: Entry) -> bytes:
        """A hashed file's block hashes, end to end. Empty if that version has left the catalog."""
        if entry.size <= BLOCK:
            return entry.detail
        for (hashes,) in self.query("SELECT hashes FROM blocks WHERE address = ?", entry.address):
            sound = isinstance(hashes, bytes) and len(hashes) == entry.blocks * HASH_SIZE
            if not sound or digest_of(hashes) != entry.detail:
                raise self.damaged("a file's hashes do not match its digest")
            return bytes(hashes)
        return b""

    def blocks(self, among: Ranges) -> list[Block]:
        """The blocks that own some addresses, and one that borrows each of the others, if any does.

        They come from `proofs`, so only where neighbours are on.
        """
        with self.reading():
            blocks = list(self.proofs.blocks(among))
            if not self.recipes:
                return blocks
            if unowned := among - _own(blocks):
                recipe = self.recipes.borrowing(unowned)
                current = _own(self.proofs.blocks(recipe.having(unowned) - unowned))
                inverse = recipe.only(current).inverse(unowned)
                blocks = sorted({*blocks, *self.proofs.blocks(inverse.stored(inverse.covered))})
            return with_runs(blocks, self.recipes)

    def has_version(self, entry: Entry) -> bool:
        """Whether a hashed file's addresses are still in use, under its path or another."""
        if entry.size > BLOCK:
            return bool(self.query("SELECT 1 FROM blocks WHERE address = ?", entry.address))
        # A copy of the catalog has no index of addresses, so the path is tried first.
        here = "address = ? AND size > 0"
        return bool(
            self.entries(f"path = ? AND {here}", entry.path, entry.address)
            or self.entries(f"{here} LIMIT 1", entry.address)
        )

    def entries(self, condition: str, *values: object) -> list[Entry]:
        with self.reading() as connection:
            return list(self._scan(connection, condition, *values))

    def _scan(self, connection: Connection, condition: str, *values: object) -> Iterator[Entry]:
        """Yield the entries that meet a condition, reading no further than is asked for."""
        rows = connection.execute(f"SELECT {COLUMNS} FROM files WHERE {condition}", values)
        return starmap(Entry, rows)

    def _typed(self, key: str, default: T) -> T:
        value = self.get(key, default)
        if not isinstance(value, type(default)):
            raise self.damaged(f"its {key} is unreadable")
        return value


def with_runs(blocks: list[Block], recipes: Recipes) -> list[Block]:
    """Return the same blocks, with the runs of those that borrow."""
    recipe = recipes.covering(_own(blocks))
    return [
        it._replace(borrowed=tuple(recipe.within(it.start, it.end)))
        if it.start in recipe.covered
        else it
        for it in blocks
    ]


def _own(blocks: Iterable[Block]) -> Ranges:
    return Ranges.ascending((block.start, block.end) for block in blocks)
