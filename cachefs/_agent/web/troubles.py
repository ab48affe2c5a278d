"""What a visitor is told when something cannot be had for now. No I/O."""

from dataclasses import dataclass

from cachefs._agent.web.conditions import Fields
from cachefs._base.text import show
from cachefs._base.units import format_size


@dataclass(frozen=True)
class Trouble:
    """A reason why the origin delivers nothing now, in plain words."""

    state: str
    """It goes on from "the link"."""
    advice: str
    retry: int = 5
    """The seconds after which a browser tries again by itself."""

    @property
    def fields(self) -> Fields:
        return {"Retry-After": str(2 * self.retry), "Refresh": str(self.retry)}


class TroubleError(Exception):
    """The answer is the page for a trouble that was foreseen, and so is not logged."""

    def __init__(self, trouble: Trouble) -> None:
        super().__init__(trouble.state)
        self.trouble = trouble


_GOES_ON = (
    "Leave this page open: it tries again every few seconds, and goes on by itself. "
    "If this lasts, tell whoever looks after the library."
)
_WHILE_CAPPED = 300
"""Each try costs a little of what the cap has left."""

DOWN = Trouble(
    "is down", f"It has to come from the library's origin, which cannot be reached now. {_GOES_ON}"
)
STALLED = Trouble(
    "has not brought it", f"The library's origin is busy, or the file is being changed. {_GOES_ON}"
)


def capped(cap: str) -> Trouble:
    """`cap` is as in `Remarks.cap`, or is empty if the daemon has not named it."""
    advice = "Wait for the cap's next month, or ask whoever looks after the library to raise it."
    return Trouble(f"has reached {show(cap) or 'its data cap'}", advice, _WHILE_CAPPED)


def beyond_the_cap(needed: int, left: int) -> Trouble:
    return Trouble(
        f"has only {format_size(left)} left of this month's data cap",
        f"It needs up to {format_size(needed)}. Download a smaller folder, or single files.",
        _WHILE_CAPPED,
    )
