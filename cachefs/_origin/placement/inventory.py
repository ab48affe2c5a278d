"""Describing a library to the placement planner."""

import stat
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from cachefs._base.errors import UsageError
from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.recipe import NO_RECIPE, Recipe
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._origin.library.walk import Walk, require_library
from cachefs._planning.layout.inputs import Inventory, Policy, usual_request
from cachefs._planning.layout.planner import folds
from cachefs._store.entries import parent_of
from cachefs._store.patterns import Patterns

_SMALL_FILE = 4 << 20
"""Pages, pictures and worksheets are smaller, and are of use only with the rest of their folder."""


def take_inventory(
    catalog: OriginCatalog, policy: Policy, history: Mapping[bytes, float]
) -> Inventory:
    with catalog.reading():
        # Coded placement XORs whole files with each other, so it holds their own addresses.
        recipe = NO_RECIPE if folds(policy) else catalog.recipes.covering(EVERYTHING)
        former = {} if folds(policy) else catalog.orphans.replaced_by_unread()
        rows = (
            (path, old.address, old.size) if (old := former.get(path)) else (path, address, size)
            for path, address, size in catalog.extents()
        )
        inventory = _inventory(rows, recipe, policy, history)
        return replace(inventory, unreadable=catalog.unreadable())


def small_files(catalog: OriginCatalog) -> list[Ranges]:
    """The stored addresses of the small files of each folder that has several."""
    folders: dict[bytes, array[int]] = {}
    with catalog.reading():
        for path, address, size in catalog.extents():
            if size < _SMALL_FILE:
                folders.setdefault(parent_of(path), array("q")).extend((address, address + size))
        recipe = catalog.recipes.covering(EVERYTHING)
    several = (edges for edges in folders.values() if len(edges) > 2)
    return [recipe.stored(Ranges(zip(it[::2], it[1::2], strict=True))) for it in several]


def file_sizes(library: Path, exclude: Sequence[str] = ()) -> dict[bytes, int]:
    """The size of every regular file, in path order."""
    require_library(library, UsageError)
    found = sorted(Walk(library, Patterns(exclude), [b""]).found.items())
    return {path: size for path, (mode, size, *_) in found if stat.S_ISREG(mode)}


def survey(library: Path, exclude: Sequence[str] = ()) -> Inventory:
    """The inventory that a first placement would find. Needs no home and reads no file."""
    files, address = [], 0
    for path, size in file_sizes(library, exclude).items():
        if size:
            files.append((path, address, size))
            address += size
    return _inventory(files, NO_RECIPE, Policy(), {})


def _inventory(
    rows: Iterable[tuple[bytes, int, int]],
    recipe: Recipe,
    policy: Policy,
    history: Mapping[bytes, float],
) -> Inventory:
    pin, never_cache = Patterns(policy.pin), Patterns(policy.never_cache)
    files, pinned, uncached, requests = [], [], [], {}
    borrowers: dict[int, Ranges] = {}
    folders: dict[bytes, list[int]] = {}
    for path, address, size in rows:
        files.append((address, size))
        folders.setdefault(parent_of(path), []).append(size)
        if recipe and address in recipe.covered:
            borrowers[address] = recipe.stored(Ranges.span(address, address + size))
        if pin and pin.covers(path):
            pinned.append((address, address + size))
        if never_cache and never_cache.covers(path):
            uncached.append((address, address + size))
        if path in history:
            requests[address] = history[path]
    files.sort()
    own = Inventory(files, usual_request(folders), Ranges(pinned), Ranges(uncached), requests)
    return _as_stored(own, recipe, borrowers) if borrowers else own


def _as_stored(own: Inventory, recipe: Recipe, borrowers: Mapping[int, Ranges]) -> Inventory:
    """The same library by its stored addresses. `borrowers` has those of each file that borrows.

    Bytes that several files share are cached if any of those may be, and are as popular as all of
    them together.
    """
    live = recipe.stored(own.live)
    edges = sorted({edge for stored in borrowers.values() for run in stored for edge in run})
    unowned = live - own.live
    files = [file for file in own.files if file[0] not in borrowers]
    files += [
        (start, end - start) for span in pairwise(edges) for start, end in unowned.clip(*span)
    ]
    files.sort()
    requests = {address: n for address, n in own.requests.items() if address not in borrowers}
    for address in own.requests.keys() & borrowers.keys():
        for start, end in borrowers[address]:
            low, high = bisect_left(files, (start + 1,)) - 1, bisect_left(files, (end,))
            for at, size in files[low:high]:
                part = (min(end, at + size) - max(start, at)) / size
                requests[at] = requests.get(at, 0.0) + part * own.requests[address]
    return replace(
        own,
        files=files,
        pin=recipe.stored(own.pin),
        never_cache=live - recipe.stored(own.live - own.never_cache),
        requests=requests,
        borrowers=list(borrowers.values()),
        repeated=own.live.size - live.size,
    )
