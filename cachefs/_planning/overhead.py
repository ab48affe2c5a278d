"""What a network adds to the bytes of blobs, for estimates of the whole bill.

The figures are measured at the origin's port, by the benchmarks `bill` and `idle_link`.
"""

_HEADERS = 0.06
"""Packet headers and acknowledgements, beside the payload. It is about the same for TCP, and for
multicast with the repair of a link that loses a little."""
_REQUEST = 1_500
"""A request, its notices and its confirmations, on a connection that is open."""
IDLE_MONTH = 9_000_000
"""What a running agent costs in 30 days, though it asks for nothing."""


def on_the_wire(payload: int, requests: int = 0) -> int:
    """The bytes in both directions that it takes to bring a payload."""
    return round(payload * (1 + _HEADERS)) + requests * _REQUEST


def idle_bytes(agents: int, seconds: float) -> int:
    return round(agents * IDLE_MONTH * seconds / (30 * 86400))
