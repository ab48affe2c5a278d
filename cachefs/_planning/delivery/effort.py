"""How long a round is when its bytes shrink, and how hard they are compressed.

Rounds are planned in the library's bytes, but the link carries compressed ones. So each waiter has
a *stretch*: how many times the usual size a round is planned when it leads. It starts at 1, and
stays there for content that does not shrink.
"""

from dataclasses import dataclass

from cachefs._base.units import MIB
from cachefs._base.zstd import USUAL_LEVEL

_LONGEST_DELIVERY, _LONGEST_PLACEMENT = 4 * MIB, 16 * MIB
"""What a stretched round may hold. Both ends have a few copies of that in memory."""
_NIGHT_ROUNDS = 8
"""How many times as long a fill's blob may take on a link that nobody else is waiting for. Each
blob is compressed by itself, so a longer one shrinks more."""
_SHRINKS = 0.98
_MISJUDGED = 2.0
"""A round whose stretch was wrong by this factor is worth planning again."""

_COSTS = {19: 70.0, 16: 35.0, 9: 4.5, 6: 2.7}
"""The time that each level takes, in times of the usual level's. On source code they save 23, 22,
14 and 11% over that one."""
_SLOW_LINK = 12_500_000
"""Bytes per second, up to which a trial of every byte takes about 1% of the link's time."""


def stretched(size: int, stretch: float, *, placement: bool) -> int:
    longest = _LONGEST_PLACEMENT if placement else _LONGEST_DELIVERY
    return max(size, min(int(size * stretch), longest))


@dataclass(frozen=True)
class Effort:
    """The conditions under which one round is compressed."""

    rate: float | None
    """The link's bytes per second, if they are known."""
    size: int
    """The size that the round was planned for, before its stretch."""
    stretch: float = 1.0
    placement: bool = False
    has_link: bool = False
    """Whether it has the link to itself, since only fills are waiting."""
    is_last: bool = True
    """Nothing is left for a later round."""
    may_grow: bool = False
    """It may be given up for a longer one."""

    @property
    def is_thorough(self) -> bool:
        """Whether there is time to try all bytes, rather than a sample."""
        return self.placement or (self.rate is not None and self.rate <= _SLOW_LINK)

    def next_stretch(self, ratio: float) -> float:
        """The stretch for bytes like these, of which the fraction `ratio` was left."""
        if ratio > _SHRINKS:
            return 1.0
        return (_NIGHT_ROUNDS if self.has_link else 1) / ratio

    def is_misjudged(self, ratio: float, size: int) -> bool:
        """Whether the round would hold the link far too long, or a far longer one is due.

        It has shrunk to `size` bytes.
        """
        planned, right = (
            stretched(self.size, stretch, placement=self.placement)
            for stretch in (self.stretch, self.next_stretch(ratio))
        )
        if planned > _MISJUDGED * right:
            return size > _MISJUDGED * self.size
        return self.may_grow and not self.is_last and right > _MISJUDGED * planned

    def level(self, size: int, seconds: float) -> int:
        """The level for a round that the usual one has brought to `size` bytes in `seconds`.

        A round is compressed while the one before it crosses. A fill may use most of that time. By
        day somebody waits for the first round, so it gets about the time that a higher level saves.
        """
        share, least = (0.7, 2.0) if self.placement else (0.2, 0.05)
        time = share * size / self.rate if self.rate else least
        if self.is_last and self.placement:  # No round is waiting behind it.
            time = max(time, least)
        affordable = (level for level, cost in _COSTS.items() if cost * seconds <= time)
        return max(affordable, default=USUAL_LEVEL)
