"""Patterns against a catalog: what they select, and that the work follows the job's size."""

import fnmatch
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachefs._base.records import compress
from cachefs._protocol.messages import Changes
from cachefs._store.entries import FILE, FOLDER, Entry
from cachefs._store.pages import Page
from cachefs._store.replica import Replica
from cachefs._store.selection import Matcher, paths_to_check, select
from cachefs._store.suggestions import Suggester


class CountingReplica(Replica):
    """Counts the entries that are read from it."""

    read = 0

    def _scan(self, *arguments):
        for entry in super()._scan(*arguments):
            self.read += 1
            yield entry


def fill(catalog, files):
    """Give it these files and their folders. Return all its paths."""
    folders = {path[:at] for path in files for at, char in enumerate(path) if char == "/"}
    paths = sorted(folders | set(files), key=str.encode)
    entries = [Entry(p.encode(), FOLDER if p in folders else FILE, 0, 0, 0, 0, b"") for p in paths]
    catalog.apply(Changes(b"epoch", 0, catalog.serial + 1, [compress(Page(entries))], None))
    return paths


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    with CountingReplica(tmp_path_factory.mktemp("cache") / "catalog.db") as catalog:
        yield catalog


def texts(entries):
    return [entry.path.decode() for entry in entries]


def expected_matches(paths, pattern):
    """The module's rule, applied name by name to a list of paths."""

    def composed(path):
        return unicodedata.normalize("NFC", path.rpartition("/")[2])

    def walk(folder, name, *rest):
        children = [path for path in paths if path.rpartition("/")[0] == folder]
        if name == "**" and rest:
            return walk(folder, *rest).union(*(walk(child, name, *rest) for child in children))
        found = (
            [child for child in children if child.rpartition("/")[2] == name]
            or [child for child in children if composed(child) == composed(name)][:1]
            or [c for c in children if fnmatch.fnmatchcase(composed(c), composed(name))]
        )
        return set().union(*(walk(child, *rest) for child in found)) if rest else set(found)

    return [pattern] if pattern in paths else sorted(walk("", *pattern.split("/")), key=str.encode)


# "." sorts just before "/", and "0" just after it.
NAMES = ["a", "a.", "a0", "ab", "b", "\u00e9", "e\u0301", "\u212a", "[ab]", "a*"]
GLOBS = ["*", "**", "a?", "*b", "[!a]", "a[.0]", "K", "\u00e9*", "[]a]", "*]"]


def paths_of(names):
    return st.lists(st.sampled_from(names), min_size=1, max_size=3).map("/".join)


@settings(max_examples=60)
@given(st.lists(paths_of(NAMES), max_size=40), st.lists(paths_of(NAMES + GLOBS * 2), max_size=20))
def test_patterns_and_listings_follow_the_rule(catalog, files, patterns):
    paths, matcher = fill(catalog, files + [f"a{n}b" for n in range(20)]), Matcher(catalog)
    for pattern in patterns + GLOBS:
        assert texts(matcher.match(pattern.encode())) == expected_matches(paths, pattern)
    for folder in ["", *paths]:
        children = [path for path in paths if path.rpartition("/")[0] == folder]
        assert texts(catalog.children(folder.encode())) == children


def test_a_listing_reads_one_entry_of_each_subfolder(catalog):
    fill(catalog, [f"top/{folder}/{n}" for folder in "abc" for n in range(300)])
    catalog.read = 0
    assert texts(catalog.children(b"top")) == ["top/a", "top/b", "top/c"]
    assert catalog.read == 6


@pytest.mark.parametrize("shape", ["d/new{}", "d/n\u00e9w{}", "d/new{}*", "**/new{}", "e/f/{}"])
def test_many_unknown_names_read_their_folder_once(catalog, shape):
    fill(catalog, [f"d/file{n}" for n in range(400)])
    patterns = [shape.format(n).encode() for n in range(70)]
    for work in (select, paths_to_check, lambda c, p: list(map(Suggester(c).hint, p[:20]))):
        catalog.read = 0
        work(catalog, patterns)
        assert catalog.read < 2 * 400


@pytest.mark.parametrize(
    "typed",
    ["talks/kyenote 317.mp4", "talks/keynote 317.mp", "Talks/Keynote 317.mp4", "keynote 317.mp4"],
)
def test_a_slip_is_recognised_among_many_similar_names(catalog, typed):
    fill(catalog, [f"talks/keynote {n}.mp4" for n in range(1000)])
    assert Suggester(catalog).hint(typed.encode()) == " (did you mean 'talks/keynote 317.mp4'?)"
