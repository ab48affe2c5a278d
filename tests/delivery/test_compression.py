"""Text through the real commands, counted in the spool."""

import zstandard

from support.fleet import bytes_under
from support.texts import sources, write_sources

SIZE = 3_000_000


def test_a_tree_of_text_costs_less_than_one_zstd_stream_of_it(fleet):
    write_sources(fleet.library / "tree", SIZE)
    fleet.init(3, "1/3")
    fleet.place()
    stream = len(zstandard.compress(b"".join(sources(SIZE).values())))
    assert stream < bytes_under(fleet.library) / 3
    assert fleet.deliver({1: "tree"}) < 1.02 * stream


def test_the_changes_of_a_tree_cross_once_for_all_who_wait(fleet):
    fleet.set_up({"file": 1000}, 3, "1/3")
    fleet.write({f"tree/{number}": 20 for number in range(1000)})
    digests, data = 1000 * 16, 1000 * 20
    sent = fleet.deliver(dict.fromkeys((1, 2, 3), "tree"))
    assert digests + data < sent < 2 * digests + data
