"""Handing a delivery's bytes to its assembly, and finding the cache's faults by the wrong ones."""

from collections.abc import Iterator
from contextlib import suppress

from cachefs._agent.neighbours.supply import Runs, Supply
from cachefs._agent.requesting.agent import Agent
from cachefs._agent.requesting.assembly import Assembly
from cachefs._agent.requesting.recent import Recent
from cachefs._base.errors import NotHeldError
from cachefs._base.progress import Progress, log
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.text import plural, show
from cachefs._base.units import MIB
from cachefs._protocol.messages import Sent
from cachefs._store.segments import Segments
from cachefs._store.shares import contradicted
from cachefs.transport import BlobLostError

_COPY_STEP = 4 * MIB


class Intake:
    """Every byte of one delivery passes through here: from the cache, neighbours or a blob."""

    def __init__(
        self,
        agent: Agent,
        assembly: Assembly,
        neighbours: Supply,
        recent: Recent,
        progress: Progress,
    ) -> None:
        self._agent, self._assembly, self._progress = agent, assembly, progress
        self._neighbours, self._recent = neighbours, recent
        self._segments: Segments | None = None
        self._disputed = NOTHING
        """Blocks that came out wrong."""
        self.plain = NOTHING
        """Addresses for which the cache is no longer trusted."""
        self._bar_total = -1
        self._lost_blobs = 0

    def follow_layout(self) -> None:
        """Call it before anything else, and whenever the catalog has changed."""
        self.close()
        self._segments = self._agent.cache.segments(self._agent.user)

    def close(self) -> None:
        if self._segments:
            self._segments.close()

    @property
    def setbacks(self) -> object:
        """Changes whenever bytes that were sent have to be asked for again."""
        return self._lost_blobs, self._disputed

    def begin(self) -> None:
        """The versions are certain: take what the cache holds whole."""
        self._assembly.begin()
        if self._assembly.missing.size > self._bar_total:
            self._bar_total = self._assembly.missing.size
            self._progress.begin("Getting", self._bar_total)
        self.absorb(self._cached_whole())
        self.absorb(self._recent.take())

    def pinned(self) -> Ranges:
        """Missing addresses that the cache holds whole. The daemon sends none of these."""
        assert self._segments
        segments, missing = self._segments, self._assembly.missing - self.plain
        tier = next((tier for tier in segments.cohort.tiers if tier.pinned), None)
        return segments.addresses(tier, missing, self._agent.cache.held()) if tier else NOTHING

    def _cached_whole(self) -> Iterator[Runs]:
        assert self._segments
        segments, left = self._segments, self.pinned()
        self._recent.placed |= left
        while left:
            tier = next(tier for tier in segments.cohort.tiers if tier.pinned)
            step, runs = left.front(_COPY_STEP), []
            for start, end in step:
                with suppress(NotHeldError):
                    segments.read_share(
                        tier, start, end, data := memoryview(bytearray(end - start))
                    )
                    runs.append((start, data))
            left -= step
            yield runs

    def receive(self, id_: str, sent: Sent) -> bool:
        """Return False if the cache or its neighbours hold less than the daemon was told."""
        assert self._segments
        segments, wanted = self._segments, sent.ranges & self._assembly.missing
        if not wanted:
            return True
        rests = self._neighbours.rests
        try:
            runs = self._agent.receive(id_, sent, segments, wanted, rests)
        except BlobLostError as error:
            self._lost_blobs += 1
            if self._lost_blobs == 1 and not self._agent.link.direct:
                log.warning("%s Its bytes will be asked for again.", show(str(error)))
            return True
        sound = self.absorb(iter([self._neighbours.complete(runs, self._assembly.missing)]))
        sound = sound and self._neighbours.rests == rests
        return sound and sum(len(data) for _, data in runs) == wanted.size

    def _contradicted(self, runs: Runs, wrong: Ranges) -> set[int]:
        """A block that came out wrong comes again plain, which shows any segment at fault."""
        assert self._segments
        found: set[int] = set()
        for address, data in runs if self._disputed else ():
            for start, end in self._disputed.clip(address, address + len(data)) - wrong:
                found |= contradicted(self._segments, start, data[start - address : end - address])
        self._disputed |= wrong
        return found

    def absorb(self, batches: Iterator[Runs]) -> bool:
        """Return False if damaged segments were found. They are removed, to be placed again."""
        assert self._segments
        segments, assembly, damaged = self._segments, self._assembly, set()
        for runs in batches:
            before = assembly.missing.size
            wrong = assembly.absorb(runs)
            self.plain |= wrong
            damaged |= self._contradicted(runs, wrong)
            self._progress.advance(before - assembly.missing.size)
            self._agent.progressed()
            suspects = segments.touched | segments.unusable if wrong else segments.unusable
            held = self._agent.cache.held() if suspects else NOTHING
            damaged |= {id_ for id_ in suspects if id_ in held and not segments.is_sound(id_)}
            suspects.clear()
            if wrong:
                segments.touched.clear()
        if damaged:
            names = ", ".join(f"segments/{id_}" for id_ in sorted(damaged)[:5])
            log.warning(
                "Removing %s from the cache: %s.", plural(len(damaged), "damaged segment"), names
            )
            segments.remove(damaged)
        return not damaged
