"""`simulate --neighbours` beside the same requests on real bytes, counted at the origin's port."""

import json
import subprocess

import pytest

from support.deployment import CACHEFS, write_library
from support.network import Network, needs_network
from support.site import Site

pytestmark = [needs_network, pytest.mark.timeout(600)]

FILE, FILES = 4 << 20, 8
BUDGET, RECENT = "5/16", "50%"
"""Each of three users keeps a file and a quarter, and as much is placed: 3¾ files in all."""

# Users and the files that they ask for, one after another.
PAST = [(1, 8), (2, 8), (3, 7), (1, 7)]
WANTED_BEFORE = [(2, 7), (3, 8)]
REPEATED_AT_ONCE = [(1, 5), (2, 5)]
REPEATED_TOO_LATE = [(3, 6), (3, 4), (1, 6)]
TODAY = [*WANTED_BEFORE, *REPEATED_AT_ONCE, *REPEATED_TOO_LATE, (2, 1), (3, 2)]


def simulated(folder, library):
    asks, trace = PAST + TODAY, folder / "trace.csv"
    trace.write_text("".join(f"{60 * n},user{u},file{f}\n" for n, (u, f) in enumerate(asks)))
    flags = "--library", library, "--cache-size", BUDGET, "--keep-recent", RECENT, "--json"
    warm_up = "--warm-up", f"{len(PAST)}/{len(asks)}"
    command = CACHEFS, "simulate", "--trace", trace, "--neighbours", *warm_up, *flags
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["cachefs"]


def test_the_simulation_is_within_three_percent_of_real_bytes(tmp_path):
    library = write_library(tmp_path / "library", FILES, FILE)
    with (
        Network() as network,
        Site(network, tmp_path, library, "http", 3, BUDGET, proxied=False) as site,
    ):

        def cost(user, file):
            return site.cost(lambda: site.verify([site.get(f"user{user}", names=[f"file{file}"])]))

        site.configure(keep_recent=f'"{RECENT}"')
        site.serve()
        site.enrol()
        for ask in PAST:
            cost(*ask)
        site.at_origin("place").wait()
        for sync in [site.at(user, "agent", "sync") for user in site.hosts]:
            sync.wait()
        site.switch_on()
        site.acquainted()
        costs = {}
        for ask in TODAY:
            if ask == REPEATED_TOO_LATE[-1]:  # The simulator leaves out what relays remember.
                site.serve()
            costs[ask] = cost(*ask)

    assert all(costs[ask] < FILE / 100 for ask in [*WANTED_BEFORE, REPEATED_AT_ONCE[1]]), costs
    assert sum(costs.values()) > 2 * FILE
    sent = simulated(tmp_path, library)["sent_bytes"]
    assert sum(costs.values()) == pytest.approx(sent, rel=0.03)
