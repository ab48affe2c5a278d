"""A site of three gets ready for days without the link. Between them they hold the library once.

The tests run in order.
"""

import json

import pytest

from cachefs._origin.home import Home
from cachefs._origin.monitor.sites import neighbour_status
from support.deployment import write_library
from support.first_fill import closed_window
from support.fleet import bytes_under, write_files
from support.network import Network, needs_network
from support.site import Site

pytestmark = [needs_network, pytest.mark.timeout(600)]

FILE, FILES, BUDGET = 1_000_000, 12, 4_100_000


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("offline")
    library = write_library(folder / "library", FILES, FILE)
    with Network() as network, Site(network, folder, library, "multicast", 3, f"{BUDGET}B") as site:
        site.fill()
        site.switch_on()
        site.acquainted()
        yield site


def marks(site, user):
    listed = json.loads(site.at(user, "agent", "ls", "--json").wait())
    return {entry["path"]: entry["offline"]["place"] for entry in listed}


def state(site):
    return neighbour_status(Home(site.home), serving=True).sites[0]


def test_status_counts_the_files_that_can_be_read_and_names_the_machine_to_start(site):
    site.until(lambda: state(site).covered_files == FILES, "whole files", site.running.values())
    assert state(site).best_to_start is None
    assert "link" not in marks(site, "user1").values()

    site.running.pop("user3").process.terminate()
    site.until(lambda: state(site).running == ["user1", "user2"], "its absence")
    readable = sum(place != "link" for place in marks(site, "user1").values())
    assert state(site).covered_files == readable < FILES
    said = f"user3 would add most: {FILES - readable} whole files"
    assert said in site.at_origin("status").wait()
    site.switch_on(["user3"])
    site.acquainted()


def test_a_laptop_keeps_a_file_from_its_neighbours_while_the_link_is_down(site):
    name = next(path for path, place in marks(site, "user1").items() if place == "site")
    others = site.segments(["user2", "user3"])
    site.daemon.kill()
    (keep := site.at("user1", "agent", "keep", name)).wait()
    assert "that no running neighbour has" in keep.log
    assert marks(site, "user1")[name] == "here"
    assert bytes_under(site.cache("user1")) < 1.01 * BUDGET + 200_000
    site.kept = name

    site.configure(window=closed_window(), link_rate='"100Mbit"')
    site.serve()
    site.until(lambda: site.status()["users"][0]["kept_bytes"] == FILE, "the report")
    assert site.segments(["user2", "user3"]) == others
    site.until(lambda: len(state(site).running) == 3, "all three", site.running.values())
    assert state(site).covered_files == sum(it != "link" for it in marks(site, "user2").values())


def test_a_pin_for_all_that_is_due_crosses_the_link_once_by_day(site):
    write_files(site.library, {"exam/paper": 2 * FILE, "later": 100_000})
    site.at_origin("pin", "later").wait()
    pin = ("pin", "exam", "--by", "10m", "--wait", "--json")
    assert 2 * FILE < site.cost(lambda: site.at_origin(*pin).wait()) < 2.5 * FILE
    site.serve()
    listed = json.loads(site.at_origin("pin", "--json").wait())
    assert {it["path"]: it["have"] for it in listed} == {"later": [], "exam": list(site.hosts)}

    site.daemon.kill()
    site.switch_off(list(site.running))
    for user, name in (("user1", site.kept), ("user1", "exam/paper"), ("user3", "exam/paper")):
        site.at(
            user, "agent", "get", name, "--output", site.folder / user, "--timeout", "2s"
        ).wait()
        assert (site.folder / user / name).read_bytes() == (site.library / name).read_bytes()
        assert bytes_under(site.cache(user)) < 1.01 * BUDGET + 200_000
