"""Finding the pieces of older versions, its *lenders*, in a new one. No I/O of its own.

Bytes that have moved together lie on one *diagonal*: they differ in offset by the same amount. A
single piece at a surprising offset may match by chance, since its hash is short and every offset
is tried. So a diagonal counts only if two different pieces lie on it, or if it was expected.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.records import Bytes
from cachefs._base.units import MIB
from cachefs._origin.library.description import LARGEST_PIECE, SMALLEST_PIECE, piece_size
from cachefs._origin.library.pieces import Hashes, piece_hashes, rolling_hashes, without_zip_times
from cachefs._store.entries import BLOCK, Entry

_WINDOW = MIB
"""The bytes of the new file that are searched at a time."""
_MARGIN = 16
"""A diagonal is followed for so many pieces beyond those that it was found by."""
_MOST_DIAGONALS = 1024
"""The most that are followed in one window, which bounds the time that odd content can take."""
_FILTER_BITS = 20


class Diagonal(NamedTuple):
    """The new file's byte at each offset may be the lender's at that offset plus `shift`."""

    lender: Entry
    shift: int


class Match(NamedTuple):
    """The `size` bytes at an offset of the new file, which are those of a lender at `address`."""

    offset: int
    size: int
    lender: Entry
    address: int


class Findings(NamedTuple):
    """Disjoint matches, and the offsets that were not compared, and so may differ inside them."""

    matches: list[Match]
    uncompared: Ranges = NOTHING


class Search:
    """The search of one new version, from its start to its end.

    `read` gives its bytes between two offsets. `pieces` gives a lender's hashes between two piece
    numbers, or fewer.
    """

    def __init__(
        self,
        size: int,
        read: Callable[[int, int], Bytes],
        pieces: Callable[[Entry, int, int], bytes],
    ) -> None:
        self._size, self._read, self._pieces = size, read, pieces
        self._start, self._data = 0, memoryview(b"")
        """The window's offset, and its bytes with those of one piece beyond it."""
        self._covered = NOTHING
        """The offsets from the window on that have been matched."""
        self._matches: list[Match] = []
        self._blanked: list[tuple[int, int]] = []
        self._distinct = lru_cache(16)(self._distinct_pieces)

    def run(
        self, namesakes: Sequence[Entry], hints: Callable[[int, int], list[Diagonal]]
    ) -> Findings:
        """Search the whole file. `hints` gives the diagonals that some offsets may be near.

        `namesakes` are likely to be its former versions, and to agree at its start or its end.
        """
        expected = [Diagonal(old, s) for old in namesakes for s in {0, old.size - self._size}]
        latest: list[Diagonal] = []
        for start in range(0, self._size, _WINDOW):
            end, before = min(start + _WINDOW, self._size), len(self._matches)
            if not (expected or latest or hints(start, end)):
                continue
            self._load(start, end)
            known = dict.fromkeys(latest + expected)
            followed = [it for it in known if self._follow(it, start, end)]
            gaps = Ranges.span(start, end) - self._covered
            if any(high - low >= SMALLEST_PIECE for low, high in gaps):
                # Where nothing hints at old bytes, only a small file is worth searching anyway.
                likely = latest + (expected if self._size <= BLOCK else followed)
                self._roll(hints(start, end) + likely, end)
            last = max(self._matches[before:], default=None, key=lambda match: match.offset)
            latest = [_diagonal_of(last)] if last else []
        return Findings(self._matches, Ranges(self._blanked))

    def _load(self, start: int, end: int) -> None:
        self._start, self._covered = start, self._covered.clip(start, self._size)
        data, times = without_zip_times(self._read(start, min(end + LARGEST_PIECE, self._size)))
        self._data = memoryview(data)
        self._blanked += ((start + low, start + high) for low, high in times)

    def _follow(self, diagonal: Diagonal, start: int, end: int) -> bool:
        """Take the pieces that agree and begin between two offsets. Say if there were any."""
        lender, shift = diagonal
        piece = piece_size(lender.size)
        first = max(0, -(-(start + shift) // piece))
        offset, after = first * piece - shift, -(-min(end + shift, lender.size) // piece)
        if after <= first or not Ranges.span(start, end) - self._covered:
            return False
        theirs = np.frombuffer(self._pieces(lender, first, after), "<u4")
        size = min(len(theirs) * piece, lender.size - first * piece)
        data = self._data[offset - self._start :][:size]
        if len(data) < size:  # The new file ends inside that piece.
            size = len(data) // piece * piece
        ours = piece_hashes(data[:size], piece)
        steps = np.diff(ours == theirs[: len(ours)], prepend=False, append=False)
        edges = (offset + np.minimum(np.flatnonzero(steps) * piece, size)).tolist()
        found = Ranges.ascending(zip(edges[::2], edges[1::2], strict=True)) - self._covered
        self._covered |= found
        address = lender.address + shift
        self._matches += (Match(low, high - low, lender, address + low) for low, high in found)
        return bool(found)

    def _roll(self, near: list[Diagonal], end: int) -> None:
        """Look at every offset of the window for the pieces that lie near some diagonals."""
        stretches = dict.fromkeys(
            (lender, number)
            for lender, shift in near
            for number in range((self._start + shift) // _WINDOW - 1, (end + shift) // _WINDOW + 2)
            if 0 <= number * _WINDOW < lender.size
        )
        found: list[tuple[int, Diagonal, int, int]] = []
        for piece in {piece_size(lender.size) for lender, _ in stretches}:
            alike = [it for it in stretches if piece_size(it[0].size) == piece]
            found += self._diagonals(alike, piece, end)
        found.sort(key=lambda it: -it[0])
        for _, diagonal, first, last in found[:_MOST_DIAGONALS]:
            margin = _MARGIN * piece_size(diagonal.lender.size)
            self._follow(diagonal, max(first - margin, self._start), min(last + margin, end))

    def _diagonals(
        self, stretches: list[tuple[Entry, int]], piece: int, end: int
    ) -> Iterator[tuple[int, Diagonal, int, int]]:
        """Yield how many pieces each diagonal has, if several, and the first and last's offsets."""
        rolled = rolling_hashes(self._data[: end - self._start + piece - 1], piece)
        tables = [self._distinct(lender, number) for lender, number in stretches]
        offsets = _maybe_among(rolled, (hashes for hashes, _ in tables))
        seen: dict[Entry, list[NDArray[np.int64]]] = {}
        for (lender, _), (hashes, places) in zip(stretches, tables, strict=True):
            if len(hashes):
                at = np.searchsorted(hashes, rolled[offsets]).clip(max=len(hashes) - 1)
                hit = hashes[at] == rolled[offsets]
                ours = offsets[hit] + self._start
                seen.setdefault(lender, []).append(np.stack([places[at[hit]] - ours, ours]))
        for lender, some in seen.items():
            hits = np.concatenate(some, axis=1)
            shifts, ours = hits[:, np.lexsort(hits[::-1])]
            distinct, firsts, counts = np.unique(shifts, return_index=True, return_counts=True)
            for index in np.flatnonzero(counts > 1)[:_MOST_DIAGONALS].tolist():
                first, last = ours[firsts[index]], ours[firsts[index] + counts[index] - 1]
                diagonal = Diagonal(lender, int(distinct[index]))
                yield int(counts[index]), diagonal, int(first), int(last)

    def _distinct_pieces(self, lender: Entry, number: int) -> tuple[Hashes, NDArray[np.int64]]:
        """The hashes that only one piece has in a window's worth of a lender, with their offsets.

        The others, such as those of zeros, would be poor evidence for a diagonal.
        """
        piece = piece_size(lender.size)
        first = number * _WINDOW // piece
        after = min(first + _WINDOW // piece, lender.size // piece)
        theirs = np.frombuffer(self._pieces(lender, first, after), "<u4")
        hashes, numbers, counts = np.unique(theirs, return_index=True, return_counts=True)
        return hashes[counts == 1], (first + numbers[counts == 1]) * piece


def _diagonal_of(match: Match) -> Diagonal:
    return Diagonal(match.lender, match.address - match.lender.address - match.offset)


def _maybe_among(rolled: Hashes, tables: Iterable[Hashes]) -> NDArray[np.int64]:
    """The offsets whose hashes begin like one in the tables, which rules out nearly all others."""
    shift = 32 - min(_FILTER_BITS, len(rolled).bit_length() + 1)
    known = np.zeros(1 << (32 - shift), bool)
    for hashes in tables:
        known[hashes >> shift] = True
    return np.flatnonzero(known[rolled >> shift])
