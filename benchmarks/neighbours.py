"""What neighbours spare a 10 Mbit/s link, and how fast they deliver.

`neighbours:CHOICES` runs some of multicast, http and coverage, or `speed`, which times one `get`.
`FILE_MIB` in the environment scales the files.
"""

import os
import shutil
import signal
import statistics
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from benchmarks import ROOT
from benchmarks.harness import MIB, Figure, file_names, seconds, timed, try_baseline, write_random
from benchmarks.rsync import rsync
from cachefs._agent.engine.patience import Verdict
from cachefs._agent.neighbours.plan import plan
from cachefs._agent.sources.segments import SegmentSource
from cachefs._origin.home import Home
from cachefs._planning.layout.sites import held_between
from cachefs._store.cache import Cache
from cachefs._store.entries import ranges_of
from support.deployment import CACHEFS
from support.network import Network
from support.site import Site

USERS, RUNS = 12, 9
FILE = int(os.environ.get("FILE_MIB", 48)) * MIB
_FALSE = [sys.executable, ROOT / "tests/support/false_neighbour.py"]


class _Cast(NamedTuple):
    """A file that user1 lacks, a user who has it, and one who has the first that user1 has."""

    file: str
    giver: str
    twin: str

    @property
    def programs(self) -> dict[str, list[object]]:
        return dict.fromkeys((self.giver, self.twin), _FALSE)


@lru_cache(maxsize=1)
def _cast(site: Site) -> _Cast:
    with Home(site.home).catalog as catalog:
        layout, entries = catalog.layout(), catalog.entries("size > 0")
    held = {user: held_between(layout, [user], layout.live).whole for user in site.hosts}
    own = held.pop("user1")
    lacked = next(entry for entry in entries if entry.address not in own)
    giver, twin = (next(u for u in held if at in held[u]) for at in (lacked.address, own.start))
    return _Cast(lacked.path.decode(), giver, twin)


def measure(scratch: Path, choices: str = "multicast,http,coverage") -> Iterator[Figure]:
    cases = choices.split(",")
    if unknown := set(cases) - {"multicast", "http", "coverage", "speed"}:
        raise SystemExit(f"The benchmark of neighbours has no choice {min(unknown)}.")
    write_random(library := scratch / "library", file_names(USERS), FILE)
    for case in (case for case in ("multicast", "http", "speed") if case in cases):
        transport = "multicast" if case == "speed" else case
        with ExitStack() as stack:
            network = stack.enter_context(Network())
            site = stack.enter_context(
                Site(network, scratch / transport, library, transport, USERS)
            )
            site.giver = [CACHEFS]
            site.fill()
            if site.proxy_hosts:
                stack.enter_context(site.proxy())
            # The origin's port is not shaped yet, so here it stands for a mirror at the site.
            mirror = try_baseline("rsync", lambda site=site: _mirror_seconds(site))
            network.shape("10mbit")
            site.serve("10Mbit")
            site.switch_on(programs=_cast(site).programs)
            site.acquainted()
            if case != "speed":
                yield from _link(site, transport)
            if transport == "multicast":
                os.sync()
                usual = statistics.median(_get_seconds(site) for _ in range(RUNS))
                yield from _speed(usual, mirror)
            if case == "multicast":
                yield from _failures(site, usual)
                yield _without_the_origin(site)
                yield _with_any_three_off(site)
                yield _newcomer(site)
        shutil.rmtree(scratch / transport)
    if "coverage" in cases:
        yield _coverage(scratch / "coverage", library)


def _link(site: Site, transport: str) -> Iterator[Figure]:
    def figure(what: str, cost: int, target: float) -> Figure:
        what = f"Neighbours: {what}, {transport}"
        return Figure(what, f"{cost / 1e3:,.0f} kB", "", 100 * cost / FILE, target, "% of a file")

    lone = f"the link's bytes for a lone `get` of {FILE // MIB} MiB"
    yield figure(
        lone, site.cost(lambda: site.verify([site.get("user1", names=[_cast(site).file])])), 1
    )
    site.switch_off(off := [f"user{number}" for number in range(2, USERS + 1, 2)])
    cost = site.cost(lambda: site.verify([site.get("user1", names=[_cast(site).file])]))
    yield figure("for a lone `get` with half of the machines off", cost, 6)
    site.switch_on(off, programs=_cast(site).programs)
    site.acquainted()
    yield figure("for twelve at once", site.cost(lambda: site.verify(site.get_all())), 10)
    site.until(lambda: not _avoided(site), "user1 to use all its neighbours again")


def _avoided(site: Site) -> list[str]:
    """After a rush on shared cores, some may be taken for slow."""
    state = site.state("user1")
    return [at.name for at in state.seen() if at.name in state.verdicts()]


def _get_seconds(site: Site) -> float:
    gets = []
    taken = timed(
        lambda: (gets.append(site.get("user1", names=[_cast(site).file])), gets[0].process.wait())
    )
    site.verify(gets)
    return taken


def _mirror_seconds(site: Site) -> float:
    return statistics.median(rsync(site, ["file1"], 0) for _ in range(RUNS))


def _speed(usual: float, mirror: float) -> Iterator[Figure]:
    yield Figure(
        f"Neighbours: a whole `agent get` of {FILE // MIB} MiB on an unshaped local network",
        seconds(usual),
        f"{seconds(mirror)} for rsync from a local mirror",
        8 * FILE / usual / 1e6,
        400,
        " Mbit/s",
        at_least=True,
    )
    what = "Neighbours: that `get` against rsync from a local mirror, start-up included"
    yield Figure(what, "", "", mirror / usual, 0.5, "× rsync's rate", at_least=True)


def _failures(site: Site, usual: float) -> Iterator[Figure]:
    yield _added_by_failures(site, "it", _get_seconds, usual)
    site.switch_off(["user1"])  # Or its running agent would mend the cache first.
    usual = statistics.median(_refill_seconds(site) for _ in range(3))
    yield _added_by_failures(site, "refilling a file's share", _refill_seconds, usual)
    site.switch_on(["user1"])
    site.acquainted()


def _refill_seconds(site: Site) -> float:
    lost = 0
    for path in sorted(site.segments(["user1"])):
        if lost < FILE // 3:
            lost += path.stat().st_size
            path.unlink()
    return timed(lambda: site.at("user1", "agent", "verify", "--repair").wait())


def _added_by_failures(site: Site, what: str, run: Callable[[Site], float], usual: float) -> Figure:
    state, added = site.state("user1"), {}
    for mode in ("frozen", "at 10 Mbit/s", "silent", "dripping", "lying", "empty"):
        with _failing(site, _cast(site).giver if run is _get_seconds else _cast(site).twin, mode):
            added[mode] = run(site) - usual
            if mode == "lying" and Verdict.WRONG not in state.verdicts().values():
                raise SystemExit("The failing neighbour is not among those that are called.")
        site.acquainted()
        state.judge(None, *(whom for whom, it in state.verdicts().items() if it.name != "NEAR"))
    each = ", ".join(f"{mode} {seconds(extra)}" for mode, extra in added.items())
    what = f"Neighbours: what a failing one adds to {what}"
    return Figure(what, each, "", max(added.values()), 2, " s")


@contextmanager
def _failing(site: Site, user: str, mode: str) -> Iterator[None]:
    host, process = site.hosts[user], site.running[user].process
    with ExitStack() as stack:
        if mode == "frozen":
            process.send_signal(signal.SIGSTOP)
            stack.callback(process.send_signal, signal.SIGCONT)
        elif mode == "at 10 Mbit/s":
            bucket = "tbf", "rate", "10mbit", "burst", "32kb", "latency", "100ms"
            host.run("tc", "qdisc", "add", "dev", "eth0", "root", *bucket)
            stack.callback(host.run, "tc", "qdisc", "del", "dev", "eth0", "root")
        else:
            (file := site.cache(user) / "mode").write_text(mode)
            stack.callback(file.unlink)
        yield


def _without_the_origin(site: Site) -> Figure:
    site.daemon.kill()
    unread, names = 0, file_names(USERS)
    for numbers in ((2, 3, 4), (5, 9, 11)):
        site.switch_off(off := [f"user{number}" for number in numbers])
        get = site.get("user1", "--timeout", "5s", names=names)
        get.process.wait()
        for file in get.files:
            unread += not (
                file.exists() and file.read_bytes() == (site.library / file.name).read_bytes()
            )
            file.unlink(missing_ok=True)
        site.switch_on(off)
        site.acquainted()
    site.serve()
    what = "Neighbours: files that cannot be read with the origin gone and 3 of 12 off"
    return Figure(what, f"{unread} of {2 * len(names)}, in two trials", "", unread, 0, "")


def _with_any_three_off(site: Site) -> Figure:
    offers = {}
    for user in site.hosts:
        cache = Cache(site.cache(user))
        with cache.catalog, closing(SegmentSource(cache, user)) as source:
            library = ranges_of(cache.catalog.entries("size > 0"))
            offers[user] = list(source.portions(library))
    assert library.size == USERS * FILE
    choices = list(combinations(offers, 3))
    short = sum(
        bool(plan({user: offers[user] for user in offers if user not in off}, library, ()).lacking)
        for off in choices
    )
    what = "Neighbours: choices of 3 off that leave a byte in none of the other nine's caches"
    return Figure(what, f"{short} of {len(choices)}", "", short, 0, "")


def _newcomer(site: Site) -> Figure:
    site.add_user("user13")
    cost = site.cost(lambda: site.at("user13", "agent", "sync").wait())
    share = sum(path.stat().st_size for path in site.cache("user13").glob("segments/*"))
    what = "Neighbours: the link's bytes for a thirteenth user's first fill"
    measured = f"{cost / 1e3:,.0f} kB for {share / 1e6:.0f} MB"
    return Figure(what, measured, "", 100 * cost / share, 5, "% of its share")


def _coverage(folder: Path, library: Path) -> Figure:
    """By what one of the users can really read, a block at a time, with the origin gone."""
    from cachefs._agent.neighbours.client import neighbourhood
    from cachefs._agent.neighbours.gathering import Gathering
    from cachefs._base.ranges import Ranges
    from cachefs._store.cache import Cache

    with Network() as network, Site(network, folder, library, "multicast", 30, "2%") as site:
        site.fill()
        site.daemon.kill()
        site.switch_on()
        site.acquainted()
        cache, size = Cache(site.cache("user1")), USERS * FILE
        with site.hosts["user1"].entered(), cache.catalog:
            gathering = Gathering(neighbourhood(cache.folder, "user1"), cache, "user1")
            read = sum(
                len(data) for runs in gathering.take(Ranges.span(0, size)) for _, data in runs
            )
    what = "Neighbours: what 30 users with 2% each can read without the origin"
    measured = f"{read / 1e6:.0f} of {size / 1e6:.0f} MB"
    return Figure(what, measured, "", 100 * read / size, 55, "% of the library", at_least=True)
