"""Finding paths by their words, in an index that is kept in memory and takes no room on disk.

The index is the catalog's paths in chunks, each with its names folded. When the catalog changes,
all paths are read again, which is quick, and only the chunks that differ are folded again.
"""

import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import xxhash
from numpy.typing import NDArray

from cachefs._agent.reading.view import View
from cachefs._agent.web.folding import fold, fold_long
from cachefs._agent.web.summaries import Summary
from cachefs._store.browsing import BETWEEN_PATHS, joined_paths
from cachefs._store.entries import join

_CHUNK = 2000
"""The paths in a new chunk. One that grows to twice as many is split."""


class _Texts:
    """Texts with a NUL between them, which are all searched at once, with no loop over them."""

    def __init__(self, joined: bytes) -> None:
        self._bytes = np.frombuffer(joined, np.uint8)
        self._ends = np.flatnonzero(self._bytes == 0)
        self.count = len(self._ends) + 1

    def containing(self, word: bytes) -> NDArray[np.bool_]:
        # It begins with the last byte, since in UTF-8 a whole alphabet shares its first.
        starts = np.flatnonzero(self._bytes[len(word) - 1 :] == word[-1])
        for offset, byte in enumerate(word[:-1]):
            if not (starts := starts[self._bytes[offset:][starts] == byte]).size:
                break
        found = np.zeros(self.count, bool)
        found[np.searchsorted(self._ends, starts)] = True
        return found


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
        self._folders = _encoded(fold_long(b"\0".join(numbers)))
        self._names = _encoded(fold_long(b"\0".join([name for _, _, name in split])))

    def find(self, words: list[bytes], ignored: int) -> list[bytes]:
        """The paths that have every word, and one at least in their last name.

        The first `ignored` bytes of each folded folder do not count.
        """
        folders = self._folders
        if ignored:
            folders = b"\0".join([folder[ignored:] for folder in folders.split(b"\0")])
        if not all(word in folders or word in self._names for word in words):
            return []
        in_names, in_folders = _Texts(self._names), _Texts(folders)
        has_all, name_has_one = np.ones(in_names.count, bool), np.zeros(in_names.count, bool)
        for word in words:
            in_name = in_names.containing(word)
            has_all &= in_folders.containing(word)[self._folder_of] | in_name
            name_has_one |= in_name
            if not has_all.any():
                return []
        found = np.flatnonzero(has_all & name_has_one).tolist()
        paths = zlib.decompress(self._paths).split(BETWEEN_PATHS) if found else []
        return [paths[number] for number in found]


class SearchIndex:
    """All the library's paths, folded. Any number of threads may search at once."""

    def __init__(self, view: View) -> None:
        self._view, self.summary = view, Summary(view, self._read_anew)
        self._chunks: list[_Chunk] = []

    def find(self, folder: bytes, words: list[str], after: bytes) -> Iterator[bytes]:
        """Yield the matching paths below a folder, from there on, that come `after` one."""
        prefix = join(folder, b"")
        start, ignored = prefix + after, len(_encoded(fold(folder)))
        sought = sorted(set(map(_encoded, words)), key=len, reverse=True)
        for chunk in self.summary.get():
            if chunk.last > start and chunk.first[: len(prefix)] <= prefix:
                for path in chunk.find(sought, ignored):
                    if path > start and path.startswith(prefix):
                        yield path[len(prefix) :]

    def _read_anew(self) -> list[_Chunk]:
        """Each query is short, so that a change of the catalog never waits long for its lock."""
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
        self._chunks = chunks
        return chunks


def _encoded(text: str) -> bytes:
    """UTF-8 takes less memory than a string in which one character is wide."""
    return text.encode(errors="surrogateescape")
