"""The counts of what has crossed the link."""

from msgspec import Struct
from msgspec.structs import astuple


class Traffic(Struct):
    """The bytes that crossed the link in a period, and what they would otherwise have been."""

    sent: int = 0
    """Really sent to answer requests, with headers, notices and repair."""
    no_cache: int = 0
    """What users received: what the link would have carried with no cache."""
    ordinary_cache: int = 0
    """What it would have carried by day with ordinary caches of the same size."""
    placement: int = 0
    """Really sent or written to fill caches."""
    control_sent: int = 0
    """All else that left the origin, such as handshakes and the answers to pings."""
    control_received: int = 0
    """All that reached the origin: requests, acknowledgements and signs of life."""
    ordinary_placement: int = 0
    """What it would have taken to fill the ordinary caches."""

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    @property
    def control(self) -> int:
        return self.control_sent + self.control_received

    @property
    def total(self) -> int:
        """The whole bill: day, night and control, in both directions."""
        return self.sent + self.placement + self.control

    @property
    def ordinary_total(self) -> int:
        return self.ordinary_cache + self.ordinary_placement


class RecentTraffic(Struct, frozen=True):
    """Bytes that recent blocks have saved, and cost."""

    read: int = 0
    """What users asked for that their caches had as recent blocks."""
    broadcast: int = 0
    """Sent for running agents to overhear, beside the user who asked."""

    def __add__(self, other: "RecentTraffic") -> "RecentTraffic":
        return RecentTraffic(self.read + other.read, self.broadcast + other.broadcast)
