"""What agent and daemon say about neighbours: the right to join them, and what came of it."""

from typing import Annotated

from msgspec import Meta, Struct

_Count = Annotated[int, Meta(ge=0, le=1 << 62)]
_Word = Annotated[str, Meta(max_length=128)]
_Port = Annotated[int, Meta(ge=0, le=65535)]

MAX_NEIGHBOURS = 256
"""The most neighbours that one agent deals with."""
MAX_ADDRESSES = 16
"""The most addresses of its own that an agent reports."""
NOT_A_MEMBER = 1
"""The `membership` in the request of an agent that can take one, and has none."""


class Revocations(Struct, frozen=True, array_like=True):
    """The certificates that no longer count: an X.509 revocation list, and what it says."""

    number: _Count
    """The list's own number, which is greater in every later list."""
    serials: list[_Count]
    signed: bytes
    """The list as the origin signed it, in DER. Neighbours pass this on to each other."""


class Membership(Struct, frozen=True):
    """All that an agent needs to deal with its neighbours. Rates are bytes per second."""

    stamp: _Count = NOT_A_MEMBER
    """A number that changes with any other field. `NOT_A_MEMBER` withdraws a membership."""
    authority: str = ""
    """The certificate that signs all members', in PEM."""
    credentials: str = ""
    """This user's key and certificates, in PEM: see `Credentials`."""
    revocations: Revocations = Revocations(0, [], b"")
    group: str = ""
    """A name that agents announce. Only those with the same one try each other."""
    port: _Port = 0
    rate: float | None = None
    """The highest rate at which one agent serves its neighbours."""
    min_rate: float = 0.0
    """An agent that is reached more slowly is no neighbour."""
    link_rate: float | None = None
    """The rate of the link to the origin, which a slow neighbour must beat."""
    relays: bool = False
    """Whether the daemon sends blobs by way of relays. Version 0.2 does not."""


class Serving(Struct, frozen=True, array_like=True):
    """Where an `agent run` serves its neighbours, and which of them it has found."""

    sees: Annotated[list[_Word], Meta(max_length=MAX_NEIGHBOURS)]
    """The users that it reaches over a fast local network. Version 0.2 gives some by alias."""
    addresses: Annotated[list[_Word], Meta(max_length=MAX_ADDRESSES)]
    port: _Port


class Report(Struct, frozen=True, array_like=True):
    """What a cache has taken from neighbours. The counts only grow while `tally` is the same."""

    tally: Annotated[bytes, Meta(max_length=16)]
    delivered: _Count
    """The bytes taken for `get`, streams and the mount."""
    placed: _Count
    """The bytes taken for fills."""
    serving: Serving | None = None
    """Where the agent serves. Only the requests of `agent run` have this."""


class Listed(Struct, frozen=True, array_like=True):
    """A running agent as the daemon knows it, for `doctor`."""

    user: _Word
    addresses: list[_Word]
    port: _Port
    sees_you: bool
