"""A site's bytes changing machines, on real agents. The link is measured at the origin's port."""

import time

import pytest

from cachefs._base.units import KIB, MIB
from cachefs._origin.home import Home
from support.deployment import write_library
from support.network import Network, needs_network
from support.site import Site

pytestmark = [needs_network, pytest.mark.timeout(600)]

FILE, FILES = MIB + 1, 8
NAMES = [f"file{number}" for number in range(1, FILES + 1)]


def on_disk(home, user):
    total = 0
    for path in home.segments([user]):
        try:
            total += path.stat().st_size - 40
        except FileNotFoundError:
            return on_disk(home, user)
    return total


def is_settled(home, users):
    """Whether these caches have their segments under the latest layout, and no others."""
    time.sleep(0.2)
    with Home(home.home).catalog as catalog:
        layout = catalog.layout()
    planned = {user: {str(s.id) for s in layout.seat(user)[0].segments} for user in users}
    return all({path.name for path in home.segments([user])} == planned[user] for user in users)


def settle(home, budget):
    def is_done():
        assert all(on_disk(home, user) <= budget + 257 * KIB for user in home.hosts)
        return is_settled(home, home.hosts)

    home.until(is_done, "the hand-over", home.running.values())


def test_full_caches_go_from_rows_to_whole_files_and_take_a_pin_without_the_link(tmp_path):
    """The site holds the library exactly once, so any byte that is dropped too soon is lost."""
    library, budget = write_library(tmp_path / "library", FILES, FILE), FILES * FILE // 4
    with (
        Network() as network,
        Site(network, tmp_path, library, "http", 4, "1/4", on=False, proxied=False) as home,
    ):
        home.fill()
        home.configure(neighbours="true", request_log='"off"')
        home.at_origin("place").wait()
        home.serve()
        home.switch_on()
        home.acquainted()
        home.until(lambda: all(map(home.is_proven, home.hosts)), "the proofs")
        with Home(home.home).ledger as ledger:
            home.until(lambda: all(it.has_served for it in ledger.users().values()), "the reports")
        home.until(lambda: is_settled(home, home.hosts), "the odd ends")
        rows = home.segments()

        # With one machine off, no block is complete. The others wait, and lose nothing.
        home.switch_off(["user4"])
        before = network.sent()
        home.at_origin("place").wait()
        waits = lambda: all("wait" in agent.log for agent in home.running.values())  # noqa: E731
        home.until(waits, "the agents to wait", home.running.values())
        assert home.segments() == rows
        home.switch_on(["user4"])
        home.acquainted()
        home.verify([home.get("user1", names=NAMES)])
        settle(home, budget)
        assert network.sent() - before < 0.04 * FILES * FILE

        # A larger budget is taken from neighbours, and then a pin displaces its spare copies.
        home.configure(cache_size='"40%"')
        home.at_origin("place").wait()
        settle(home, FILES * FILE * 0.4)
        before = network.sent()
        home.configure(pin='["file3"]')
        home.at_origin("place").wait()
        settle(home, FILES * FILE * 0.4)
        assert network.sent() - before < 0.1 * FILE

        home.daemon.kill()
        home.verify([home.get("user2", names=NAMES)])
        home.switch_off(list(home.hosts))
        home.verify([home.get(user, names=["file3"]) for user in home.hosts])
