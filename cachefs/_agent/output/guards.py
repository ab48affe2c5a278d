"""The two doubts that stop a whole `--delete`: a library that is not mounted, and a wrong output.

No run may settle a doubt by what it delivers. So a doubt is written into the output's note before
anything arrives, and stands until its cause has gone or `--allow-mass-delete` confirms it.
"""

import os
import stat
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cached_property
from heapq import nsmallest

from msgspec.structs import replace

from cachefs._agent.output.notes import Note, NoteFile, sample
from cachefs._agent.output.problems import UnwritableError
from cachefs._agent.output.survey import Survey
from cachefs._agent.output.tree import Found, Tree
from cachefs._base.text import plural, show
from cachefs._store.entries import FILE, FOLDER, Entry, join, nearest_in

MANY_FILES = 10
"""The fewest files whose loss is doubted for their number alone."""
MOUNT_OR_CONFIRM = "mount it at the origin, or confirm with --allow-mass-delete"
_NOTED_PER_GET, _NOTED_DELIVERED = 4, 64


class Guards:
    """Judges what one `--delete` would remove, and changes nothing.

    `lost` gives those of some files and links whose content the library has under no name. It may
    have to read them, so each guard first looks at what costs less.
    """

    def __init__(
        self, survey: Survey, tree: Tree, notes: NoteFile, lost: Callable[[Found], Found]
    ) -> None:
        self._survey, self._tree, self._notes, self._lost = survey, tree, notes, lost

    def unmounted(self, strays: Found, staying: int) -> str:
        """The cause and the remedy, if the library seems to lack `strays` for want of a mount.

        `staying` counts the output's other files in the folders that were asked for.
        """
        if self._survey.looks_unmounted and self._lost(strays):
            return (
                "every file of the last placement has vanished from the library, "
                f"as if it were not mounted; {MOUNT_OR_CONFIRM}"
            )
        note, files = self._notes.read(), len(_files(strays))
        if files < staying and not note.vanished:
            return ""
        vanished = self._lost(strays)
        placed = self._placed_without(sum(status.st_size for _, status in vanished))
        if self._still_vanished(note, vanished):
            doubtful = not placed or note.layout_serial == self._survey.catalog.layout_serial
        else:
            doubtful = not placed and self._are_most(len(vanished), staying + files - len(vanished))
        if not doubtful:
            return ""
        return (
            f"the library has lost {plural(len(vanished), 'file')}, half or more of those that "
            f"were here, as if it were not mounted; {MOUNT_OR_CONFIRM}"
        )

    def wrong_output(self, strays: Found) -> str:
        """The cause and the remedy, if many of `strays` seem never to have been the library's."""
        if len(files := _files(strays)) < MANY_FILES:
            return ""
        for suspects in (self._without_the_library, self._before_the_library, self._noted):
            found = suspects(files)
            if len(found) >= MANY_FILES and len(lost := self._lost(found)) >= MANY_FILES:
                return (
                    f"{plural(len(lost), 'file')} here, such as '{show(min(lost)[0])}', seem not "
                    "to be the library's; check --output, keep them with --protect, or confirm "
                    "with --allow-mass-delete"
                )
        return ""

    def _are_most(self, vanished: int, surviving: int) -> bool:
        if self._survey.looks_unmounted is None:  # A survivor may be a bare mount point's marker.
            return vanished >= max(surviving, 1)
        return vanished >= max(surviving + 1, MANY_FILES if surviving else 2)

    def _still_vanished(self, note: Note, vanished: Found) -> bool:
        """Whether the files of an earlier refusal are mostly still away."""
        back = sum(entry.path in note.vanished for entry in self._survey.resolution.entries)
        return sum(path in note.vanished for path, _ in vanished) > back

    def _placed_without(self, size: int) -> bool:
        """Whether the last placement already went without so many bytes that the library lacks.

        `place` refuses a library that looks unmounted, so it vouches for such a loss.
        """
        with (catalog := self._survey.catalog).reading():
            placed = catalog.index.outline()
            shrunk = placed.library_bytes + placed.repeated - catalog.totals()[1]
            return bool(catalog.layout_serial) and 2 * shrunk <= size

    def _without_the_library(self, files: Found) -> Found:
        """All the files, if nothing beside or among them is from the library."""
        if not self._wanted or any(self._copies()):
            return []
        delivered = set(self._notes.read().delivered)
        if any((path, status.st_size) in delivered for path, status in files):
            return []
        return files if len(self._lost(files)) == len(files) else []

    def _before_the_library(self, files: Found) -> Found:
        """The files that were written here before any of the library's came.

        This needs no note, so it also holds after a get of an earlier release or another cache.
        """
        written = [(path, status) for path, status in files if _was_written_here(status)]
        if len(written) < MANY_FILES:
            return []
        times = {(status.st_ctime_ns, _was_written_here(status)) for status in self._copies()}
        if not times:
            return [] if self._wanted else written
        if all(here for _, here in times):  # The disk has no change times, as with exFAT.
            return []
        first = min(times)[0]
        return [(path, status) for path, status in written if status.st_ctime_ns < first]

    def _noted(self, files: Found) -> Found:
        """The files that an earlier get found here without any of the library's."""
        foreign = self._notes.read().foreign
        return [file for file in files if nearest_in(foreign, file[0]) is not None]

    @cached_property
    def _wanted(self) -> list[Entry]:
        return [entry for entry in self._survey.resolution.entries if entry.kind == FILE]

    def _copies(self) -> Iterator[os.stat_result]:
        return filter(None, (_copy_of(entry, entry.path, self._tree) for entry in self._wanted))


def note_foreign(survey: Survey, tree: Tree, notes: NoteFile) -> None:
    """Note what the output has before any get delivers, if it has no file of the library.

    The output may be a whole home folder, so only the folders that the library has are entered.
    """
    foreign, folders = [], [b""]
    while folders:
        folder = folders.pop()
        with suppress(OSError, UnwritableError):
            for name, is_folder in tree.names(folder).items():
                entry = survey.library_entry(path := join(folder, name))
                if entry and entry.kind == FOLDER and is_folder:
                    folders.append(path)
                elif entry and _copy_of(entry, path, tree):
                    return
                else:
                    foreign.append(path)
    if foreign and not any(_size_of(path, tree) == size for path, size in notes.read().delivered):
        notes.try_update(lambda note: with_foreign(note, foreign))


def note_delivered(files: Iterator[Entry], notes: NoteFile) -> None:
    """Note a finished get's oldest files, which are most likely to be the next get's too."""
    oldest = nsmallest(_NOTED_PER_GET, filter(lambda e: e.size, files), key=lambda e: e.address)

    def add(note: Note) -> Note:
        new = [(e.path, e.size) for e in oldest if (e.path, e.size) not in note.delivered]
        return replace(note, delivered=(*note.delivered, *new)[-_NOTED_DELIVERED:])

    notes.try_update(add)


def with_foreign(note: Note, paths: Collection[bytes]) -> Note:
    return replace(note, foreign=sample(note.foreign.union(paths)))


def _files(found: Found) -> Found:
    return [(path, status) for path, status in found if not stat.S_ISDIR(status.st_mode)]


def _was_written_here(status: os.stat_result) -> bool:
    """A delivered file is given the library's time, which leaves its change time the later one."""
    return status.st_ctime_ns == status.st_mtime_ns


def _copy_of(entry: Entry, path: bytes, tree: Tree) -> os.stat_result | None:
    """The status of the file at `path`, if it may be a version of `entry` and not a namesake."""
    with suppress(OSError, UnwritableError):
        if entry.kind == FILE and (status := tree.status(path)) and stat.S_ISREG(status.st_mode):
            same_size = entry.size > 0 and status.st_size == entry.size
            return status if same_size or not _was_written_here(status) else None
    return None


def _size_of(path: bytes, tree: Tree) -> int | None:
    with suppress(OSError, UnwritableError):
        return status.st_size if (status := tree.status(path)) else None
    return None
