"""Calling several neighbours at once from one thread, for as long as the engine's rule allows."""

import time
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from cachefs._agent.engine.patience import CREDIT, Rates, Stopwatch, Verdict, Watch, failed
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
    time for which it then waits, and is able to run, counts against them.
    """

    def __init__(
        self, asks: Mapping[Neighbour, Callable[[Progress], Talk[T]]], reach: Reach
    ) -> None:
        self._reach = reach
        self.waited = 0.0
        """The seconds that `answers` took."""
        self._progress = {neighbour: Progress() for neighbour in asks}
        self._talks = {it: ask(self._progress[it]) for it, ask in asks.items()}
        self._waits: dict[Neighbour, Wait] = {}
        self._answers: dict[Neighbour, T] = {}
        for neighbour in asks:
            if neighbour.is_connected:  # It would hang up on a handshake that was left waiting.
                self._advance(neighbour)

    def carry_on(self) -> bool:
        """Take what has arrived, without waiting. Return whether anything had."""
        for neighbour in (heard := ready(self._waits, 0) if self._waits else []):
            self._advance(neighbour)
        return bool(heard)

    def answers(self, rates: Rates) -> dict[Neighbour, T]:
        """The answers of those that give one in time. The others are judged, and so avoided."""
        stopwatch = Stopwatch(CREDIT, began := time.monotonic())
        watch = Watch({it: it.standing for it in self._progress}, rates, self._reach, began)
        try:
            now = began
            self._attend(list(self._progress), watch, now)
            while deadlines := watch.deadlines():
                heard = ready(self._waits, min(min(deadlines.values()) - now, stopwatch.step))
                self.waited = stopwatch.look(time.monotonic())
                self._attend(heard, watch, now := began + self.waited)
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

    def _attend(self, neighbours: list[Neighbour], watch: Watch[Neighbour], now: float) -> None:
        for neighbour in neighbours:
            if neighbour in self._talks:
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
            neighbour.judge(failed(self._reach, Verdict.DEAD))  # It is not worth a line in the log.
        self._hang_up(neighbour)

    def _hang_up(self, neighbour: Neighbour) -> None:
        self._waits.pop(neighbour, None)
        self._talks.pop(neighbour).close()


def _avoid(neighbour: Neighbour, verdict: Verdict) -> None:
    log.info("The neighbour %s %s; going on without it.", show(str(neighbour)), verdict.value)
    neighbour.judge(verdict)
