"""The envelope of everything stored or sent: a tag, a format version, a record and a checksum.

    tag (4) | version (1) | record length (4) | MessagePack record | payload | XXH3-64 of all that

The checksum finds faults, not forgery. A later version keeps this envelope, so that an older
reader can tell a newer format from damage.
"""

import struct
import zlib
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

import msgspec
import xxhash

from cachefs._base.errors import FormatError, NewerFormatError
from cachefs._base.ranges import Ranges

FORMAT = 1
HEAD = struct.Struct("<4sBI")
CHECKSUM_SIZE = 8
MAX_EXPANDED = 256 << 20

T = TypeVar("T")
Bytes = bytes | bytearray | memoryview
"""Any buffer of bytes."""


def _encode_ranges(value: Ranges) -> list[int]:
    return value.steps()


def _decode_ranges(_kind: type, value: object) -> Ranges:
    return Ranges.from_steps(value)


@cache
def _decoder(kind: Any) -> "msgspec.msgpack.Decoder[Any]":
    return msgspec.msgpack.Decoder(kind, dec_hook=_decode_ranges)


def dump(record: object) -> bytes:
    """A bare record in MessagePack, with no version or checksum. `load` reads it."""
    return msgspec.msgpack.encode(record, enc_hook=_encode_ranges)


def load(data: Bytes, kind: type[T], what: str) -> T:
    """Decode and validate a bare record. `what` starts the sentence of any error."""
    try:
        record: T = _decoder(kind).decode(data)  # type: ignore[arg-type]
    except (msgspec.DecodeError, ValueError, RecursionError, OverflowError) as error:
        raise FormatError(f"{what} is malformed ({error}).") from None
    return record


def compress(record: object) -> bytes:
    """A bare record, as from `dump`, made smaller. `expand` reads it."""
    return zlib.compress(dump(record), 1)


def expand(data: Bytes, kind: type[T], what: str) -> T:
    """Invert `compress`, within a bound on memory. It raises the errors that `load` does."""
    expander = zlib.decompressobj()
    try:
        expanded = expander.decompress(data, MAX_EXPANDED)
    except zlib.error:
        expanded = b""
    if not expander.eof:
        raise FormatError(f"{what} is damaged or too large.")
    return load(expanded, kind, what)


def head_of(tag: bytes, record: object) -> bytes:
    """The envelope up to its payload."""
    body = dump(record)
    return HEAD.pack(tag, FORMAT, len(body)) + body


def checksum(pieces: Sequence[Bytes]) -> bytes:
    digest = xxhash.xxh3_64()
    for piece in pieces:
        digest.update(piece)
    return digest.digest()


def wrap_pieces(tag: bytes, record: object, payload: Sequence[Bytes] = ()) -> list[Bytes]:
    """The envelope as pieces to write one after another, so that the payload is not copied."""
    pieces = [head_of(tag, record), *payload]
    return [*pieces, checksum(pieces)]


def wrap(tag: bytes, record: object, payload: Sequence[Bytes] = ()) -> bytes:
    """A record and a payload in an envelope with a tag of four bytes. `unwrap` reads it."""
    return b"".join(wrap_pieces(tag, record, payload))


def unwrap(data: Bytes, tag: bytes, kind: type[T], what: str) -> tuple[T, memoryview]:
    """Check an envelope, and return its record and payload.

    Raises `FormatError` or `NewerFormatError`, in a sentence that starts with `what`.
    """
    view = memoryview(data)
    if len(view) < HEAD.size + CHECKSUM_SIZE or view[:4] != tag:
        raise FormatError(f"{what} is cut short or is not from cachefs.")
    if checksum([view[:-CHECKSUM_SIZE]]) != view[-CHECKSUM_SIZE:]:
        raise FormatError(f"{what} is damaged or incomplete.")
    _, version, length = HEAD.unpack_from(view)
    if version > FORMAT:
        raise NewerFormatError(what, version, FORMAT)
    rest = view[HEAD.size : -CHECKSUM_SIZE]
    return load(rest[:length], kind, what), rest[length:]
