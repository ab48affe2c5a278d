"""The part of the kernel's FUSE protocol that a read-only file system needs. See <linux/fuse.h>.

Its records have the same layout on every architecture, and the kernel keeps old versions working.
libfuse's path interface has one inode for each path, which cannot hold two versions of a file, and
the bindings of its inode interface need a compiler.
"""

import stat
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

import xxhash

from cachefs._platform.owners import own_ids
from cachefs._store.entries import FILE, FOLDER, LINK, Entry

ROOT = 1
"""The node of the mount point."""
LARGEST_REQUEST = 16384
LONGEST_NAME = 255

_VERSION = 7, 26
_ASYNC_READ, _READDIRPLUS, _READDIRPLUS_AUTO, _PARALLEL_DIROPS = 1, 1 << 13, 1 << 14, 1 << 18
_KEEP_CACHE = 2
_READ_LOCKOWNER = 2
_INVALIDATE_INODE = 2
_MOST_BACKGROUND = 1024
"""Reads ahead that the kernel may have waiting. At its default, a few slow files hold up all."""
_VALID_NS = 100_000_000
"""How long the kernel may remember a name and its attributes: from a listing to the `stat`s that
follow it, and little beside the time between two refreshes of the catalog."""
_TYPES = {FILE: stat.S_IFREG, FOLDER: stat.S_IFDIR, LINK: stat.S_IFLNK}
_SECTOR, _PAGE = 512, 4096

# Each is named after its C structure, and skips the fields that are not used here.
_IN_HEADER = Struct("=4x I Q Q 8x I 4x")
_OUT_HEADER = Struct("=I i Q")
_INIT_IN = Struct("=8x I I")
_INIT_OUT = Struct("=I I I I H H I I 36x")
_ATTR = Struct("=Q Q Q 3q 3I I I I I 4x I 4x")
_ATTR_OUT = Struct("=8x I 4x")
_ENTRY_OUT = Struct("=Q 24x I I")
_OPEN_OUT = Struct("=Q I 4x")
_READ_IN = Struct("=Q Q I")
_READ_FLAGS = Struct("=20x I")
_FORGET_ONE = Struct("=Q Q")
_DIRENT = Struct("=Q Q I I")
_KSTATFS = Struct("=Q 16x Q 8x I I I 28x")
_INVAL_INODE_OUT = Struct("=Q q q")
_GETXATTR = Struct("=I 4x")
_NUMBER = Struct("=Q")

NO_ENTRY = bytes(_ENTRY_OUT.size + _ATTR.size)
"""In a listing with attributes, it stands before a name that comes without them."""


class Opcode(IntEnum):
    """The kinds of request that are served.

    To any other the answer is ENOSYS. The kernel then stops asking, and does by itself what suits a
    file system without writes or holes.
    """

    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    READLINK = 5
    OPEN = 14
    READ = 15
    STATFS = 17
    RELEASE = 18
    GETXATTR = 22
    LISTXATTR = 23
    OPENDIR = 27
    READDIR = 28
    RELEASEDIR = 29
    INTERRUPT = 36
    IOCTL = 39
    BATCH_FORGET = 42
    READDIRPLUS = 44


class Request(NamedTuple):
    """One request of the kernel's. Which of the properties apply depends on `opcode`."""

    opcode: int
    id: int
    node: int
    caller: int
    """The thread that made the system call; 0 if it is outside this process's PID namespace."""
    body: bytes

    @classmethod
    def parse(cls, data: bytes) -> "Request":
        opcode, id_, node, caller = _IN_HEADER.unpack_from(data)
        return cls(opcode, id_, node, caller, data[_IN_HEADER.size :])

    @property
    def name(self) -> bytes:
        return self.body.partition(b"\0")[0]

    @property
    def attribute(self) -> bytes:
        """The name of the extended attribute that is asked for."""
        return self.body[_GETXATTR.size :].partition(b"\0")[0]

    @property
    def room(self) -> int:
        """The most bytes that the caller takes of extended attributes; 0 asks for their size."""
        return int(_GETXATTR.unpack_from(self.body)[0])

    @property
    def handle(self) -> int:
        return int(_NUMBER.unpack_from(self.body)[0])

    @property
    def span(self) -> tuple[int, int]:
        """The offset and the size to read, of a file or of a listing."""
        _, offset, size = _READ_IN.unpack_from(self.body)
        return offset, size

    @property
    def fills_page_cache(self) -> bool:
        """Whether this is a read for the page cache. Only a direct read names a lock's owner."""
        is_read = self.opcode == Opcode.READ
        return is_read and not _READ_FLAGS.unpack_from(self.body)[0] & _READ_LOCKOWNER

    @property
    def interrupted(self) -> int:
        """The id of the request whose caller has got a signal."""
        return int(_NUMBER.unpack_from(self.body)[0])

    @property
    def forgotten(self) -> list[tuple[int, int]]:
        """Nodes, each with the number of its lookups that the kernel gives back."""
        if self.opcode == Opcode.FORGET:
            return [(self.node, _NUMBER.unpack_from(self.body)[0])]
        return list(_FORGET_ONE.iter_unpack(self.body[_NUMBER.size :]))


def reply_header(request: Request, size: int, error: int = 0) -> bytes:
    return _OUT_HEADER.pack(_OUT_HEADER.size + size, -error, request.id)


def attributes_changed(node: int) -> bytes:
    """A whole message, which makes the kernel drop a node's attributes and keep its pages."""
    body = _INVAL_INODE_OUT.pack(node, -1, 0)
    return _OUT_HEADER.pack(_OUT_HEADER.size + len(body), _INVALIDATE_INODE, 0) + body


def init_reply(request: Request) -> bytes:
    read_ahead, offered = _INIT_IN.unpack_from(request.body)
    flags = offered & (_ASYNC_READ | _READDIRPLUS | _READDIRPLUS_AUTO | _PARALLEL_DIROPS)
    background = _MOST_BACKGROUND, _MOST_BACKGROUND
    return _INIT_OUT.pack(*_VERSION, read_ahead, flags, *background, _PAGE, 1)


def entry_reply(node: int, number: int, entry: Entry) -> bytes:
    """Tells the kernel of a node. `number` is the inode number that programs see."""
    return _ENTRY_OUT.pack(node, _VALID_NS, _VALID_NS) + _attributes(number, entry)


def attributes_reply(number: int, entry: Entry, *, unlinked: bool) -> bytes:
    return _ATTR_OUT.pack(_VALID_NS) + _attributes(number, entry, unlinked=unlinked)


def open_reply(handle: int, *, keep_pages: bool = False) -> bytes:
    return _OPEN_OUT.pack(handle, _KEEP_CACHE if keep_pages else 0)


def size_reply(size: int) -> bytes:
    return _GETXATTR.pack(size)


def granted(reply: bytes) -> int:
    """The node in an `entry_reply`, or the handle in an `open_reply`."""
    return int(_NUMBER.unpack_from(reply)[0])


def statfs_reply(files: int, size: int) -> bytes:
    """A full disk, whose blocks are large enough for a 32-bit program to count them."""
    block = _PAGE
    while (blocks := -(-size // block)) >= 1 << 32:
        block *= 2
    return _KSTATFS.pack(blocks, files, block, LONGEST_NAME, block)


def listed_name(name: bytes, number: int, kind: int, next_offset: int) -> bytes:
    """One record of a listing, padded to a multiple of 8 bytes."""
    fixed = _DIRENT.pack(number, next_offset, len(name), _TYPES[kind] >> 12)
    return fixed + name + bytes(-len(name) % 8)


def _attributes(number: int, entry: Entry, *, unlinked: bool = False) -> bytes:
    size = len(entry.detail) if entry.kind == LINK else entry.size
    times = entry.mtime_ns, entry.mtime_ns, _change_time(entry)
    return _ATTR.pack(
        number,
        size,
        -(-entry.size // _SECTOR),
        *[time // 10**9 for time in times],
        *[time % 10**9 for time in times],
        _TYPES[entry.kind] | entry.mode & ~(stat.S_ISUID | stat.S_ISGID) & 0o7777,
        0 if unlinked else 1,  # For a folder, 1 tells `find` that the count of links is unknown.
        *own_ids(),
        _PAGE,
    )


def _change_time(entry: Entry) -> int:
    """A ctime that differs between versions, within a millisecond after the modification time.

    The catalog has none. Backup programs need it to notice new content of the same size and time.
    """
    return entry.mtime_ns + xxhash.xxh3_64_intdigest(b"%d %d" % (entry.address, entry.mode)) % 10**6
