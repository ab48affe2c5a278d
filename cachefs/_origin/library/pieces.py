"""The hashes by which the origin finds a new version's bytes in versions that it cannot read.

A version is cut into *pieces* of one size, as by rsync, and each has a rolling hash of 32 bits. So
an old piece can be found at any offset of a new file. *Hooks* say which old versions are worth
that search: they are the least hashes of short windows that the content itself picks out, so
similar bytes have the same hooks wherever they lie (Lillibridge and others, "Sparse Indexing").

These hashes are stored in the origin's index, and must never change. None guards any byte.
"""

import struct
from collections.abc import Iterator
from functools import cache
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from cachefs._base.records import Bytes

Hashes = NDArray[np.uint32]

_BASE = 0x9E3779B97F4A7C15
"""A piece's hash is the upper half of a polynomial in this odd number over its 32-bit words."""
_WINDOW_WORDS = 8
_WINDOW = 8 * _WINDOW_WORDS
_ANCHOR = 0x5B
"""A window begins wherever a mix of four bytes has this value, so once in 256 bytes."""
_HOOK_MASK = (1 << 47) - 1
"""SQLite stores such a number in six bytes."""
_ZIP_HEADER = struct.Struct("<4s6x4s12xHH")
"""What comes before a member of a zip archive: a signature, its time, and two lengths."""
_LONGEST_ZIP_TIMES = 64
"""The most bytes of the extra field after a member's name that are taken for more exact times."""


def without_zip_times(data: Bytes) -> tuple[Bytes, list[tuple[int, int]]]:
    """The bytes to hash, with zeros for the times of zip members; and the offsets of those.

    Packing an archive anew often changes every member's time and little else. Were the times
    hashed, each would spoil a piece, and most members are not much longer than one.
    """
    array, times = np.frombuffer(data, np.uint8), []
    count = max(0, len(data) - _ZIP_HEADER.size + 1)
    third, fourth = np.empty((2, count), bool)
    np.equal(array[2:][:count], 3, out=third)
    third &= np.equal(array[3:][:count], 4, out=fourth)
    for start in np.flatnonzero(third).tolist():
        signature, _, name, extra = _ZIP_HEADER.unpack_from(data, start)
        if signature == b"PK\3\4":
            at = start + _ZIP_HEADER.size + name
            end = min(at + min(extra, _LONGEST_ZIP_TIMES), len(data))
            times += [(start + 10, start + 14), *([(at, end)] if at < end else [])]
    blanked = bytearray(data if times else b"")
    for start, end in times:
        blanked[start:end] = bytes(end - start)
    return blanked or data, times


def piece_hashes(data: Bytes, piece: int) -> Hashes:
    """The hashes of consecutive pieces. A short last one counts as padded with zeros."""
    if short := -len(data) % piece:
        data = bytes(data) + bytes(short)
    words = np.frombuffer(data, "<u4").reshape(-1, piece // 4)
    return _upper(np.einsum("ij,j->i", words, _powers(_BASE, piece // 4)))


def rolling_hashes(data: Bytes, piece: int) -> Hashes:
    """The hash of the piece at each offset at which a whole one fits."""
    hashes, length = np.empty(max(0, len(data) - piece + 1), np.uint32), piece // 4
    for phase in range(min(4, len(hashes))):
        words = np.frombuffer(data, "<u4", (len(data) - phase) // 4, phase)
        sums = np.zeros(len(words) + 1, np.uint64)
        np.cumsum(words * _powers(_BASE, len(words)), out=sums[1:])
        windows = sums[length:] - sums[:-length]
        windows[1:] *= _powers(pow(_BASE, -1, 1 << 64), len(windows) - 1)
        hashes[phase::4] = _upper(windows)
    return hashes


def least_hooks(data: Bytes, span: int, count: int) -> Iterator[list[int]]:
    """Yield up to `count` hooks for each `span` bytes, the least first."""
    if (places := len(data) - _WINDOW + 1) <= 0:
        return
    # All in one allocation, since fresh memory costs several times as much as the arithmetic.
    array, (pairs, fours) = np.frombuffer(data, np.uint8), np.empty((2, places + 2), np.uint8)
    np.multiply(array[: places + 2], 29, out=pairs)
    pairs += array[1 : places + 3]
    np.multiply(pairs, 103, out=fours)
    fours[:-2] += pairs[2:]
    anchors = np.flatnonzero(np.equal(fours[:-2], _ANCHOR, out=pairs[:-2].view(bool)))
    anchors = anchors[:: 1 + len(anchors) * 32 // len(data)]  # Bytes that repeat may all be one.
    windows: NDArray[np.void] = np.ndarray((places,), f"V{_WINDOW}", data, strides=(1,))
    mixed = windows[anchors].view("<u8").reshape(-1, _WINDOW_WORDS) @ _powers(_BASE, _WINDOW_WORDS)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(_BASE)
    edges = anchors.searchsorted(range(0, len(data) + span, span)).tolist()
    for start, end in pairwise(edges):
        (some := mixed[start:end]).sort()
        least = dict.fromkeys(some[: 8 * count].tolist())
        yield [(value >> 8) & _HOOK_MASK for value in islice(least, count)]


def _upper(values: NDArray[np.uint64]) -> Hashes:
    return (values >> np.uint64(32)).astype(np.uint32)


def _powers(base: int, count: int) -> NDArray[np.uint64]:
    """`base` to the powers from 1 to `count`, modulo 2^64."""
    return _table_of_powers(base, count.bit_length())[:count]


@cache
def _table_of_powers(base: int, bits: int) -> NDArray[np.uint64]:
    return np.cumprod(np.full(1 << bits, base, np.uint64), dtype=np.uint64)
