"""`agent ls` says what can be read with the link down, and what the rest costs."""

from contextlib import closing

import pytest

from cachefs._agent.output.listing import list_entries
from cachefs._agent.reading import availability as module
from cachefs._agent.reading.availability import Place, availability
from cachefs._store.cache import Cache
from support.fleet import Fleet

SIZE = 600_000


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Three users have a pinned folder, a third each of the films, and none of the image."""
    with closing(Fleet(tmp_path_factory.mktemp("availability"))) as fleet:
        fleet.write({f"index/{n}": 1000 for n in range(30)})
        fleet.write({"mixed/films/a": SIZE, "mixed/films/b": SIZE, "mixed/empty": 0})
        fleet.write({"mixed/x.iso": 5000, "z.srt": 2000})
        (fleet.library / "link").symlink_to("z.srt")
        fleet.init(3, f"{32_000 + 2 * SIZE // 3}B")
        fleet.configure("placement", 'pin = ["/index/", "*.srt"]\nnever_cache = ["*.iso"]')
        fleet.place()
        yield fleet


def listed(fleet, *arguments):
    return {e["path"]: e["offline"] for e in fleet.agent(1, "ls", *arguments, "--json").json()}


def test_each_file_and_folder_is_marked_and_the_cost_is_what_the_link_then_carries(fleet):
    top, all_ = listed(fleet), listed(fleet, "-R")
    assert top == {path: all_[path] for path in top}
    assert top["link"] is None
    assert top["index"] == {
        "place": "here",
        "files_here": 30,
        "files_at_site": 0,
        "files_over_link": 0,
        "link_bytes": 0,
        "is_complete": True,
    }
    mixed = top["mixed"]
    assert (mixed["place"], mixed["files_here"], mixed["files_over_link"]) == ("link", 1, 3)
    assert all_["mixed/x.iso"]["link_bytes"] == 5000
    assert mixed["link_bytes"] == pytest.approx(5000 + 2 * SIZE * 2 / 3, rel=0.01)

    lines = fleet.agent(1, "ls", "mixed").out.splitlines()
    assert lines[0].split()[-2:] == ["here", "mixed/empty"]
    assert lines[2].split()[-4:] == ["link", "5.0", "kB", "mixed/x.iso"]

    fleet.get(1, "index", "z.srt", "--timeout", "5s")  # No daemon runs.
    assert fleet.deliver({1: "mixed"}) == pytest.approx(mixed["link_bytes"], rel=0.01)


def test_a_huge_folder_is_cut_short_and_holds_up_no_other(fleet, monkeypatch):
    monkeypatch.setattr(module, "_BATCH_FILES", 10)
    cache, entries = Cache(fleet.cache(2)), list_entries(fleet.cache(2), ".")
    with cache.catalog:
        index, _, mixed, subtitles = availability(cache, entries, patience=0)
        assert (index.place, index.files_here, index.is_complete) == (Place.UNKNOWN, 5, False)
        assert (mixed.place, mixed.is_complete) == (Place.LINK, True)
        assert (subtitles.place, subtitles.is_complete) == (Place.HERE, True)

        monkeypatch.setattr(module, "_BATCH_FILES", 3)
        assert str(availability(cache, entries[2:3], patience=0)[0]).endswith("kB+")
        assert availability(cache, entries[:1], patience=60)[0].files_here == 30
