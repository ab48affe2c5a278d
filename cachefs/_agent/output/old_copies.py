"""The files that an output folder has already, as a source. Those of use are *donors*.

A version's donors are the file that has its name, and one that has its content or at least its
first block. They are looked for for each wanted file, and for the `lenders` that it borrows from.
A donor's block is recognised by its hash, and is given under the stored addresses of a lender's
block or else under a wanted block's own.
"""

import os
import stat
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from cachefs._agent.engine.wants import Reach
from cachefs._agent.output.lenders import infer_offsets, lenders_of
from cachefs._agent.output.problems import UnwritableError
from cachefs._agent.output.tree import Tree
from cachefs._agent.sources.source import STEP, LocalSource, Runs
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.recipe import NO_RECIPE, Recipe
from cachefs._base.units import KIB
from cachefs._platform.files import read_at
from cachefs._platform.mounts import mount_points
from cachefs._store.entries import (
    BLOCK,
    HASH_SIZE,
    ZERO_BLOCK,
    Entry,
    block_hash,
    digest_of,
    hash_block,
    ranges_of,
)
from cachefs._store.replica import Replica

_FREE_LOOKS, _BYTES_PER_LOOK = 1000, 64 * KIB
"""The output may be a whole home folder. Outside what was asked for, only so many names are looked
at, and one more for every so many bytes that finding a donor could save."""
_TIME_GRAIN = 2 * 10**9
"""FAT keeps times to two seconds."""


class _Piece(NamedTuple):
    """A run of addresses, and where a donor has its bytes."""

    start: int
    end: int
    donor: bytes
    offset: int


class OldCopies(LocalSource):
    """Finds and reads the output's files that hold wanted bytes."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._known: dict[bytes, bytes] = {}
        """The block hashes of each file that has been read."""
        self._pieces: list[_Piece] = []
        """What is on offer, in the order of the addresses. Pieces may overlap."""
        self._held = NOTHING
        self.exact: dict[bytes, Entry] = {}
        """The donors that have just the content of a wanted file, and that file."""
        self.moved: dict[bytes, bytes] = {}
        """Where donors are that have been moved since they were found."""

    def find(
        self, catalog: Replica, files: list[Entry], folders: list[bytes], asked: Iterable[Entry]
    ) -> None:
        """Look for the donors of some files, and forget all others.

        All `folders` are searched. `asked` is all that the `get` is for, lacking or not.
        """
        self._pieces, self._held, self.exact, self.moved = [], NOTHING, {}, {}
        if not (files and self._tree.has_anything()):
            return
        elsewhere = (catalog.entry(path) for path, _ in self._files_elsewhere(files, folders))
        lenders = lenders_of(catalog, files, chain(asked, filter(None, elsewhere)))
        with catalog.reading():
            hashes = {entry: catalog.hashes(entry) for entry in (*files, *lenders)}
            recipe = catalog.recipes.covering(ranges_of(hashes))
        found, unlike = self._search(hashes, folders), list[tuple[Entry, bytes]]()
        for entry in files:
            if (donor := found.get(entry)) and self._hashes(donor) == hashes[entry]:
                self.exact[donor] = entry
            elif donor := entry.path if self.size(entry.path) else donor:
                unlike.append((entry, donor))
        blocks = {
            block_hash(self._hashes(donor), number): (donor, number * BLOCK)
            for donor in (*found.values(), *(donor for _, donor in unlike))
            for number in range(len(self._hashes(donor)) // HASH_SIZE)
        }
        for entry, donor in unlike:  # It may have been cut short.
            offset = (entry.blocks - 1) * BLOCK
            blocks[hash_block(self._read(donor, offset, entry.size - offset))] = donor, offset
        for versions, stored_by in ((files, NO_RECIPE), (lenders, recipe)):
            self._offer(p for e in versions for p in _matches(e, hashes[e], blocks, stored_by))
        gaps, known = recipe.covered - recipe.having(self._held), {e.detail for e in lenders}
        self._offer(
            piece
            for entry, donor in unlike
            if gaps.clip(entry.address, entry.end) and self.digest(donor) not in known
            for piece in self._inferred(entry, hashes[entry], donor, recipe, gaps)
        )

    def held(self, among: Ranges, reach: Reach = Reach.MACHINE) -> Ranges:
        return among & self._held

    def take(self, wanted: Ranges, reach: Reach = Reach.MACHINE) -> Iterator[Runs]:
        runs: Runs = []
        size = reached = 0
        for low, high, donor, offset in self._pieces:
            for start, end in wanted.clip(max(low, reached), high):
                if data := self._read(donor, offset + start - low, end - start):
                    runs.append((start, memoryview(data)))
                    size, reached = size + len(data), start + len(data)
            if size >= STEP:
                yield runs
                runs, size = [], 0
        yield runs

    def _offer(self, pieces: Iterable[_Piece]) -> None:
        self._pieces = sorted({*self._pieces, *pieces})
        self._held = Ranges.ascending(piece[:2] for piece in self._pieces)

    def _inferred(
        self, entry: Entry, hashes: bytes, donor: bytes, recipe: Recipe, among: Ranges
    ) -> Iterator[_Piece]:
        """What a donor that is no known version seems to have, `among` a file's own addresses."""

        def has_block(number: int, offset: int) -> bool:
            wanted = min(BLOCK, entry.size - number * BLOCK)
            data = self._read(donor, offset, wanted) if 0 <= offset <= size - wanted else b""
            return hash_block(data) == block_hash(hashes, number)

        size = self.size(donor)
        for run, offset in infer_offsets(entry, recipe, size, has_block):
            for start, end in among.clip(run.address, run.end):
                yield _Piece(start, end, donor, offset + start - run.address)

    def _read(self, donor: bytes, offset: int, size: int) -> bytes:
        """Return some of a donor's bytes, or none if it cannot be read."""
        path = self.moved.get(donor, donor)
        with suppress(OSError, UnwritableError), self._tree.reading(path) as file:
            return read_at(file, size, offset)
        return b""

    def _search(self, hashes: dict[Entry, bytes], folders: list[bytes]) -> dict[Entry, bytes]:
        """Find for each version a file with its content, or else with its first block."""
        donors: dict[Entry, bytes] = {}
        unfound: dict[bytes, list[Entry]] = {}
        by_first_block: dict[bytes, list[Entry]] = {}
        for entry, own in hashes.items():
            unfound.setdefault(entry.detail, []).append(entry)
            by_first_block.setdefault(block_hash(own, 0), []).append(entry)
        sizes = {entry.size for entry in hashes}
        for path, size in self._candidates(list(hashes), sizes, folders):
            first = (self._known.get(path) or hash_block(self._read(path, 0, BLOCK)))[:HASH_SIZE]
            if first not in by_first_block:
                continue
            if size <= BLOCK:
                self._known.setdefault(path, first)
            if first != ZERO_BLOCK:
                for entry in by_first_block[first]:
                    donors.setdefault(entry, path)
                by_first_block[first] = []
            if size in sizes:
                donors.update(dict.fromkeys(unfound.pop(self.digest(path), ()), path))
                if not unfound:
                    break
        return donors

    def _candidates(
        self, files: list[Entry], sizes: set[int], folders: list[bytes]
    ) -> Iterator[tuple[bytes, int]]:
        """The paths and sizes of the files that are worth opening."""
        any_long = max(sizes) >= BLOCK
        for path, status in self._files_below(folders, set()):
            if status.st_size in sizes or (any_long and status.st_size >= BLOCK):
                yield path, status.st_size
        # Elsewhere, only what looks like a delivered copy: a wanted size with its file's time.
        stamps = {(entry.size, entry.mtime_ns // _TIME_GRAIN) for entry in files}
        for path, status in self._files_elsewhere(files, folders):
            if (status.st_size, status.st_mtime_ns // _TIME_GRAIN) in stamps:
                yield path, status.st_size

    def _files_elsewhere(
        self, files: list[Entry], folders: list[bytes]
    ) -> Iterator[tuple[bytes, os.stat_result]]:
        """The output's files outside `folders`, but no more than finding some `files` is worth."""
        if b"" not in folders:
            looks = _FREE_LOOKS + sum(2 + entry.size // _BYTES_PER_LOOK for entry in files)
            mounts = mount_points(os.fsencode(self._tree.root))  # One of them may hang.
            yield from self._files_below([b""], mounts.union(folders), looks)

    def _files_below(
        self, tops: list[bytes], left_out: set[bytes], looks: int | None = None
    ) -> Iterator[tuple[bytes, os.stat_result]]:
        def everything() -> Iterator[tuple[bytes, os.stat_result]]:
            folders = deque(tops)
            # A brief search looks near the top first. Depth first, each folder is entered once.
            take = folders.pop if looks is None else folders.popleft
            while folders:
                with suppress(OSError, UnwritableError):
                    for path, status in self._tree.children(take(), left_out):
                        yield path, status
                        if stat.S_ISDIR(status.st_mode):
                            folders.append(path)

        return (found for found in islice(everything(), looks) if stat.S_ISREG(found[1].st_mode))

    def exists(self, path: bytes) -> bool:
        with suppress(OSError, UnwritableError):
            return self._tree.status(path) is not None
        return False

    def size(self, path: bytes) -> int:
        """The size of a regular file, or 0 for anything else."""
        with suppress(OSError, UnwritableError):
            if (status := self._tree.status(path)) and stat.S_ISREG(status.st_mode):
                return status.st_size
        return 0

    def _hashes(self, donor: bytes) -> bytes:
        if donor not in self._known:
            hashes = bytearray()
            with suppress(OSError, UnwritableError), self._tree.reading(donor) as file:
                while block := read_at(file, BLOCK, len(hashes) // HASH_SIZE * BLOCK):
                    hashes += hash_block(block)
            self._known[donor] = bytes(hashes)
        return self._known[donor]

    def digest(self, path: bytes) -> bytes:
        """The digest of a file in the output, as the catalog would have it."""
        return digest_of(self._hashes(path))


def _matches(
    entry: Entry, hashes: bytes, blocks: dict[bytes, tuple[bytes, int]], recipe: Recipe
) -> Iterator[_Piece]:
    """A version's blocks that are among the donors' `blocks`, where the recipe stores them."""
    for number, low in enumerate(range(entry.address, entry.end, BLOCK)):
        if place := blocks.get(block_hash(hashes, number)):
            donor, offset = place
            for run in recipe.within(low, min(low + BLOCK, entry.end)):
                yield _Piece(run.stored, run.stored + run.size, donor, offset + run.address - low)
