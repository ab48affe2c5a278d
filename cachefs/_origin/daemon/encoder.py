"""Encoding rounds off the event loop."""

import time
from contextlib import suppress
from typing import NamedTuple

from cachefs._base.errors import CachefsError
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._coding.compress import Compression
from cachefs._coding.encode import encode_blob
from cachefs._coding.grids import Read
from cachefs._coding.workspace import Workspace
from cachefs._origin.home import Home
from cachefs._origin.library.operations import THREADS, DiskOperation
from cachefs._origin.library.reader import Reader
from cachefs._planning.delivery.effort import Effort
from cachefs._planning.delivery.rounds import Round

_SPARE_TOOLS = 2


class _Tools:
    """The memory and the readers that one round at a time may use."""

    def __init__(self, home: Home) -> None:
        self.workspace = Workspace(THREADS)
        self.delivering = Reader(home.config.library, home.catalog)
        self.placing = Reader(home.config.library, home.catalog, holes=True)


class Encoded(NamedTuple):
    """What has become of a round."""

    blob: memoryview | None
    """None if the round is to be planned again, with the new stretch."""
    stretch: float = 1.0
    seconds: float = 0.0
    """How long it took to compress, if it shrank."""


class Encoding:
    """A round on its way to being a blob. The operation gives `Encoded`, or `StaleError`.

    Without an `effort` it is not compressed.
    """

    def __init__(
        self, round_: Round, effort: Effort | None, home: Home, spare: list[_Tools]
    ) -> None:
        self.round, self.effort, self._home, self._spare = round_, effort, home, spare
        self._reads: set[tuple[int, int]] = set()
        self.operation = DiskOperation(self._encode)

    @property
    def reading(self) -> Ranges:
        """The addresses for which it is waiting on the library's disk."""
        if not self.operation.in_call:
            return NOTHING
        return Ranges([self._widened(*run) for run in self._reads.copy()])

    def _widened(self, start: int, end: int) -> tuple[int, int]:
        """A read within one file stands for all of it, or each block would be found slow anew."""
        with suppress(CachefsError):
            if len(files := [entry for entry, _ in self._home.catalog.at(start, end)]) == 1:
                return min(start, files[0].address), max(end, files[0].end)
        return start, end

    def _encode(self) -> Encoded:
        try:
            tools = self._spare.pop()
        except IndexError:
            tools = _Tools(self._home)
        reader = tools.placing if self.round.placement else tools.delivering

        def read(address: int, out: memoryview) -> None:
            self._reads.add(run := (address, address + len(out)))
            reader.read(address, out)
            self._reads.discard(run)

        reader.catch_up()
        data = encode_blob(self.round.parts, self.round.tiers, read, tools.workspace)
        try:
            encoded = self._compress(data, read)
        except MemoryError:  # Compression only saves bytes.
            encoded = self._as_it_is(data)
        reader.save_hashes()
        # Only after success: a read that was left behind may yet write into the workspace.
        if len(self._spare) < _SPARE_TOOLS:
            self._spare.append(tools)
        return encoded

    def _as_it_is(self, data: memoryview) -> Encoded:
        """A round that was stretched in the hope of shrinking is too long to go uncompressed."""
        return Encoded(data if self.round.stretch == 1 else None)

    def _compress(self, data: memoryview, read: Read) -> Encoded:
        began, round_, effort = time.monotonic(), self.round, self.effort
        if not effort:
            return self._as_it_is(data)
        compression = Compression(
            data, round_.parts, round_.tiers, read, time.thread_time, thorough=effort.is_thorough
        )
        stretch = effort.next_stretch(ratio := compression.size / len(data))
        if effort.is_misjudged(ratio, compression.size):
            return Encoded(None, stretch)
        if not (best := compression.best):
            return Encoded(data, stretch)
        blob = compression.blob(effort.level(compression.size, best.seconds))
        return Encoded(blob, stretch, time.monotonic() - began)


class Encoder:
    """Reads rounds' bytes from the library, checks them, and XORs or compresses them into blobs."""

    def __init__(self, home: Home) -> None:
        self._home, self._spare = home, list[_Tools]()

    def start(self, round_: Round, effort: Effort | None) -> Encoding:
        return Encoding(round_, effort, self._home, self._spare)
