"""Former versions: those that have left a cache's catalog, and that it remembers for a while.

An old copy in a mirror or among the recent blocks is such a version, and its recipe says which
stored addresses it can lend. With the link down, one that is still whole is read in place of a
newer one that is not.

A former version's hashes and recipe stay in the catalog's tables. Its proofs move to a table of
their own, since a segment that was written after it had gone has zeros in its place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import xxhash
from msgspec.structs import replace

from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.records import dump
from cachefs._base.units import KIB
from cachefs._store.catalog import Catalog, with_runs
from cachefs._store.entries import FILE, HASH_SIZE, Entry, ranges_of
from cachefs._store.proofs import PROOFS_TABLE, Block, Proofs

_ROOM, _ROOM_FOR_EACH_FILE, _SHARE_OF_LIBRARY, _SHARE_OF_BUDGET = 320 * KIB, 100, 3e-5, 0.005
"""These add up to what former versions may take, which keeps bookkeeping within its bound."""
_ROW_BYTES, _MORE_ROW_BYTES = 90, 50
"""What a version's row takes with its index, and what a recipe or proofs add to their content."""
_TRIMMED_TO = 0.9
"""Trimming reads the whole table, so it makes room for many changes at once."""


class _Row(NamedTuple):
    """One former version. A hash stands for its path, so that many more of them fit."""

    address: int
    size: int
    path_hash: int
    mode: int
    mtime_ns: int
    detail: bytes
    serial: int = 0
    """The catalog's first serial without it, or 0 until that change is complete."""
    is_interim: int = 0
    """It came after another version of its path that has left since the last placement."""
    cost: int = 0
    """About how many bytes it takes in the catalog."""

    @classmethod
    def of(cls, file: Entry) -> "_Row":
        return cls(file.address, file.size, _hash(file.path), file.mode, file.mtime_ns, file.detail)

    @property
    def entry(self) -> Entry:
        return Entry(b"", FILE, self.size, self.mode, self.mtime_ns, self.address, self.detail)

    @property
    def with_checksum(self) -> tuple[object, ...]:
        return *self, xxhash.xxh32_intdigest(dump(self)) >> 1


FORMER_TABLES = {
    "formers": "CREATE TABLE formers "
    f"(address INTEGER PRIMARY KEY, {', '.join(_Row._fields[1:])}, checksum)",
    "formers_by_path": "CREATE INDEX formers_by_path ON formers (path_hash)",
    "former_proofs": PROOFS_TABLE.replace("proofs", "former_proofs", 1),
}
_STORE = f"REPLACE INTO formers VALUES ({'?, ' * len(_Row._fields)}?)"


class Formers:
    """One catalog's former versions. Every lookup may raise `DamagedDatabaseError`."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self.proofs = Proofs(catalog, "former_proofs")
        self._paths: tuple[int, dict[int, bytes | None]] = 0, {}
        """A serial, and the paths that `successors` has found for some hashes at it."""

    def __bool__(self) -> bool:
        """An agent of 0.2.0 drops the key when it replaces the catalog, and leaves the rows."""
        return bool(self._catalog.get("formers_serial") and self.rows("1 LIMIT 1"))

    def has(self, entry: Entry) -> bool:
        return bool(entry.size and self and self.rows("address = ?", entry.address))

    def of(self, path: bytes) -> list[Entry]:
        """The versions that a path has had, the latest first."""
        rows = self.rows("path_hash = ? ORDER BY serial DESC", _hash(path))
        return [replace(row.entry, path=path) for row in rows if self]

    def among(self, addresses: Ranges) -> list[Entry]:
        """The versions that own any of some addresses. Their paths are empty."""
        return [row.entry for row in self._owning(addresses)]

    def successors(self, addresses: Ranges) -> list[Entry]:
        """What is now at the paths of those versions. It goes through all paths to find them."""
        catalog = self._catalog
        with catalog.reading() as connection:
            hashes = {row.path_hash for row in self._owning(addresses)}
            serial, paths = self._paths
            if hashes and (serial != catalog.serial or hashes - paths.keys()):
                paths = dict.fromkeys(hashes)
                for (path,) in connection.execute("SELECT CAST(path AS BLOB) FROM files"):
                    if (hash_ := _hash(path)) in paths:
                        paths[hash_] = path
                self._paths = catalog.serial, paths
            return list(filter(None, map(catalog.entry, filter(None, map(paths.get, hashes)))))

    def blocks(self, addresses: Ranges) -> list[Block]:
        """Their blocks that own some addresses, with proofs and runs as `Catalog.blocks` gives."""
        with self._catalog.reading():
            blocks = list(self.proofs.blocks(addresses)) if self else []
            return with_runs(blocks, self._catalog.recipes)

    def check(self) -> None:
        self.rows("1")
        for _ in self.proofs.blocks(EVERYTHING):
            pass

    def rows(self, condition: str, *values: object) -> list[_Row]:
        found = self._catalog.query(f"SELECT * FROM formers WHERE {condition}", *values)
        rows = [_Row(*fields[:-1]) for fields in found]
        if [row.with_checksum for row in rows] != found:
            raise self._catalog.damaged("a former version fails its checksum")
        return rows

    def _owning(self, addresses: Ranges) -> list[_Row]:
        first = "coalesce((SELECT max(address) FROM formers WHERE address <= ?1), 0)"
        condition = f"address < ?2 AND address + size > ?1 AND address >= {first}"
        with self._catalog.reading():
            runs = addresses if self else ()
            return sorted({row for run in runs for row in self.rows(condition, *run)})


class Retirement:
    """What one change of a catalog does to its former versions, inside that change's transaction.

    Make it before the change. If the catalog has been emptied, it forgets them all.
    """

    def __init__(self, catalog: Catalog, formers: Formers) -> None:
        self._catalog, self._formers, self._placed_at = catalog, formers, catalog.layout_serial
        self._left: list[Ranges] = []
        cost = catalog.get("formers_cost")
        self._cost = cost if isinstance(cost, int) else 0
        """An upper bound of what all of them take."""
        if not catalog.get("formers_serial"):
            catalog.query("DELETE FROM formers")
            catalog.query("DELETE FROM former_proofs")
        self._is_current = catalog.get("formers_serial") == catalog.serial
        """If not, an agent of 0.2.0 has made changes, by which any version may have come back."""

    def add(self, leaving: list[Entry]) -> None:
        """These files lose their paths, though they may turn out to have got others."""
        rows = map(_Row.of, leaving)
        with self._catalog.writing() as connection:
            connection.executemany(_STORE, (row.with_checksum for row in rows if row.size))
        self._left.append(ranges_of(leaving))

    def finish(self, arrived: Ranges | None, budget: int) -> None:
        """Keep the versions that have not `arrived` again, as far as the cache's `budget` allows.

        With None for their addresses, it looks through all the files.
        """
        catalog = self._catalog
        if arrived is None or not self._is_current:
            current = "address IN (SELECT address FROM files WHERE size > 0)"
            runs = catalog.query(f"SELECT address, address + size FROM formers WHERE {current}")
            arrived = Ranges(runs)
        for start, end in arrived:
            catalog.query("DELETE FROM formers WHERE address >= ? AND address < ?", start, end)
            self._formers.proofs.forget(start, end)
        files, size = catalog.totals()
        room = _ROOM + _ROOM_FOR_EACH_FILE * files
        room += int(_SHARE_OF_LIBRARY * size + _SHARE_OF_BUDGET * budget)
        for run in Ranges.union(self._left) - arrived:
            for row in self._each("address >= ? AND address < ? AND serial = 0", *run):
                if not (row.detail and self._keep(row, room)):
                    self._forget(row)
        if self._cost > room:
            self._trim(room)
        catalog.set("formers_cost", self._cost)
        catalog.set("formers_serial", catalog.serial)

    def _keep(self, row: _Row, room: int) -> bool:
        """Return False if it would take more than all the room."""
        catalog, entry = self._catalog, row.entry
        proofs, recipe = catalog.proofs.of(entry), catalog.recipes.of(entry)
        sizes = len(proofs), len(recipe.encode()) if recipe else 0, HASH_SIZE * (entry.blocks - 1)
        if (cost := _ROW_BYTES + sum(size + _MORE_ROW_BYTES for size in sizes if size)) > room:
            return False
        if proofs:
            self._formers.proofs.store(entry, proofs)
        catalog.proofs.forget(entry.address, entry.end)
        since = "path_hash = ? AND serial > ? LIMIT 1"
        earlier = self._formers.rows(since, row.path_hash, self._placed_at)
        row = row._replace(serial=catalog.serial, is_interim=len(earlier), cost=cost)
        catalog.query(_STORE, *row.with_checksum)
        self._cost += cost
        return True

    def _trim(self, room: int) -> None:
        """Forget the oldest, and of those the smallest, of whichever kind takes more room.

        So a file that changes all day does not push out the versions that were placed, and those
        do not push out the version that a mirror took an hour ago.
        """
        totals = dict(self._catalog.query("SELECT is_interim, total(cost) FROM formers GROUP BY 1"))
        queues = {kind: self._each("is_interim = ? ORDER BY serial, size", kind) for kind in totals}
        while sum(totals.values()) > room * _TRIMMED_TO:
            row = next(queues[max(totals, key=totals.__getitem__)])
            totals[row.is_interim] -= row.cost
            self._forget(row)
        self._cost = int(sum(totals.values()))

    def _forget(self, row: _Row) -> None:
        catalog = self._catalog
        for table in ("formers", "blocks"):
            catalog.query(f"DELETE FROM {table} WHERE address = ?", row.address)
        for part in (self._formers.proofs, catalog.proofs, catalog.recipes):
            part.forget(row.address, row.address + row.size)

    def _each(self, condition: str, *values: object) -> Iterator[_Row]:
        """Yield rows a page at a time. The caller must make each fail the condition."""
        while rows := self._formers.rows(f"{condition} LIMIT 4096", *values):
            yield from rows


def _hash(path: bytes) -> int:
    return xxhash.xxh3_64_intdigest(path) >> 1
