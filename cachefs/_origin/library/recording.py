"""Writing what has been learned of some versions into the catalog, with what each can borrow.

A version gets its recipe together with its digest, or never. So whoever may ask for its bytes knows
where they are stored, and that does not change.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from cachefs._base.ranges import Ranges
from cachefs._base.recipe import MOST_RUNS, Recipe, Run
from cachefs._base.records import Bytes
from cachefs._base.units import KIB, MIB
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._origin.library.description import Description, span_checksum
from cachefs._origin.library.opening import FileChangedError, read_described
from cachefs._origin.library.operations import supervised
from cachefs._origin.library.walk import Signature
from cachefs._store.entries import Entry, digest_of, join

if TYPE_CHECKING:  # It loads NumPy.
    from cachefs._origin.library.matching import Diagonal, Findings, Match

_SHORTEST_RUN = 512
"""A shorter run beside new bytes is stored anew with them. Edits then leave no ever finer slivers,
and a file that is shorter in all is not worth a recipe."""
_WORTH_A_STRANGER = 16 * KIB
"""A lender that is no former version must give so much, or half of the file. Less is mostly
boilerplate, which compression removes as well."""
_WORTH_A_SECOND_LOOK = 16 * KIB
"""A shorter match seldom lies in a span that is wholly the same."""
_MOST_MOVES = 4
_FIRST_LOOK = MIB
"""The hooks of so much of a file tell whether it is a copy, and from which folder."""

MayBorrow = Callable[[], Callable[[bytes], bool]]
"""Gives the test, as of now, of whether the file at a path may have a recipe."""
ANY_MAY_BORROW: MayBorrow = lambda: lambda _: True  # noqa: E731


class Described(NamedTuple):
    """A version, the signature under which it was read, and what that showed."""

    entry: Entry
    signature: Signature
    description: Description


def record(
    root: bytes,
    catalog: OriginCatalog,
    files: Sequence[Described],
    may_borrow: MayBorrow,
) -> None:
    """Give versions their hashes, proofs and places in the index, unless they have left.

    Files that look like older ones are read once more, while the catalog is not locked.
    """
    files = sorted(files, key=lambda file: file.entry.address)
    with catalog.writing():  # First, so that they can borrow from each other.
        least = catalog.content.least_size
        for entry, _, description in files:
            if entry.size >= least and _is_current(catalog, entry):
                catalog.content.store(entry, description)
        new = [file for file in files if _is_unplaced(catalog, file.entry)]
    found: dict[Entry, Findings] = {}
    if new:
        allows = may_borrow()
        search = _Lenders(root, catalog, [file for file in new if allows(file.entry.path)])
        found = supervised(search.matches)
    if news := [file for file in files if file.entry.unhashed or file.description.proofs]:
        with catalog.writing():
            found = {entry: found[entry] for entry in found if catalog.entry(entry.path) == entry}
            hashes = ((file.entry, file.description.hashes) for file in news)
            proofs = {it.entry.address: some for it in news if (some := it.description.proofs)}
            serial = catalog.serial
            catalog.record_hashes(hashes, proofs)
            if [entry for entry in found if _borrow(catalog, entry, found[entry])]:
                catalog.set("plain_until", min(serial, catalog.plain_until))
                catalog.set("scan_serial", catalog.serial)  # A placement may be planning.


def _is_unplaced(catalog: OriginCatalog, entry: Entry) -> bool:
    """Whether a version could have a recipe, and no layout holds its own addresses."""
    if not entry.unhashed or entry.size < _SHORTEST_RUN:
        return False
    is_later = entry.address >= catalog.get("placed_end", 0)
    return is_later or bool(catalog.orphans.latest_of(entry.path))


def _is_current(catalog: OriginCatalog, entry: Entry) -> bool:
    now = catalog.entry(entry.path)
    return now is not None and (now.address, now.size) == (entry.address, entry.size)


class _Lenders:
    """Finds the older versions that some new ones resemble, and the runs that they share.

    They are found by hooks, and by path: the file's own, and the one that it would have had in a
    folder from which others of these files have come, as when a tree was copied.
    """

    def __init__(self, root: bytes, catalog: OriginCatalog, files: list[Described]) -> None:
        self._root, self._catalog, self._files = root, catalog, files
        self._digests = {it.entry.address: digest_of(it.description.hashes) for it in files}
        self._moves: dict[bytes, Counter[bytes]] = {}
        """The old folders that each new folder's files have come from."""

    def matches(self) -> "dict[Entry, Findings]":
        """What was found for each file that has a match, in the order of the files."""
        hints = [self._hints(file, 0, _FIRST_LOOK) for file in self._files]
        found = {}
        for file, hinted in zip(self._files, hints, strict=True):
            with suppress(FileChangedError):  # Its hashes hold all the same.
                if (findings := self._search(file, hinted)) and findings.matches:
                    found[file.entry] = findings
        return found

    def _hints(self, file: Described, start: int, end: int) -> "list[Diagonal]":
        """The diagonals near which the hooks of the spans between two offsets are found."""
        (entry, _, description), hints = file, []
        with self._catalog.reading():
            for offset in range(start, min(end, entry.size), description.span):
                hooks, spans = description.hooks(offset), self._catalog.content.spans_with
                for address in {address for hook in hooks for address in spans(hook, entry)}:
                    lender = self._catalog.version_at(address)
                    if lender and self._may_lend(lender, entry):
                        from cachefs._origin.library.matching import Diagonal

                        self._note_move(entry.path, lender.path)
                        hints.append(Diagonal(lender, address - lender.address - offset))
        return hints

    def _may_lend(self, lender: Entry, entry: Entry) -> bool:
        """One of these files has its recipe in time only for those after it."""
        is_earlier = lender.address in self._digests and lender.address < entry.address
        return is_earlier or not lender.unhashed

    def _note_move(self, new: bytes, old: bytes) -> None:
        ours, theirs = new.split(b"/"), old.split(b"/")
        if ours[-1] == theirs[-1] and ours != theirs:
            while ours and theirs and ours[-1] == theirs[-1]:
                del ours[-1], theirs[-1]
            self._moves.setdefault(b"/".join(ours), Counter())[b"/".join(theirs)] += 1

    def _namesakes(self, entry: Entry) -> list[Entry]:
        names, paths = entry.path.split(b"/"), [entry.path]
        for depth in range(len(names)) if self._moves else ():
            if olds := self._moves.get(b"/".join(names[:depth])):
                rest = b"/".join(names[depth:])
                paths += (join(old, rest) for old, _ in olds.most_common(_MOST_MOVES))
        with self._catalog.reading():
            versions = [it for path in dict.fromkeys(paths) for it in self._catalog.versions(path)]
        return [it for it in versions if it.address != entry.address and self._may_lend(it, entry)]

    def _search(self, file: Described, hints: "list[Diagonal]") -> "Findings | None":
        entry, namesakes = file.entry, self._namesakes(file.entry)
        if not (namesakes or hints or entry.size > _FIRST_LOOK):
            return None
        from cachefs._origin.library.matching import Findings, Match, Search

        content = entry.size, self._digests[entry.address]
        for old in (*namesakes, *(diagonal.lender for diagonal in hints)):
            if (old.size, old.detail or self._digests[old.address]) == content:
                return Findings([Match(0, entry.size, old, old.address)])
        read = partial(read_described, self._root, entry.path, file.description)
        search = Search(entry.size, read, self._catalog.content.pieces)
        matches, uncompared = search.run(namesakes, partial(self._hints, file))
        given = Counter[Entry]()
        for match in matches:
            given[match.lender] += match.size
        least = min(_WORTH_A_STRANGER, entry.size // 2)
        kept = [it for it in matches if it.lender in namesakes or given[it.lender] >= least]
        return Findings(kept, uncompared - self._unchanged(entry, read, kept, uncompared))

    def _unchanged(
        self, entry: Entry, read: Callable[[int, int], Bytes], matches: "list[Match]", among: Ranges
    ) -> Ranges:
        """The matched offsets near `among` in spans that are the same in every byte, times too."""
        same, checksums = [], self._catalog.content.checksums
        for offset, size, lender, address in matches:
            if size < _WORTH_A_SECOND_LOOK or not among.clip(offset, offset + size):
                continue
            for start, end, checksum in checksums(lender, address, address + size):
                low, high = start - address + offset, end - address + offset
                if low >= 0 and high <= entry.size and span_checksum(read(low, high)) == checksum:
                    same.append((max(low, offset), min(high, offset + size)))
        return Ranges(same)


def _borrow(catalog: OriginCatalog, entry: Entry, findings: "Findings") -> bool:
    """Store a version's recipe, with the next addresses for its new bytes. Say if it has one."""
    lenders = {
        lender: catalog.recipes.of(lender)
        for lender in {match.lender for match in findings.matches}
        if (now := catalog.version_at(lender.address)) and not now.unhashed  # It may have gone.
    }
    runs = (
        Run(entry.address + offset + run.address - address, run.size, run.stored)
        for offset, size, lender, address in findings.matches
        if lender in lenders
        for run in lenders[lender].within(address, address + size)
    )
    own = Ranges.span(entry.address, entry.end)
    uncompared = findings.uncompared.shift(entry.address)
    if not (borrowed := _worth_borrowing(Recipe(runs), own, uncompared)):
        return False
    fresh, address = [], catalog.next_address
    for start, end in own - borrowed.covered:
        fresh.append(Run(start, end - start, address))
        address += end - start
    catalog.set("next_address", address)
    catalog.recipes.store(Recipe(borrowed.runs + fresh))
    return True


def _worth_borrowing(matched: Recipe, own: Ranges, uncompared: Ranges) -> Recipe:
    """Drop the short runs that touch new bytes, and more if there are too many for one recipe."""
    new, least = own - matched.covered, _SHORTEST_RUN
    kept = Recipe(
        run
        for run in matched.runs
        if run.size >= least or not (run.address - 1 in new or run.end in new)
    )
    runs = kept.only(own - uncompared).runs
    while 2 * len(runs) + 1 > MOST_RUNS:
        runs, least = [run for run in runs if run.size >= least], 2 * least
    return Recipe(runs)
