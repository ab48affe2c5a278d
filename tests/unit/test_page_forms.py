"""A page comes back as it was from either form, and columns cost little more than the digests."""

import random

import pytest

from cachefs._base import zstd
from cachefs._base.errors import FormatError
from cachefs._base.records import dump
from cachefs._store.entries import BLOCK, FILE, FOLDER, LINK, Entry, hash_block
from cachefs._store.pages import Page, decode_page, encode_page

ODD = Page(
    [
        Entry(b"a", FOLDER, 0, 0o755, -(1 << 63), 0, b""),
        Entry(b"a/\xff\n", FILE, 2 * BLOCK, 0o644, (1 << 63) - 1, 0, b"d" * 16),
        Entry(b"a/\xff", FILE, 0, 0o600, -1, 0, b""),
        Entry(b"a/far", FILE, 5, 0o644, 0, 1 << 61, b""),
        Entry(b"a/link", LINK, 0, 0o777, 7, 0, b"../target"),
        Entry(b"back", FILE, 9, 0o644, 7, 3 * BLOCK, b"e" * 16),
    ],
    hashes={0: b"h" * 32},
    removed=[b"back/old", b"gone"],
    proofs={3 * BLOCK: b"p" * 24},
    recipes={0: b"one", 3 * BLOCK: b"another"},
)


@pytest.mark.parametrize("in_columns", [False, True])
@pytest.mark.parametrize("page", [ODD, Page(), Page(removed=[b"x"])])
def test_a_page_comes_back(page, in_columns):
    assert decode_page(encode_page(page, in_columns=in_columns)) == page


def test_a_file_of_a_tree_costs_its_digest_and_a_few_bytes():
    """Its size has 14 random bits, and its time 20."""
    chance, entries, address, time = random.Random(0), [], 1 << 40, 1 << 60
    for number in range(2000):
        path, size = b"docs/part%d/page%d.html" % divmod(number, 50), chance.randrange(1, 1 << 14)
        time += chance.randrange(1 << 20)
        entries.append(Entry(path, FILE, size, 0o644, time, address, hash_block(path)))
        address += size
    assert len(encode_page(Page(entries), in_columns=True)) < 2000 * (16 + 7)


def test_paths_that_would_grow_without_bound_are_refused():
    names = dump([[0] + [1 << 20] * 300, b"a" * (1 << 20) + bytes(301)])
    groups = names, dump([[]] * 5), dump([[]] * 4)
    with pytest.raises(FormatError, match="too large"):
        decode_page(dump([(len(group), zstd.compress(group)) for group in groups]))
