"""Hashing for the daemon's operations, of which several may need the same file at the same time."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from cachefs._origin.library.catalog import OriginCatalog
from cachefs._origin.library.description import Description
from cachefs._origin.library.opening import (
    FileChangedError,
    describe_file,
    hash_file,
    read_failure,
)
from cachefs._origin.library.operations import DiskOperation, wait_for_other
from cachefs._origin.library.reader import StaleError
from cachefs._origin.library.recording import Described, MayBorrow, record
from cachefs._origin.library.ticks import outlast_tick
from cachefs._origin.library.walk import Signature, prefix_of
from cachefs._store.entries import Entry

T = TypeVar("T")

_SAVE_EVERY = 1.0


class Hasher:
    """Hashes each file once. The first operation to need it reads it, and the others wait."""

    def __init__(
        self, root: Path, catalog: OriginCatalog, may_borrow: MayBorrow, *, proofs: bool = False
    ) -> None:
        self._root, self._catalog, self._proving = prefix_of(root), catalog, proofs
        self._may_borrow = may_borrow
        self._claimed: dict[tuple[object, bytes, Signature], Future[Any]] = {}
        """The files that are being read or are not yet in the catalog, under how they are read."""

    def hashes(self, path: bytes, expected: Signature, seen_at: float) -> bytes:
        """The block hashes of a file that had this signature at `seen_at`."""
        hashes = self._shared(self._hash, path, expected, seen_at)
        self._claimed.pop((self._hash, path, expected), None)
        return hashes

    def hash_versions(self, entries: Iterable[Entry]) -> list[StaleError]:
        """Give the catalog the hashes of these versions. Return what kept some from being read."""
        failures, hashed = [], list[Described]()
        seen_at = saved_at = time.monotonic()
        try:
            for wanted in entries:
                for entry, expected in self._catalog.at(wanted.address, wanted.end):
                    if not entry.unhashed:
                        continue
                    try:
                        description = self._shared(self._describe, entry.path, expected, seen_at)
                    except FileChangedError as error:
                        failures.append(StaleError.of(entry, error))
                    else:
                        hashed.append(Described(entry, expected, description))
                if time.monotonic() > saved_at + _SAVE_EVERY:
                    self._save(hashed)
                    hashed, saved_at = [], time.monotonic()
        finally:
            # In an operation of its own, since the request may have gone: its user will be back.
            if hashed:
                DiskOperation(partial(self._save, hashed)).future.result()
        return failures

    def _hash(self, path: bytes, expected: Signature) -> bytes:
        return hash_file(self._root, path, expected)

    def _describe(self, path: bytes, expected: Signature) -> Description:
        description = Description(expected[1], proofs=self._proving)
        describe_file(self._root, path, expected, description)
        return description

    def _shared(
        self,
        read: Callable[[bytes, Signature], T],
        path: bytes,
        expected: Signature,
        seen_at: float,
    ) -> T:
        key, mine = (read, path, expected), Future[T | None]()
        result: T | None = None
        first: Future[T | None]
        while (first := self._claimed.setdefault(key, mine)) is not mine:
            try:
                if (result := wait_for_other(first, self._root, path)) is not None:
                    return result
            except OSError as error:  # That operation is stuck.
                raise read_failure(error) from None
        try:
            outlast_tick(expected, seen_at)
            result = read(path, expected)
        finally:
            if result is None:  # The next operation that needs it finds out why for itself.
                self._claimed.pop(key, None)
            mine.set_result(result)
        return result

    def _save(self, hashed: list[Described]) -> None:
        try:
            record(self._root, self._catalog, hashed, self._may_borrow)
        finally:
            for entry, expected, _ in hashed:
                self._claimed.pop((self._describe, entry.path, expected), None)
