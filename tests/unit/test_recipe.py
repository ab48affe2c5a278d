"""Recipes, against a dictionary from each address to its stored one."""

import random

import pytest

from cachefs._base import recipe as module
from cachefs._base.errors import FormatError
from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.recipe import MOST_RUNS, Recipe, Run
from cachefs._base.records import dump
from cachefs._base.units import MIB
from cachefs._store.database import DamagedDatabaseError
from cachefs._store.replica import Replica

OWN = 1000


def some_runs(chance, address=OWN, scale=1):
    runs = []
    for _ in range(chance.randrange(1, 12)):
        size = chance.randrange(1, 40 * scale)
        runs.append(Run(address, size, chance.randrange(200 * scale)))
        address += size
    return runs


def members(ranges):
    return {number for start, end in ranges for number in range(start, end)}


@pytest.mark.parametrize("seed", range(40))
def test_every_lookup_agrees_with_a_dictionary(seed, monkeypatch):
    monkeypatch.setattr(module, "ZONE", 32)
    chance = random.Random(seed)
    runs = some_runs(chance) + some_runs(chance, 2 * OWN)
    stored = {run.address + n: run.stored + n for run in runs for n in range(run.size)}
    recipe, asked = Recipe(runs), set(chance.sample(range(3 * OWN), 900))

    assert members(recipe.stored(Ranges.of(asked))) == {stored.get(a, a) for a in asked}
    borrowers = {address for address in stored if stored[address] in asked}
    assert members(recipe.having(Ranges.of(asked))) == asked | borrowers
    assert recipe.having(EVERYTHING) == EVERYTHING

    content = chance.randbytes(3 * OWN)
    spread = recipe.spread([(a, memoryview(content[a : a + 1])) for a in asked])
    given = sorted((at + n, byte) for at, data in spread for n, byte in enumerate(data))
    assert given == [(address, content[stored[address]]) for address in sorted(borrowers)]


def test_the_parser_takes_what_was_encoded_and_refuses_or_bounds_all_else():
    chance = random.Random(1)
    for _ in range(3000):
        recipe = Recipe(some_runs(chance))
        data, size = bytearray(recipe.encode()), recipe.covered.size
        assert Recipe.decode(data, OWN, size).runs == recipe.runs
        for _ in range(chance.randrange(1, 4)):
            at = chance.randrange(len(data) + 1)
            data[at : at + chance.randrange(2)] = chance.randbytes(chance.randrange(3))
        try:
            changed = Recipe.decode(data, OWN, size)
        except FormatError:
            continue
        assert changed.covered == recipe.covered
        assert changed.stored(changed.covered).start >= 0
        assert not changed.stored(changed.covered).overlaps(changed.covered)


@pytest.mark.parametrize(
    "numbers",
    [[], [10], [9, -OWN], [10, 0], [10, -OWN - 1], [10, 1 << 62], [20, -OWN, -10, -OWN]],
    ids=["empty", "odd", "short", "itself", "negative", "too far", "backwards"],
)
def test_a_recipe_that_does_not_describe_its_file_is_refused(numbers):
    with pytest.raises(FormatError):
        Recipe.decode(dump(numbers), OWN, 10)


def test_a_recipe_of_too_many_runs_is_refused():
    runs = [Run(10**6 + n, 1, 2 * n) for n in range(MOST_RUNS + 1)]
    assert Recipe.decode(Recipe(runs[:-1]).encode(), 10**6, MOST_RUNS).runs == runs[:-1]
    with pytest.raises(FormatError):
        Recipe.decode(Recipe(runs).encode(), 10**6, MOST_RUNS + 1)


def test_a_catalog_finds_its_recipes_from_either_side_until_they_are_forgotten(tmp_path):
    chance = random.Random(2)
    first, second = (Recipe(some_runs(chance, at, MIB // 8)) for at in (1 << 30, 1 << 31))
    with Replica(tmp_path / "catalog.db") as catalog:
        recipes = catalog.recipes
        recipes.store(first)
        recipes.store(second)
        assert recipes.covering(EVERYTHING).runs == first.runs + second.runs
        for run in first.runs + second.runs:
            last = Ranges.span(run.end - 1, run.end)
            assert recipes.stored(last) == last.shift(run.stored - run.address)
            assert recipes.borrowing(stored := recipes.stored(last)).having(stored) & last

        recipes.forget(first.covered.start, first.covered.end)
        recipes.check()
        assert recipes.borrowing(Ranges.span(0, 1 << 30)).runs == second.runs

        catalog.query("UPDATE recipes SET size = size + 1")
        with pytest.raises(DamagedDatabaseError):
            recipes.covering(EVERYTHING)
