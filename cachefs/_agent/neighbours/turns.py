"""A delivery's turns at its neighbours, and blocks that come partly from the origin."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from cachefs._agent.engine.wants import Reach
from cachefs._agent.neighbours.source import NeighbourSource
from cachefs._agent.sources.source import Runs, addresses_of, disjoint, within
from cachefs._base.ranges import EVERYTHING, NOTHING, Ranges
from cachefs._base.recipe import NO_RECIPE
from cachefs._base.text import plural
from cachefs._base.units import KIB, MIB
from cachefs._coding.rowset import ALL_ROWS, Portion
from cachefs._protocol.messages import MAX_RESTS
from cachefs._store.cache import Cache
from cachefs._store.proofs import Block

if TYPE_CHECKING:  # It is loaded only where neighbours are on.
    from cachefs._agent.neighbours.drafts import Draft

_MOST_TURNS = 16
"""How often one delivery goes back to the neighbours. The origin then sends all that is left."""
_MOST_WITNESSES = 4
_WORTH_RETURNING = 2 * MIB
"""Fewer bytes are likely to be on their way already, so that leaving the request saves nothing."""
_REST_BITS = 256 * KIB
"""Bytes of a request that may name rows."""


class Turns(NeighbourSource):
    """One delivery's use of neighbours. Where they are off, it is never `due` and changes nothing.

    A turn takes the blocks that the site has whole. Of those that it has in part, the origin is
    asked for the `rests`, and `complete` adds the neighbours' rows as they come. If a block fails
    and nobody can be blamed, the origin is first asked for it alone, as a `witness`.
    """

    def __init__(self, cache: Cache, user: str, *, kept: bool = False) -> None:
        super().__init__(cache, user, kept=kept)
        self._on_trial: set[str] = set()
        """The neighbours that the last turn had to do without, and that may soon be back."""
        self._turns, self._witnesses, self._wants_turn = 0, 0, True
        self._drafts: dict[Block, tuple[Draft, Ranges]] = {}
        """The blocks that the origin has begun to send, and the addresses still to come."""
        self._asked = NOTHING
        """The stored addresses that the last turn has left to the origin."""
        self.rests: list[Portion] = []
        self._witness = NOTHING
        self._spoiled = NOTHING
        """The blocks that failed when they came in parts. The origin now sends them whole."""
        self.taken = NOTHING
        self.recipe = NO_RECIPE
        """Where the bytes that the delivery lacks are stored, if not at their own addresses."""

    @property
    def witness(self) -> Ranges:
        """All that the origin is to send for now, if anything. It lasts until the next turn."""
        return self._witness if self._witness and self.enabled else NOTHING

    @property
    def due(self) -> bool:
        """Whether neighbours should be asked before the origin sends any more."""
        wanted = self._wants_turn and self._turns < _MOST_TURNS and self.enabled
        return bool(self.witness) or (wanted and self._neighbourhood.may_be_inhabited)

    def take(self, wanted: Ranges, reach: Reach = Reach.NEIGHBOURS) -> Iterator[Runs]:
        """Have a turn. A longer reach is for when the origin is away, and leaves a turn due."""
        away = reach is not Reach.NEIGHBOURS
        self._turns, self._wants_turn = self._turns + (not away), away
        self._drafts, self.rests, self._witness = {}, [], NOTHING
        for runs in super().take(wanted, reach):
            runs = self._keep(runs, wanted)
            wanted -= addresses_of(runs)
            yield runs
            assert self._gathering
            disputes = self._gathering.disputes
            if disputes and not away and self._witnesses < _MOST_WITNESSES:
                self._witnesses, self._wants_turn = self._witnesses + 1, True
                if witness := disputes[0].block.own & wanted:
                    self._witness, self._asked = witness, self.recipe.stored(witness)
                    return
        self._asked = self.recipe.stored(wanted)
        if self._turns < _MOST_TURNS:
            self._choose_rests(wanted)
            self._on_trial = self._neighbourhood.on_trial() if wanted else set()

    def has_regained(self, missing: Ranges) -> bool:
        """Whether one that the last turn did without is well again. A turn is then `due`."""
        if not self._on_trial or missing.size < _WORTH_RETURNING:
            return False
        if not self._on_trial & {it.at.name for it in self._neighbourhood.usable()}:
            return False
        self._on_trial, self._wants_turn = set(), True
        return True

    def complete(self, runs: Runs, missing: Ranges) -> Runs:
        """What to make of the bytes that a blob brought. If neighbours fail, a turn is `due`."""
        if not ((gathering := self._gathering) and (self.rests or self.witness)):
            return runs
        came = addresses_of(runs)
        partial = Ranges.union(rest.ranges for rest in self.rests)
        awaited = partial | self.recipe.stored(self.witness)
        touched = gathering.blocks(self.recipe.having(came) & missing)
        blocks = [block for block in touched if block.ranges.overlaps(awaited)]
        # Another source may have given some of these since the turn, and they will not come.
        asked = self._asked & self.recipe.stored(missing & Ranges.union(b.own for b in blocks))
        ready = self._collect(blocks, runs, asked)
        if self.witness:
            dispute = gathering.disputes[0]
            if (draft := ready.get(dispute.block)) and draft.proves(dispute.block):
                gathering.settle(dispute, draft.bytes_of(dispute.block))
            return runs
        # Coding may have brought a block whole after all.
        whole = {block: draft for block, draft in ready.items() if draft.proves(block)}
        done = [(block.start, draft.bytes_of(block)) for block, draft in whole.items()]
        if rest := {block: draft for block, draft in ready.items() if block not in whole}:
            sent = [Portion(it.rows, it.ranges & asked) for it in self.rests]
            done += gathering.complete(rest, [*sent, Portion(ALL_ROWS, asked - partial)])
            self._count(gathering)
        if spoiled := Ranges.union(block.own for block in ready) - addresses_of(done):
            self._wants_turn, self.rests = True, []
            self._spoiled |= spoiled
        untouched = came - partial - Ranges.union(block.ranges for block in blocks)
        return within(runs, untouched) + self._keep(disjoint(done), missing)

    def give_up_rests(self) -> None:
        """Have the origin send all that is missing, whatever rows the neighbours have."""
        self.rests, self._spoiled = [], EVERYTHING

    def why_not(self, lacking: Ranges, size: int) -> str:
        """Why some addresses of a file of `size` bytes could not be taken in the last turn."""
        gathering = self._gathering
        assert gathering
        if not gathering.blocks(lacking):
            return "the origin has not vouched for it yet, which `cachefs place` does"
        if not gathering.answering:
            return "no neighbour answers"
        stored = self.recipe.stored(lacking)
        absent = sum(rows.size_in(ranges & stored) for rows, ranges in gathering.absent.items())
        if not absent:
            return "the neighbours' bytes of it are wrong"
        part = f"{absent / size:.0%}" if 100 * absent >= size else "under 1%"
        asked = plural(gathering.answering, "neighbour")
        return f"{part} of it is neither in this cache nor with the {asked} that can be reached"

    def _keep(self, runs: Runs, missing: Ranges) -> Runs:
        runs = within(runs, missing)
        self.taken |= addresses_of(runs)
        return runs

    def _choose_rests(self, missing: Ranges) -> None:
        """Choose as many rests as a request has room for."""
        gathering = self._gathering
        assert gathering
        usable = self._asked - self.recipe.stored(missing & self._spoiled)
        room = _REST_BITS
        for rows, ranges in sorted(gathering.rests.items(), key=lambda rest: -rest[1].size):
            if (room := room - len(rows.bits)) >= 0 and (ranges := ranges & usable):
                self.rests.append(Portion(rows, ranges))
        del self.rests[MAX_RESTS:]

    def _collect(self, blocks: list[Block], runs: Runs, asked: Ranges) -> dict[Block, "Draft"]:
        """Add what has come to the drafts of `blocks`. Return those to which no more will come."""
        from cachefs._agent.neighbours.drafts import Draft

        ready = {}
        for block in blocks:
            begun = self._drafts.pop(block, None)
            draft, left = begun or (Draft(block.ranges), block.ranges)
            for address, data in within(runs, block.ranges):
                draft.at(address, address + len(data))[:] = data
                left -= Ranges.span(address, address + len(data))
            if left := left & asked:
                self._drafts[block] = draft, left
            else:
                ready[block] = draft
        return ready
