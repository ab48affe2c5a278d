"""Proofs on their way from the library to a cache's catalog."""

import hashlib
import random

import pytest

from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._origin.library.catalog import Lack, OriginCatalog
from cachefs._origin.library.changes import changes_since
from cachefs._origin.library.reader import Reader
from cachefs._origin.library.scanner import Scanner
from cachefs._store.database import DamagedDatabaseError
from cachefs._store.entries import BLOCK, FILE, Entry
from cachefs._store.patterns import Patterns
from cachefs._store.replica import Replica


class Pair:
    """A library, its catalog and a copy."""

    def __init__(self, folder):
        self.root = folder / "library"
        self.root.mkdir()
        self.origin, self.copy = OriginCatalog(folder / "o.db"), Replica(folder / "copy.db")
        self.scanner = Scanner(self.root, Patterns([]), self.origin, proofs=True)

    def write(self, **sizes):
        for name, size in sizes.items():
            (self.root / name).write_bytes(random.Random(size).randbytes(size))

    def place(self, *, proofs=True):
        self.scanner.refresh([b""])
        reader = Reader(self.root, self.origin)
        for file in self.origin.unread(Lack.PROOFS if proofs else Lack.HASHES):
            reader.hash(*file, proofs=proofs)
        reader.save_hashes()

    def sync(self, *, proofs=True):
        def changes(serial, **options):
            epoch, options["in_instalments"] = self.origin.epoch, True
            return changes_since(self.origin, epoch, serial, proofs=proofs, **options)

        parts = [changes(self.copy.serial, anew=proofs and not self.copy.has_proofs)]
        while parts[-1].more:
            parts.append(changes(parts[-1].serial, after=parts[-1].more))
        assert self.copy.apply(parts[0], parts[1:])

    def check(self):
        """The copy has the SHA-256 of every block of the library, and nothing else."""
        expected = []
        for entry in self.copy.inside(b""):
            data = (self.root / entry.path.decode()).read_bytes()
            for offset in range(0, len(data), BLOCK):
                block, start = data[offset : offset + BLOCK], entry.address + offset
                expected.append((start, start + len(block), hashlib.sha256(block).digest()[:24]))
        assert self.copy.has_proofs
        assert [block[:3] for block in self.copy.proofs.blocks(EVERYTHING)] == sorted(expected)


@pytest.fixture
def pair(tmp_path):
    pair = Pair(tmp_path)
    pair.write(long=17 * BLOCK + 5, short=10, other=2 * BLOCK)
    return pair


@pytest.mark.parametrize("instalment", [1, 1 << 20])
def test_proofs_follow_renames_edits_and_deletions(pair, monkeypatch, instalment):
    monkeypatch.setattr("cachefs._origin.library.changes.INSTALMENT", instalment)
    monkeypatch.setattr("cachefs._origin.library.changes._PAGE_HASHES", 1)
    pair.place()
    pair.sync()
    pair.check()
    (pair.root / "short").rename(pair.root / "moved")
    (pair.root / "long").unlink()
    pair.write(short=11, other=BLOCK)
    pair.place()
    pair.sync()
    pair.check()
    pair.origin.orphans.forget()
    assert list(pair.origin.proofs.blocks(EVERYTHING)) == list(pair.copy.proofs.blocks(EVERYTHING))


def test_an_existing_catalog_gains_them_under_the_same_addresses(pair):
    pair.place(proofs=False)
    pair.sync(proofs=False)
    before = pair.copy.inside(b"")
    pair.sync()  # Neighbours are on, but no placement has run since.
    assert {block.proof for block in pair.copy.proofs.blocks(EVERYTHING)} == {b""}
    pair.place()
    pair.sync()
    pair.check()
    assert pair.copy.inside(b"") == before


def test_a_copy_that_took_changes_without_proofs_knows_it_and_gets_them_all(pair):
    pair.place()
    pair.sync()
    pair.write(new=12)
    pair.place()
    pair.sync(proofs=False)
    assert not pair.copy.has_proofs
    pair.sync()
    pair.check()


def test_a_file_that_is_first_read_by_day_gets_them_too(pair):
    pair.scanner.refresh([b""])
    assert not pair.scanner.hasher.hash_versions(pair.origin.inside(b""))
    pair.sync()
    pair.check()


def test_a_damaged_proof_is_the_catalogs_fault_and_no_neighbours(pair):
    pair.place()
    pair.sync()
    pair.copy.query("UPDATE proofs SET size = size - 1 WHERE address = 0")
    with pytest.raises(DamagedDatabaseError):
        list(pair.copy.proofs.blocks(Ranges.span(0, 1)))


@pytest.mark.parametrize("blocks", [86, 4000])
def test_they_take_a_ten_thousandth_of_the_library(pair, blocks):
    files, size = 40_000 // blocks, blocks * BLOCK
    assert not pair.copy.serial
    before = pair.copy.path.stat().st_size
    with pair.copy.writing():
        for number in range(files):
            entry = Entry(b"", FILE, size, 0, 0, (1 << 43) + number * size, b"")
            pair.copy.proofs.store(entry, bytes(24 * blocks))
    assert pair.copy.path.stat().st_size - before <= files * (size // 10_000 + 100)
