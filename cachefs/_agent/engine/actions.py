"""What the engine asks its driver to do. The outcome of each action is the engine's next event."""

from collections.abc import Callable, Generator
from functools import partial
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

from msgspec import Struct

from cachefs._protocol.messages import Request, Sent

P = ParamSpec("P")
T = TypeVar("T")


class Submit(Struct, frozen=True):
    """Hand a request to the link. With `listen`, a poll comes next. The event is a `Heard`."""

    request: Request
    listen: bool
    deadline: float


class Poll(Struct, frozen=True):
    """Confirm a request's first `count` notices, and wait for more. The event is a `Heard`."""

    request_id: str
    count: int
    wait: float
    deadline: float


class Fetch(Struct, frozen=True):
    """Wait for a blob. The event is a `Heard`."""

    request_id: str
    sent: Sent
    wait: float
    deadline: float


class Finish(Struct, frozen=True):
    """Close a request. It cannot fail, since the daemon expires what it is not told about."""

    request_id: str


class Ping(Struct, frozen=True):
    """Find out whether the daemon runs. The event is true if it does.

    If it was missed at most `recall` seconds ago, that will do for an answer.
    """

    recall: float = 0.0


class Pause(Struct, frozen=True):
    """Do nothing for a while."""

    seconds: float


class Work(Struct, frozen=True):
    """Call a want or the agent, who may use the disk. The event is what the call returns.

    A `remote` call may also wait for neighbours, so the driver runs only a few of them at once.
    """

    call: Callable[[], object]
    remote: bool = False


class Heard(NamedTuple, Generic[T]):
    """The outcome of a call to the link."""

    value: T | None
    """The notices or the blob. None if nothing has come."""
    received: int = 0
    """Grows while bytes for the request are arriving."""


class Failed(NamedTuple):
    """The event after an action that has raised, or that was cancelled."""

    error: BaseException


Action = Submit | Poll | Fetch | Finish | Ping | Pause | Work
Steps = Generator[Action, Any, T]
"""A part of the engine's rules. It yields actions, is sent their outcomes, and returns a `T`."""


def work(call: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Steps[T]:
    """Have the driver make a call, and return its result."""
    result: T = yield Work(partial(call, *args, **kwargs))
    return result
