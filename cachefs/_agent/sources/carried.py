"""A carried copy of the library as a source."""

from collections.abc import Iterator

from cachefs._agent.engine.wants import Reach
from cachefs._agent.sources.source import STEP, LocalSource, Runs, within
from cachefs._base.buffers import uncleared
from cachefs._base.ranges import Ranges
from cachefs._base.recipe import Recipe
from cachefs._store.carried import CarriedCopy
from cachefs._store.recipes import Recipes


class CarriedSource(LocalSource):
    """The copy that `agent sync --from` named, while its disk is here.

    It gives only bytes of blocks that have the catalog's hashes, under their files' own addresses
    or under the stored ones that `recipes` give for those.
    """

    def __init__(self, copy: CarriedCopy, recipes: Recipes) -> None:
        self._copy, self._recipes = copy, recipes

    def held(self, among: Ranges, reach: Reach = Reach.MACHINE) -> Ranges:
        return self._copy.held(among) | self._borrowed(among).covered

    def take(self, wanted: Ranges, reach: Reach = Reach.MACHINE) -> Iterator[Runs]:
        while wanted:
            step, runs = wanted.front(STEP), []
            borrowed = self._borrowed(step)
            for address, size, place in (run for span in step for run in borrowed.within(*span)):
                sound = self._copy.read(place, data := uncleared(size))
                runs += within([(address, data)], sound.shift(address - place))
            wanted -= step
            yield runs

    def version(self) -> int:
        return self._copy.matched_at()

    def close(self) -> None:
        self._copy.close()

    def _borrowed(self, among: Ranges) -> Recipe:
        """Where the copy has those of some addresses that it has only in files that borrow them."""
        if not (recipe := self._recipes.borrowing(among)):
            return recipe
        held = self._copy.held(recipe.having(among))
        return recipe.only(held).inverse(among - held)
