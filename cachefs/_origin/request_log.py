"""The log of recent requests, which each night replays. The ledger stores it.

It holds what users read, and not what crossed the link: bytes that were pinned, kept or had from
neighbours are in it too, since under another layout they would have been sent. It names addresses,
so a request for a whole folder is as short as one for a file.
"""

from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from cachefs._base.ranges import Ranges

MOST_RUNS = 2_000
"""The most runs of addresses that are logged for one request. A replay cuts it shorter still."""
JOINS_WITHIN = 10.0
"""Seconds from a reader's request, during which those that continue it become part of it."""
_MEASURED_SECONDS = 3600.0

_Seconds = Annotated[float, Meta(ge=0, le=1e12)]


class LoggedRequest(Struct, frozen=True, array_like=True, gc=False):
    """One request for library bytes, or several of one reader that follow each other."""

    time: _Seconds
    user: str
    epoch: bytes
    """The epoch of the catalog that gives the addresses their meaning."""
    wanted: Ranges
    hold: _Seconds = 0.0
    """How long it could wait for partners."""
    reader: bool = False
    """It named addresses and no path, as a mount does."""
    shared: bool = True
    """Whether its blobs could serve other users too."""
    running: bool = False
    """Its user's `agent run` was up, and so could overhear."""
    keeps: bool = True
    """Its agent can keep recent blocks, which one of the first release cannot."""

    def joined(self, later: "LoggedRequest") -> "LoggedRequest | None":
        """Both requests as one, if `later` reads on from either end of this one."""
        if not (self.reader and later.reader and self.epoch == later.epoch):
            return None
        both = self.wanted | later.wanted
        if self.wanted.overlaps(later.wanted) or both.runs > self.wanted.runs:
            return None
        return replace(self, wanted=both, hold=self.hold + later.hold)


class Throughput(Struct, frozen=True, array_like=True):
    """What the daemon has lately sent while somebody was waiting, and how long that took."""

    size: Annotated[float, Meta(ge=0, le=1e30)] = 0.0
    seconds: _Seconds = 0.0

    def __add__(self, later: "Throughput") -> "Throughput":
        """Past an hour of sending the older part fades, so that a new link is soon known."""
        kept = min(1.0, _MEASURED_SECONDS / self.seconds) if self.seconds else 0.0
        return Throughput(self.size * kept + later.size, self.seconds * kept + later.seconds)

    @property
    def rate(self) -> float | None:
        return self.size / self.seconds if self.size and self.seconds else None
