"""Bytes that an agent would not have asked for, had its catalog been current.

An agent copies what its output already has, and makes identical files from one of them. A queued
request is made before it can know of new versions, so for those the daemon works out the same.
Whatever the agent then fails to find, it asks for again with a catalog in which nothing is new.
"""

from collections.abc import Iterator

from cachefs._base.ranges import Ranges
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._store.entries import BLOCK, HASH_SIZE, ZERO_BLOCK, Entry, block_hash, ranges_of


def repeats(catalog: OriginCatalog, files: list[Entry], have: Ranges, since: int) -> Ranges:
    """The addresses of hashed `files` whose bytes an agent has already, under other addresses.

    It has the addresses `have`, and its catalog has the serial `since`.
    """
    if not (new := {entry.path for entry in files}.intersection(catalog.touched_since(since))):
        return Ranges()

    def is_had(entry: Entry) -> bool:
        return have.clip(entry.address, entry.end).size == entry.size

    former: dict[bytes, list[Entry]] = {}
    for version in filter(is_had, catalog.orphans.long()):
        former.setdefault(version.path, []).append(version)
    runs, seen = [], set()
    # Of identical files that it lacks, the agent takes the one with the lowest address.
    for entry in sorted(files, key=lambda entry: (not is_had(entry), entry.address)):
        if entry.path in new and (entry.size, entry.detail) in seen:
            runs.append((entry.address, entry.end))
        elif entry.path in new and entry.size >= BLOCK:
            runs += _known_blocks(catalog, entry, former.get(entry.path, []))
        seen.add((entry.size, entry.detail))
    return Ranges(runs)


def borrowed(catalog: OriginCatalog, files: list[Entry], have: Ranges, since: int) -> Ranges:
    """The addresses of new `files` that are borrowed from what an agent has, as for `repeats`."""
    new = {entry.path for entry in files}.intersection(catalog.touched_since(since))
    recipe = catalog.recipes.covering(own := ranges_of(e for e in files if e.path in new) - have)
    stored = recipe.stored(own & recipe.covered)
    lent = catalog.recipes.borrowing(stored).stored(have) & stored
    return recipe.having(lent) & own


def _known_blocks(
    catalog: OriginCatalog, entry: Entry, former: list[Entry]
) -> Iterator[tuple[int, int]]:
    """The blocks that are all zeros, or that a former version of the file has."""
    theirs, ours = b"".join([ZERO_BLOCK, *map(catalog.hashes, former)]), catalog.hashes(entry)
    known = {block_hash(theirs, number) for number in range(len(theirs) // HASH_SIZE)}
    for number, low in enumerate(range(entry.address, entry.end, BLOCK)):
        if block_hash(ours, number) in known:
            yield low, min(low + BLOCK, entry.end)
