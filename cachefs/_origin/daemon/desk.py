"""The daemon as a transport's carrier sees it."""

from collections.abc import Iterable, Sequence

from cachefs._base.pacer import Pacer
from cachefs._origin import machines
from cachefs._origin.daemon.capping import CapKeeper
from cachefs._origin.daemon.requests import SessionTable
from cachefs._origin.home import Home
from cachefs._origin.meter import Meter
from cachefs._planning.delivery.pace import Pace
from cachefs._protocol.messages import Notice, Request


class CarrierDesk:
    """Implements `cachefs.transport.Desk`, which documents each call."""

    def __init__(
        self, home: Home, sessions: SessionTable, meter: Meter, pacer: Pacer, cap: CapKeeper
    ) -> None:
        self._home, self._sessions, self._meter = home, sessions, meter
        self.pacer, self._cap = pacer, cap

    def submit(
        self, user: str, request: Request, history: Sequence[Notice] = (), idle: float = 0.0
    ) -> None:
        self._sessions.open(user, request, history, max(idle, 0))

    def allow_delay(self, user: str, request_id: str, seconds: float) -> None:
        self._sessions.allow_delay(user, request_id, seconds, self.pacer.rate)

    def confirm(self, user: str, request_id: str, count: int) -> None:
        self._sessions.confirm(user, request_id, count)

    def revise(self, user: str, request_id: str, pace: Pace | None) -> None:
        self._sessions.revise(user, request_id, pace)

    def close(self, user: str, request_id: str) -> None:
        self._sessions.close(user, request_id)

    def count(self, size: int, *, placement: bool = False) -> None:
        if placement:
            self._meter.batch.traffic.placement += size
        else:
            self._meter.batch.traffic.sent += size

    def count_control(self, *, sent: int = 0, received: int = 0) -> None:
        self._meter.batch.traffic.control_sent += sent
        self._meter.batch.traffic.control_received += received

    def can_spare(self, size: int) -> bool:
        return self._cap.can_spare(size)

    def note(self, topic: str, text: str | None) -> None:
        self._meter.note(topic, text)

    def name_for(self, host: str, taken: Iterable[str]) -> str:
        return machines.name_for(self._home.path, host, taken)

    def add_user(self, name: str) -> None:
        machines.add_machine(self._home.path, name)
