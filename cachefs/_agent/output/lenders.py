"""Which stored addresses an old copy has, so that it can lend them to a version that borrows.

The catalog knows that for its current and former versions. For any other copy it is inferred from
the new version's recipe. A wrong answer costs bytes, since the block that it goes into then fails.
"""

from collections.abc import Callable, Iterable, Iterator

from cachefs._base.recipe import Recipe, Run
from cachefs._store.entries import BLOCK, Entry, ranges_of
from cachefs._store.replica import Replica


def lenders_of(catalog: Replica, files: list[Entry], likely: Iterable[Entry]) -> list[Entry]:
    """The other hashed versions that share stored addresses with some files.

    Current versions have no index by address, for which a cache's bookkeeping has no room. So of
    those it finds only the `likely` ones, which it goes through with the catalog unlocked.
    """
    with catalog.reading():
        if not catalog.recipes:
            return []
        stored = catalog.recipes.stored(own := ranges_of(files))
        sharing = catalog.recipes.borrowing(stored).having(stored) - own
        lenders = catalog.formers.among(sharing)
    if rest := sharing - ranges_of(lenders):
        lenders += {e.address: e for e in likely if rest.clip(e.address, e.end)}.values()
    return [entry for entry in lenders if not entry.unhashed]


def infer_offsets(
    entry: Entry, recipe: Recipe, size: int, has_block: Callable[[int, int], bool]
) -> Iterator[tuple[Run, int]]:
    """Yield the runs of a file that an unknown copy of `size` bytes seems to have, and where.

    `has_block` says whether the copy has the file's block of some number at some offset.

    A run's *base* is the stored address that the copy's first byte would have. A whole block in the
    run proves one of the likely bases. Shorter runs go by the base that was proved last, or else by
    one under which the file begins and ends just as the copy does.
    """
    runs = list(recipe.within(entry.address, entry.end))
    first, last = runs[0].stored, runs[-1].stored + runs[-1].size - size
    proved: dict[Run, int | None] = {}
    latest = first
    for run in runs:
        offset = run.address - entry.address
        number = -(-offset // BLOCK)
        if number * BLOCK < min((number + 1) * BLOCK, entry.size) <= offset + run.size:
            unmoved = run.stored - offset
            likely = dict.fromkeys((latest, unmoved, unmoved + entry.size - size, first, last))
            right = (base for base in likely if has_block(number, number * BLOCK + unmoved - base))
            proved[run] = found = next(right, None)
            latest = latest if found is None else found
    bases = [base for base in proved.values() if base is not None] + [first] * (first == last)
    for run in runs if bases else ():
        if (base := proved.get(run, bases[0])) is not None:
            bases[0] = base
            start, end = max(run.stored, base), min(run.stored + run.size, base + size)
            if start < end:
                yield Run(run.address + start - run.stored, end - start, start), start - base
