"""Inferring where an old copy that the catalog does not know has a new version's runs."""

import random

import pytest

from cachefs._agent.output.lenders import infer_offsets
from cachefs._base.recipe import Recipe, Run
from cachefs._store.entries import BLOCK, FILE, Entry

OLD, FRESH, OWN = 1 << 30, 2 << 30, 3 << 30
COPY = random.Random(0).randbytes(8 * BLOCK + 5)
END = len(COPY)


def inferred(copy, parts):
    """The bytes that are found, all right, of a file made of ranges of COPY and of new bytes."""
    data, runs = b"", []
    for part in parts:
        is_new = isinstance(part, bytes)
        piece = part if is_new else COPY[slice(*part)]
        stored = FRESH + len(data) if is_new else OLD + part[0]
        runs.append(Run(OWN + len(data), len(piece), stored))
        data += piece

    def has_block(number, offset):
        block = data[number * BLOCK :][:BLOCK]
        return offset >= 0 and copy[offset:][: len(block)] == block

    entry = Entry(b"", FILE, len(data), 0, 0, OWN, b"")
    found = list(infer_offsets(entry, Recipe(runs), len(copy), has_block))
    for run, offset in found:
        assert copy[offset:][: run.size] == data[run.address - OWN :][: run.size]
    return sum(run.size for run, _ in found)


@pytest.mark.parametrize(
    "parts",
    [
        [(0, END), b"appended"],
        [b"prepended", (0, END)],
        [(0, 100), b"edited", (106, END - 9), b"and again"],
        [b"a", (7, 3 * BLOCK), b"bb", (3 * BLOCK, 3 * BLOCK + 9), b"c", (4 * BLOCK + 1, END)],
        [(0, 10), b"swapped", (5 * BLOCK, END), (10, 5 * BLOCK), b"!"],
    ],
)
def test_all_that_is_borrowed_is_found(parts):
    assert inferred(COPY, parts) == sum(p[1] - p[0] for p in parts if isinstance(p, tuple))


def test_a_small_copy_counts_only_if_it_has_just_the_right_size():
    parts = [(0, 5000), b"inserted", (5000, 9000)]
    assert (inferred(COPY[:9000], parts), inferred(COPY[:9001], parts)) == (9000, 0)


def test_another_file_is_taken_to_have_nothing():
    assert inferred(COPY[::-1], [(0, 4 * BLOCK), b"inserted", (4 * BLOCK, END)]) == 0
