"""The manual's restore of an origin, by day, under agents that keep running as neighbours."""

import shutil

from support.deployment import write_library
from support.first_fill import closed_window, wait_until_full
from support.network import Network, needs_network
from support.site import Site

pytestmark = needs_network


def test_agents_find_each_other_again_under_new_certificates(tmp_path):
    library = write_library(tmp_path / "library", 2, 1 << 20)
    with (
        Network() as network,
        Site(network, tmp_path, library, "http", 3, "1/2", proxied=False) as site,
    ):
        site.fill()
        site.configure(window=closed_window())
        site.daemon.kill()
        backup = shutil.copytree(site.home, tmp_path / "backup")
        site.serve()
        site.switch_on()
        (library / "later").write_bytes(b"x" * (1 << 20))
        site.at_origin("place", "--now").wait()
        wait_until_full(site)
        site.acquainted()
        old = site.state("user1").membership().authority

        site.daemon.kill()
        (library / "latest").write_bytes(b"y" * (1 << 20))
        shutil.rmtree(site.home)
        backup.rename(site.home)
        shutil.rmtree(site.home / "secrets/neighbours")
        site.at_origin("place", "--layout-only").wait()
        site.serve()

        def is_whole():
            renewed = all(site.state(u).membership().authority != old for u in site.hosts)
            return renewed and [it["running"] for it in site.status()["neighbours"]["sites"]] == [
                [*site.hosts]
            ]

        site.until(is_whole, "the site", site.running.values())
        site.acquainted()
