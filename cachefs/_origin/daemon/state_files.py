"""Noticing that the home is no longer the one that the daemon started on.

After a remount or a restore, the daemon would serve from a catalog that `cachefs place` no longer
writes, beside any second daemon. A restore may put new files in place of the old ones, write into
them, or only delete the catalog's write-ahead log.

A file that is half copied looks damaged. So before a database is called that, or set aside, it is
given time to become whole.
"""

import os
import sqlite3
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from cachefs._base.errors import CachefsError, TryLaterError, UsageError
from cachefs._base.text import show
from cachefs._origin.home import Home
from cachefs._store.inspection import Condition, condition_of, stored_values

_QUIET = 2.0
"""Seconds without a write after which a copy counts as ended."""
_LOOK_EVERY = 0.1


class StateFiles:
    """Watches the home's databases and secrets, from before the daemon first reads them.

    While it is entered, an error that a restore explains gives way to one that says so, with exit
    code 75. Its methods wait for the disk, and are for any thread.
    """

    def __init__(self, home: Home) -> None:
        self._home, self._catalog, self._ledger = home, home.catalog, home.ledger
        self._lock = threading.RLock()
        self._restored: TryLaterError | None = None
        """The error for a restore that has been found. It explains all later trouble too."""
        self._secrets = [path for path in home.site.secrets.rglob("*") if path.is_file()]
        files = self._catalog.path, self._ledger.path, *self._secrets
        self._at_start = {path: status for path in files if (status := _status(path))}
        self._seen = {path: self._at_start.get(path) for path in files[:2]}
        self._in_use: list[Path] = []
        """The files that must stay under their names."""
        self._version: tuple[bytes, int] | None = None
        self._stored_version: tuple[bytes, int] | None = None
        """The version of the catalog's file without its log. SQLite only ever moves it forward."""

    def __enter__(self) -> Self:
        self._catalog.before_blame = lambda cause: self._rule_out_copy(self._catalog.path, cause)
        self._ledger.before_blame = lambda cause: self._rule_out_copy(self._ledger.path, cause)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self._catalog.before_blame = self._ledger.before_blame = None
        if isinstance(error, Exception) and not isinstance(error, TryLaterError | UsageError):
            self._require_same_files()
            for path in self._secrets:  # We replace these, and never write into them.
                self._wait_until_quiet(path)
                if self._was_written_into(path):
                    raise self._found(path, "has been overwritten")

    def hold(self) -> None:
        """Open the catalog, and from now on require the same files. Call it under the lock.

        The log lasts while any connection does, so the calling thread must keep its own.
        """
        catalog = self._catalog.path
        self._version = self._read_version()  # Makes the file, if the home is new.
        self._require_same_files()
        logs = filter(Path.exists, (Path(f"{catalog}{end}") for end in ("-wal", "-shm")))
        self._in_use = [self._home.lock_file("serve"), catalog, *logs]
        self._seen |= {path: path.stat() for path in self._in_use}
        self._follow_stored_version()

    def require_unchanged(self) -> None:
        """Raise `TryLaterError` if the home has moved or is being restored."""
        self._require_same_files()
        if self._has_gone_back():
            raise self._found(self._catalog.path, "has been overwritten")

    def _require_same_files(self) -> None:
        """The checks that use none of the daemon's connections."""
        with self._lock:
            if self._restored:
                raise self._restored
            for path in list(self._seen):
                self._require_same(path)

    def _require_same(self, path: Path) -> None:
        before, now = self._seen[path], _status(path)
        self._seen[path] = now
        if not (before and now and os.path.samestat(before, now)):
            if path in self._in_use:
                raise self._found(path, "has been replaced" if now else "has gone")
        elif _is_backdated(before, now):
            raise self._found(path, "has been overwritten")
        elif path == self._catalog.path and now.st_ctime_ns != before.st_ctime_ns:
            self._follow_stored_version(has_shrunk=now.st_size < before.st_size)

    def _follow_stored_version(self, *, has_shrunk: bool = False) -> None:
        """Our connections read through the log and their caches, which can hide an older file."""
        match stored_values(self._catalog.path, "epoch", "serial"):
            case [bytes(epoch), int(serial)]:
                before, self._stored_version = self._stored_version, (epoch, serial)
                if before and (epoch != before[0] or serial < before[1]):
                    raise self._found(self._catalog.path, "has been overwritten")
            case [] if has_shrunk and condition_of(self._catalog.path) is Condition.CUT_SHORT:
                raise self._found(self._catalog.path, "has been overwritten")

    def _read_version(self) -> tuple[bytes, int]:
        with self._catalog.reading():
            return self._catalog.epoch, self._catalog.serial

    def _has_gone_back(self) -> bool:
        """Whether the catalog did not grow from the one that was last seen."""
        with suppress(CachefsError, OSError):  # The chores report a catalog that cannot be read.
            before, self._version = self._version, self._read_version()
            if before and before != self._version:
                return before[0] != self._version[0] or self._catalog.has_forked_from(*before)
        return False

    def _rule_out_copy(self, path: Path, cause: object) -> None:
        """Return only if the database itself is to blame for `cause`."""
        self._require_same_files()
        if isinstance(cause, sqlite3.IntegrityError):  # The file is whole, or it would not object.
            return
        if not (first := _status(path)) or not self._wait_until_quiet(path):
            return
        condition, last = condition_of(path), _status(path)
        # Our own checks find faults that SQLite cannot see, so its word alone does not clear them.
        was_unsound = isinstance(cause, sqlite3.Error) or (last and last.st_size != first.st_size)
        has_healed = was_unsound and condition is Condition.SOUND and self._was_written_into(path)
        if has_healed or (condition is Condition.CUT_SHORT and path in self._in_use):
            raise self._found(path, "has been overwritten")

    def _wait_until_quiet(self, path: Path) -> bool:
        """Return whether the file had just been written. Raises if that goes on and on."""
        began, was_written = time.monotonic(), False
        while (status := _status(path)) and abs(time.time() - status.st_ctime) < _QUIET:
            if time.monotonic() > began + 3 * _QUIET:
                raise self._found(path, "is being overwritten")
            was_written = True
            time.sleep(_LOOK_EVERY)
            self._require_same_files()
        return was_written

    def _was_written_into(self, path: Path) -> bool:
        before, now = self._at_start.get(path), _status(path)
        if not (before and now and os.path.samestat(before, now)):
            return False
        return (before.st_mtime_ns, before.st_size) != (now.st_mtime_ns, now.st_size)

    def _found(self, path: Path, what: str) -> TryLaterError:
        self._restored = self._restored or TryLaterError(
            f"{show(path)} {what} under the running daemon; see that the home is mounted, or "
            "repeat any restore now that it has stopped, and start `cachefs serve` again."
        )
        return self._restored


def _status(path: Path) -> os.stat_result | None:
    with suppress(OSError):
        if stat.S_ISREG((status := path.stat()).st_mode):
            return status
    return None


def _is_backdated(before: os.stat_result, now: os.stat_result) -> bool:
    """Whether a copy that keeps times has written it. Other writes set both times alike."""
    older = now.st_mtime_ns < min(before.st_mtime_ns, now.st_ctime_ns)
    return older and now.st_ctime_ns >= before.st_ctime_ns
