"""The hashes by which the origin finds a new version's bytes in versions that it cannot read.

A version is cut into *pieces* of one size, as by rsync, and each has a rolling hash of 32 bits. So
an old piece can be found at any offset of a new file. *Hooks* say which old versions are worth
that search: they are the least hashes of short windows that the content itself picks out, so
similar bytes have the same hooks wherever they lie (Lillibridge and others, "Sparse Indexing").

These hashes are stored in the origin's index, and must never change. None guards any byte.
"""

from functools import cache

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


def least_hooks(data: Bytes, count: int) -> list[int]:
    """Up to `count` hooks of some bytes, the likeliest to be found in similar ones first."""
    if len(data) < _WINDOW:
        return []
    start = np.frombuffer(data, np.uint8, len(data) - _WINDOW + 4)
    pairs = start[:-1] * np.uint8(29) + start[1:]
    # Bytes that repeat themselves may be all anchors, and need no more than the others.
    anchors = np.flatnonzero(pairs[:-2] * np.uint8(103) + pairs[2:] == _ANCHOR)[: len(data) // 64]
    shape = len(data) - _WINDOW + 1, _WINDOW_WORDS
    windows: NDArray[np.uint64] = np.ndarray(shape, "<u8", data, strides=(1, 8))
    mixed = windows[anchors] @ _powers(_BASE, _WINDOW_WORDS)
    mixed = np.sort((mixed ^ (mixed >> np.uint64(32))) * np.uint64(_BASE))
    least = dict.fromkeys(mixed[: 8 * count].tolist())
    return [(value >> 8) & _HOOK_MASK for value in least][:count]


def _upper(values: NDArray[np.uint64]) -> Hashes:
    return (values >> np.uint64(32)).astype(np.uint32)


def _powers(base: int, count: int) -> NDArray[np.uint64]:
    """`base` to the powers from 1 to `count`, modulo 2^64."""
    return _table_of_powers(base, count.bit_length())[:count]


@cache
def _table_of_powers(base: int, bits: int) -> NDArray[np.uint64]:
    return np.cumprod(np.full(1 << bits, base, np.uint64))
