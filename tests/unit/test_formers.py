"""What a cache's catalog remembers of the versions that have left it."""

import random

import pytest
from msgspec.structs import replace

from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.recipe import Recipe, Run
from cachefs._base.records import compress
from cachefs._protocol.messages import Changes
from cachefs._store import formers
from cachefs._store.database import DamagedDatabaseError
from cachefs._store.entries import BLOCK, FILE, Entry, digest_of
from cachefs._store.pages import Page
from cachefs._store.replica import Replica


class History:
    """A copy of a catalog, and the changes that an origin would send it."""

    def __init__(self, folder):
        self.catalog, self._end, self._random = Replica(folder / "catalog.db"), 0, random.Random(1)
        self._hashes = {}

    def version(self, path, size=2 * BLOCK):
        address, hashes = self._end + (1 << 32), self._random.randbytes(16 * -(-size // BLOCK))
        self._end, self._hashes[address] = self._end + size, hashes
        return Entry(path, FILE, size, 0o644, 1_700_000_000 * 10**9, address, digest_of(hashes))

    def change(self, *entries, removed=(), anew=False, **fields):
        page = Page(list(entries), {}, list(removed))
        for entry in entries:
            if entry.size > BLOCK:
                page.hashes[entry.address] = self._hashes[entry.address]
            page.proofs[entry.address] = self._random.randbytes(24 * entry.blocks)
            page.recipes[entry.address] = Recipe([Run(entry.address, entry.size, 7)]).encode()
        since, pages = 0 if anew else self.catalog.serial, [compress(page)]
        serial, fields = self.catalog.serial + 1, {"proofs": True, "plain_until": 1} | fields
        assert self.catalog.apply(Changes(b"epoch", since, serial, pages, None, **fields))


@pytest.fixture
def history(tmp_path):
    with (history := History(tmp_path)).catalog:
        yield history


def test_a_replaced_version_keeps_all_that_vouches_for_it_and_a_renamed_one_is_none(history):
    catalog, (first, second, third) = history.catalog, map(history.version, [b"a"] * 3)
    history.change(first, other := history.version(b"b"))
    hashes, proofs = catalog.hashes(first), catalog.proofs.of(first)
    history.change(second)
    history.change(third, replace(other, path=b"c"), removed=[b"b"])

    assert catalog.formers.of(b"a") == [second, first] and catalog.formers.of(b"b") == []
    assert catalog.formers.among(Ranges.of([first.end - 1])) == [replace(first, path=b"")]
    assert (catalog.hashes(first), catalog.formers.proofs.of(first)) == (hashes, proofs)
    assert catalog.recipes.of(first).runs == [Run(first.address, first.size, 7)]
    assert not (catalog.has_version(first) or catalog.proofs.of(first))
    assert catalog.has_version(other)

    history.change(first)  # The origin has been given the first content again.
    assert catalog.formers.of(b"a") == [third, second] and catalog.has_version(first)
    catalog.check()
    catalog.query("UPDATE formers SET size = size + 1")
    with pytest.raises(DamagedDatabaseError):
        catalog.check()


@pytest.mark.parametrize("cause", ["proofs", "restore", "0.2.0"])
def test_they_outlast_a_new_catalog_only_within_one_history(history, cause):
    catalog, (first, second, third) = history.catalog, map(history.version, [b"a"] * 3)
    history.change(first, proofs=False)
    history.change(second, proofs=False)
    if cause == "0.2.0":
        catalog.query("DELETE FROM meta WHERE key LIKE 'formers%'")
        assert catalog.formers.of(b"a") == []
    history.change(third, anew=cause != "0.2.0", forked=cause == "restore")
    expected = {"proofs": [second, first], "restore": [], "0.2.0": [second]}[cause]
    assert catalog.formers.of(b"a") == expected


def test_a_file_that_changes_all_day_pushes_out_no_placed_version(history, monkeypatch):
    monkeypatch.setattr(formers, "_ROOM", 10_000)
    catalog, placed = history.catalog, [history.version(path) for path in (b"log", b"pinned")]
    history.change(*placed)
    history.change(history.version(b"pinned"))
    with catalog.writing():
        for version in (logs := [history.version(b"log") for _ in range(200)]):
            history.change(version)
    kept = catalog.formers.of(b"log")
    assert 10 < len(kept) < 50 and kept[:-1] == logs[-2 : -len(kept) - 1 : -1]
    assert [kept[-1], *catalog.formers.of(b"pinned")] == placed
    for table in ("blocks", "recipes"):
        assert catalog.query(f"SELECT count(*) FROM {table}") == [(len(kept) + 3,)]
    assert len(list(catalog.formers.proofs.blocks(EVERYTHING))) == 2 * (len(kept) + 1)


def test_they_take_no_more_of_the_disk_than_their_room(history):
    paths, sizes = [b"docs/%d.html" % number for number in range(1000)], []
    for _ in range(5):
        history.change(*(history.version(path, 20_000) for path in paths))
        sizes.append(history.catalog.path.stat().st_size)
    assert all(history.catalog.formers.of(path) for path in paths)
    assert max(sizes) - sizes[0] < 320 * 1024 + 100 * len(paths)
