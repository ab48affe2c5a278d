"""A home of the last release turns neighbours on, over http, while one agent stays as it was.

Four users cache half each, so any three have everything and any two lack a sixth.
"""

import signal

import pytest

from support.deployment import write_library
from support.network import Network, needs_network
from support.release import RELEASED, needs_release
from support.site import Site

pytestmark = [needs_release, needs_network, pytest.mark.timeout(600)]

FILE = 3 << 20
UPGRADED = ["user1", "user2", "user3"]


def test_a_released_home_gains_neighbours_without_a_refill(tmp_path):
    library = write_library(tmp_path / "library", 4, FILE)
    released = dict.fromkeys(["origin", *UPGRADED, "user4"], RELEASED)
    with (
        Network() as network,
        Site(network, tmp_path, library, "http", 4, "1/2", released, on=False) as site,
    ):

        def cost(*users):
            """In files, for these users at once."""
            return site.cost(lambda: site.verify([site.get(u) for u in users])) / FILE

        with site.proxy():
            site.fill()
            filled = site.segments()
            site.programs = {"user4": RELEASED}
            site.serve()
            site.switch_on()
            config = site.home / "cachefs.toml"
            config.write_text("neighbours = true\n" + config.read_text())
            site.daemon.process.send_signal(signal.SIGHUP)
            site.at_origin("place").wait()
            site.acquainted(UPGRADED)
            site.until(lambda: all(map(site.is_proven, UPGRADED)), "the proofs")

            assert cost("user1") < 0.01
            assert 0.5 < cost("user4") < 0.55
            site.switch_off(["user3"])
            assert 1 / 6 < cost("user1") < 1.1 / 6
            # No more than their rests, and the half that the released agent lacks.
            assert cost(*site.running) < 1.05 * (2 / 6 + 1 / 2)

        config.write_text(config.read_text().replace("\nblob_url", "\n# blob_url"))
        site.serve()
        assert 1 / 6 < cost("user1") < 1.1 / 6
        site.switch_on(["user3"])
        site.acquainted(UPGRADED)
        assert cost("user1") < 0.01
        assert site.running["user4"].running
        assert site.written_since(filled) < FILE / 100  # Odd ends that were left uncached.

        # Back under the released daemon, nobody would hear of a user's removal.
        config.write_text(config.read_text().removeprefix("neighbours = true\n"))
        site.programs["origin"] = RELEASED
        site.serve()
        site.until(lambda: not any(site.state(u).membership() for u in UPGRADED), "all to leave")
