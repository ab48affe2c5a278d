"""A copy that takes instalments ends up equal to the origin, whatever changes between them."""

import random

import pytest

from cachefs._origin.library.catalog import OriginCatalog
from cachefs._origin.library.changes import changes_since
from cachefs._store.entries import BLOCK, FILE, Entry, digest_of
from cachefs._store.replica import Replica

SIZE = 3 * BLOCK


class Library:
    """Edits a catalog as scans would."""

    def __init__(self, folder, seed):
        self.catalog, self.random = OriginCatalog(folder / "origin.db"), random.Random(seed)
        self.files, self._end = {}, 0

    def edit(self):
        """Add, replace, delete, rename or swap."""
        first, second = (b"%d" % number for number in self.random.sample(range(30), 2))
        old = {path: self.files.pop(path) for path in (first, second) if path in self.files}
        new = {}
        if self.random.random() < 0.5:
            new[first], self._end = (self._end, self.random.randbytes(48)), self._end + SIZE
        elif second in old:
            new[first] = old[second]
        if first in old and self.random.random() < 0.8:
            new[second] = old[first]
        self.files |= new
        with self.catalog.writing():
            serial = self.catalog.next_serial()
            self.catalog.remove(list(old), serial, keep_content=False)
            for path, (address, hashes) in new.items():
                entry = Entry(path, FILE, SIZE, 0o644, 0, address, digest_of(hashes))
                self.catalog.put([(entry, (0, SIZE, 0, 0, 0))], serial)
                self.catalog.keep_hashes(address, hashes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bounded", [False, True])
def test_a_copy_ends_up_equal(tmp_path, monkeypatch, seed, bounded):
    monkeypatch.setattr("cachefs._origin.library.changes.INSTALMENT", 1)
    monkeypatch.setattr("cachefs._origin.library.changes._PAGE_HASHES", 4 * 48)
    library, replica = Library(tmp_path, seed), Replica(tmp_path / "replica.db")
    origin = library.catalog
    for _ in range(3):
        for _ in range(40):
            library.edit()
        parts = [changes_since(origin, replica.epoch, replica.serial, in_instalments=bounded)]
        while (last := parts[-1]).more:
            if library.random.random() < 0.7:
                library.edit()
            parts.append(
                changes_since(origin, last.epoch, last.serial, in_instalments=True, after=last.more)
            )
        assert (len(parts) > 2) == bounded
        replica.apply(parts[0], parts[1:])

        assert replica.serial == origin.serial
        found = {e.path: (e.address, replica.hashes(e)) for e in replica.inside(b"")}
        assert found == library.files
        assert replica.totals() == origin.totals() == (len(found), len(found) * SIZE)
        current = "SELECT * FROM blocks WHERE address NOT IN (SELECT address FROM formers)"
        assert replica.query(current) == origin.query("SELECT * FROM blocks")
