"""Where the origin can read stored addresses whose first file has gone, or that never had one."""

from collections.abc import Iterator

from cachefs._base.ranges import Ranges
from cachefs._base.recipe import ZONE, Recipe, Run, zones_of
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._store.entries import ranges_of

_KEPT_ZONES = 64


class Borrowers:
    """Chooses for each stored address one file that borrows it, as the catalog is now."""

    def __init__(self, catalog: OriginCatalog) -> None:
        self._catalog = catalog
        self._zones: dict[tuple[int, int], Recipe] = {}
        """The inverse of the recipes, by the catalog's serial and the zone."""

    def within(self, start: int, end: int) -> Iterator[Run]:
        """Yield runs from stored addresses to a borrower's own, or else to themselves."""
        for zone in zones_of(start, end):
            yield from self._of(zone).within(max(start, zone * ZONE), min(end, (zone + 1) * ZONE))

    def _of(self, zone: int) -> Recipe:
        catalog, span = self._catalog, Ranges.span(zone * ZONE, (zone + 1) * ZONE)
        with catalog.reading():
            if (inverse := self._zones.get(key := (catalog.serial, zone))) is None:
                recipe = catalog.recipes.borrowing(span)
                live = ranges_of(entry for run in recipe.covered for entry, _ in catalog.at(*run))
                inverse = recipe.only(live).inverse(span)
                self._zones = dict([*self._zones.items(), (key, inverse)][-_KEPT_ZONES:])
        return inverse
