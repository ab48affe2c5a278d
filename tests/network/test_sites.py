"""One home with two sites, from its first placement to what the admin is shown."""

import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cachefs._base.units import format_size
from cachefs._origin.home import Home
from cachefs._origin.monitor.sites import neighbour_status
from support.browser import Document, fetch
from support.deployment import write_library
from support.network import Network, needs_network
from support.site import Site

pytestmark = [needs_network, pytest.mark.timeout(600)]

FILE, FILES = (1 << 20) + 1, 3
NORTH, SOUTH = ["user1", "user2"], ["user3", "user4"]


def sites(home):
    """As `status` has them. This is polled, which would be costly with a process each time."""
    time.sleep(0.2)
    found = neighbour_status(Home(home.home), serving=home.daemon.running)
    return {tuple(site.users): vars(site) for site in found.sites}


def covered(home):
    return {users: site["covered_bytes"] / (FILE * FILES) for users, site in sites(home).items()}


def test_sites_are_learnt_each_gets_the_whole_library_and_the_admin_sees_it(tmp_path):
    library = write_library(tmp_path / "library", FILES, FILE)
    north, south = tuple(NORTH), tuple(SOUTH)
    with (
        Network() as network,
        Site(network, tmp_path, library, "http", 4, "1/2", proxied=False) as home,
    ):
        addresses = ", ".join(home.hosts[user].address for user in NORTH)
        for user in SOUTH:
            home.hosts[user].drop("apart", f"ip saddr {{ {addresses} }}")
        home.fill()
        assert covered(home) == {north + south: 0}
        home.switch_on()
        home.until(lambda: covered(home).keys() == {north, south}, "two sites", [home.daemon])
        assert min(covered(home).values()) >= 0.49

        home.at_origin("place").wait()
        home.until(lambda: covered(home) == {north: 1, south: 1}, "full caches", [home.daemon])
        names = [path.name for path in library.iterdir()]
        assert home.cost(lambda: home.verify([home.get("user3", names=names)])) < 0.1 * FILE
        home.until(lambda: sites(home)[south]["delivered_bytes"], "the report")
        taken = sites(home)[south]["delivered_bytes"]
        assert taken == pytest.approx(FILES * FILE / 2, rel=0.02)

        with network.origin.entered():
            families = text_string_to_metric_families(fetch("127.0.0.1:9477", "/metrics")[1])
            page = fetch("127.0.0.1:9477", "/")[1]
        found = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
        name = sites(home)[south]["name"]
        assert found["cachefs_site_covered_bytes", name] == FILE * FILES
        assert found["cachefs_neighbour_delivered_bytes_total",] == taken
        traded = format_size(taken + sites(home)[south]["placed_bytes"])
        shown = [name, "2 of 2", "98%", "100%", "100%", "1", traded]
        assert shown in [row[:7] for row in Document(page).rows]

        home.running.pop("user4").process.terminate()
        home.until(lambda: sites(home)[south]["running"] == ["user3"], "its absence")
        assert covered(home) == pytest.approx({north: 1, south: 0.5}, abs=0.01)
        assert "1 of 2" in home.at_origin("status").wait()

        # Statistics may be lost, but the sites must not be, or caches would be filled anew.
        home.daemon.kill()
        assert home.status()["neighbours"]["overall"]["delivered"] == taken
        for path in (home.home / "state").glob("ledger.db*"):
            path.unlink()
        assert sites(home).keys() == {north, south}
