"""Cryptographic hashes of blocks, by address. A catalog has them where neighbours are on.

XXH3 finds faults, but a neighbour could forge bytes to match it. A *proof* is SHA-256 cut to 192
bits. Rows are short, so that they fill SQLite's pages and a lookup reads no more than it needs.
"""

import hashlib
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import xxhash

from cachefs._base.ranges import Ranges
from cachefs._base.recipe import Run
from cachefs._base.records import Bytes, dump
from cachefs._store.database import Database
from cachefs._store.entries import BLOCK, Entry

PROOF_SIZE = 24
PROOFS_TABLE = "CREATE TABLE proofs (address INTEGER PRIMARY KEY, size, proofs BLOB)"
_ROW = 16 * BLOCK
_CHECKSUM_SIZE = 4
_ROWS_FROM = (
    "SELECT address, size, proofs FROM {0} WHERE address < ?2 AND address >= "
    "coalesce((SELECT max(address) FROM {0} WHERE address <= ?1), 0) ORDER BY address"
)


class Block(NamedTuple):
    """The addresses of one block of a file, and its proof: empty if the origin has none yet."""

    start: int
    end: int
    proof: bytes
    borrowed: tuple[Run, ...] = ()
    """Its runs, if its file has a recipe and they have been looked up."""

    @property
    def own(self) -> Ranges:
        return Ranges.span(self.start, self.end)

    @property
    def runs(self) -> tuple[Run, ...]:
        return self.borrowed or (Run(self.start, self.end - self.start, self.start),)

    @property
    def ranges(self) -> Ranges:
        """The addresses at which its bytes are stored."""
        return Ranges(run.source for run in self.runs)


def prove(data: Bytes) -> bytes:
    return hashlib.sha256(data).digest()[:PROOF_SIZE]


class Proofs:
    """One catalog's table. A copy also has rows for the files without proofs, so that any address
    which is in no row is known to belong to no file.
    """

    def __init__(self, catalog: Database, table: str = "proofs") -> None:
        self._catalog, self._table = catalog, table

    def store(self, entry: Entry, proofs: bytes) -> None:
        """Store a file's proofs, which are given end to end, or are empty if it has none yet."""
        rows = []
        for offset in range(0, entry.size, _ROW):
            some = proofs[offset // BLOCK * PROOF_SIZE : (offset + _ROW) // BLOCK * PROOF_SIZE]
            address, size = entry.address + offset, min(_ROW, entry.size - offset)
            rows.append((address, size, some + _checksum(address, size, some)))
        with self._catalog.writing() as connection:
            connection.executemany(f"REPLACE INTO {self._table} VALUES (?, ?, ?)", rows)

    def forget(self, start: int, end: int) -> None:
        sql = f"DELETE FROM {self._table} WHERE address >= ? AND address < ?"
        self._catalog.query(sql, start, end)

    def of(self, entry: Entry) -> bytes:
        """A file's proofs, end to end, or none."""
        return b"".join(block.proof for block in self.blocks(Ranges.span(entry.address, entry.end)))

    def blocks(self, among: Ranges) -> Iterator[Block]:
        """Yield the blocks that reach into `among`, in order. Raises `DamagedDatabaseError`."""
        reached, sql = 0, _ROWS_FROM.format(self._table)
        with self._catalog.reading() as connection:
            for low, high in among:
                if high <= reached:
                    continue
                with closing(connection.execute(sql, (max(low, reached), high))) as rows:
                    for row in rows:
                        for block in self._blocks_in(*row):
                            if block.end > max(low, reached) and block.start < high:
                                yield block
                                reached = block.end

    def _blocks_in(self, address: int, size: int, stored: object) -> Iterator[Block]:
        stored = stored if isinstance(stored, bytes) else b""
        proofs = stored[:-_CHECKSUM_SIZE]
        if stored[-_CHECKSUM_SIZE:] != _checksum(address, size, proofs):
            raise self._catalog.damaged("a file's proofs fail their checksum")
        for number, start in enumerate(range(address, address + size, BLOCK)):
            proof = proofs[number * PROOF_SIZE : (number + 1) * PROOF_SIZE]
            yield Block(start, min(start + BLOCK, address + size), proof)


def _checksum(address: int, size: int, proofs: bytes) -> bytes:
    return xxhash.xxh32_digest(dump((address, size, proofs)))
