"""The steps of a night that depend on whether the origin can reach the caches."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from cachefs._base.progress import Progress
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._origin.home import Home
from cachefs._origin.placement.reading import LibraryPass
from cachefs._origin.placement.throttle import Throttle
from cachefs._protocol.pins import KeepReport


@dataclass
class Filled:
    """What this process has put into caches."""

    moved: int = 0
    """The bytes that it wrote."""
    full: set[str] = field(default_factory=set)
    """The users whose caches it left full."""
    problems: list[str] = field(default_factory=list)
    """A sentence for each cache that it could not fill."""
    is_capped: bool = False
    """Whether `data_cap` stopped it."""


class Caches(ABC):
    """The caches of all a home's users. A night calls `prepare`, `fill` and `wait` in turn."""

    def __init__(self, home: Home, progress: Progress) -> None:
        self._home, self._progress = home, progress

    @abstractmethod
    def held(self, *, keep: bool = False) -> dict[str, Ranges]:
        """The segments in each user's cache, as well as the origin can tell.

        With `keep`, a folder that had to be listed gets a note of it, which spares the next caller.
        """

    def kept(self) -> dict[str, KeepReport]:
        """What each user's cache keeps whole beside those, as well as the origin can tell."""
        reports = {user: state.keeping for user, state in self._home.ledger.users().items()}
        return {user: reports.get(user) or KeepReport() for user in self._home.config.users}

    @abstractmethod
    def prepare(self, library: LibraryPass) -> None:
        """Do what must come before the new layout is published."""

    @abstractmethod
    def fill(self, library: LibraryPass, throttle: Throttle) -> Filled:
        """Write what the origin can write itself."""

    @abstractmethod
    def wait(self, throttle: Throttle) -> None:
        """Return when the agents that are running have fetched the rest, or must stop."""

    def _reported(self) -> dict[str, Ranges]:
        states = self._home.ledger.users()
        return {u: states[u].held if u in states else NOTHING for u in self._home.config.users}
