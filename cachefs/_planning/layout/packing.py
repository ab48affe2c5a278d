"""Putting a site's copies on its machines: whole where they fit, and moving as few as it can.

Machines are full, so some copies must be split to use the last of their room. Such parts make a
file whole only together with other machines. They are therefore the first to give way, and so stay
few.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from math import log2, prod

from cachefs._planning.layout.holders import Holders, Piece
from cachefs._planning.layout.inputs import Site

_LEAST_OFF = 0.02


class Packer:
    """One night's moves at a site. `settle` comes before `copies.allot`, and `pack` after it."""

    def __init__(self, holders: Holders, site: Site) -> None:
        self._holders, self._site, self._room = holders, site, holders.room
        self.absence = cache(self._absence)
        """The chance that some machines are all off."""

    def settle(self) -> None:
        """Give a file's new bytes to those who hold its old ones, and meet every budget."""
        holders = self._holders
        for piece in (piece for piece in holders.pieces if piece.is_new and not piece.holders):
            old = [other for other in piece.bundle.pieces if not other.is_new]
            if old and piece.bundle.size <= holders.largest and 2 * piece.size <= piece.bundle.size:
                for machine in sorted(frozenset.intersection(*(other.holders for other in old))):
                    holders.give(piece, machine)
                piece.had = min(other.had for other in old)
        for machine in self._room:
            self._shed(machine)

    def pack(self) -> None:
        """Give each piece the copies that it is to have."""
        for piece in self._holders.pieces:
            while len(piece.holders) > piece.wanted:
                self._holders.take(piece, self._least_useful_holder(piece))
        for piece in self._lacking(lambda piece: piece.needed):
            if piece.bundle.size > self._holders.largest:
                self._place_in_parts(piece)
            else:
                self._place_whole(piece, may_displace=piece.size == piece.bundle.size)
        for piece in self._lacking(lambda piece: piece.needed):
            for rest in self._place_in_parts(piece):
                self._place_by_exchange(rest)
        for piece in self._lacking(lambda piece: piece.wanted):
            self._place_whole(piece, may_displace=False)
        for piece in self._lacking(lambda piece: piece.wanted):
            self._place_in_parts(piece)

    def clear(self) -> None:
        """Take every copy off its machine, so that `pack` chooses anew."""
        for piece in self._holders.pieces:
            for machine in piece.holders:
                self._holders.take(piece, machine)

    def misses(self) -> float:
        """The part of the requested bytes that the site holds only on machines that are off."""
        held = [piece for piece in self._holders.pieces if piece.holders]
        missed = sum(piece.size * piece.requests * self.absence(piece.holders) for piece in held)
        return missed / max(sum(piece.size * piece.requests for piece in held), 1)

    def _absence(self, machines: frozenset[str]) -> float:
        site = self._site
        apart = prod(max(1 - site.uptime[machine], _LEAST_OFF) for machine in sorted(machines))
        return max(apart, sum(part for off, part in site.absences if machines.issubset(off)))

    def _lacking(self, copies: Callable[[Piece], int]) -> Iterator[Piece]:
        """Yield each piece once for every copy that it lacks: all first copies, and so on.

        The most wanted get the steadiest machines, and the largest get room while there is most.
        """
        for level in range(max(map(copies, self._holders.pieces), default=0)):
            pieces = [p for p in self._holders.pieces if len(p.holders) <= level < copies(p)]
            for piece in sorted(pieces, key=lambda p: (-int(log2(p.requests)), -p.bundle.size)):
                if len(piece.holders) <= level:
                    yield piece

    def _best(self, piece: Piece, machines: Iterable[str], room: dict[str, int]) -> str | None:
        """The machine that suits a further copy. Chances within a factor of four count as equal."""

        def rank(machine: str) -> tuple[int, int, bool, int]:
            absence = int(-log2(self.absence(piece.holders | {machine})) / 2)
            return piece.bundle.held_by(machine), absence, machine in piece.former, room[machine]

        return max((m for m in machines if m not in piece.holders), key=rank, default=None)

    def _least_useful_holder(self, piece: Piece) -> str:
        def rank(machine: str) -> tuple[int, float, int]:
            absence = self.absence(piece.holders - {machine})
            return piece.bundle.held_by(machine), absence, -self._room[machine]

        return min(sorted(piece.holders), key=rank)

    def _place_whole(self, piece: Piece, *, may_displace: bool) -> None:
        """Put a copy on one machine if there is room, or room can be made at little loss."""
        room = self._room
        if may_displace and all(room[m] < piece.size for m in room if m not in piece.holders):
            room = {m: free + self._dispensable(m) for m, free in room.items()}
        if machine := self._best(piece, (m for m in room if room[m] >= piece.size), room):
            self._shed(machine, piece.size)
            self._holders.give(piece, machine)

    def _place_in_parts(self, piece: Piece) -> list[Piece]:
        """Put a copy on as few machines as will do. Return what has found no room, if anything."""
        room = self._room
        while free := [m for m in room if room[m] > 0 and m not in piece.holders]:
            machine = self._best(piece, (m for m in free if room[m] >= piece.size), room)
            machine = machine or max(free, key=room.__getitem__)
            self._holders.give(part := self._holders.cut(piece, room[machine]), machine)
            if part is piece:
                return []
        return [piece]

    def _place_by_exchange(self, piece: Piece) -> None:
        """Only its own holders have room, so they take over other bytes from one who lacks it."""
        holders, room, copies = self._holders, self._room, len(piece.holders)
        for taker in sorted(piece.holders):
            for giver in (machine for machine in room if machine not in piece.holders):
                for other in self._by_dispensability(giver) if room[taker] > 0 else ():
                    if room[taker] > 0 and room[giver] < piece.size and taker not in other.holders:
                        size = min(room[taker], piece.size - room[giver])
                        holders.take(moved := holders.cut(other, size, from_end=True), giver)
                        holders.give(moved, taker)
                if room[giver] > 0:
                    holders.give(holders.cut(piece, room[giver]), giver)
                if len(piece.holders) > copies:
                    return

    def _shed(self, machine: str, room: int = 0) -> None:
        """Take copies off a machine until it has so much room."""
        for piece in self._by_dispensability(machine) if self._room[machine] < room else ():
            if (excess := room - self._room[machine]) > 0:
                self._holders.take(self._holders.cut(piece, excess, from_end=True), machine)

    def _dispensable(self, machine: str) -> int:
        pieces = self._holders.on[machine]
        return sum(p.size for p in pieces if self._is_spare(p) or self._is_part(p, machine))

    def _by_dispensability(self, machine: str) -> list[Piece]:
        """A machine's pieces, first those whose leaving is least loss and keeps another holder."""

        def rank(piece: Piece) -> tuple[float, ...]:
            is_needed, is_whole = not self._is_spare(piece), not self._is_part(piece, machine)
            is_edited, is_last = is_needed and piece.bundle.is_edited, len(piece.holders) == 1
            return is_needed, is_edited, is_whole, is_last, piece.requests, -piece.bundle.size

        return sorted(self._holders.on[machine], key=rank)

    def _is_spare(self, piece: Piece) -> bool:
        return len(piece.holders) > max(self._holders.floor, piece.needed, 1)

    def _is_part(self, piece: Piece, machine: str) -> bool:
        """Whether the machine has only a part of a bundle that could be whole on one."""
        return piece.bundle.held_by(machine) < piece.bundle.size <= self._holders.largest
