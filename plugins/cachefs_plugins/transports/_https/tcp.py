"""What the kernel knows of a connection's bytes, which a pacer cannot see from its writes."""

import asyncio
from contextlib import suppress
from typing import NamedTuple

from cachefs.toolkit.system import Tcp

FULL_FRAME = 1514

_SOONEST_RETRY, _LATEST_RETRY = 2, 120
"""The bounds, in seconds, of TCP's longest wait before a retry. The second is TCP's own."""


class Fates(NamedTuple):
    """What has become of a connection's segments so far, and how long they take."""

    delivered: int
    lost: int
    round_trip: float
    """The shortest of the last five minutes, which leaves out the time spent in queues."""
    queued_round_trip: float = 0.0
    """The recent average, with that time."""


class TcpCounters:
    """Follows what becomes of the bytes that the daemon writes to one connection."""

    def __init__(self, connection: asyncio.BaseTransport) -> None:
        plain = connection.get_extra_info("socket")
        self._tcp = Tcp(plain) if plain else None
        self._retransmitted = 0
        self._longest_backoff = _LATEST_RETRY

    def unsent(self) -> int:
        """Bytes that were written, but that TCP's windows have not yet let out."""
        if self._tcp:
            with suppress(OSError):
                return self._tcp.unsent()
        return 0

    def confirm_path(self) -> None:
        if self._tcp:
            with suppress(OSError):
                self._tcp.confirm_path()

    def delivered(self) -> int:
        """About the bytes that the peer has confirmed."""
        return fates.delivered * FULL_FRAME if (fates := self.fates()) else 0

    def fates(self) -> Fates | None:
        """The counts so far, or None once the connection has closed."""
        if self._tcp:
            with suppress(OSError):
                info = self._tcp.info()
                if info.established and info.segments_delivered is not None:
                    counts = info.segments_delivered, info.segments_resent
                    return Fates(*counts, info.shortest_round_trip, info.round_trip)
        return None

    def limit_backoff(self) -> None:
        """Have TCP retry every three round trips or so, where it would double its wait each time.

        After an outage, a proxy's download would otherwise stand still for as long again. Call
        this while sending, since a limit below a growing round trip would send everything twice.
        """
        if self._tcp and (fates := self.fates()):
            seconds = min(max(round(3 * fates.queued_round_trip), _SOONEST_RETRY), _LATEST_RETRY)
            if seconds != self._longest_backoff:
                self._longest_backoff = seconds
                self._tcp.limit_backoff(seconds)

    def take_retransmitted(self) -> int:
        """The segments that were sent again since the last call."""
        before = self._retransmitted
        if fates := self.fates():
            self._retransmitted = fates.lost
        return self._retransmitted - before
