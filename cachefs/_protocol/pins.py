"""What the daemon and an agent tell each other about files that a cache keeps whole."""

from enum import IntEnum
from typing import Annotated

import xxhash
from msgspec import Meta, Struct

from cachefs._base.ranges import END, NOTHING, Ranges
from cachefs._base.records import dump

MOST_PATHS = 1000
"""The most pins in a home, and the most paths that one machine keeps of its own accord."""
MOST_RUNS = 100_000


class Pinned(Struct, frozen=True, array_like=True):
    """A file or folder that a cache is to keep whole. The library's root is the empty path."""

    path: bytes
    is_urgent: bool = True
    """Whether it is fetched outside the night window too."""
    is_shared: bool = False
    """Whether other users fetch it too, so that waiting for them spares the link."""


class PinList(Struct, frozen=True, omit_defaults=True):
    """All that the origin's admin has decided about what one cache keeps."""

    pins: tuple[Pinned, ...] = ()
    in_layout: tuple[str, ...] = ()
    """The patterns of the config's `pin`. Their segments never make room for anything else."""
    never_cache: tuple[str, ...] = ()

    @property
    def stamp(self) -> int:
        """A hash by which the daemon knows which list an agent has. The empty list's is 0."""
        return xxhash.xxh32_intdigest(dump(self)) or 1 if self != PinList() else 0


class Need(IntEnum):
    """When a cache would fetch the kept files that it lacks."""

    NOTHING = 0
    BY_NIGHT = 1
    NOW = 2


class KeepReport(Struct, frozen=True, omit_defaults=True):
    """What a cache keeps whole beside its segments, and what it has given up for that."""

    stamp: int = 0
    """The stamp of the `PinList` that it has."""
    paths: Annotated[tuple[bytes, ...], Meta(max_length=MOST_PATHS)] = ()
    """What its own user has asked it to keep."""
    whole: Ranges = NOTHING
    """The stored addresses that it keeps, as far as `MOST_RUNS` runs hold them."""
    given_up: Ranges = NOTHING
    """The numbers of the segments of its layout that it has no room for."""
    need: Need = Need.NOTHING
    serial: Annotated[int, Meta(ge=0, le=END)] = 0
    """The version of the catalog that `need` was worked out for."""
