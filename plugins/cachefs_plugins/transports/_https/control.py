"""An agent's calls to the daemon, apart from how they travel."""

from abc import ABC, abstractmethod

from cachefs import CachefsError
from cachefs.toolkit import Bytes
from cachefs.transport import Notice, Sent


class Answer:
    """The answer to a call. The link's condition is notified when it comes."""

    def __init__(self) -> None:
        self.outcome: Bytes | CachefsError | None = None

    @property
    def has_come(self) -> bool:
        return self.outcome is not None

    def body(self) -> Bytes:
        """Return the body, once it has come, or raise what the daemon or the network said."""
        if isinstance(self.outcome, CachefsError):
            raise self.outcome
        assert self.outcome is not None
        return self.outcome


class Control(ABC):
    """A way of calling the daemon, for one thread. `poll` and `finish` are as in `Link`."""

    overlaps: bool
    """Whether `ask` returns without waiting for its answer."""

    @property
    @abstractmethod
    def is_connected(self) -> bool:
        """Whether it is connected. If not, the link connects anew, perhaps to another version."""

    @property
    @abstractmethod
    def known_medium(self) -> Bytes | None:
        """Where shared blobs are found, if this daemon has said so yet."""

    @abstractmethod
    def ask_medium(self) -> Bytes: ...

    @abstractmethod
    def submit(self, request_id: str, body: bytes, *, listen: bool, wait: bool) -> None:
        """Submit a request. `listen` wants notices at once. Without `wait`, errors come later."""

    @abstractmethod
    def poll(self, request_id: str, count: int, wait: float) -> list[Notice]: ...

    @abstractmethod
    def announced(self, request_id: str) -> list[Sent]:
        """The blobs whose notices have arrived and are not confirmed, in order."""

    @abstractmethod
    def fetch_direct(self, request_id: str, name: str, size: int, wait: float) -> Bytes | None:
        """The sealed blob, or None if it is still on its way."""

    @abstractmethod
    def ask(self, request_id: str, name: str, topic: str, body: bytes = b"") -> Answer:
        """Put one of the transport's own questions about a blob."""

    @abstractmethod
    def finish(self, request_id: str) -> None: ...

    @abstractmethod
    def is_answered(self, wait: float) -> bool | None:
        """Whether the daemon still answers. None if that is not known after `wait` seconds."""

    @abstractmethod
    def close(self) -> None: ...
