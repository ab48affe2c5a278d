"""Extended attributes, which say what can be read with the link down, and in which version."""

import errno
import time

from cachefs._agent.mount import kernel
from cachefs._agent.mount.inodes import Inodes
from cachefs._agent.mount.kernel import Request
from cachefs._agent.mount.session import RefusedError
from cachefs._agent.reading.availability import Availability, Place
from cachefs._agent.reading.view import View
from cachefs._store.entries import FILE, LINK, Entry, name_of, parent_of

_NAME = b"user.cachefs.offline"
_VERSION = b"user.cachefs.version"
"""Only a file that stands for a newer version has this one."""
_LASTS = 1.0
"""The seconds for which an answer that nobody has read yet is kept."""
_AHEAD = 256
"""`cp -a` asks of every file in turn, so the neighbours are asked about this many at once."""


class ExtendedAttributes:
    """Answers `getxattr` and `listxattr`, on any number of threads."""

    def __init__(self, view: View, inodes: Inodes) -> None:
        self._view, self._inodes = view, inodes
        self._unread: dict[Entry, bytes] = {}
        self._found_at, self._last_path = float("-inf"), b""

    def names(self, request: Request) -> bytes:
        entry = self._inodes.entry(request.node)
        names = [_NAME] * (entry.kind != LINK) + [_VERSION] * self._view.is_older(entry)
        return _sized(request, b"".join(name + b"\0" for name in names))

    def value(self, request: Request) -> bytes:
        entry = self._inodes.entry(request.node)
        if (name := request.attribute) == _VERSION and self._view.is_older(entry):
            return _sized(request, b"older")
        if name != _NAME:
            # `ls -l` stops asking for access lists and labels once it hears that there are none.
            raise RefusedError(errno.ENODATA if name.startswith(b"user.") else errno.ENOTSUP)
        is_recent = time.monotonic() < self._found_at + _LASTS
        if not (is_recent and (value := self._unread.get(entry))):
            value = self._find(entry, ahead=is_recent and self._goes_on_to(entry))
        if request.room:  # Else it asks for the size, and the value that follows must have it.
            self._unread.pop(entry, None)
        self._last_path = entry.path
        return _sized(request, value)

    def _goes_on_to(self, entry: Entry) -> bool:
        last = self._last_path
        return (
            entry.kind == FILE and last != entry.path and parent_of(last) == parent_of(entry.path)
        )

    def _find(self, entry: Entry, *, ahead: bool) -> bytes:
        entries = [entry]
        if ahead:
            following = self._view.listing(parent_of(entry.path), name_of(entry.path), _AHEAD)
            entries += [it for it in following.entries if it.kind == FILE]
        found = zip(entries, self._view.availability(entries), strict=True)
        values = {it: _text(where) for it, where in found if it is entry or where.is_complete}
        self._unread, self._found_at = dict(values), time.monotonic()
        return values[entry]


def _text(where: Availability) -> bytes:
    if where.place is not Place.LINK:
        return str(where).encode()
    return b"link %d%s" % (where.link_bytes, b"" if where.is_complete else b"+")


def _sized(request: Request, value: bytes) -> bytes:
    if not request.room:
        return kernel.size_reply(len(value))
    if len(value) > request.room:
        raise RefusedError(errno.ERANGE)
    return value
