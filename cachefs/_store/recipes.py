"""A catalog's recipes, found from a version's own addresses or from the stored ones.

Rows are short, so that a lookup reads no more than it needs, however large the file.
"""

from collections.abc import Iterator
from contextlib import closing

import xxhash

from cachefs._base.errors import FormatError
from cachefs._base.ranges import Ranges
from cachefs._base.recipe import NO_RECIPE, Recipe, Run, zones_of
from cachefs._base.records import dump
from cachefs._store.database import Database
from cachefs._store.entries import BLOCK, Entry

RECIPE_TABLES = {
    "recipes": "CREATE TABLE recipes (address INTEGER PRIMARY KEY, size, runs BLOB, checksum)",
    "borrowed": "CREATE TABLE borrowed (zone, address, PRIMARY KEY (zone, address)) WITHOUT ROWID",
}
_ROW = 16 * BLOCK
_ROWS_FROM = (
    "SELECT * FROM recipes WHERE address < ?2 AND address + size > ?1 AND address >= "
    "coalesce((SELECT max(address) FROM recipes WHERE address <= ?1), 0) ORDER BY address"
)
_ROWS_IN_ZONES = (
    "SELECT * FROM recipes WHERE address IN "
    "(SELECT address FROM borrowed WHERE zone >= ? AND zone < ?)"
)


class Recipes:
    """One catalog's tables of recipes. Every lookup may raise `DamagedDatabaseError`."""

    def __init__(self, catalog: Database) -> None:
        self._catalog = catalog

    def __bool__(self) -> bool:
        """Whether any version has a recipe."""
        return bool(self._catalog.query("SELECT 1 FROM recipes LIMIT 1"))

    def store(self, recipe: Recipe) -> None:
        """Store one version's recipe."""
        start, end = recipe.covered.start, recipe.covered.end
        with self._catalog.writing() as connection:
            self.forget(start, end)
            for address in range(start, end, _ROW):
                part = Recipe(recipe.within(address, min(address + _ROW, end)))
                row = address, part.covered.size, part.encode()
                self._catalog.query("INSERT INTO recipes VALUES (?, ?, ?, ?)", *row, _checksum(row))
                connection.executemany("REPLACE INTO borrowed VALUES (?, ?)", _zones(part))

    def forget(self, start: int, end: int) -> None:
        """Drop the recipe of the version that has these addresses, if it has one."""
        with self._catalog.writing() as connection:
            for row in connection.execute(_ROWS_FROM, (start, end)).fetchall():
                sql = "DELETE FROM borrowed WHERE zone = ? AND address = ?"
                connection.executemany(sql, _zones(self._decode(row)))
                connection.execute("DELETE FROM recipes WHERE address = ?", row[:1])

    def of(self, entry: Entry) -> Recipe:
        """A version's recipe, which is empty if it borrows nothing."""
        return self.covering(Ranges.span(entry.address, entry.end))

    def covering(self, ranges: Ranges) -> Recipe:
        """The runs for some addresses of any versions, and maybe for some around them."""
        runs, reached = list[Run](), 0
        with self._catalog.reading() as connection:
            for low, high in ranges if self else ():
                if high > reached:
                    with closing(connection.execute(_ROWS_FROM, (max(low, reached), high))) as rows:
                        for row in rows:
                            runs += self._decode(row).runs
                            reached = runs[-1].end
        return Recipe(runs) if runs else NO_RECIPE

    def stored(self, ranges: Ranges) -> Ranges:
        """Where the bytes at some addresses of any versions are stored."""
        return self.covering(ranges).stored(ranges)

    def borrowing(self, stored: Ranges) -> Recipe:
        """The runs that borrow any of some stored addresses, and maybe others beside them.

        The origin also has those of the versions that have left it since the last placement.
        """
        zones = Ranges((span.start, span.stop) for span in (zones_of(*run) for run in stored))
        with self._catalog.reading() as connection:
            rows = {
                row[0]: row for span in zones for row in connection.execute(_ROWS_IN_ZONES, span)
            }
        return Recipe(run for row in rows.values() for run in self._decode(row).runs)

    def check(self) -> None:
        """Read both tables whole, and see that they agree."""
        with self._catalog.reading() as connection:
            rows = connection.execute("SELECT * FROM recipes")
            expected = sum(hash(pair) for row in rows for pair in _zones(self._decode(row)))
            listed = connection.execute("SELECT * FROM borrowed")
            if expected != sum(map(hash, listed)):
                raise self._catalog.damaged("its recipes are not all listed")

    def _decode(self, row: tuple[int, int, bytes, int]) -> Recipe:
        address, size, runs, checksum = row
        try:
            if checksum == _checksum(row[:3]):
                return Recipe.decode(runs, address, size)
        except FormatError:
            pass
        raise self._catalog.damaged("a file's recipe fails its checksum")


def _zones(part: Recipe) -> Iterator[tuple[int, int]]:
    """The rows of `borrowed` for one row of `recipes`."""
    zones = {zone for run in part.runs for zone in run.zones}
    return ((zone, part.covered.start) for zone in zones)


def _checksum(row: tuple[int, int, bytes]) -> int:
    return xxhash.xxh32_intdigest(dump(row)) >> 1
