"""The daemon's reading of the inbox. It blocks, so it runs in a thread."""

import errno
import os
import re
import shutil
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cachefs.toolkit import FormatError, show, unwrap
from cachefs.toolkit.files import TEMPORARY, read_file
from cachefs.transport import (
    MAX_NOTICE_SIZE,
    MAX_REQUEST_SIZE,
    Notice,
    Pace,
    Request,
    Site,
    decode_request,
)
from cachefs_plugins.transports.spool.folder import (
    CONFIRM,
    PACE,
    PACE_TAG,
    REQUEST,
    Spool,
    key_file,
    read_frames,
    verify,
)

_NAME = re.compile(r"([0-9a-f]{24})(\.request|\.confirm|\.pace)(\.tmp)?")
_USER = re.compile(r"\w[^/\0]{0,127}")
_ABANDONED = 3600
"""Seconds after which a file that belongs to no request is not still being written."""
_SIGN_OF_LIFE = 60
"""Seconds for which a confirmation counts. An older one is a dead agent's, and must not prolong its
request at every start."""
_KEPT_REJECTS = 100


@dataclass(frozen=True)
class Arrival:
    """A request whose signature holds, with any notices that an earlier daemon gave it."""

    user: str
    request: Request
    history: list[Notice]
    history_size: int
    """The bytes that those notices take in the outbox."""
    idle: float
    """Seconds since the agent wrote the request."""


@dataclass
class News:
    """What one reading of the inbox found."""

    arrivals: list[Arrival] = field(default_factory=list)
    confirmations: list[tuple[str, str, int]] = field(default_factory=list)
    revisions: list[tuple[str, str, Pace | None]] = field(default_factory=list)
    closed: list[str] = field(default_factory=list)
    rejections: list[str] = field(default_factory=list)
    size: int = 0
    """The bytes that agents wrote to say all this."""


class Inbox:
    """Turns the inbox's files into `News`, and sets aside those that make no sense."""

    def __init__(self, site: Site) -> None:
        self._site, self._spool = site, Spool(site.spool)
        self._confirmed: dict[str, tuple[int, float]] = {}
        """The count and the time of the last confirmation that was passed on for each request."""
        self._revised: dict[str, bytes] = {}
        """The last pace that was passed on for each request."""
        self._now = 0.0
        self._immovable: set[str] = set()
        """Names that could not be set aside, and are passed over so that each is reported once."""

    def read(self, known: Collection[str], names: Collection[str] | None = None) -> News:
        """What is new among `names`, or in the whole inbox, given the `known` requests."""
        news = News()
        # Ages go by the clock of the spool's file system, which need not be this machine's.
        self._now = self._spool.presence.stat().st_mtime
        if names is None:
            listed = set(os.listdir(self._spool.inbox))
            self._immovable &= listed
            self._confirmed = {id_: n for id_, n in self._confirmed.items() if id_ in known}
            self._revised = {id_: pace for id_, pace in self._revised.items() if id_ in known}
            names = listed | {id_ + REQUEST for id_ in known}
        # Requests come before confirmations, which may be theirs.
        for name in sorted(set(names) - self._immovable, key=lambda n: not n.endswith(REQUEST)):
            try:
                self._read_one(name, known, news)
            except FileNotFoundError:
                if name.endswith(REQUEST) and name.removesuffix(REQUEST) in known:
                    news.closed.append(name.removesuffix(REQUEST))
            except (FormatError, PermissionError, IsADirectoryError) as error:
                self._set_aside(name, error, news)
            except OSError as error:
                if error.errno not in (errno.ELOOP, errno.ENXIO):  # A link, or a socket.
                    self._confirmed.clear()  # The news so far is lost with this error.
                    self._revised.clear()
                    raise
                self._set_aside(name, error, news)
        news.arrivals.sort(key=lambda arrival: -arrival.idle)
        return news

    def _read_one(self, name: str, known: Collection[str], news: News) -> None:
        path = self._spool.inbox / name
        written, size = (status := path.lstat()).st_mtime, status.st_size
        age = self._now - written
        if not (match := _NAME.fullmatch(name)):
            if not name.startswith(".nfs"):  # NFS keeps removed files under such names for a while.
                raise FormatError("It has no request's name.")
            return
        id_ = match[1]
        is_open = id_ in known or any(arrival.request.id == id_ for arrival in news.arrivals)
        if name.endswith(TEMPORARY) or (match[2] != REQUEST and not is_open):
            if age > _ABANDONED:
                path.unlink()
        elif match[2] == CONFIRM:
            user, body = verify(read_file(path, 4096), name, self._key_of)
            count = int.from_bytes(body, "little")
            if (count, written) != self._confirmed.get(id_) and age < _SIGN_OF_LIFE:
                self._confirmed[id_] = count, written
                news.confirmations.append((user, id_, count))
                news.size += size
        elif match[2] == PACE:
            user, body = verify(read_file(path, 4096), name, self._key_of)
            if body != self._revised.get(id_) and age < _SIGN_OF_LIFE:
                self._revised[id_] = body
                pace: Pace | None = unwrap(body, PACE_TAG, Pace | None, "It")[0]  # type: ignore[arg-type]
                news.revisions.append((user, id_, pace))
                news.size += size
        elif not is_open:
            user, body = verify(read_file(path, MAX_REQUEST_SIZE + 4096), name, self._key_of)
            if (request := decode_request(body)).id != id_:
                raise FormatError("It is another request than its name says.")
            news.arrivals.append(Arrival(user, request, *self._history(id_), age))
            news.size += size * (not news.arrivals[-1].history)  # Else it has been counted.

    def _history(self, id_: str) -> tuple[list[Notice], int]:
        """The notices that an earlier daemon gave, without any that it only began to write."""
        path = self._spool.outbox / id_
        try:
            notices, size = read_frames(read_file(path, 2 * MAX_NOTICE_SIZE))
            os.truncate(path, size)
        except FileNotFoundError:
            return [], 0
        except FormatError:
            remove(path)
            return [], 0
        return notices, size

    def _key_of(self, user: str) -> bytes | None:
        with suppress(FileNotFoundError):
            if _USER.fullmatch(user) and len(user.encode()) < 256:
                return key_file(self._site, user).read_bytes()
        return None

    def _set_aside(self, name: str, error: Exception, news: News) -> None:
        reason = f"{error.strerror}." if isinstance(error, OSError) else str(error)
        news.rejections.append(f"Set aside '{show(name)}' from the spool's inbox: {reason}")
        try:
            kept = sorted(self._spool.rejected.iterdir())
            (self._spool.inbox / name).rename(self._spool.rejected / f"{time.time_ns()}")
        except OSError:
            self._immovable.add(name)
            return
        for old in kept[:-_KEPT_REJECTS]:
            remove(old)


def remove(path: Path) -> None:
    """Delete a file or a folder as far as possible, and never fail."""
    try:
        path.unlink()
    except OSError:
        with suppress(RecursionError):  # Anyone can leave a folder of any depth.
            shutil.rmtree(path, ignore_errors=True)
