"""A site's first fill from a disk, and a mirror's upkeep, counted at the origin's port."""

import random
import shutil

from cachefs._agent.engine.patience import Verdict
from support.deployment import write_library
from support.faults import KB, MB
from support.first_fill import closed_window, wait_until_full
from support.fleet import describe, write_files
from support.network import Network, needs_network
from support.site import Site

pytestmark = needs_network

BLOCK = 256 * 1024


def test_one_disk_fills_a_site_by_day_and_a_mirror_then_costs_what_changes(tmp_path):
    library = tmp_path / "library"
    write_files(library, {"d/log": 8 * MB, "d/db": 2 * MB, "d/old/a": 2 * MB, "d/gone": KB})
    disk = shutil.copytree(library, tmp_path / "disk")
    with (
        Network() as network,
        Site(network, tmp_path, library, "http", 3, "1/4", proxied=False) as site,
    ):
        site.configure(window=closed_window())
        site.at_origin("place", "--layout-only").wait()
        site.serve()
        site.enrol()
        site.switch_on()
        site.acquainted()
        # As when the machine with the disk has been busy, or its disk has had to spin up.
        for user, verdict in (("user2", Verdict.SLOW), ("user3", Verdict.STALLED)):
            site.state(user).judge(verdict, *(at.name for at in site.state(user).seen()))
        site.at("user1", "agent", "sync", "--from", disk).wait()
        wait_until_full(site)  # Those verdicts would outlast this test's time limit.
        assert network.sent() < 200 * KB  # Joining, three catalogs, and all else so far.

        mirror = disk.rename(tmp_path / "mirror")
        with (library / "d/log").open("ab") as log, (library / "d/db").open("r+b") as database:
            log.write(b"ten bytes.")
            database.write(b"edited")
        (library / "d/old").rename(library / "d/new")
        (library / "d/gone").unlink()
        for twin in ("d/x", "d/y"):
            (library / twin).write_bytes(random.Random(1).randbytes(300 * KB))
        site.switch_off(list(site.running))

        def get(*flags):
            return site.get("user2", "--delete", *flags, names=["d"], output=mirror).wait()

        before = describe(mirror)
        assert site.cost(lambda: get("--dry-run")) < 30 * KB and describe(mirror) == before
        changed = 300 * KB  # The edits add only the pieces that they touch.
        assert changed < site.cost(get) < 1.06 * changed + 40 * KB
        assert describe(mirror) == describe(library)


def test_a_disk_at_one_machine_takes_over_from_the_others_slow_fills(tmp_path):
    library = write_library(tmp_path / "library", 4, 12 * MB)
    with (
        Network() as network,
        Site(network, tmp_path, library, "multicast", 2, "1/2") as site,
    ):
        site.at_origin("place").wait()
        site.configure(rate='"400kbit"')  # The link alone needs eight minutes for a cache.
        site.serve()
        site.enrol()
        site.switch_on()
        site.acquainted()
        site.until(lambda: network.sent() > 400 * KB, "the fills to begin", site.running.values())
        site.at("user1", "agent", "sync", "--from", library).wait()
        wait_until_full(site)
        assert network.sent() < 8 * MB
        for user in site.hosts:
            site.at(user, "agent", "verify").wait()


def test_one_disk_fills_a_site_under_coded_placement_too(tmp_path):
    library = write_library(tmp_path / "library", 3, MB)
    disk = shutil.copytree(library, tmp_path / "disk")
    with (
        Network() as network,
        Site(network, tmp_path, library, "http", 3, "1/3", proxied=False) as site,
    ):
        site.configure(window=closed_window(), scheme='"coded-placement"')
        site.at_origin("place", "--layout-only").wait()
        site.serve()
        site.enrol()
        site.switch_on()
        site.acquainted()
        site.at("user1", "agent", "sync", "--from", disk).wait()
        wait_until_full(site)
        assert network.sent() < 200 * KB

        # The shares are XORs of several files, and must be those that the origin would send.
        taken = {path: path.read_bytes() for path in site.segments(["user2"])}
        site.switch_off(list(site.running))
        shutil.rmtree(site.cache("user2") / "segments")
        site.at("user2", "agent", "sync", "--now").wait()
        assert taken and taken == {path: path.read_bytes() for path in site.segments(["user2"])}
