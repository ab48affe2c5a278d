"""Connecting to neighbours in the background, while a delivery waits for the daemon's answer."""

import threading
from contextlib import suppress
from functools import partial

from cachefs._agent.neighbours.calls import Rates, call_all
from cachefs._agent.neighbours.client import Line, Neighbour, Neighbourhood, RejectedError
from cachefs._agent.neighbours.state import Patience

_SPREAD = 0.1
"""Seconds over which the handshakes begin. All at once would take every core from the delivery."""


class Connecting:
    """Leaves an idle connection to each neighbour. `finish` it before calling them, or exiting.

    Waiting for one is charged as in any call, so a neighbour that hangs is paid for only once.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self._neighbourhood, self._awaited = neighbourhood, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def finish(self) -> None:
        self._awaited.set()
        self._thread.join()

    def _run(self) -> None:
        usable = self._neighbourhood.usable()
        asks = {it: partial(self._try, it, n / len(usable)) for n, it in enumerate(usable)}
        rates = Rates.of(self._neighbourhood.state.membership(), Patience.NONE)
        with self._neighbourhood.turns:
            call_all(asks, rates, Patience.NONE)

    def _try(self, neighbour: Neighbour, place: float, line: Line) -> bool:
        """A refusal is not held against it: the daemon's answer may bring new credentials."""
        self._awaited.wait(place * _SPREAD)
        with suppress(OSError, RejectedError):
            return neighbour.connect(line)
        return False
