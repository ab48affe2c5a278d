"""What agent and daemon say about relays.

A *relay* is an agent that takes blobs over the link for its whole site. It keeps the latest in
memory, and their users collect them from it over the local network.
"""

from typing import Annotated

from msgspec import Meta, Struct

from cachefs._base.units import MIB
from cachefs._protocol.neighbours import MAX_NEIGHBOURS

BUFFER_SIZE = 32 * MIB
"""The bytes of blobs that a relay keeps. Both ends drop the oldest first, but never the last."""

_Count = Annotated[int, Meta(ge=0, le=1 << 62)]
_Users = Annotated[list[Annotated[str, Meta(max_length=128)]], Meta(max_length=MAX_NEIGHBOURS)]


class Collecting(Struct, frozen=True, array_like=True):
    """Says that a request's blobs may go by way of a relay, and of which."""

    avoids: _Users = []
    """The users whose relays have lately failed it."""
    reaches: _Users = []
    """The users that its process has met. A machine with a relay goes by what that reports."""


class Parcel(Struct, frozen=True, array_like=True):
    """Where a relay has one blob, and how to check it."""

    relay: str
    """The relay's user."""
    addresses: list[str]
    port: int
    request: str
    """The ID of the relay's request, to which the blob is sent."""
    number: _Count
    """How many blobs that request was sent before this one."""
    size: Annotated[int, Meta(ge=0, le=96 * MIB)]
    digest: bytes
    """The blob's SHA-256."""
