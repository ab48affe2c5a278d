"""A page of a catalog's changes, and the two forms in which it travels.

Released agents take the zlib of its record. Later ones take *columns*: like values lie together,
numbers count from the entry before, and zstd shrinks the rest. A file then costs little more than
its digest.
"""

from itertools import accumulate, pairwise
from typing import Annotated

from msgspec import Meta, Struct

from cachefs._base import zstd
from cachefs._base.errors import FormatError
from cachefs._base.records import MAX_EXPANDED, compress, dump, expand, load
from cachefs._store.entries import Entry

_WHAT = "A page of the catalog"
_TOO_LARGE = f"{_WHAT} is damaged or too large."
_ZLIB = b"\x78"
"""How the zlib form starts. The other starts as a MessagePack array."""
_LEVEL = 9
_WORD = 1 << 64

_Size = Annotated[int, Meta(ge=0, le=MAX_EXPANDED)]


class Page(Struct, array_like=True):
    """A part of a catalog's changes."""

    entries: list[Entry] = []
    hashes: dict[int, bytes] = {}
    """The block hashes of the entries of more than one block, by address."""
    removed: list[bytes] = []
    proofs: dict[int, bytes] = {}
    """The proofs that the origin has for the entries, by address, if proofs were asked for."""
    recipes: dict[int, bytes] = {}
    """The encoded recipes of the entries that borrow, by address."""


class _Names(Struct, array_like=True):
    """The paths of the entries, and then the removed ones."""

    shared: list[_Size]
    """How many bytes at its start each has in common with the one before."""
    rests: bytes
    """The rest of each, followed by a zero byte."""

    @classmethod
    def of(cls, paths: list[bytes]) -> "_Names":
        shared = [_common_length(*pair) for pair in pairwise([b"", *paths])]
        rests = (path[length:] + b"\0" for path, length in zip(paths, shared, strict=True))
        return cls(shared, b"".join(rests))

    def paths(self) -> list[bytes]:
        if sum(self.shared) > MAX_EXPANDED:
            raise FormatError(_TOO_LARGE)
        paths = [b""]
        for length, rest in zip(self.shared, self.rests.split(b"\0")[:-1], strict=True):
            paths.append(paths[-1][:length] + rest)
        return paths[1:]


class _Numbers(Struct, array_like=True):
    """The columns with a number for each entry."""

    kinds: list[int]
    sizes: list[int]
    modes: list[int]
    times: list[int]
    """The times, each of which counts from the one before."""
    addresses: list[int]
    """Each counts from the end of the last file before it that is not empty."""


class _Strings(Struct, array_like=True):
    """A column with some bytes for each entry, or with nothing at all if no entry has any."""

    lengths: list[_Size] = []
    joined: bytes = b""

    @classmethod
    def of(cls, strings: list[bytes]) -> "_Strings":
        return cls(list(map(len, strings)), b"".join(strings)) if any(strings) else cls()

    def split(self, count: int) -> list[bytes]:
        edges = accumulate(self.lengths or [0] * count, initial=0)
        return [self.joined[start:end] for start, end in pairwise(edges)]


class _Details(Struct, array_like=True):
    """The columns that are mostly hashes."""

    details: _Strings
    hashes: _Strings
    proofs: _Strings
    recipes: _Strings


def encode_page(page: Page, *, in_columns: bool) -> bytes:
    if not in_columns:
        return compress(page)
    entries = page.entries

    def by_entry(by_address: dict[int, bytes]) -> _Strings:
        return _Strings.of([by_address.get(e.address, b"") if e.size else b"" for e in entries])

    steps, end = [], 0
    for entry in entries:
        steps.append(entry.address - end if entry.size else entry.address)
        end = entry.end if entry.size else end
    times = pairwise([0, *(entry.mtime_ns for entry in entries)])
    groups = (
        _Names.of([entry.path for entry in entries] + page.removed),
        _Numbers(
            [entry.kind for entry in entries],
            [entry.size for entry in entries],
            [entry.mode for entry in entries],
            [_wrapped(after - before) for before, after in times],
            steps,
        ),
        _Details(
            _Strings.of([entry.detail for entry in entries]),
            by_entry(page.hashes),
            by_entry(page.proofs),
            by_entry(page.recipes),
        ),
    )
    # Each group has a frame of its own, since one code for letters and numbers would suit neither.
    return dump([(len(data), zstd.compress(data, _LEVEL)) for data in map(dump, groups)])


def decode_page(data: bytes) -> Page:
    """Invert `encode_page`, in either form. Raises `FormatError`."""
    if data.startswith(_ZLIB):
        return expand(data, Page, _WHAT)
    frames = load(data, list[tuple[_Size, bytes]], _WHAT)
    if len(frames) != 3 or sum(size for size, _ in frames) > MAX_EXPANDED:
        raise FormatError(_TOO_LARGE)
    first, second, third = (zstd.decompress(frame, size, _WHAT) for size, frame in frames)
    names, numbers = load(first, _Names, _WHAT), load(second, _Numbers, _WHAT)
    try:
        return _from_columns(names, numbers, load(third, _Details, _WHAT))
    except ValueError:
        raise FormatError(f"{_WHAT} has columns of different lengths.") from None


def _from_columns(names: _Names, numbers: _Numbers, details: _Details) -> Page:
    paths, count = names.paths(), len(numbers.kinds)
    entries, end = [], 0
    for path, kind, size, mode, time, step, detail in zip(
        paths[:count],
        numbers.kinds,
        numbers.sizes,
        numbers.modes,
        map(_wrapped, accumulate(numbers.times)),
        numbers.addresses,
        details.details.split(count),
        strict=True,
    ):
        address = _wrapped(end + step) if size else step
        entries.append(Entry(path, kind, size, mode, time, address, detail))
        end = address + size if size else end

    def by_address(column: _Strings) -> dict[int, bytes]:
        pairs = zip(entries, column.split(count), strict=True)
        return {entry.address: string for entry, string in pairs if string}

    return Page(
        entries,
        by_address(details.hashes),
        paths[count:],
        by_address(details.proofs),
        by_address(details.recipes),
    )


def _common_length(first: bytes, second: bytes) -> int:
    """The length of their common start. As numbers they are compared without a loop."""
    length = min(len(first), len(second))
    difference = int.from_bytes(first[:length]) ^ int.from_bytes(second[:length])
    return length - (difference.bit_length() + 7) // 8


def _wrapped(number: int) -> int:
    """The number as a signed 64-bit word has it, since two times may lie further apart."""
    return (number + _WORD // 2) % _WORD - _WORD // 2
