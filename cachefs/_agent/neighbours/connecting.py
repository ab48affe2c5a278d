"""Connecting to neighbours in the background, while a delivery waits for the daemon's answer."""

import threading
from contextlib import suppress
from functools import partial

from cachefs._agent.neighbours.calls import call_in_turn
from cachefs._agent.neighbours.client import Line, Neighbour, Neighbourhood, RejectedError
from cachefs._agent.neighbours.state import Patience

_SPREAD = 0.1
"""Seconds over which the handshakes begin. All at once would take every core from the delivery."""
_CUT_TAKES = 0.1


class Connecting:
    """Leaves an idle connection to each neighbour. `finish` it before calling them; `close` it.

    Waiting for one is charged as in any call, so a neighbour that hangs is paid for only once.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self._neighbourhood, self._usable = neighbourhood, neighbourhood.usable()
        self._awaited, self._closed, self._ended = (threading.Event() for _ in range(3))
        self._lines: list[Line] = []
        threading.Thread(target=self._run, daemon=True).start()

    def finish(self) -> None:
        self._awaited.set()
        self._ended.wait()

    def close(self) -> None:
        """End the handshakes that are under way, since a process should not exit during one."""
        if not self._ended.is_set():
            self._closed.set()
            self._awaited.set()
            for line in self._lines:
                line.cut()
            self._ended.wait(_CUT_TAKES)

    def _run(self) -> None:
        count = len(self._usable)
        asks = {it: partial(self._try, it, n / count) for n, it in enumerate(self._usable)}
        try:
            call_in_turn(self._neighbourhood, asks, Patience.NONE)
        finally:
            self._ended.set()

    def _try(self, neighbour: Neighbour, place: float, line: Line) -> bool:
        """A refusal is not held against it: the daemon's answer may bring new credentials."""
        self._lines.append(line)
        self._awaited.wait(place * _SPREAD)
        with suppress(OSError, RejectedError):
            return not self._closed.is_set() and neighbour.connect(line)
        return False
