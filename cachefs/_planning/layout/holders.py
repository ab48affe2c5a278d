"""Which machines of a site hold which addresses, while a night's plan is made."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import chain

from cachefs._base.ranges import END, Ranges
from cachefs._planning.layout.bundles import Bundle


@dataclass(eq=False)
class Parts:
    """A bundle, as the pieces that it is in."""

    size: int
    requests: float
    pieces: list["Piece"] = field(default_factory=list)

    @property
    def is_edited(self) -> bool:
        """Whether it has new bytes beside old ones. Those had better not change machines tonight.

        A neighbour gives only whole blocks, and has none that lacks its new bytes.
        """
        return len({piece.is_new for piece in self.pieces}) > 1

    def part_with(self, copies: int) -> float:
        """The part of it of which the site had at least so many copies."""
        return sum(piece.size for piece in self.pieces if piece.had >= copies) / self.size

    def held_by(self, machine: str) -> int:
        return sum(piece.size for piece in self.pieces if machine in piece.holders)


@dataclass(eq=False)
class Piece:
    """Those addresses of a bundle that the same machines hold."""

    bundle: Parts
    ranges: Ranges
    holders: frozenset[str]
    former: frozenset[str]
    """Its holders under the last layout."""
    had: int
    """The copies that the site had then, in rows too."""
    is_new: bool
    wanted: int = 0
    needed: int = 0
    """The copies that it is to have, and how many of those are more than a use for spare room."""

    @property
    def size(self) -> int:
        return self.ranges.size

    @property
    def requests(self) -> float:
        return self.bundle.requests


class Holders:
    """All pieces, and each machine's free room, which is negative if it holds too much.

    `held` has the addresses on each machine, and `in_rows` those that the site has in rows.
    """

    def __init__(
        self,
        bundles: Iterable[Bundle],
        rooms: Mapping[str, int],
        floor: int,
        held: Mapping[str, Ranges],
        in_rows: Ranges,
        new: Ranges,
    ) -> None:
        self.floor, self.room, self.largest = floor, dict(rooms), max(rooms.values())
        self.pieces: list[Piece] = []
        self.on: dict[str, dict[Piece, None]] = {machine: {} for machine in rooms}
        """The pieces on each machine, as an ordered set."""
        edges, states = _states(held, in_rows, new)
        for bundle in bundles:
            parts = Parts(bundle.ranges.size, bundle.requests)
            runs: dict[frozenset[str | _Mark], list[tuple[int, int]]] = {}
            for start, end in bundle.ranges:
                index = bisect_right(edges, start)
                while start < end:
                    stop = min(end, edges[index])
                    runs.setdefault(states[index], []).append((start, stop))
                    start, index = stop, index + 1
            for state, some in runs.items():
                holders = frozenset(name for name in state if isinstance(name, str))
                had = len(holders) or int(_Mark.IN_ROWS in state)
                self._add(Piece(parts, Ranges(some), holders, holders, had, _Mark.NEW in state))
        for machine, pieces in self.on.items():
            self.room[machine] -= sum(piece.size for piece in pieces)
        size = sum(piece.size for piece in self.pieces)
        self.capacity = sum(min(room, size) for room in rooms.values())
        self.most_copies = sum(room > 0 for room in rooms.values())

    def give(self, piece: Piece, machine: str) -> None:
        piece.holders |= {machine}
        self.on[machine][piece] = None
        self.room[machine] -= piece.size

    def take(self, piece: Piece, machine: str) -> None:
        piece.holders -= {machine}
        del self.on[machine][piece]
        self.room[machine] += piece.size

    def cut(self, piece: Piece, size: int, *, from_end: bool = False) -> Piece:
        """Make a piece of its own of so many bytes of another, or return that if it has no more."""
        if piece.size <= size:
            return piece
        front = piece.ranges.front(piece.size - size if from_end else size)
        rest = piece.ranges - front
        piece.ranges, ranges = (front, rest) if from_end else (rest, front)
        self._add(part := replace(piece, ranges=ranges))
        return part

    def targets(self) -> dict[str, Ranges]:
        return {m: Ranges.union(piece.ranges for piece in some) for m, some in self.on.items()}

    def _add(self, piece: Piece) -> None:
        self.pieces.append(piece)
        piece.bundle.pieces.append(piece)
        for machine in piece.holders:
            self.on[machine][piece] = None


class _Mark(Enum):
    """What else than a holder an address can have."""

    IN_ROWS = auto()
    NEW = auto()


def _states(
    held: Mapping[str, Ranges], in_rows: Ranges, new: Ranges
) -> tuple[list[int], list[frozenset[str | _Mark]]]:
    """The addresses at which holders or marks change, and what they are just before each."""
    toggled: dict[int, set[str | _Mark]] = {END: set()}
    marked: list[tuple[str | _Mark, Ranges]] = [(_Mark.IN_ROWS, in_rows), (_Mark.NEW, new)]
    marked += held.items()
    for name, ranges in marked:
        for edge in chain.from_iterable(ranges):
            toggled.setdefault(edge, set()).add(name)
    edges, states = sorted(toggled), [frozenset[str | _Mark]()]
    known: dict[frozenset[str | _Mark], frozenset[str | _Mark]] = {}
    for edge in edges:
        state = states[-1] ^ toggled[edge]
        states.append(known.setdefault(state, state))
    return edges, states
