"""Bytes from several givers that have yet to be checked, and finding who spoiled them."""

import time
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from itertools import chain, combinations
from typing import Generic

from cachefs._agent.neighbours.client import Piece
from cachefs._agent.neighbours.plan import Giver
from cachefs._agent.sources.source import Runs
from cachefs._base.buffers import uncleared
from cachefs._base.ranges import Ranges
from cachefs._base.records import Bytes
from cachefs._coding.rowset import Portion
from cachefs._store.proofs import Block, prove

_MOST_LEFT_OUT = 3
_SEARCH_SECONDS = 0.5


class Draft:
    """Memory for some stored addresses. It holds anything until it is written."""

    def __init__(self, ranges: Ranges) -> None:
        self._starts = [start for start, _ in ranges]
        self._runs = [uncleared(end - start) for start, end in ranges]

    def at(self, start: int, end: int) -> memoryview:
        index = bisect_right(self._starts, start) - 1
        return self._runs[index][start - self._starts[index] : end - self._starts[index]]

    def put(self, pieces: Iterable[Piece]) -> None:
        for rows, start, end, data in pieces:
            place = self.at(start, end)
            if data is not None and memoryview(data).obj is not place.obj:  # Or it came in place.
                rows.put(start, data, place)

    def put_block(self, block: Block, data: Bytes) -> None:
        for address, piece in as_stored(block, memoryview(data)):
            self.at(address, address + len(piece))[:] = piece

    def bytes_of(self, block: Block) -> memoryview:
        pieces = [self.at(*run.source) for run in block.runs]
        return pieces[0] if len(pieces) == 1 else memoryview(b"".join(pieces))

    def proves(self, block: Block) -> bool:
        return prove(self.bytes_of(block)) == block.proof


def as_stored(block: Block, data: memoryview) -> Runs:
    """A block's bytes under their stored addresses."""
    return [(run.stored, data[run.address - block.start :][: run.size]) for run in block.runs]


class Dispute(Generic[Giver]):
    """A block that failed its proof, with who gave which of its rows.

    A giver is convicted only by the right bytes, so no liar can shift the blame, or escape by
    answering truly the second time.
    """

    def __init__(self, block: Block, data: Bytes, takes: Mapping[Giver, list[Portion]]) -> None:
        self.block, self._data = block, bytes(data)
        self.takes = {
            giver: some for giver in takes if (some := clipped(takes[giver], block.ranges))
        }

    def search(self, versions: Mapping[Giver, list[Piece]]) -> memoryview | None:
        """The right bytes, if they come of all that some givers have, leaving a few of them out."""
        deadline, block = time.thread_time() + _SEARCH_SECONDS, self.block
        draft = Draft(block.ranges)
        sizes = range(_MOST_LEFT_OUT + 1)
        for left_out in chain.from_iterable(combinations(versions, size) for size in sizes):
            draft.put_block(block, self._data)
            for giver in (giver for giver in versions if giver not in left_out):
                draft.put(versions[giver])
            if draft.proves(block):
                return draft.bytes_of(block)
            if len(left_out) > 1 and time.thread_time() > deadline:
                break
        return None

    def guilty(self, right: memoryview) -> list[Giver]:
        drafts = Draft(self.block.ranges), Draft(self.block.ranges)
        drafts[0].put_block(self.block, self._data)
        drafts[1].put_block(self.block, right)

        def differs(portion: Portion) -> bool:
            start, end = portion.ranges.start, portion.ranges.end
            given, true = (portion.rows.pick(start, end, it.at(start, end)) for it in drafts)
            return bytes(given) != bytes(true)

        return [giver for giver, portions in self.takes.items() if any(map(differs, portions))]


def clipped(portions: Iterable[Portion], ranges: Ranges) -> list[Portion]:
    """The parts of some portions that lie in `ranges`, as one portion for each run."""
    return [Portion(it.rows, Ranges([run])) for it in portions for run in it.ranges & ranges]
