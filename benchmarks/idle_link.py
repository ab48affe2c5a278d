"""What twelve idle agents cost the link in a month, and how soon they hear of news after that.

`idle_link:WORD,WORD` chooses among http and multicast, alone and neighbours, and how long it
watches: ten minutes, an `hour`, or with `small` two minutes.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from pathlib import Path

from benchmarks.billing import deployed, first_night
from benchmarks.harness import Figure, file_names, seconds, timed, write_random
from support.first_fill import wait_until_full
from support.site import Site

USERS = 12
_MONTH = 30 * 86400
_SETTLING = 60
"""Seconds in which the agents end their first search for each other."""


def measure(scratch: Path, choice: str = "") -> Iterator[Figure]:
    """The fleets are watched side by side, since each has a network of its own."""
    words = set(choice.split(","))
    watched = 3600 if "hour" in words else 106 if "small" in words else 600
    transports, kinds = (
        sorted(words & both or both) for both in ({"http", "multicast"}, {"alone", "neighbours"})
    )
    with ExitStack() as stack:
        sites = {}
        for transport, kind in product(transports, kinds):
            folder, on = scratch / f"{transport}-{kind}", kind == "neighbours"
            write_random(library := folder / "library", file_names(USERS), 100_000)
            site = stack.enter_context(deployed(folder / "fleet", library, transport, USERS, on=on))
            site.configure(keep_recent='"25%"')  # So that they also listen for broadcasts.
            first_night(site)
            sites[f"{USERS} idle {'neighbours' if on else 'agents'} over {transport}"] = site
        time.sleep(_SETTLING)
        before = {name: site.network.carried() for name, site in sites.items()}
        time.sleep(watched)
        costs = {name: site.network.carried() - before[name] for name, site in sites.items()}
        for name, site in sites.items():
            assert all(user["running"] for user in site.status()["users"]), "An agent has stopped."
            measured = f"{costs[name] / 1e3:,.0f} kB at the origin's port in {watched} s, both ways"
            monthly = costs[name] / 1e6 * _MONTH / watched
            yield Figure(f"The bill of {name}", measured, "", monthly, 200, " MB a month")
            yield _news(name, site)


def _news(name: str, site: Site) -> Figure:
    """A removal has been heard when its agent says so, and a placement when all caches are full."""
    write_random(site.library, ["new"], 1_200_000)
    site.at_origin("place").wait()

    placing = timed(lambda: wait_until_full(site))
    site.at_origin("users", "remove", "user1").wait()
    removing = timed(lambda: site.until(lambda: "was removed" in site.running["user1"].log, "that"))
    measured = (
        f"{seconds(placing)} until all are full; {seconds(removing)} until a removed one knows"
    )
    return Figure(f"How soon {name} hear", measured, "", max(placing, removing), 60, " s")
