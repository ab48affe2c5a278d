"""The files that an output folder has already, as a source. Those of use are *donors*.

A wanted file's donors are the file that has its name, and one that has its content or at least its
first block. Blocks are compared by hash at multiples of their size, so an append or an edit in
place keeps all others, and an insertion only those before it.
"""

import os
import stat
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from cachefs._agent.engine.wants import Reach
from cachefs._agent.output.problems import UnwritableError
from cachefs._agent.output.tree import Tree
from cachefs._agent.sources.source import STEP, LocalSource, Runs
from cachefs._base.ranges import NOTHING, Ranges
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
)

_FREE_LOOKS, _BYTES_PER_LOOK = 1000, 64 * KIB
"""The output may be a whole home folder. Outside what was asked for, only so many names are looked
at, and one more for every so many bytes that finding a donor could save."""
_TIME_GRAIN = 2 * 10**9
"""FAT keeps times to two seconds."""


class OldCopies(LocalSource):
    """Finds and reads the output's files that hold wanted bytes."""

    def __init__(self, tree: Tree, hashes_of: Callable[[Entry], bytes]) -> None:
        self._tree, self._hashes_of = tree, hashes_of
        self._known: dict[bytes, bytes] = {}
        """The block hashes of each file that has been read."""
        self._pieces: list[tuple[int, int, bytes, int]] = []
        """The runs of addresses on offer, in order, each with its donor and its offset there."""
        self._held = NOTHING
        self.exact: dict[bytes, Entry] = {}
        """The donors that have just the content of a wanted file, and that file."""
        self.moved: dict[bytes, bytes] = {}
        """Where donors are that have been moved since they were found."""

    def find(self, files: list[Entry], folders: list[bytes]) -> None:
        """Look for the donors of some files, and forget all others. All `folders` are searched."""
        found = self._search(files, folders) if files and self._tree.has_anything() else {}
        self._pieces, self.exact, self.moved = [], {}, {}
        for entry in files:
            donors = found.get(entry.address, [])
            if donors and self._hashes(donors[0]) == self._hashes_of(entry):
                self.exact[donors[0]] = entry
            elif self._is_file(entry.path):
                donors = [entry.path, *donors]
            self._pieces += (piece for donor in donors for piece in self._blocks(donor, entry))
        self._pieces.sort()
        self._held = Ranges.ascending(piece[:2] for piece in self._pieces)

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

    def _blocks(self, donor: bytes, entry: Entry) -> Iterator[tuple[int, int, bytes, int]]:
        """The entry's blocks that a donor has, as pieces."""
        theirs, ours = self._hashes(donor), self._hashes_of(entry)
        count = len(theirs) // HASH_SIZE
        offsets = {block_hash(theirs, number): number * BLOCK for number in range(count)}
        for number, low in enumerate(range(entry.address, entry.end, BLOCK)):
            wanted, size = block_hash(ours, number), min(BLOCK, entry.end - low)
            if size < BLOCK and wanted not in offsets:  # The file may have been cut short.
                offsets[hash_block(self._read(donor, number * BLOCK, size))] = number * BLOCK
            if wanted in offsets:
                yield low, low + size, donor, offsets[wanted]

    def _read(self, donor: bytes, offset: int, size: int) -> bytes:
        """Return some of a donor's bytes, or none if it cannot be read."""
        path = self.moved.get(donor, donor)
        with suppress(OSError, UnwritableError), self._tree.reading(path) as file:
            return read_at(file, size, offset)
        return b""

    def _search(self, files: list[Entry], folders: list[bytes]) -> dict[int, list[bytes]]:
        donors: dict[int, list[bytes]] = {}
        unfound = {entry.detail: entry for entry in files}
        sizes = {entry.size for entry in files}
        by_first_block: dict[bytes, list[Entry]] = {}
        for entry in files:
            by_first_block.setdefault(block_hash(self._hashes_of(entry), 0), []).append(entry)
        for path, size in self._candidates(files, sizes, folders):
            first = (self._known.get(path) or hash_block(self._read(path, 0, BLOCK)))[:HASH_SIZE]
            if first not in by_first_block:
                continue
            if size <= BLOCK:
                self._known.setdefault(path, first)
            if first != ZERO_BLOCK:
                for entry in by_first_block[first]:
                    donors.setdefault(entry.address, [path])
                by_first_block[first] = []
            if size in sizes and (copied := unfound.pop(digest_of(self._hashes(path)), None)):
                donors[copied.address] = [path]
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
        if b"" in folders:
            return
        # Elsewhere, only what looks like a delivered copy: a wanted size with its file's time.
        stamps = {(entry.size, entry.mtime_ns // _TIME_GRAIN) for entry in files}
        looks = _FREE_LOOKS + sum(2 + entry.size // _BYTES_PER_LOOK for entry in files)
        mounts = mount_points(os.fsencode(self._tree.root))  # One of them may hang.
        for path, status in self._files_below([b""], mounts.union(folders), looks):
            if (status.st_size, status.st_mtime_ns // _TIME_GRAIN) in stamps:
                yield path, status.st_size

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

    def _is_file(self, path: bytes) -> bool:
        with suppress(OSError, UnwritableError):
            return (status := self._tree.status(path)) is not None and stat.S_ISREG(status.st_mode)
        return False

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
