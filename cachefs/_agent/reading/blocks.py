"""Reading parts of the library into memory: for streaming, and for readers."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from cachefs._agent.requesting.agent import Agent
from cachefs._agent.requesting.assembly import Assembly, WholeBlock, blocks_of
from cachefs._agent.requesting.delivery import Delivery
from cachefs._base.errors import CachefsError, TryLaterError
from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.text import show
from cachefs._base.units import MIB
from cachefs._planning.delivery.pace import Pace
from cachefs._store.catalog import Catalog
from cachefs._store.entries import BLOCK, Entry, fingerprint
from cachefs._store.selection import Selection, select

_FIRST_RANGE, _LARGEST_RANGE = 4 * MIB, 32 * MIB


class VersionGoneError(CachefsError):
    """The origin keeps no old versions, and this one has been replaced or deleted."""

    def __init__(self, path: bytes) -> None:
        super().__init__(f"'{show(path)}' changed at the origin while it was read; read it again.")


class Lookup(Assembly):
    """Brings the catalog up to date for some paths, hashes included, and fetches no content.

    With `daemon_expected` it spares the round trip of asking whether one runs, and waits for it.
    Otherwise, without a daemon, the catalog stays as it is.
    """

    is_catalog_only = True

    def __init__(self, paths: list[bytes], *, daemon_expected: bool = False) -> None:
        super().__init__(paths)
        self._daemon_expected = daemon_expected
        self.have = EVERYTHING
        self.selection = Selection([], [])
        self.unsettled: Collection[bytes] = ()

    @property
    def needs_daemon(self) -> bool:
        return self._daemon_expected

    def resolve(self, catalog: Catalog, unsettled: Collection[bytes]) -> None:
        self.selection, self.unsettled = select(catalog, self.paths), unsettled

    def fingerprint(self) -> bytes:
        return fingerprint(self.selection.entries)


class InMemory(Assembly):
    """Gives each block away as soon as it is checked, and so holds only those that are in part."""

    def __init__(self, paths: list[bytes]) -> None:
        super().__init__(paths)
        self._parts: dict[int, bytearray] = {}
        """The blocks that have begun to arrive, by address."""

    @abstractmethod
    def _give(self, entry: Entry, number: int, block: bytes) -> None:
        """A file's block, by its number there, has proved right."""

    def _store(self, entry: Entry, offset: int, data: memoryview) -> None:
        start, end = entry.address + offset, entry.address + offset + len(data)
        for low, high in blocks_of(entry, start, end):
            if low < start or high > end:
                if low not in self._parts:
                    self._parts[low] = bytearray(high - low)
                first, last = max(low, start), min(high, end)
                self._parts[low][first - low : last - low] = data[first - start : last - start]

    def _load(self, entry: Entry, offset: int, size: int) -> memoryview:
        return memoryview(self._parts.pop(entry.address + offset))

    def _checked(self, blocks: list[WholeBlock]) -> None:
        for entry, address, data in blocks:
            self._give(entry, (address - entry.address) // BLOCK, bytes(data))


class BlockRange(InMemory):
    """Some blocks of a file, by their numbers there. `hashes` are the file's, from the catalog.

    `on_block` is called once for each, at once for those that are all zeros. `pace` says when they
    will be needed, whenever it is called.
    """

    def __init__(
        self,
        entry: Entry,
        hashes: bytes,
        epoch: bytes,
        numbers: Iterable[int],
        on_block: Callable[[int, bytes], None],
        pace: Callable[[], Pace | None] = lambda: None,
    ) -> None:
        super().__init__([])
        self._entry, self._epoch, self._on_block, self._pace = entry, epoch, on_block, pace
        self._files, self._hashes = [entry], {entry.address: hashes}
        starts = (entry.address + number * BLOCK for number in numbers)
        asked = Ranges((start, min(start + BLOCK, entry.end)) for start in starts)
        zeros = [block for run in asked for block in self._zero_blocks(entry, *run)]
        self.want = self.missing = asked - Ranges(zeros)
        for low, high in zeros:
            on_block((low - entry.address) // BLOCK, bytes(high - low))

    @property
    def pace(self) -> Pace | None:
        return self._pace()

    def resolve(self, catalog: Catalog, unsettled: Collection[bytes]) -> None:
        own, now = self._entry, catalog.entry(self._entry.path)
        # An origin that is restored from a backup can give our addresses to other bytes.
        reused = now and now.address == own.address and now.detail not in (own.detail, b"")
        if reused or catalog.epoch not in (self._epoch, b""):
            raise VersionGoneError(own.path)
        # Only the catalog remembers this, since a file that was moved away may come back.
        self.gone = bool(catalog.serial) and not catalog.has_version(own)

    def failure(self) -> CachefsError:
        """Why its delivery has ended with blocks still missing."""
        if self.gone:
            return VersionGoneError(self._entry.path)
        return TryLaterError(
            f"'{show(self._entry.path)}' did not arrive intact; "
            "run `cachefs doctor`, then read it again."
        )

    def _give(self, entry: Entry, number: int, block: bytes) -> None:
        self._on_block(number, block)


def read_blocks(
    agent: Agent,
    entry: Entry,
    hashes: bytes,
    epoch: bytes,
    numbers: Sequence[int],
    hold: float = 0.0,
    *,
    takes_recent: bool = True,
) -> list[bytes]:
    """Some checked blocks. Raises `VersionGoneError` if the origin no longer has them."""
    blocks: dict[int, bytes] = {}
    assembly = BlockRange(entry, hashes, epoch, numbers, blocks.__setitem__)
    assembly.takes_recent = takes_recent
    if assembly.missing:
        Delivery(agent, assembly).run(hold)
    if assembly.missing:
        raise assembly.failure()
    return [blocks.pop(number) for number in numbers]


def stream(
    agent: Agent, entry: Entry, hold: float = 0.0, *, takes_recent: bool = True
) -> Iterator[bytes]:
    """A hashed file's blocks in order, each checked before it is given out."""
    catalog = agent.cache.catalog
    with catalog.reading():
        hashes, epoch = catalog.hashes(entry), catalog.epoch
    if entry.size and not hashes:
        raise VersionGoneError(entry.path)
    first, count = 0, _FIRST_RANGE // BLOCK
    while numbers := range(first, min(first + count, entry.blocks)):
        yield from read_blocks(
            agent, entry, hashes, epoch, numbers, hold, takes_recent=takes_recent
        )
        first, count, hold = numbers.stop, min(2 * count, _LARGEST_RANGE // BLOCK), 0.0
