"""How many copies of each address a site should have. Its room goes to each `Need` in turn."""

from enum import IntEnum
from heapq import heapify, heappop, heappush

from cachefs._planning.layout.holders import Holders

AMPLE_COPIES = 4
"""A site that can afford it has at least so many copies of everything."""
TOLERABLE_ABSENCE = 0.05
"""An address has enough copies once the chance that all their machines are off is this low."""
_LEAST_GAIN = 0.01
"""The part of a site's room that must be free before it is filled with bytes that can wait."""


class Need(IntEnum):
    """Why an address could use another copy."""

    FLOOR = 0
    """It has fewer copies than the site can give to every address."""
    ABSENCE = 1
    """It has no copy, or the machines with its copies are too often all off."""
    NONE = 2


def floor_of(rooms: list[int], size: int) -> int:
    """The copies that caches with some room can give to each of so many bytes.

    A budget that is a share has been rounded down, which costs no copy.
    """
    return min(sum(min(room + 1, size) for room in rooms) // max(size, 1), AMPLE_COPIES)


def allot(holders: Holders, off: float, night_cost: float) -> None:
    """Set each piece's `needed` and `wanted` copies, and cut the piece at which the room ends.

    `off` is the chance that a machine is off. A copy that the site has is worth `night_cost` more
    requests, which is what it would cost to replace it.
    """
    floor, left = holders.floor, holders.capacity
    spare = left - sum(piece.size * max(piece.had, floor) for piece in holders.pieces)
    is_in_rows = any(
        piece.had and not piece.former and not piece.is_new for piece in holders.pieces
    )
    can_wait = spare < _LEAST_GAIN * left and not is_in_rows

    def step(number: int, copies: int) -> tuple[Need, float, float, float, int, int, int]:
        """The rank of a piece's next copy. Among equals, small bundles make most files whole."""
        piece = holders.pieces[number]
        part = piece.bundle.part_with(copies + 1)
        is_kept = piece.had > copies or part > 0.5
        if copies < floor:
            need, worth = Need.FLOOR, -float(copies)
        elif off**copies > TOLERABLE_ABSENCE:
            need, worth = Need.ABSENCE, piece.requests * off**copies + night_cost * is_kept
        else:
            need, worth = Need.NONE, is_kept - copies / len(holders.room)
        return need, -worth, -part, -piece.requests, piece.bundle.size, number, copies

    steps = [step(number, 0) for number in range(len(holders.pieces))]
    heapify(steps)
    while steps and left > 0:
        need, *_, number, copies = heappop(steps)
        piece = holders.pieces[number]
        is_extra = piece.had <= copies and need is not Need.FLOOR and not piece.is_new
        if is_extra and ((can_wait and piece.requests <= 1) or (copies and piece.bundle.is_edited)):
            continue
        if piece.size > left:
            piece = holders.cut(piece, left)
        left -= piece.size
        piece.wanted += 1
        piece.needed += need is not Need.NONE
        if piece.wanted < holders.most_copies:
            heappush(steps, step(number, piece.wanted))
