"""The origin's index of content: what it still knows of a version that has been overwritten.

A row has one span of a version, under its own address: the hashes of its pieces, and its least
hook. The index holds the versions that may lend: those with a path, and orphans that may return.
"""

from cachefs._base.units import KIB
from cachefs._origin.library.description import (
    LARGEST_PIECE,
    PIECE_HASH_SIZE,
    SMALLEST_PIECE,
    SPAN_PIECES,
    Description,
    piece_size,
)
from cachefs._store.database import Database
from cachefs._store.entries import Entry

INDEX_TABLES = {
    "pieces": "CREATE TABLE pieces (address INTEGER PRIMARY KEY, hook, checksum, hashes BLOB)",
    "pieces_by_hook": "CREATE INDEX pieces_by_hook ON pieces (hook) WHERE hook IS NOT NULL",
}
MOST_OF_LIBRARY = 0.005
"""The part of the library's size that the index may take."""
_SURELY_HOOKED = 32 * KIB
"""A shorter span keeps its hook only by chance, in proportion to its size. A folder of small files
is then known by some of them, and the others by their paths."""
_ROW_BYTES, _HOOK_BYTES, _PAGE_SLACK = 14, 29, 1.03
"""What SQLite takes for a row beside its hashes, for a hook, and for pages that are not full."""
_LENDERS_OF_A_HOOK = 2
_LEAST = "least_indexed"
NOT_INDEXED = (
    f"+size >= (SELECT value FROM meta WHERE key = '{_LEAST}') "
    "AND NOT EXISTS (SELECT 1 FROM pieces WHERE pieces.address = files.address)"
)
"""The condition that finds the files which belong in the index and are not in it."""


class ContentIndex:
    """A view of the catalog's table `pieces`."""

    def __init__(self, catalog: Database) -> None:
        self._catalog = catalog

    @property
    def least_size(self) -> int:
        """Smaller files are left out."""
        return int(self._catalog.get(_LEAST, SMALLEST_PIECE))

    def fit(self) -> None:
        """Leave out the smallest files, whose rows cost most, until the index fits its share."""
        with self._catalog.writing():
            least, before = self._least_that_fits(), self.least_size
            self._catalog.set(_LEAST, least)
            if least > before:
                small = "SELECT address FROM files WHERE size > 0 AND size < ?"
                self._catalog.query(f"DELETE FROM pieces WHERE address IN ({small})", least)

    def store(self, entry: Entry, description: Description) -> None:
        row_size = SPAN_PIECES * PIECE_HASH_SIZE

        def row(offset: int) -> tuple[int, int | None, int | None, bytearray]:
            hook = next(iter(description.hooks(offset)), None)
            kept = hook if hook and hook % _SURELY_HOOKED < entry.size - offset else None
            at = offset // description.span * row_size
            hashes = description.pieces[at : at + row_size]
            return entry.address + offset, kept, description.checksums.get(offset), hashes

        with self._catalog.writing() as connection:
            rows = map(row, range(0, entry.size, description.span))
            connection.executemany("REPLACE INTO pieces VALUES (?, ?, ?, ?)", rows)

    def forget(self, start: int, end: int) -> None:
        self._catalog.query("DELETE FROM pieces WHERE address >= ? AND address < ?", start, end)

    def spans_with(self, hook: int, beside: Entry) -> list[int]:
        """The addresses of the spans with a hook that are nearest to a version, but not in it."""
        sql = "SELECT address FROM pieces WHERE hook = ? AND address"
        earlier = f"{sql} < ? ORDER BY address DESC LIMIT {_LENDERS_OF_A_HOOK}"
        later = f"{sql} >= ? ORDER BY address LIMIT 1"
        both = f"SELECT * FROM ({earlier}) UNION ALL SELECT * FROM ({later})"
        rows = self._catalog.query(both, hook, beside.address, hook, beside.end)
        return [address for (address,) in rows]

    def checksums(self, version: Entry, start: int, end: int) -> list[tuple[int, int, int]]:
        """The start, end and checksum of each span that has one, among some of its addresses."""
        span = SPAN_PIECES * piece_size(version.size)
        sql = "SELECT address, checksum FROM pieces WHERE address >= ? AND address < ?"
        first = start - (start - version.address) % span
        rows = self._catalog.query(f"{sql} AND checksum IS NOT NULL", first, end)
        return [(address, min(address + span, version.end), checksum) for address, checksum in rows]

    def pieces(self, version: Entry, first: int, end: int) -> bytes:
        """The hashes of a version's pieces from number `first` up to `end`, if it has them."""
        piece, skipped = piece_size(version.size), first % SPAN_PIECES
        low, high = (version.address + number * piece for number in (first - skipped, end))
        sql = "SELECT address, hashes FROM pieces WHERE address >= ? AND address < ? ORDER BY 1"
        hashes = bytearray()
        for address, some in self._catalog.query(sql, low, min(high, version.end)):
            if address != low + len(hashes) // PIECE_HASH_SIZE * piece or type(some) is not bytes:
                break  # The index is only a hint, so a damaged one just finds less.
            hashes += some
        count = min(len(hashes) // PIECE_HASH_SIZE, skipped + end - first)
        return bytes(hashes[skipped * PIECE_HASH_SIZE : count * PIECE_HASH_SIZE])

    def _least_that_fits(self) -> int:
        """Files are counted by their size in KiB, or if large by their pieces' size."""
        root = f"CASE WHEN size < {4 * SMALLEST_PIECE**2} THEN 1 WHEN size < {LARGEST_PIECE**2}"
        groups = self._catalog.query(
            f"SELECT min(size), count(*), total(size) FROM files WHERE +size > 0 "
            f"GROUP BY min(size / {KIB}, {SPAN_PIECES}), {root} THEN 2 ELSE 4 END ORDER BY 1 DESC"
        )
        room = MOST_OF_LIBRARY * sum(size for *_, size in groups)
        for smallest, count, size in groups:
            pieces = size / piece_size(smallest) + count / 2
            rows = count if smallest < SPAN_PIECES * KIB else pieces / SPAN_PIECES + count / 2
            hooks = min(rows, size / _SURELY_HOOKED)
            room -= _PAGE_SLACK * (
                PIECE_HASH_SIZE * pieces + _ROW_BYTES * rows + _HOOK_BYTES * hooks
            )
            if room < 0 and smallest < SPAN_PIECES * KIB:
                return max((smallest // KIB + 1) * KIB, SMALLEST_PIECE)
        return SMALLEST_PIECE
