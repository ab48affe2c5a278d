"""The states of a transfer, and which may follow which."""

from enum import Enum, auto


class State(Enum):
    """What a transfer is doing."""

    CHOOSING = auto()
    """No request is open. The sources give what they have."""
    ALONE = auto()
    """The daemon is away. It waits for that, or for more neighbours."""
    ASKED = auto()
    """A request is open, and the daemon has yet to accept it."""
    CATCHING_UP = auto()
    """The catalog's changes are being fetched and applied."""
    RECEIVING = auto()
    COMPLETE = auto()
    COMPLETE_OFFLINE = auto()
    """It was met from the cache, its neighbours and the local catalog alone."""
    INCOMPLETE = auto()
    """What is missing has gone from the origin, attempts gain nothing, or it was only queued."""
    FAILED = auto()
    """An error has ended it, which can happen in any state."""


ENDS = {State.COMPLETE, State.COMPLETE_OFFLINE, State.INCOMPLETE}
TRANSITIONS = {
    State.CHOOSING: {State.CHOOSING, State.ALONE, State.ASKED, *ENDS},
    State.ALONE: {State.CHOOSING, State.COMPLETE_OFFLINE},
    State.ASKED: {State.CATCHING_UP, State.CHOOSING, *ENDS},
    State.CATCHING_UP: {State.RECEIVING, State.CHOOSING},
    State.RECEIVING: {State.CATCHING_UP, State.CHOOSING, State.COMPLETE, State.INCOMPLETE},
}
