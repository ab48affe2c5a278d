"""Sending while the disk that holds the blobs is full.

When a blob does not fit, rounds are halved until one does, and grow by a quarter with each that
fits. If not even the smallest fits, blobs that nobody collects have filled the disk. Agents that
are listening then still get one blob at a time, in the space that the carrier keeps spare.
"""

import time

from cachefs._base.units import KIB
from cachefs._planning.delivery.scheduler import LARGEST_ROUND

_SMALLEST_ROUND = 64 * KIB
_FULL_FOR = 1.0
"""Seconds after which an ordinary blob is tried again."""


class SpaceTracker:
    """Learns the state of the disk from which blobs fit, and sizes rounds to suit it."""

    def __init__(self) -> None:
        self._largest: int | None = None
        self._full_until = float("-inf")

    @property
    def is_full(self) -> bool:
        return time.monotonic() < self._full_until

    @property
    def is_short(self) -> bool:
        """Whether rounds are being kept small."""
        return self.is_full or self.limit(LARGEST_ROUND) < LARGEST_ROUND

    def limit(self, size: int) -> int:
        """The size for a round that would have `size` bytes if there were room."""
        return min(size, self._largest or size)

    def fitted(self) -> None:
        if self._largest:
            self._largest = min(self._largest * 5 // 4, LARGEST_ROUND)

    def shrink(self, size: int) -> bool:
        """A round of `size` bytes did not fit. Return whether a smaller one is worth trying."""
        if size <= _SMALLEST_ROUND:
            return False
        self._largest = size // 2
        return True

    def mark_full(self) -> None:
        self._full_until = time.monotonic() + _FULL_FOR
