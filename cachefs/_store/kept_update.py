"""Bringing a cache's kept bytes up to its catalog. The caller says where bytes come from.

It goes in steps. Each step's bytes are in memory before anything makes room for them, so an update
that cannot get them costs the cache nothing. A file's older version stays until the new one is
whole, unless the budget cannot hold both.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

from cachefs._base.progress import SILENT, Progress, log
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.text import plural, show
from cachefs._base.units import MIB, format_size
from cachefs._protocol.pins import Need, PinList, Pinned
from cachefs._store.cache import Cache
from cachefs._store.catalog import Catalog
from cachefs._store.entries import BLOCK, FILE, FOLDER, Entry, block_hash, hash_block, ranges_of
from cachefs._store.kept import Runs
from cachefs._store.kept_room import Free, Room, Unplanned
from cachefs._store.patterns import Patterns
from cachefs._store.recent import Allowance
from cachefs._store.shares import WholeSegment

_STEP, _STEP_FILES = 32 * MIB, 4096


def files_of(catalog: Catalog, path: bytes, never_cache: tuple[str, ...] = ()) -> list[Entry]:
    """The files at or below a path that may be cached. Links inside it are not followed."""
    top, barred = catalog.entry(path) if path else None, Patterns(never_cache)
    entries = [top] if top and top.kind != FOLDER else catalog.inside(path)
    return [it for it in entries if it.kind == FILE and not (barred and barred.covers(it.path))]


def has_vanished(catalog: Catalog, path: bytes) -> bool:
    """Whether a kept or pinned path has left a catalog that is there."""
    return bool(path and catalog.serial) and catalog.entry(path) is None


def stored_for(catalog: Catalog, paths: list[bytes], pin_list: PinList) -> Ranges:
    """The stored addresses that it takes to keep some paths."""
    with catalog.reading():
        own = Ranges.union(ranges_of(files_of(catalog, it, pin_list.never_cache)) for it in paths)
        return catalog.recipes.stored(own)


@dataclass
class Step:
    """Some whole blocks to fetch, by their files' own addresses."""

    wish: Pinned
    files: list[Entry] = field(default_factory=list)
    spans: list[tuple[int, int]] = field(default_factory=list)
    runs: Runs = field(default_factory=list)
    """Whoever fetches puts here each block that has proved right."""

    @property
    def blocks(self) -> Ranges:
        return Ranges(self.spans)


class _File(NamedTuple):
    """A file that is to be kept, the first wish that names it, and its stored addresses."""

    entry: Entry
    wish: Pinned
    stored: Ranges


class _Older(NamedTuple):
    """A file that is whole only in an older version, and the stored addresses only that has."""

    file: _File
    old: Ranges


class KeptUpdate:
    """One update, to the catalog as it is when this is made. It needs the fill lock.

    `free` chooses the outgoing segments that make room. See `Unplanned`. At a site, `elsewhere`
    tells which of some addresses each neighbour has whole.
    """

    def __init__(
        self,
        cache: Cache,
        user: str,
        free: Free | None = None,
        elsewhere: Callable[[Ranges], dict[str, Ranges]] | None = None,
    ) -> None:
        self._free, self._elsewhere = free, elsewhere
        self._only_here = NOTHING
        """What no neighbour had of this cache's segments, when they began to make room."""
        self._cache, self._user, self._bytes = cache, user, cache.kept.bytes
        self._record, catalog = cache.kept.record(), cache.catalog
        with catalog.reading():
            self.version = catalog.epoch, catalog.serial
            self._history, self._layout = (
                (catalog.epoch, catalog.ids_at_fork.size),
                catalog.layout_serial,
            )
            self._room = Room(cache, catalog, user)
            self._segments = cache.segments(user)
            self._planned = self._segments.planned()
            self._allowance = Allowance.of(catalog, user)
            wishes, barred = self._record.wishes, self._record.pin_list.never_cache
            named = [(wish, files_of(catalog, wish.path, barred)) for wish in wishes]
            self._recipe = catalog.recipes.covering(Ranges.union(ranges_of(f) for _, f in named))
            self.vanished = [wish.path for wish in wishes if has_vanished(catalog, wish.path)]
        self._has_vanished = not all(files for _, files in named)
        self._files = self._by_file(named)
        self.wanted = Ranges.union(file.stored for file in self._files)
        self.budget, self.capacity = self._room.budget, self._room.capacity(self.wanted)
        self.left_out: list[Entry] = []
        """The files for which the budget has no room."""
        if self.wanted.size > self.capacity:
            self._leave_out()
        self._older: list[_Older] = []
        self._held = NOTHING
        """What is kept, as `fetch` has listed it and its steps have changed it since."""
        self._unplanned: Unplanned | None = None

    def begin(self) -> None:
        """Drop what is no longer wanted. Call it before `fetch`."""
        record, catalog = self._record, self._cache.catalog
        if record.epoch != self._history[0] or not self._bytes.held():
            self._bytes.discard()
        elif (record.epoch, record.fork) != self._history:
            self._bytes.forget(self.wrong())
        self._cache.kept.change(epoch=self._history[0], fork=self._history[1])
        held = self._bytes.held()
        with catalog.reading():
            for file in self._lacking(held) if held - self.wanted else ():
                formers = (ranges_of([former]) for former in catalog.formers.of(file.entry.path))
                whole = (old for old in map(catalog.recipes.stored, formers) if not old - held)
                if old := next(whole, NOTHING) - self.wanted:
                    self._older.append(_Older(file, old))
        updated_for = self._layout, tuple(wish.path for wish in record.wishes)
        # A path that has gone may be a disk that is not mounted, until a placement confirms it.
        if not (self._has_vanished and updated_for == record.updated_for):
            self._drop(held - self.wanted - _only_old(self._older))
            self._cache.kept.change(updated_for=updated_for)
        self._make_room(self._bytes.held())

    def fetch(
        self,
        fill: Callable[[Step], None],
        progress: Progress = SILENT,
        only: Callable[[Pinned], bool] = lambda _: True,
    ) -> None:
        """Have `fill` get what some wishes lack. If it raises, what it has got is still kept."""
        self._held = held = self._bytes.held()
        files = [it for it in self._lacking(held) if only(it.wish)]
        if files:
            progress.begin("Keeping", (Ranges.union(it.stored for it in files) - held).size)
            self._prepare_room()
        for step in _steps(files, self._recipe.having(held)):
            try:
                fill(step)
            finally:
                progress.advance(self._store(step.runs))

    def finish(self) -> None:
        """Give back the room that is not used, and record what is still needed."""
        held = self._bytes.held()
        if not held:
            self._bytes.discard()
        self._make_room(held)
        urgencies = {file.wish.is_urgent for file in self._lacking(held)}
        need = Need.NOW if True in urgencies else Need.BY_NIGHT if urgencies else Need.NOTHING
        if (
            self._cache.kept.change(need=need, serial=self.version[1], size=held.size).given_up
            != self._record.given_up
        ):
            self._cache.record_fill(self._user, time.time(), 0, wrote=False)

    def lacking(self, only: Callable[[Pinned], bool]) -> list[Entry]:
        """The files that have room, and are not whole yet."""
        return [file.entry for file in self._lacking(self._bytes.held()) if only(file.wish)]

    def lost_to_site(self) -> int:
        """How many bytes have made room although no running neighbour has them."""
        if not self._only_here:
            return 0
        return (self._only_here - self._room.whole_here - self._bytes.held()).size

    def shortage(self) -> str:
        """A sentence on the files that are `left_out`."""
        size = format_size(sum(entry.size for entry in self.left_out))
        return (
            f"The budget of {format_size(self.budget)} has no room to keep "
            f"{plural(len(self.left_out), 'more file')} of {size}, such as "
            f"'{show(self.left_out[0].path)}'; keep or pin less, or raise cache_size."
        )

    def wrong(self) -> Ranges:
        """Read all that is kept, and return the stored addresses of what is damaged or differs."""
        held, found = self._bytes.held(), []
        own = self._recipe.having(held)
        for entry in (file.entry for file in self._files if not file.entry.unhashed):
            hashes = self._cache.catalog.hashes(entry)
            for number, start in enumerate(range(entry.address, entry.end, BLOCK)):
                end = min(start + BLOCK, entry.end)
                runs = [
                    Ranges.span(r.stored, r.stored + r.size)
                    for r in self._recipe.within(start, end)
                ]
                is_whole = own.clip(start, end).size == end - start
                data = b"".join(
                    part for run in runs if is_whole for _, part in self._bytes.read(run)
                )
                if is_whole and hashes and hash_block(data) != block_hash(hashes, number):
                    found += runs
        return Ranges.union(found) | self._bytes.damaged_among(held - self.wanted)

    def _by_file(self, named: list[tuple[Pinned, list[Entry]]]) -> list[_File]:
        """A file that several wishes name is as urgent as any of them."""
        files: dict[bytes, _File] = {}
        for wish, entries in named:
            for entry in entries:
                known = files.get(entry.path)
                if entry.size and (not known or wish.is_urgent > known.wish.is_urgent):
                    files[entry.path] = _File(entry, wish, self._recipe.stored(ranges_of([entry])))
        return list(files.values())

    def _leave_out(self) -> None:
        """Keep the files that are whole already, and then the others in turn as far as they fit."""
        held, room, fitting = self._bytes.held(), self._room.capacity(NOTHING), []
        for file in sorted(self._files, key=lambda file: bool(file.stored - held)):
            if file.stored.size <= room:
                room -= file.stored.size
                fitting.append(file)
            else:
                self.left_out.append(file.entry)
        self._files, self.wanted = fitting, Ranges.union(file.stored for file in fitting)

    def _lacking(self, held: Ranges) -> list[_File]:
        return [file for file in self._files if file.stored - held]

    def _prepare_room(self) -> None:
        """Look once at what could make room, before the first bytes need any."""
        if self._unplanned:
            return
        self._unplanned = Unplanned(self._cache, self._segments, self._planned, self._free)
        if self._elsewhere and (here := self._room.whole_here):
            self._room.note_copies(copies := self._elsewhere(here))
            self._only_here = here - Ranges.union(copies.values())
            self._make_room(self._held)

    def _store(self, blocks: Runs) -> int:
        """Make room for some blocks and write them. Return how many bytes were new."""
        runs = [
            (run.stored, data[run.address - address : run.end - address])
            for address, data in blocks
            for run in self._recipe.within(address, address + len(data))
        ]
        if not runs:
            return 0
        added = Ranges((at, at + len(data)) for at, data in runs) - self._held
        after = self._held | added
        waiting = [it for it in self._older if it.file.stored - after]
        replaced = _only_old(self._older) - _only_old(waiting)
        self._older = waiting
        if (after - replaced).size > self.capacity:
            after -= self._give_up_older(after - replaced, added)
        if after.size > self._room.free:  # The new version is in hand, so no segment need go.
            self._bytes.forget(replaced)
            after, replaced = after - replaced, NOTHING
        self._remove(self._room.set_aside_more(after, added, self.wanted - after))
        assert self._unplanned
        taken = self._room.held_bytes + self._cache.recent_bytes() + after.size
        self._unplanned.shrink_to(self.budget - taken)
        self._bytes.add(runs)
        self._bytes.forget(replaced)
        self._held = after - replaced
        return added.size

    def _give_up_older(self, kept: Ranges, added: Ranges) -> Ranges:
        """Forget as little of `kept` as brings it within the capacity, and return that.

        First go the older versions of the files that are being `added` to, then the bytes of paths
        that have vanished, and then the older versions of the files that are nearest to whole.
        """
        vanished = kept - self.wanted - _only_old(self._older)
        left, lost = kept, list[_Older]()
        self._older.sort(
            key=lambda it: (it.file.stored.overlaps(added), -(it.file.stored - kept).size)
        )
        while (excess := left.size - self.capacity) > 0 and (self._older or vanished):
            if vanished and not (self._older and self._older[-1].file.stored.overlaps(added)):
                left, vanished = left - vanished, NOTHING
                continue
            while excess > 0 and self._older:
                lost.append(self._older.pop())
                excess -= lost[-1].old.size
                if vanished:
                    break
            left -= _only_old(lost) - _only_old(self._older)
        if lost:
            log.warning(
                "The budget has no room for both versions of %s, such as '%s'; "
                "the link is needed until the new one is whole.",
                *(plural(len(lost), "kept file"), show(lost[0].file.entry.path)),
            )
        self._bytes.forget(kept - left)
        return kept - left

    def _make_room(self, kept: Ranges) -> None:
        """Remove all that is given up, since an update may have been killed before it did."""
        self._remove(self._room.set_aside(kept, self.wanted - kept))

    def _remove(self, given_up: Ranges) -> None:
        with closing(self._segments) as segments:
            segments.remove(id_ for run in given_up for id_ in range(*run))
        if self._allowance.room:
            self._cache.recent.allow(self._cache.within_room(self._allowance))

    def _drop(self, unwanted: Ranges) -> None:
        """Segments that were given up are made again from these bytes, where those are enough."""
        with closing(self._segments) as segments:
            for segment in list(segments.find(self._record.given_up if unwanted else NOTHING)):
                tier = segments.cohort.tier[segment.tier]
                if tier.shifts or segment.ranges - unwanted:
                    continue
                if not self._bytes.damaged_among(segment.ranges):
                    whole = WholeSegment(segment, tier, self._read)
                    self._bytes.forget(segment.ranges)
                    whole.write_share(segments)
                    self._room.note_written(segment)
        self._bytes.forget(unwanted)

    def _read(self, address: int, out: memoryview) -> None:
        for start, data in self._bytes.read(Ranges.span(address, address + len(out))):
            out[start - address :][: len(data)] = data


def _only_old(older: list[_Older]) -> Ranges:
    return Ranges.union(it.old for it in older)


def _steps(files: list[_File], held: Ranges) -> Iterator[Step]:
    """Cut into steps, the urgent first, the blocks of hashed files that are not among `held`."""
    step, size = None, 0
    for entry, wish, _ in sorted(files, key=lambda file: not file.wish.is_urgent):
        for start in range(entry.address, entry.end, BLOCK) if entry.detail else ():
            end = min(start + BLOCK, entry.end)
            if held.clip(start, end).size == end - start:
                continue
            is_full = step and (size >= _STEP or len(step.files) > _STEP_FILES)
            if step and (is_full or step.wish.is_urgent != wish.is_urgent):
                yield step
                step, size = None, 0
            step = step or Step(wish)
            if step.files[-1:] != [entry]:
                step.files.append(entry)
            step.spans.append((start, end))
            size += end - start
    if step:
        yield step
