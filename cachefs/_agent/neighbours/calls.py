"""Calling several neighbours at once from one thread, for as long as the engine's rule allows."""

import time
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from cachefs._agent.engine.patience import Rates, Verdict, Watch
from cachefs._agent.engine.wants import Reach
from cachefs._agent.neighbours.client import Neighbour, RejectedError
from cachefs._agent.neighbours.wire import Progress, Talk, Wait, ready
from cachefs._base.errors import CachefsError, FormatError
from cachefs._base.progress import log
from cachefs._base.text import show

T = TypeVar("T")


class Calls(Generic[T]):
    """One call to each of some neighbours. Take the `answers`, or else `close` it.

    The asks leave at once, so the neighbours work while the caller does something else. Only the
    time for which it then waits counts against them.
    """

    def __init__(self, asks: Mapping[Neighbour, Callable[[Progress], Talk[T]]]) -> None:
        self._progress = {neighbour: Progress() for neighbour in asks}
        self._talks = {it: ask(self._progress[it]) for it, ask in asks.items()}
        self._waits: dict[Neighbour, Wait] = {}
        self._answers: dict[Neighbour, T] = {}
        for neighbour in asks:
            if neighbour.is_connected:  # It would hang up on a handshake that was left waiting.
                self._advance(neighbour)

    def answers(self, rates: Rates, reach: Reach) -> dict[Neighbour, T]:
        """The answers of those that give one in time. The others are judged, and so avoided."""
        watch = Watch({it: it.standing for it in self._talks}, rates, reach, time.monotonic())
        try:
            self._attend(list(self._talks), watch)
            while deadlines := watch.deadlines():
                now = time.monotonic()
                self._attend(ready(self._waits, min(deadlines.values()) - now), watch)
                # By the time before the wait, so that a pause of this process is nobody's fault.
                for neighbour in [it for it, due in watch.deadlines().items() if due <= now]:
                    self._hang_up(neighbour)
                    greeted = self._progress[neighbour].greeted
                    _avoid(neighbour, watch.give_up(neighbour, now, greeted=greeted))
        finally:
            self.close()
        return self._answers

    def close(self) -> None:
        for neighbour in list(self._talks):
            self._hang_up(neighbour)

    def _attend(self, neighbours: list[Neighbour], watch: Watch[Neighbour]) -> None:
        now = time.monotonic()
        for neighbour in neighbours:
            self._advance(neighbour)
            watch.heard(neighbour, self._progress[neighbour].received, now)
            if neighbour not in self._talks:
                watch.ended(neighbour, now)

    def _advance(self, neighbour: Neighbour) -> None:
        """Carry a call on until it has to wait, or ends."""
        try:
            self._waits[neighbour] = next(self._talks[neighbour])
            return
        except StopIteration as end:
            self._answers[neighbour] = end.value
        except RejectedError as error:
            if error.verdict:
                neighbour.judge(error.verdict)
        except FormatError:
            _avoid(neighbour, Verdict.WRONG)
        except (OSError, CachefsError):
            neighbour.judge(Verdict.DEAD)  # Machines are switched off all the time.
        self._hang_up(neighbour)

    def _hang_up(self, neighbour: Neighbour) -> None:
        self._waits.pop(neighbour, None)
        self._talks.pop(neighbour).close()


def _avoid(neighbour: Neighbour, verdict: Verdict) -> None:
    log.info("The neighbour %s %s; going on without it.", show(str(neighbour)), verdict.value)
    neighbour.judge(verdict)
