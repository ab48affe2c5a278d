"""The web server's index of names, and what is new, on a catalog that changes."""

import queue
import random
from contextlib import closing

import pytest

from cachefs._agent.web import arrivals, search, summaries
from cachefs._agent.web.search import SearchIndex
from cachefs._agent.web.summaries import Summary
from cachefs._store.replica import Replica


class Names:
    """As much of a `View` as an index needs."""

    def __init__(self, catalog):
        self.catalog, self.changes = catalog, 0

    def replace(self, rows):
        """`rows` has the time and the address of each path."""
        with self.catalog.writing() as connection:
            connection.execute("DELETE FROM files")
            values = [(path, *row) for path, row in rows.items()]
            connection.executemany("INSERT INTO files VALUES (?, 0, 1, 0, ?, ?, '', 0)", values)
        self.changes += 1

    def revision(self):
        return self.changes

    def ask(self, query):
        return query(self.catalog)


@pytest.fixture
def names(tmp_path):
    with closing(Replica(tmp_path / "catalog.db")) as catalog:
        yield Names(catalog)


def test_the_index_follows_every_change(names, monkeypatch):
    monkeypatch.setattr(search, "_CHUNK", 4)
    monkeypatch.setattr(summaries, "_PATIENCE", None)
    chance, index, paths = random.Random(0), SearchIndex(names), set()
    parts, matches = [b"a", b"ab", b"b", b"a.c", b"c\xff", b"cd", b"d\n"], 0
    for _ in range(30):
        paths -= set(chance.sample(sorted(paths), chance.randint(0, len(paths) // 3)))
        paths |= {b"/".join(chance.choices(parts, k=chance.randint(1, 4))) for _ in range(20)}
        names.replace(dict.fromkeys(paths, (0, 0)))
        for folder in (b"", b"a", b"ab/cd"):
            words, after = (
                chance.sample(["a", "b", "c", "d", "ab", "a.c"], 2),
                chance.choice([b"", b"b"]),
            )
            prefix = folder and folder + b"/"
            expected = [
                below
                for below in sorted(p[len(prefix) :] for p in paths if p.startswith(prefix))
                if below > after and all(word.encode() in below for word in words)
                if any(word.encode() in below.rpartition(b"/")[2] for word in words)
            ]
            assert list(index.find(folder, words, after)) == expected
            matches += len(expected)
    assert matches > 200

    before = index.summary.get()
    names.replace(dict.fromkeys(paths | {b"b/new"}, (0, 0)))
    assert 1 <= len(set(index.summary.get()) - set(before)) <= 2


def test_a_visitor_gets_the_last_value_while_the_next_takes_long(names):
    values = queue.Queue()
    summary = Summary(names, lambda: 1 / values.get())
    values.put(0)
    with pytest.raises(ZeroDivisionError):
        summary.get()
    values.put(1)
    assert summary.get() == 1
    names.replace({})
    assert summary.get() == 1
    values.put(2)
    assert summary.renew().result() == summary.get() == 0.5


def test_what_came_last_is_new_whatever_its_date(names, monkeypatch):
    monkeypatch.setattr(arrivals, "_STRETCH", 2)
    first_scan = {b"a": (7, 0), b"b": (9, 1), b"c": (8, 2), b"from the future": (99, 3)}
    names.replace(first_scan)
    assert list(arrivals.newest(names, now_ns=10)) == [b"b", b"c", b"a"]
    names.replace(first_scan | {b"an old copy": (1, 4), b"b/.hidden": (9, 5)})
    assert list(arrivals.newest(names, now_ns=10)) == [b"an old copy", b"b", b"c", b"a"]
