"""The origin's catalog: the truth that agents' copies follow.

Every change stamps its rows with a new serial, and a removed path leaves a stamped mark, so the
changes since any serial can be read back. Its `history`, `last_scan`, `orphans` and `content` are
views of some of its tables, each in a module of its own.
"""

import os
import sqlite3
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from enum import Enum
from pathlib import Path
from typing import ClassVar

from msgspec.structs import astuple

from cachefs._base.ranges import Ranges
from cachefs._base.text import show
from cachefs._origin.library.content_index import INDEX_TABLES, NOT_INDEXED, ContentIndex
from cachefs._origin.library.faults import Fault
from cachefs._origin.library.history import STEPS_TABLE, History
from cachefs._origin.library.last_scan import SIGNATURE, LastScan
from cachefs._origin.library.orphans import Orphans
from cachefs._origin.library.ticks import coarse_tick
from cachefs._origin.library.walk import Signature
from cachefs._planning.layout.model import Layout
from cachefs._store.catalog import (
    BLOCKS_TABLE,
    COLUMNS,
    Catalog,
)
from cachefs._store.entries import (
    FILE,
    HASH_SIZE,
    SKIPPED,
    Entry,
    digest_of,
    parent_of,
    ranges_of,
)
from cachefs._store.layout_tables import decode_layout, encode_layout

_PAGE_ENTRIES = 4096
_READ_ENTRIES = 256
_DOUBTED = -1
"""A change time that no file has, so the next scan reads the file to see if it is the same."""


class Lack(Enum):
    """What a file has yet to be read for, with the condition that finds such files.

    The plus keeps SQLite to the table itself, which it reads much faster than by an index.
    """

    HASHES = "+size > 0 AND length(detail) = 0"
    PROOFS = "+size > 0 AND NOT EXISTS (SELECT 1 FROM proofs WHERE proofs.address = files.address)"
    PIECES = NOT_INDEXED


class OriginCatalog(Catalog):
    """A catalog that can be written, and that also knows each path's signature on disk."""

    SCHEMA = (
        f"CREATE TABLE files ({COLUMNS}, st_mode, st_size, ctime_ns, inode, serial, "
        "PRIMARY KEY (path)) WITHOUT ROWID",
        "CREATE INDEX files_by_address ON files (address) WHERE size > 0",
        "CREATE INDEX files_by_inode ON files (inode) WHERE size > 0",
        "CREATE INDEX files_by_serial ON files (serial)",
        BLOCKS_TABLE,
        "CREATE TABLE removed (path PRIMARY KEY, serial) WITHOUT ROWID",
        "CREATE INDEX removed_by_serial ON removed (serial)",
        f"CREATE TABLE orphans (address INTEGER PRIMARY KEY, path, digest, {SIGNATURE})",
        "CREATE INDEX orphans_by_size ON orphans (st_size)",
    )
    ADDED: ClassVar = Catalog.ADDED | {
        "steps": STEPS_TABLE,
        "faults": "CREATE TABLE faults (path PRIMARY KEY, reason, failed_at) WITHOUT ROWID",
        "mounts": "CREATE TABLE mounts (path PRIMARY KEY) WITHOUT ROWID",
        "orphans_by_inode": "CREATE INDEX orphans_by_inode ON orphans (inode, ctime_ns)",
        "orphans_by_path": "CREATE INDEX orphans_by_path ON orphans (path, digest)",
        "orphans_by_digest": "CREATE INDEX orphans_by_digest ON orphans (digest)",
        "skipped_files": f"CREATE INDEX skipped_files ON files (path) WHERE kind = {SKIPPED}",
        **INDEX_TABLES,
    }
    JOURNAL = "WAL"
    REMEDY = (
        "stop the daemon and restore its folder from a backup, or delete that file and run "
        "`cachefs place`, which refills every cache"
    )

    _layout: tuple[object, Layout] = (None, Layout())

    def _initialise(self) -> None:
        self.set("epoch", os.urandom(8))
        self.set("serial", 1)

    @property
    def next_address(self) -> int:
        """The first address above all versions that there have ever been."""
        return self._typed("next_address", 0)

    @property
    def plain_until(self) -> int:
        """The latest serial at which no file had a recipe yet."""
        return self._typed("plain_until", self.serial)

    def _upgrade(self, added: list[str]) -> None:
        super()._upgrade(added)
        if "faults" in added:
            self._doubt_coarse_hashes()

    def _doubt_coarse_hashes(self) -> None:
        """The first release hashed files within their tick, and so may have missed an edit."""
        with self.writing() as connection:
            connection.create_function("coarse_tick", 2, coarse_tick)
            for table, digest in (("files", "size > 0 AND length(detail) > 0"), ("orphans", "1")):
                connection.execute(
                    f"UPDATE {table} SET ctime_ns = {_DOUBTED} "
                    f"WHERE {digest} AND coarse_tick(mtime_ns, ctime_ns)"
                )

    @contextmanager
    def copied(self, path: Path) -> Iterator["OriginCatalog"]:
        """A copy to try things on. It is removed afterwards, or else by the next one."""

        def remove() -> None:
            for suffix in ("", "-wal", "-shm", "-journal"):
                Path(f"{path}{suffix}").unlink(missing_ok=True)

        remove()
        try:
            with self.reading() as connection, closing(sqlite3.connect(path)) as target:
                connection.backup(target)
            with OriginCatalog(path) as copy:
                yield copy
        finally:
            remove()

    @property
    def history(self) -> History:
        return History(self)

    @property
    def last_scan(self) -> LastScan:
        return LastScan(self)

    @property
    def orphans(self) -> Orphans:
        return Orphans(self)

    @property
    def content(self) -> ContentIndex:
        return ContentIndex(self)

    def next_serial(self) -> int:
        """Take a new serial for the changes of the transaction that this is called in."""
        return self.history.step()

    def knows(self, epoch: bytes, serial: int) -> bool:
        """Whether this catalog grew from that version, and can still say what has changed since."""
        with self.reading():
            recent = epoch == self.epoch and serial >= self.history.horizon
            return recent and not self.history.is_foreign(serial)

    def has_forked_from(self, epoch: bytes, serial: int) -> bool:
        """Whether that version belongs to a history that a restore has undone."""
        with self.reading():
            return epoch == self.epoch and self.history.is_foreign(serial)

    def versions_from(self, address: int) -> Iterator[tuple[int, ...]]:
        """The address and signature of every file from there on, in address order."""
        sql = f"SELECT address, {SIGNATURE} FROM files WHERE size > 0 AND address >= ? ORDER BY 1"
        with self.reading() as connection:
            yield from connection.execute(sql, (address,))

    def signature(self, path: bytes) -> Signature | None:
        return next(iter(self.query(f"SELECT {SIGNATURE} FROM files WHERE path = ?", path)), None)

    def extents(self) -> Iterator[tuple[bytes, int, int]]:
        """The path, address and size of every file that is not empty."""
        with self.reading() as connection:
            yield from connection.execute("SELECT path, address, size FROM files WHERE size > 0")

    def count_versions(self) -> int:
        """How many files are not empty."""
        return int(self.query("SELECT count(*) FROM files WHERE size > 0")[0][0])

    def live(self) -> Ranges:
        """The stored addresses of all files."""
        sql = "SELECT address, address + size FROM files WHERE size > 0 ORDER BY address"
        with self.reading() as connection:
            return self.recipes.stored(Ranges.ascending(connection.execute(sql)))

    def file_versions(self) -> list[tuple[bytes, int, int, int]]:
        """The path, size, modification time and address of every file."""
        return self.query("SELECT path, size, mtime_ns, address FROM files WHERE kind = ?", FILE)

    def skipped(self) -> list[Entry]:
        """What cannot be served, in path order."""
        return self.entries(f"kind = {SKIPPED} ORDER BY path")

    def never_read(self) -> dict[bytes, Fault]:
        """The skipped paths that gave an error, as opposed to FIFOs, sockets and devices."""
        rows = self.query(f"SELECT path, detail, st_mode FROM files WHERE kind = {SKIPPED}")
        return {
            path: Fault(show(reason))
            for path, reason, mode in rows
            if stat.S_IFMT(mode) in (0, stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        }

    def faults(self) -> dict[bytes, Fault]:
        """The paths whose entries, and those below, are kept although they cannot be read."""
        rows = self.query("SELECT path, reason, failed_at FROM faults")
        return {path: Fault(reason, offset) for path, reason, offset in rows}

    def update_faults(self, updates: Mapping[bytes, Fault | None]) -> None:
        with self.writing():
            for path, fault in updates.items():
                if fault:
                    self.query("REPLACE INTO faults VALUES (?, ?, ?)", path, *fault)
                else:
                    self.query("DELETE FROM faults WHERE path = ?", path)

    def unreadable(self) -> Ranges:
        """The stored addresses of the files under faults."""
        with self.reading():
            tops = filter(None, map(self.entry, self.faults()))
            entries = (entry for top in tops for entry in (top, *self.inside(top.path)))
            return self.recipes.stored(ranges_of(entries))

    def at(self, start: int, end: int) -> Iterator[tuple[Entry, Signature]]:
        """The files that have addresses from `start` up to `end`, in address order.

        They are fetched a page at a time, since one read may span a great many tiny files.
        """
        while True:
            rows = self.query(
                f"SELECT {COLUMNS}, {SIGNATURE} FROM files WHERE size > 0 AND address < ? AND "
                "address >= "
                "coalesce((SELECT max(address) FROM files WHERE size > 0 AND address <= ?), 0) "
                f"ORDER BY address LIMIT {_READ_ENTRIES}",
                end,
                start,
            )
            yield from ((Entry(*row[:7]), row[7:]) for row in rows if row[5] + row[2] > start)
            if len(rows) < _READ_ENTRIES or (start := rows[-1][5] + rows[-1][2]) >= end:
                return

    def version_at(self, address: int) -> Entry | None:
        """The file that has an address of its own, or else the orphan that may return."""
        files = (entry for entry, _ in self.at(address, address + 1))
        return next(files, None) or next(iter(self.orphans.at(address)), None)

    def versions(self, path: bytes) -> list[Entry]:
        """The file at a path, and the last that it has lost since the last placement."""
        return self.entries("path = ? AND size > 0", path) + self.orphans.latest_of(path)

    def put(self, files: Sequence[tuple[Entry, Signature]], serial: int) -> None:
        """Add paths that the catalog does not have."""
        rows = (
            (*astuple(entry), mode, size, ctime, inode, serial)
            for entry, (mode, size, _, ctime, inode) in files
        )
        with self.writing() as connection:
            connection.executemany(f"INSERT INTO files VALUES ({', '.join('?' * 12)})", rows)
            paths = ((entry.path,) for entry, _ in files)
            connection.executemany("DELETE FROM removed WHERE path = ?", paths)
            self.set("scan_serial", serial)

    def remove(self, paths: Sequence[bytes], serial: int, *, keep_content: bool = True) -> None:
        with self.writing() as connection:
            if keep_content:
                self.orphans.keep(paths)
            else:
                for entry in filter(None, map(self.entry, paths)):
                    self.orphans.forget_hashes(entry.address, entry.size)
            connection.executemany("DELETE FROM files WHERE path = ?", zip(paths))
            marks = ((path, serial) for path in paths)
            connection.executemany("REPLACE INTO removed VALUES (?, ?)", marks)

    def record_hashes(
        self, hashed: Iterable[tuple[Entry, bytes]], proofs: Mapping[int, bytes] | None = None
    ) -> None:
        """Give versions their block hashes, and by address any proofs, unless they have left the
        catalog meanwhile.
        """
        with self.writing() as connection:
            serial = self.next_serial()
            for entry, hashes in hashed:
                updated = connection.execute(
                    "UPDATE files SET detail = ?, serial = ? "
                    "WHERE path = ? AND address = ? AND size > 0 AND length(detail) = 0",
                    (digest_of(hashes), serial, entry.path, entry.address),
                )
                if updated.rowcount:
                    self.keep_hashes(entry.address, hashes)
                if proofs and entry.address in proofs:
                    updated = connection.execute(
                        "UPDATE files SET serial = ? WHERE path = ? AND address = ? AND detail = ?",
                        (serial, entry.path, entry.address, digest_of(hashes)),
                    )
                    if updated.rowcount:
                        self.proofs.store(entry, proofs[entry.address])

    def keep_hashes(self, address: int, hashes: bytes) -> None:
        if len(hashes) > HASH_SIZE:
            self.query("REPLACE INTO blocks VALUES (?, ?)", address, hashes)

    def unread(self, lack: Lack, after: bytes = b"") -> list[tuple[Entry, Signature]]:
        """The next few thousand files that must be read for something, in path order."""
        sql = f"SELECT {COLUMNS}, {SIGNATURE} FROM files WHERE path > ? AND {lack.value}"
        rows = self.query(f"{sql} ORDER BY path LIMIT {_PAGE_ENTRIES}", after)
        return [(Entry(*row[:7]), row[7:]) for row in rows]

    def unread_bytes(self, lack: Lack) -> int:
        return int(self.query(f"SELECT total(size) FROM files WHERE {lack.value}")[0][0])

    def skip(self, entry: Entry, reason: str) -> None:
        """Mark a file that cannot be read. The next scan tries it again."""
        with self.writing():
            if known := self.signature(entry.path):
                serial = self.next_serial()
                self.remove([entry.path], serial)
                skipped = Entry(entry.path, SKIPPED, 0, 0, entry.mtime_ns, 0, reason.encode())
                self.put([(skipped, known)], serial)

    def touched_since(self, serial: int) -> Iterator[bytes]:
        with self.reading() as connection:
            for table in ("files", "removed"):
                rows = connection.execute(f"SELECT path FROM {table} WHERE serial > ?", (serial,))
                yield from (path for (path,) in rows)

    def looks_unmounted(self, scanned: Iterable[Entry]) -> bool | None:
        """Whether the last placement's files have all gone, whatever has come. None if unknown.

        That is how a bare mount point looks, even one that something has written to. Only a file
        that has just been `scanned` can show the contrary, since the others may have gone unseen.
        """
        end = self.get("placed_end", 0)  # Later versions have addresses from here on.
        if not (end and (placed := self.get("placed_files", 0))):
            return None
        if any(entry.size and entry.address < end for entry in scanned):
            return False
        if self.query("SELECT 1 FROM files WHERE size > 0 AND address < ? LIMIT 1", end):
            return None
        sql = "SELECT path FROM removed WHERE serial > ?"
        removed = {path for (path,) in self.query(sql, self.get("planned_serial", 0))}
        files = len(removed - set(map(parent_of, removed)))
        return True if files >= placed else None

    def layout(self) -> Layout:
        """The whole layout, the same object until it changes. All but the planner use `index`."""
        with self.reading():
            version = (self.epoch, self.layout_serial)
            if (cached := self._layout)[0] != version:
                stored = self._typed("layout", b"")
                if self.layout_serial and not stored:
                    raise self.damaged("its layout is missing")
                with self.index.damage_named():
                    cached = (version, decode_layout(stored) if stored else Layout())
                self._layout = cached
        return cached[1]

    def set_layout(self, layout: Layout) -> None:
        with self.writing():
            self.index.require_complete()
            previous = self.layout()
            self.set("layout", encode_layout(layout))
            self.set("layout_serial", self.next_serial())
            self.index.store(layout, previous)
            self._layout = (self.epoch, self.layout_serial), layout
