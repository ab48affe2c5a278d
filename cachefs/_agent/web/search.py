"""Finding paths by their words, in an index that is kept in memory and takes no room on disk.

The index is the catalog's paths in chunks, each with its names folded. When the catalog changes,
all paths are read again, which is quick, and only the chunks that differ are folded again.
"""

import threading
import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import xxhash

from cachefs._agent.reading.view import Revision, View
from cachefs._agent.web.folding import fold
from cachefs._store.browsing import BETWEEN_PATHS, joined_paths
from cachefs._store.entries import join

_CHUNK = 2000
"""The paths in a new chunk. One that grows to twice as many is split."""


class _Chunk:
    """Some paths that follow each other in the catalog."""

    def __init__(self, paths: list[bytes]) -> None:
        joined = BETWEEN_PATHS.join(paths)
        self.first, self.last, self.digest = paths[0], paths[-1], xxhash.xxh3_128_digest(joined)
        self._paths = zlib.compress(joined, 1)
        split = [path.rpartition(b"/") for path in paths]
        numbers: dict[bytes, int] = {}
        self._folder_of = np.array(
            [numbers.setdefault(folder, len(numbers)) for folder, _, _ in split], np.uint16
        )
        self._folders = _encoded(fold(b"\0".join(numbers)))
        self._names = _encoded(fold(b"\0".join([name for _, _, name in split])))

    def find(self, words: list[bytes], ignored: int) -> list[bytes]:
        """The paths that have every word, and one at least in their last name.

        The first `ignored` bytes of each folded folder do not count.
        """
        folders = [folder[ignored:] for folder in self._folders.split(b"\0")]
        in_any_folder = b"\0".join(folders)
        in_names = [word for word in words if word in self._names]
        if not in_names or not all(word in in_names or word in in_any_folder for word in words):
            return []
        names = self._names.split(b"\0")
        has_all, name_has_one = np.ones(len(names), bool), np.zeros(len(names), bool)
        for word in words:
            in_name = _containing(names, word) if word in in_names else False
            has_all &= _containing(folders, word)[self._folder_of] | in_name
            name_has_one |= in_name
            if not has_all.any():
                return []
        found = np.flatnonzero(has_all & name_has_one).tolist()
        paths = zlib.decompress(self._paths).split(BETWEEN_PATHS) if found else []
        return [paths[number] for number in found]


class SearchIndex:
    """All the library's paths, folded. Any number of threads may search at once."""

    def __init__(self, view: View) -> None:
        self._view, self._lock = view, threading.Lock()
        self._revision: Revision | None = None
        self._chunks: list[_Chunk] = []

    def find(self, folder: bytes, words: list[str], after: bytes) -> Iterator[bytes]:
        """Yield the matching paths below a folder, from there on, that come `after` one."""
        prefix = join(folder, b"")
        start, ignored = prefix + after, len(_encoded(fold(folder)))
        sought = sorted(set(map(_encoded, words)), key=len, reverse=True)
        for chunk in self.refresh():
            if chunk.last > start and chunk.first[: len(prefix)] <= prefix:
                for path in chunk.find(sought, ignored):
                    if path > start and path.startswith(prefix):
                        yield path[len(prefix) :]

    def refresh(self) -> list[_Chunk]:
        """Follow the catalog. Each query is short, so that a change never waits long for it."""
        with self._lock:
            if (revision := self._view.revision()) != self._revision:
                self._chunks, self._revision = self._read_anew(), revision
            return self._chunks

    def _read_anew(self) -> list[_Chunk]:
        chunks: list[_Chunk] = []
        after = b""
        known: list[_Chunk | None] = [*self._chunks]
        for old in known or [None]:
            until = old.last if old and old is not self._chunks[-1] else None
            read = partial(joined_paths, until=until, limit=2 * _CHUNK)
            while after != until and (joined := self._view.ask(partial(read, after=after))):
                if old and xxhash.xxh3_128_digest(joined) == old.digest:
                    chunks.append(old)
                elif len(paths := joined.split(BETWEEN_PATHS)) < 2 * _CHUNK:
                    chunks.append(_Chunk(paths))
                else:
                    chunks += _Chunk(paths[:_CHUNK]), _Chunk(paths[_CHUNK:])
                after = chunks[-1].last
        return chunks


def _containing(texts: list[bytes], word: bytes) -> "np.typing.NDArray[np.bool_]":
    return np.fromiter([text.find(word) >= 0 for text in texts], bool, len(texts))


def _encoded(text: str) -> bytes:
    """UTF-8 takes less memory than a string in which one character is wide."""
    return text.encode(errors="surrogateescape")
