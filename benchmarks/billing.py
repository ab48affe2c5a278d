"""The whole bill of a piece of work: all bytes in both directions at the origin's port."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import run
from benchmarks.rsync import rsync_daemon
from support.fleet import describe
from support.network import Network
from support.site import Site

_QUIET_SECONDS, _QUIET_BYTES = 3, 600
"""A night is over when the port carries less than so much for each user in that time."""


@dataclass(frozen=True)
class Bill:
    """Bytes at the origin's port, and how many of them are packet headers."""

    total: int = 0
    headers: int = 0

    @property
    def payload(self) -> int:
        return self.total - self.headers

    def __add__(self, other: "Bill") -> "Bill":
        return Bill(self.total + other.total, self.headers + other.headers)

    def __str__(self) -> str:
        return f"{self.total / 1e3:,.0f} kB, {self.headers / 1e3:,.0f} of them headers"


def bill_of(network: Network, *work: Callable[[], object]) -> Bill:
    total, headers = network.carried(), network.headers()
    for step in work:
        step()
    return Bill(network.carried() - total, network.headers() - headers)


@contextmanager
def deployed(
    folder: Path, library: Path, transport: str, users: int, share: str = "1/3", **options: object
) -> Iterator[Site]:
    """A new home with no proxy, behind a link of 100 Mbit/s that carries real packets."""
    with (
        Network("100mbit") as network,
        Site(network, folder, library, transport, users, share, proxied=False, **options) as site,
    ):
        site.configure(link_rate='"100Mbit"')
        for host in site.hosts.values():
            host.send_single_packets()
        yield site
    shutil.rmtree(folder)


def first_night(site: Site) -> None:
    """Go from a new home to running agents with full caches."""
    start_agents(site)
    night(site)


def start_agents(site: Site) -> None:
    site.serve()
    site.enrol()
    site.switch_on()
    site.until(lambda: all(user["running"] for user in _users(site)), "the agents")
    if site.status().get("neighbours"):
        site.acquainted()


def night(site: Site) -> None:
    """Place, and return when every cache is full and the link is quiet."""
    site.at_origin("place", "--wait").wait()

    def is_over() -> bool:
        before = site.network.carried()
        time.sleep(_QUIET_SECONDS)
        is_quiet = site.network.carried() - before < _QUIET_BYTES * len(site.hosts)
        return is_quiet and all(u["cached_bytes"] == u["planned_bytes"] for u in _users(site))

    site.until(is_over, "the end of the night", site.running.values())


def _users(site: Site) -> list[dict]:
    return site.status()["users"]


def check_library(site: Site, output: Path) -> None:
    """A bill counts only if a user can then read the library as it is."""
    site.get("user1", "--delete", names=["."], output=output).wait()
    assert _contents(output) == _contents(site.library), "The library was delivered wrong."


def _contents(folder: Path) -> dict[str, object]:
    return {name: content for name, (_, _, content) in describe(folder).items()}


@contextmanager
def rsync_server(site: Site) -> Iterator[Callable[[], Bill]]:
    """Give a function that brings one server's copy of the library up to date, and bills that.

    It has a link of its own, like the site's, so that the agents' traffic is not charged to it.
    """
    with Network("100mbit") as network, rsync_daemon(site, network.origin) as url:
        (server := network.add_host()).send_single_packets()
        copy = site.folder / "rsync"
        # Old files stay until the end, for --fuzzy to find, and times count to the nanosecond.
        command = "rsync", "-az", "--fuzzy", "--delete-delay", "-@", "-1", f"{url}/", copy

        def update() -> Bill:
            bill = bill_of(network, lambda: run(*server.prefix, *command))
            assert _contents(copy) == _contents(site.library), "rsync's copy differs."
            return bill

        yield update
