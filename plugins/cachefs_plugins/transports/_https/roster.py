"""Who may use the daemon: one small file for each open invite and each enrolled agent.

A file is named by the SHA-256 of its secret, so the folder reveals no secret. The daemon reads
it on every call, so deleting it from another process takes effect at once.
"""

import hashlib
import os
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from cachefs import CachefsError
from cachefs.toolkit import FormatError, unwrap, wrap
from cachefs.toolkit.files import locked_folder, sync, write_durably
from cachefs.transport import Desk, OpenInvite
from cachefs_plugins.transports._https.wire import Joining, NotEnrolledError

_TAG = b"CFen"
_INVITE, _MACHINES, _AGENT = "invite", "machines", "agent"
_ID_LENGTH = 8


class _Entry(Struct, frozen=True, array_like=True, omit_defaults=True):
    """Whose a code or a secret is, and when it lapses, if it does."""

    user: str
    expires: float | None = None
    uses: int = 1
    used_by: list[bytes] = []
    """An invite for machines has no user, and counts the secrets that it has enrolled."""

    def uses_left(self, now: float) -> int:
        return max(0, self.uses - len(self.used_by)) if now < (self.expires or 0) else 0


class Roster:
    """The open invites and the enrolled agents, as files in the origin's secrets folder."""

    def __init__(self, secrets: Path) -> None:
        self._folder = secrets

    def invite(self, user: str, lifetime: float, now: float) -> bytes:
        return self._invite(_INVITE, _Entry(user, now + lifetime), now)

    def invite_machines(self, count: int, lifetime: float, now: float) -> bytes:
        return self._invite(_MACHINES, _Entry("", now + lifetime, count), now)

    def _invite(self, kind: str, invite: _Entry, now: float) -> bytes:
        code = os.urandom(16)
        with locked_folder(self._folder):
            for path, entry in self._invites():
                if (entry.expires or 0) <= now:
                    path.unlink()
            _write(self._path(kind, code), invite)
        return code

    def open_invites(self, now: float) -> list[OpenInvite]:
        return [
            OpenInvite(_id(path), entry.user or None, left, entry.expires or 0)
            for path, entry in self._invites()
            if (left := entry.uses_left(now))
        ]

    def id_of(self, code: bytes) -> str:
        return _id(self._path(_INVITE, code))

    def withdraw(self, invite_id: str) -> bool:
        if not self._folder.is_dir():
            return False
        with locked_folder(self._folder):
            found = [path for path, _ in self._invites() if _id(path) == invite_id]
            for path in found:
                path.unlink()
            sync(self._folder)
        return bool(found)

    def redeem(self, joining: Joining, desk: Desk, now: float) -> str:
        """Enrol a secret, and return its user. Repeating the call changes nothing.

        A user's invite replaces that user's earlier agent, and spends its other invites.
        """
        with locked_folder(self._folder):
            if machines := _read(path := self._path(_MACHINES, joining.code)):
                return self._enrol_machine(path, machines, joining, desk, now)
            invite = _read(self._path(_INVITE, joining.code))
            if invite is None and (user := self.user_of(joining.secret)) is not None:
                return user
            if invite is None or not invite.uses_left(now):
                raise _spent("used, expired or withdrawn")
            self._remove(invite.user)
            _write(self._path(_AGENT, joining.secret), _Entry(invite.user))
            return invite.user

    def _enrol_machine(
        self, path: Path, invite: _Entry, joining: Joining, desk: Desk, now: float
    ) -> str:
        """The agent's file comes first, so that a join that was cut short ends under one name."""
        agent, digest = self._path(_AGENT, joining.secret), hashlib.sha256(joining.secret).digest()
        if (user := self.user_of(joining.secret)) is None:
            if not invite.uses_left(now):
                full = len(invite.used_by) >= invite.uses
                raise _spent(f"used up ({invite.uses:,} of {invite.uses:,})" if full else "expired")
            _write(agent, _Entry(user := desk.name_for(joining.host, self.enrolments())))
        elif digest[:8] in invite.used_by:
            return user
        try:
            desk.add_user(user)
        except CachefsError:
            agent.unlink()
            raise
        _write(path, replace(invite, used_by=[*invite.used_by, digest[:8]]))
        return user

    def user_of(self, secret: bytes) -> str | None:
        entry = _read(self._path(_AGENT, secret))
        return entry.user if entry else None

    def enrolled(self, secrets: set[bytes]) -> set[bytes]:
        """Those of `secrets` that still count, from one look at the folder."""
        names = set(os.listdir(self._folder))
        return {secret for secret in secrets if _name(_AGENT, secret) in names}

    def enrolments(self) -> dict[str, str]:
        """Return the name of the file that records each user's agent."""
        return {entry.user: path.name for path, entry in self._entries(_AGENT)}

    def revoke(self, user: str) -> None:
        if self._folder.is_dir():
            with locked_folder(self._folder):
                self._remove(user)
                sync(self._folder)

    def _remove(self, user: str) -> None:
        for kind in (_INVITE, _AGENT):
            for path, entry in self._entries(kind):
                if entry.user == user:
                    path.unlink()

    def _invites(self) -> list[tuple[Path, _Entry]]:
        return self._entries(_INVITE) + self._entries(_MACHINES)

    def _entries(self, kind: str) -> list[tuple[Path, _Entry]]:
        return [
            (path, entry)
            for path in self._folder.glob(f"{kind}-*")
            if path.suffix != ".tmp" and (entry := _read(path))
        ]

    def _path(self, kind: str, secret: bytes) -> Path:
        return self._folder / _name(kind, secret)


def _name(kind: str, secret: bytes) -> str:
    return f"{kind}-{hashlib.sha256(secret).hexdigest()}"


def _id(path: Path) -> str:
    return path.name.partition("-")[2][:_ID_LENGTH]


def _spent(why: str) -> NotEnrolledError:
    return NotEnrolledError(f"The token is {why}; ask for a new one from `cachefs users invite`.")


def _write(path: Path, entry: _Entry) -> None:
    write_durably(path, wrap(_TAG, entry), 0o600)


def _read(path: Path) -> _Entry | None:
    try:
        return unwrap(path.read_bytes(), _TAG, _Entry, "An enrolment")[0]
    except (FileNotFoundError, FormatError):
        return None
