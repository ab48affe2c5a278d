"""Making a blob smaller: the parts that shrink go into one frame, as they are or as whole bytes.

Rows and XORs shrink far less than the files that they are cut from. So a text is often cheaper
whole than coded, although whole bytes make no use of any cache. Only a trial can tell.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from cachefs._base import zstd
from cachefs._base.ranges import Ranges
from cachefs._base.records import CHECKSUM_SIZE, Bytes, wrap
from cachefs._base.units import KIB, MIB
from cachefs._coding.encode import read_whole
from cachefs._coding.grids import Read
from cachefs._coding.kernel import aligned
from cachefs._coding.parts import (
    BLOB_TAG,
    MAX_EXPANDED,
    Coded,
    Compressed,
    Part,
    Rest,
    Whole,
    addresses_of,
    payload_size,
)
from cachefs._coding.tier import Tier

_SAMPLE, _SAMPLE_EVERY = 512, 64 * KIB
"""A payload is judged by under 1% of its bytes, which costs little beside reading them."""
_LEAST_SAVING = 0.005
_MOST_WHOLE = 24 * MIB
"""The most addresses that are read to try them whole."""
_FORETASTE = 256 * KIB
"""Where whole bytes are many more than the payload, so many are tried before all are read."""


class Piece(NamedTuple):
    """A part with its payload."""

    part: Part | Compressed
    payload: Bytes


class Trial(NamedTuple):
    """Some parts, their payloads end to end, and the frame that the usual level makes of those."""

    parts: list[tuple[Part, int]]
    data: Bytes
    frame: bytes
    seconds: float
    """How long that took, from which the time of a higher level follows."""


class Compression:
    """One blob's smallest form. Making it runs the trials, and `blob` may then try harder.

    Unless it is `thorough`, a long payload is left alone if a sample of it does not shrink. That
    misses only content which repeats itself from afar.
    """

    def __init__(
        self,
        blob: memoryview,
        parts: Sequence[Part],
        tiers: Mapping[int, Tier],
        read: Read,
        clock: Callable[[], float],
        *,
        thorough: bool,
    ) -> None:
        """`blob` is what `encode_blob` has made of the other arguments."""
        self._original, self._read, self._clock = blob, read, clock
        self._kept: list[Piece] = []
        self.best: Trial | None = None
        """The smaller of the trials, or None if the blob is best as it is."""
        sizes = [payload_size(part, tiers) for part in parts]
        payloads = blob[-CHECKSUM_SIZE - sum(sizes) : -CHECKSUM_SIZE]
        tried: list[tuple[Part, memoryview]] = []
        room = MAX_EXPANDED
        for part, size in zip(parts, sizes, strict=True):
            payload, payloads = payloads[:size], payloads[size:]
            if room >= size and (thorough or _may_shrink(payload)):
                room -= size
                tried.append((part, payload))
            else:
                self._kept.append(Piece(part, payload))
        if tried:
            data = tried[0][1] if len(tried) == 1 else b"".join(payload for _, payload in tried)
            trial = self._trial([(part, len(payload)) for part, payload in tried], data)
            if _saves(len(trial.frame), len(data)):
                self.best = trial if _are_folded(parts, tiers) else self._or_whole(trial)

    @property
    def size(self) -> int:
        """About how large the blob is at the usual level."""
        if not self.best:
            return len(self._original)
        return len(self.best.frame) + sum(len(piece.payload) for piece in self._kept)

    def blob(self, level: int = zstd.USUAL_LEVEL) -> memoryview:
        """The compressed blob, which is never larger than the original."""
        if not (best := self.best):
            return self._original
        frame = best.frame
        if level > zstd.USUAL_LEVEL:
            frame = min(frame, zstd.compress(best.data, level), key=len)
        pieces = [*self._kept, Piece(Compressed(tuple(best.parts)), frame)]
        header = [(part, len(payload)) for part, payload in pieces]
        blob = memoryview(wrap(BLOB_TAG, header, [payload for _, payload in pieces]))
        return min(self._original, blob, key=len)

    def _trial(self, parts: list[tuple[Part, int]], data: Bytes) -> Trial:
        began = self._clock()
        return Trial(parts, data, zstd.compress(data), self._clock() - began)

    def _or_whole(self, trial: Trial) -> Trial:
        """The trial, or if that is less the whole bytes of all the addresses that it brings."""
        ranges = Ranges.union(addresses_of(part) for part, _ in trial.parts)
        (first, _), *others = trial.parts
        if not others and not isinstance(first, Coded) and ranges.size == len(trial.data):
            return trial._replace(parts=[(Whole(ranges), ranges.size)])  # It has every row.
        if ranges.size > _MOST_WHOLE:
            return trial
        if ranges.size > max(4 * len(trial.data), _FORETASTE):
            ratio = len(self._whole(ranges.front(_FORETASTE)).frame) / _FORETASTE
            if ratio * ranges.size > 2 * len(trial.frame):
                return trial
        return min(trial, self._whole(ranges), key=lambda it: len(it.frame))

    def _whole(self, ranges: Ranges) -> Trial:
        read_whole(ranges, self._read, data := aligned(ranges.size).data)
        return self._trial([(Whole(ranges), ranges.size)], data)


def _saves(after: int, before: int) -> bool:
    return after < before * (1 - _LEAST_SAVING)


def _may_shrink(payload: memoryview) -> bool:
    if len(payload) <= _SAMPLE_EVERY:
        return True
    starts = range(0, len(payload), min(_SAMPLE_EVERY, len(payload) // 16))
    sample = b"".join([payload[start : start + _SAMPLE] for start in starts])
    return _saves(len(zstd.compress(sample, 1)), len(sample))


def _are_folded(parts: Sequence[Part], tiers: Mapping[int, Tier]) -> bool:
    """Whether any is of coded placement, where a part's addresses stand for several files."""
    in_tiers = (part for part in parts if not isinstance(part, Whole | Rest))
    return any(tiers[part.tier].shifts for part in in_tiers)
