"""Versions that no path has any more.

They are remembered until the next placement: if the content of one turns up again, it gets its
addresses back and nothing moves, and a new version may borrow from it. One that cannot return,
since its content was never read or has been given up, stays with an empty digest: `place` must
still count it among the vanished files.
"""

from collections.abc import Collection, Sequence
from itertools import repeat

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._origin.library.content_index import ContentIndex
from cachefs._origin.library.last_scan import SIGNATURE
from cachefs._origin.library.walk import Signature
from cachefs._store.catalog import Catalog
from cachefs._store.entries import BLOCK, FILE, Entry

_MAY_RETURN = "length(digest) > 0"
_AT = (
    "address < ?1 AND address + st_size > ?2 "
    "AND address >= coalesce((SELECT max(address) FROM orphans WHERE address <= ?2), 0)"
)


class Orphans:
    """The catalog's table of versions that have lost their path since the last placement."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def keep(self, paths: Sequence[bytes]) -> None:
        """The versions at these paths are about to lose them. Those read or placed are kept."""
        with self._catalog.writing() as connection:
            connection.executemany(
                f"INSERT INTO orphans SELECT address, path, detail, {SIGNATURE} FROM files "
                "WHERE path = ? AND size > 0 AND (length(detail) > 0 OR address < ? "
                "OR EXISTS (SELECT 1 FROM pieces WHERE pieces.address = files.address))",
                zip(paths, repeat(self._catalog.get("placed_end", 0))),
            )

    def long(self) -> list[Entry]:
        """The orphans of a block or more, each under the path that it had."""
        return self._versions("st_size >= ?", BLOCK)

    def at(self, address: int) -> list[Entry]:
        """The orphan that has an address of its own, if there is one and it may return."""
        return self._versions(_AT, address + 1, address)

    def latest_of(self, path: bytes) -> list[Entry]:
        """The last version that a path has lost, if there is one and it may return."""
        latest = f"SELECT max(address) FROM orphans INDEXED BY orphans_by_path WHERE {_MAY_RETURN}"
        return self._versions(f"address = ({latest} AND path = ?)", path)

    def sizes(self, among: Collection[int]) -> set[int]:
        with self._catalog.reading() as connection:
            if not connection.execute("SELECT 1 FROM orphans LIMIT 1").fetchone():
                return set()
            sql = f"SELECT 1 FROM orphans WHERE st_size = ? AND {_MAY_RETURN} LIMIT 1"
            return {size for size in among if connection.execute(sql, (size,)).fetchone()}

    def digest(self, signature: Signature) -> bytes:
        """The digest of an orphan with this signature, as a renamed folder's files have, if any."""
        sql = (
            "SELECT digest FROM orphans INDEXED BY orphans_by_inode "
            f"WHERE ({SIGNATURE}) = (?, ?, ?, ?, ?) AND {_MAY_RETURN} LIMIT 1"
        )
        return bytes(next((digest for (digest,) in self._catalog.query(sql, *signature)), b""))

    def adopt(self, size: int, digest: bytes, path: bytes | None) -> int | None:
        """Take an orphan with this content, and former path if one is given. Return its address."""
        index, same_path = (
            ("orphans_by_path", "AND path = ?") if path else ("orphans_by_digest", "")
        )
        sql = (
            f"SELECT address FROM orphans INDEXED BY {index} "
            f"WHERE digest = ? AND st_size = ? {same_path} ORDER BY address LIMIT 1"
        )
        for (address,) in self._catalog.query(sql, digest, size, *([path] if path else [])):
            self._catalog.query("DELETE FROM orphans WHERE address = ?", address)
            return int(address)
        return None

    def vanished(self) -> list[tuple[int, int]]:
        """The address and size of each orphan whose path holds nothing, unless it was renamed."""
        return self._catalog.query(
            "SELECT address, st_size FROM orphans WHERE path NOT IN (SELECT path FROM files) "
            f"AND ({_MAY_RETURN} OR NOT EXISTS (SELECT 1 FROM files WHERE size > 0 "
            "AND (inode, size, mtime_ns) = (orphans.inode, orphans.st_size, orphans.mtime_ns)))"
        )

    def former_paths(self, start: int, end: int) -> list[bytes]:
        """The paths that the orphans had which own or borrow some addresses."""
        sql, query = f"SELECT path FROM orphans WHERE {_AT}", self._catalog.query
        with self._catalog.reading():
            spans = self._having(Ranges.span(start, end))
            return list({path for low, high in spans for (path,) in query(sql, high, low)})

    def give_up(self, holes: Ranges) -> None:
        """Once a segment has been made without a version's bytes, that cannot return or lend."""
        which = f"WHERE {_AT} AND {_MAY_RETURN}"
        with self._catalog.writing() as connection:
            for start, end in self._having(holes):
                sql = f"SELECT address, st_size FROM orphans {which}"
                for orphan in connection.execute(sql, (end, start)):
                    self.forget_hashes(*orphan)
                connection.execute(f"UPDATE orphans SET digest = x'' {which}", (end, start))

    def replaced_by_unread(self) -> dict[bytes, Entry]:
        """The last version of each path whose next has not been read yet.

        Placement goes on with these, so that the next can still borrow from them.
        """
        unread = "SELECT 1 FROM files WHERE files.path = orphans.path AND size > 0 AND detail = x''"
        versions = self._versions(f"EXISTS ({unread})") if self._catalog.layout_serial else []
        return {it.path: it for it in sorted(versions, key=lambda it: it.address)}

    def forget(self) -> None:
        """Drop those that a placement has gone without."""
        with self._catalog.writing() as connection:
            kept = {it.address for it in self.replaced_by_unread().values()}
            for address, size in self._catalog.query("SELECT address, st_size FROM orphans"):
                if address not in kept:
                    self.forget_hashes(address, size)
                    connection.execute("DELETE FROM orphans WHERE address = ?", (address,))

    def forget_hashes(self, address: int, size: int) -> None:
        """Drop all that is known of the content of a version that will not return."""
        if size:
            self._catalog.query("DELETE FROM blocks WHERE address = ?", address)
            for table in (self._catalog.proofs, self._catalog.recipes, ContentIndex(self._catalog)):
                table.forget(address, address + size)

    def _having(self, stored: Ranges) -> Ranges:
        """The addresses at which an orphan might have some stored ones."""
        if not self._catalog.query("SELECT 1 FROM orphans LIMIT 1"):
            return NOTHING
        return self._catalog.recipes.borrowing(stored).having(stored)

    def _versions(self, condition: str, *values: object) -> list[Entry]:
        sql = f"SELECT path, st_size, address, digest FROM orphans WHERE {condition}"
        rows = self._catalog.query(f"{sql} AND {_MAY_RETURN}", *values)
        return [Entry(path, FILE, size, 0, 0, start, digest) for path, size, start, digest in rows]
