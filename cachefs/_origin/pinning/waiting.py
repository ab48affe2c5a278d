"""`cachefs pin --wait`: waiting for the running agents, as long as that can lead anywhere."""

import time
from collections import Counter
from collections.abc import Collection, Sequence

from cachefs._base.errors import CappedError, TryLaterError
from cachefs._base.progress import Progress
from cachefs._base.text import plural, show
from cachefs._origin.home import Home
from cachefs._origin.ledger import UserState
from cachefs._origin.library.faults import describe_faults, fault_over
from cachefs._origin.pinning.readiness import Readiness
from cachefs._origin.pins import Pin, list_for, read_pins
from cachefs._origin.placement.night import NO_LIMITS
from cachefs._protocol.pins import Need
from cachefs._store.entries import Entry, ranges_of
from cachefs._store.kept_update import files_of

_TIME_TO_CONNECT, _LOOK_EVERY = 1.5, 0.3
_STILL_AT_WORK = 30.0
"""Seconds of silence for which an agent that has said that it is fetching is waited for."""
_STALLED_AFTER = 150.0
"""Seconds in which agents neither gain nor ask for bytes. They try again at least once a minute."""
_CHANGES_TOLERATED = 3


def wait_for_agents(home: Home, pins: Sequence[Pin], progress: Progress) -> list[str]:
    """Return when no agent that is running, or at work, can fetch any more of some pins.

    The result has a sentence for each thing that is in the way. Raises `TryLaterError`.
    """
    began = moved_at = time.monotonic()
    obstacles, left = _Obstacles(home), None
    while True:
        now, states = time.time(), home.ledger.users()
        current = read_pins(home.catalog, now)
        awaited = {
            user
            for user, state in states.items()
            if _is_fetching(state, list_for(user, current, home.config, now).stamp, now)
        }
        lacking, problems = obstacles.look([pin for pin in pins if pin in current])
        due = {pin: sum(by_user[user] for user in awaited) for pin, by_user in lacking.items()}
        size = sum(due.values())
        if not lacking or not (size or time.monotonic() < began + _TIME_TO_CONNECT):
            return problems
        if not home.is_running("serve"):
            if home.transport.local:
                return problems
            raise TryLaterError(
                "The pin is saved, but no daemon is running to send it; start `cachefs serve`."
            )
        is_urgent = any(pin.is_urgent(now) for pin in due if due[pin])
        is_day = NO_LIMITS.allowed_rate(home.config, now) == 0
        is_sending = any(states[user].pending_bytes for user in awaited)
        if size and not is_sending:
            _require_allowance(home, now, by_night=not (is_urgent or is_day))
        if is_sending or size != left or (is_day and not is_urgent):
            moved_at = time.monotonic()
        elif time.monotonic() > moved_at + _STALLED_AFTER:
            return [*problems, f"No agent has reported progress for {_STALLED_AFTER:.0f} s."]
        if left is None or size > left:
            progress.begin("Waiting for agents", size)
        else:
            progress.advance(left - size)
        left = size
        time.sleep(_LOOK_EVERY + time.time() - now)  # A large pin must not keep a core busy.


class _Obstacles:
    """Finds the pinned files that are unreadable or keep changing, which nobody can fetch."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._addresses: dict[bytes, int] = {}
        """The version of each path that was seen last."""
        self._changes = Counter[bytes]()

    def look(self, pins: Collection[Pin]) -> tuple[dict[Pin, Counter[str]], list[str]]:
        """The bytes to wait for, by unfinished pin and user; and sentences on those left out."""
        catalog, config, readiness = self._home.catalog, self._home.config, Readiness(self._home)

        def lacking(pin: Pin, files: list[Entry]) -> Counter[str]:
            stored = catalog.recipes.stored(ranges_of(files))
            users = pin.users_among(config.users)
            return +Counter({user: readiness.lacking(user, stored).size for user in users})

        faults, found, in_the_way, changing = catalog.faults(), {}, {}, set[bytes]()
        for pin in pins:
            fetchable = []
            for file in files_of(catalog, pin.path, config.policy.never_cache):
                fault, is_changing = fault_over(faults, file.path), self._keeps_changing(file)
                if fault is None and not is_changing:
                    fetchable.append(file)
                elif fault is None:
                    changing |= {file.path} if lacking(pin, [file]) else set()
                elif fault not in in_the_way and lacking(pin, [file]):
                    in_the_way[fault] = faults[fault]
            if by_user := lacking(pin, fetchable):
                found[pin] = by_user
        problems = describe_faults(in_the_way)
        if changing:
            problems.append(
                f"{plural(len(changing), 'pinned file')} kept changing, such as "
                f"'{show(min(changing))}'; agents go on trying, and succeed once that stops."
            )
        return found, problems

    def _keeps_changing(self, file: Entry) -> bool:
        if self._addresses.setdefault(file.path, file.address) != file.address:
            self._addresses[file.path] = file.address
            self._changes[file.path] += 1
        return self._changes[file.path] >= _CHANGES_TOLERATED


def _require_allowance(home: Home, now: float, *, by_night: bool) -> None:
    """Raise `CappedError` if `data_cap` lets nothing be sent for the pins."""
    if cap := home.config.data_cap:
        left = home.ledger.allowance(cap, now)
        if not left.for_days or (by_night and not left.night_may_begin):
            raise CappedError(f"The pin is saved, but cannot be sent now. {left.night_refusal()}")


def _is_fetching(state: UserState, stamp: int, now: float) -> bool:
    if state.keeping is None:
        return False
    is_there = state.running or now < (state.last_seen or 0) + _STILL_AT_WORK
    has_news = state.running and state.keeping.stamp != stamp
    return has_news or (is_there and state.keeping.need is not Need.NOTHING)
