"""Neighbours beside each release, over http: a home that gains them, and one that has them."""

import signal
import socket
import ssl

import pytest

from cachefs._origin.home import Home
from cachefs._origin.monitor.sites import neighbour_status
from support.deployment import CACHEFS, write_library
from support.network import Network, needs_network
from support.release import RELEASED, needs_release, python_of, releases
from support.site import Site
from support.surface import lost_keys

pytestmark = [needs_network, pytest.mark.timeout(600)]

FILE = 3 << 20
UPGRADED = ["user1", "user2", "user3"]


def shows_its_name(site, user):
    stranger = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    stranger.check_hostname, stranger.verify_mode = False, ssl.CERT_NONE
    with site.network.origin.entered():
        plain = socket.create_connection((site.hosts[user].address, 7434), 30)
    with stranger.wrap_socket(plain) as tls:
        return user.encode() in tls.getpeercert(binary_form=True)


@needs_release
def test_a_home_of_the_first_release_gains_neighbours_without_a_refill(tmp_path):
    """Four users cache half each, so any three have everything and any two lack a sixth."""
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


@pytest.mark.parametrize("release", releases(since="0.2.0"))
def test_a_released_agent_and_todays_give_to_each_other_under_either_daemon(tmp_path, release):
    """Two users cache half each, so the link is needed only if one cannot take from the other."""
    library = write_library(tmp_path / "library", 2, FILE)
    users = old, new = "user1", "user2"
    programs = dict.fromkeys(["origin", *users], release)
    with (
        Network() as network,
        Site(network, tmp_path, library, "http", 2, "1/2", programs, proxied=False) as site,
    ):

        def switch_on(user):
            # Without -I, a release would import the checkout from the working directory.
            site.switch_on([user], {user: (python_of(site.programs[user]), "-I", *site.giver[1:])})

        def cost(*users):
            """In files, for these users at once."""
            return site.cost(lambda: site.verify([site.get(u) for u in users])) / FILE

        def is_one_site():
            found = neighbour_status(Home(site.home), serving=True).sites
            return [it.covered_bytes for it in found] == [2 * FILE]

        site.fill()
        for user in users:
            switch_on(user)
        site.acquainted()
        site.until(lambda: all(map(site.is_proven, users)), "the proofs")
        filled = site.segments()

        # Today's agent takes over the release's certificate and proofs, with no daemon to ask.
        site.daemon.kill()
        site.switch_off([new])
        site.programs[new] = CACHEFS
        switch_on(new)
        site.acquainted()
        site.verify(site.get_all())

        site.serve()
        assert cost(old, new) < 0.02
        assert shows_its_name(site, new)
        # Its one note is that there is no proxy, for which relays now stand in.
        released_status = site.status() | {"notes": []}

        site.programs["origin"] = CACHEFS
        site.serve()
        site.at_origin("place", "--wait").wait()
        site.until(lambda: not shows_its_name(site, new), "the alias")
        site.switch_off([old])  # So that it knows the other only by its alias.
        switch_on(old)
        site.acquainted()
        assert cost(old, new) < 0.02
        site.until(is_one_site, "the daemon to understand the old agent's report")
        assert site.segments() == filled
        site.until(lambda: not lost_keys(released_status, site.status()), "the site's status")

        # Today's daemon revokes what the release issued, and the released agent hears of it.
        site.at_origin("users", "remove", new).wait()
        site.until(lambda: site.state(old).membership().revocations.serials, "the revocation")
        assert 0.5 < cost(old) < 0.55
