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
