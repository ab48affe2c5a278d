"""A cache folder and its neighbours in memory, with as much of each as the agent's code uses."""

from contextlib import nullcontext
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from cachefs._agent.engine.patience import admits
from cachefs._agent.neighbours import client, source
from cachefs._agent.neighbours.offering import Sources
from cachefs._agent.neighbours.state import Announced
from cachefs._base.errors import NoSpaceError, NotHeldError
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._coding.array import cached_rows
from cachefs._coding.rowset import RowSet
from cachefs._protocol.neighbours import Membership
from cachefs._store.catalog import Catalog
from cachefs._store.database import DamagedDatabaseError
from cachefs._store.entries import ranges_of
from cachefs._store.kept import Kept
from cachefs._store.segments import Segments

EPOCH = b"epoch"


def use_memory(monkeypatch):
    """Have the agent's sources take a `MemoryCache` for a folder, and stop their clock."""

    carried = SimpleNamespace(of=lambda cache: cache.carried)
    monkeypatch.setattr("cachefs._agent.sources.CarriedCopy", carried)
    monkeypatch.setattr("cachefs._agent.caching.fill.Allowance.of", lambda *_: None)
    monkeypatch.setattr(source, "State", lambda cache: cache.site)
    monkeypatch.setattr(client, "neighbourhood", lambda cache, _user: cache.site)
    monkeypatch.setattr("cachefs._agent.neighbours.calls.time", SimpleNamespace(monotonic=float))


def flipped(data):
    return (np.frombuffer(data, np.uint8) ^ 1).data


class NoOutgoing(tuple):
    """A cache in memory keeps no segment that has left its layout."""

    def take_stock(self, _planned):
        return []


class MemoryCatalog:
    """A copy of the origin's catalog at some serial. Serial 0 is an empty one."""

    has_proofs = has_recipes = True
    outgoing = NoOutgoing()
    path = SimpleNamespace(stat=lambda: None)

    def __init__(self, library):
        self._library, self.serial = library, library.serial
        self.is_damaged = False
        self.index = self.recipes = self
        self.proofs = SimpleNamespace(blocks=self._own_blocks)
        self.formers = SimpleNamespace(blocks=lambda _: [])

    @property
    def epoch(self):
        return EPOCH if self.serial else b""

    @property
    def layout_serial(self):
        return self.serial

    def share_bytes(self, *_):
        return 0

    def reading(self):
        return nullcontext()

    def entry(self, path):
        if self.is_damaged:
            raise self.damaged("a page is unreadable")
        return self._library.versions[self.serial].get(path)

    def hashes(self, entry):
        return self._library.hashes(entry)

    def has_version(self, entry):
        return self.entry(entry.path) == entry

    blocks = Catalog.blocks

    def _own_blocks(self, ranges):
        entries = sorted(self._library.versions[self.serial].values(), key=lambda e: e.address)
        return [b for e in entries for b in self._library.proofs(e) if b.own.overlaps(ranges)]

    def covering(self, _ranges):
        return self._library.recipe

    borrowing = covering

    def damaged(self, why):
        return DamagedDatabaseError(why)


@cache
def _row_set(tier, seat):
    return RowSet.of(tier.cell, cached_rows(tier, seat).mask)


class MemorySegments(Segments):
    """A user's shares, which are cut from the library as they are read."""

    stamp = 0

    def __init__(self, cache):
        self._cache = cache
        self.cohort, self.slot = cache.library.layout.seat(cache.user)
        self.touched, self.unusable = set(), set()

    def holding(self, tier, addresses):
        own = (segment for segment in self.cohort.segments if segment.tier == tier.id)
        return [segment for segment in own if segment.ranges.overlaps(addresses)]

    def addresses(self, tier, among, ids):
        return among & Ranges.union(s.ranges for s in self.holding(tier, among) if s.id in ids)

    def read_share(self, tier, start, end, out):
        cache, segments = self._cache, self.holding(tier, Ranges.span(start, end))
        ids = {segment.id for segment in segments}
        self.touched |= ids
        if Ranges.span(start, end) - self.addresses(tier, Ranges.span(start, end), cache.held()):
            self.unusable |= ids - cache.ids
            raise NotHeldError
        share = _row_set(tier, self.slot % tier.shape.seats).pick(
            start, end, cache.library.data[start:end]
        )
        out[:] = flipped(share) if ids & cache.damaged else share

    def planned(self):
        return self.cohort.segment_ids

    def sweep(self, planned, _vouched, _outgoing):
        return planned & self._cache.held()

    def find(self, ids):
        return (segment for segment in self.cohort.segments if segment.id in ids)

    def write(self, segment, share):
        """Checks the share, where a real cache would store it. Deleted files may be zeros."""
        cache, tier = self._cache, self.cohort.tier[segment.tier]
        rows, given = _row_set(tier, self.slot % tier.shape.seats), b"".join(share)
        right = b"".join(rows.pick(*run, cache.library.data[slice(*run)]) for run in segment.ranges)
        if given != right:
            written, true = (np.frombuffer(it, np.uint8) for it in (given, right))
            live = cache.library.recipe.stored(ranges_of(cache.library.files.values()))
            is_live = np.zeros(segment.ranges.end, np.uint8)
            for start, end in live:
                is_live[start:end] = 1
            kept = b"".join(rows.pick(*run, is_live.data[slice(*run)]) for run in segment.ranges)
            spoiled = (written | np.frombuffer(kept, np.uint8))[written != true]
            assert not spoiled.any(), "a wrong share was written"
        if cache.recent.is_full:
            raise NoSpaceError("The disk is full.")
        cache.ids.add(segment.id)
        return len(given)

    def is_sound(self, id_):
        return id_ not in self._cache.damaged

    def remove(self, ids):
        self._cache.ids -= set(ids)
        self._cache.damaged -= set(ids)

    def close(self):
        pass


class MemoryRecent:
    """Recent blocks. Those that are `None` have been damaged."""

    def __init__(self):
        self.blocks, self.is_full = {}, False

    def size(self):
        return sum(hashed.block.size for hashed in self.blocks)

    def find(self, among):
        return sorted(h for h in self.blocks if among.clip(h.block[0], h.block[0] + h.block.size))

    def read(self, hashed):
        return self.blocks.get(hashed)

    def keep(self, blocks):
        if self.is_full:
            raise NoSpaceError("The disk is full.")
        self.blocks |= {hashed: bytes(data) for hashed, data in blocks}

    def allow(self, _allowance):
        pass

    def drop_if_damaged(self, blocks):
        return [self.blocks.pop(h) or h for h in blocks if self.blocks.get(h, b"") is None]


class MemoryCopy:
    """A carried copy that seems to have `likely`, and proves to have only `sound`."""

    def __init__(self, library, likely, sound):
        self._library, self._likely, self._sound = library, likely, sound

    def held(self, among):
        return among & self._likely

    def read(self, address, out):
        out[:] = self._library.data[address : address + len(out)]
        return self._sound.clip(address, address + len(out))

    def close(self):
        pass


class MemoryCache:
    """One user's cache, which stands in for its own folder too."""

    spare = SimpleNamespace(warn=lambda _: None)
    kept = Kept(Path("/nonexistent"))

    def __init__(self, library, user):
        self.library, self.user, self.folder = library, user, self
        self.catalog, self.recent = MemoryCatalog(library), MemoryRecent()
        self.ids = {segment.id for segment in library.layout.seat(user)[0].segments}
        self.damaged, self.room, self.carried = set(), 0, None
        self.site = MemorySite(self)
        self.is_on, self.lies, self.was_damaged = True, False, False

    def __fspath__(self):
        return self.user

    def segments(self, _user):
        return MemorySegments(self)

    def held(self):
        return Ranges.of(self.ids) if self.ids else NOTHING

    settled = held

    def within_room(self, allowance):
        return allowance

    def swept(self):
        return 0

    def recent_room(self, _user):
        return self.room

    def pools_the_library(self, _user):
        return False

    def discard_catalog(self):
        self.catalog.serial, self.catalog.is_damaged = 0, False


class MemorySite:
    """One cache's neighbours and its verdicts on them, which last to the end."""

    is_served = False
    may_be_inhabited = True

    def __init__(self, cache):
        self._cache, self.state = cache, self
        self.neighbours, self.verdicts = [], {}

    def join(self, caches):
        self.neighbours = [MemoryNeighbour(it, self) for it in caches if it is not self._cache]

    def membership(self):
        return Membership(stamp=2) if self.neighbours else None

    def usable(self, reach):
        return [it for it in self.neighbours if admits(reach, self.verdicts.get(it.user))]

    def on_trial(self):
        return set()

    def count(self, **_):
        pass


class MemoryNeighbour(client.Neighbour):
    """Gives from another cache by the server's own sources. A liar flips a bit of every byte."""

    def __init__(self, machine, site):
        super().__init__(Announced(machine.user, machine.user, 0), site, "")
        self.machine, self.user = machine, machine.user
        self.standing.charge = lambda *_: None

    def have(self, progress, epoch, ranges, reach):
        yield from self._connect()
        offers = Sources(self.machine, self.user, epoch).portions(ranges)
        return client._usable_part(offers, ranges)

    def read(self, progress, epoch, portions, into=None):
        yield from self._connect()
        sources = Sources(self.machine, self.user, epoch)
        runs = [(portion.rows, *run) for portion in portions for run in portion.ranges]
        pieces = [(*run, sources.read_rows(*run)) for run in runs]
        spoil = flipped if self.machine.lies else lambda data: data
        return [(*run, data and spoil(data)) for *run, data in pieces]

    def judge(self, verdict):
        self._state.verdicts[self.user] = verdict

    def _connect(self):
        if not self.machine.is_on:
            raise client.RejectedError(None)
        yield from ()
