"""What the link carries for a first fill from a disk, and for a mirror's daily `get`."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.harness import (
    MIB,
    Figure,
    file_names,
    read_and_hash,
    run,
    seconds,
    timed,
    write_and_sync,
    write_random,
)
from benchmarks.rsync import rsync_daemon
from support.first_fill import closed_window, wait_until_full
from support.fleet import describe, write_files
from support.network import Network
from support.site import Site

USERS, FILES, FILE = 4, 12, 48 * MIB
_ASKING = 20_000
"""Bytes that a `get` is allowed beside its blocks: the handshake and the catalog's changes."""


def measure(scratch: Path) -> Iterator[Figure]:
    write_random(library := scratch / "library", file_names(FILES), FILE)
    with Network() as network, Site(network, scratch / "a", library, "multicast", USERS) as site:
        yield from _first_fill(site)
    write_files(small := scratch / "small", {"d/old/film": 8_000_000})
    with (
        Network("1gbit") as network,
        Site(network, scratch / "b", small, "http", 1, "0", on=False, proxied=False) as site,
    ):
        yield from _mirror(site)


def _first_fill(site: Site) -> Iterator[Figure]:
    """By day, so that nothing else fills. The library stands for its own exact copy."""
    site.configure(window=closed_window())
    site.at_origin("place", "--layout-only").wait()
    site.serve()
    site.enrol()
    size, before = FILES * FILE, site.network.sent()
    taken = timed(lambda: site.at("user1", "agent", "sync", "--from", site.library).wait())
    yield _share_of("one cache from a disk", site.network.sent() - before, size)

    share = sum(path.stat().st_size for path in site.cache("user1").glob("segments/*"))
    least = timed(lambda: read_and_hash(site.library.iterdir()))
    least += write_and_sync(site.folder / "share", share)
    yield Figure(
        f"First fill: a whole `agent sync --from` of {size / 1e6:.0f} MB",
        seconds(taken),
        f"{seconds(least)} to read and hash the copy, and write a share",
        size / taken / 1e6,
        None,
        " MB/s",
    )
    site.switch_on()
    wait_until_full(site)
    yield _share_of(f"all {USERS} neighbours from that disk", site.network.sent() - before, size)


def _share_of(what: str, cost: int, size: int) -> Figure:
    what, measured = f"First fill: the link's bytes for {what}", f"{cost / 1e3:,.0f} kB"
    return Figure(what, f"{measured} for {size / 1e6:.0f} MB", "", 100 * cost / size, 0.2, "%")


def _mirror(site: Site) -> Iterator[Figure]:
    site.fill()
    folder = site.library / "d"
    ours, theirs = (shutil.copytree(site.library, site.folder / name) for name in "xy")

    def add_twins() -> None:
        write_files(folder, {"new": 1_000_000})
        for number in range(3):
            shutil.copy(folder / "new", folder / f"new{number}")

    changes: list[tuple[str, Callable[[], object], int]] = [
        ("a renamed folder of 8 MB", lambda: (folder / "old").rename(folder / "renamed"), 0),
        ("four identical new files of 1 MB", add_twins, 1_000_000),
    ]
    with rsync_daemon(site) as url:
        rsync = *site.hosts["user1"].prefix, "rsync", "-a", "--fuzzy", "--delete-delay", "-@", "-1"
        for what, change, blocks in changes:
            change()
            cost = site.cost(lambda: site.get("user1", "--delete", names=["d"], output=ours).wait())
            baseline = site.cost(lambda: run(*rsync, f"{url}/d", theirs))
            assert describe(ours) == describe(site.library) == describe(theirs), what
            yield Figure(
                f"Mirror: the link's bytes for {what}",
                f"{cost / 1e3:,.0f} kB, of which {blocks / 1e3:,.0f} are changed blocks",
                f"{baseline / 1e3:,.0f} kB for `rsync -a --fuzzy`",
                cost / 1e3,
                round((1.06 * blocks + _ASKING) / 1e3),
                " kB",
            )
