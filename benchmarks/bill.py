"""The whole bill, nights included, beside that of `rsync -az --fuzzy` to one server.

`bill:WORD,WORD` chooses among the scenarios and the set-ups, as in `bill:site,updates,small`.

    fill      the first fill; it comes with the next four too, which start from it
    updates   a series of real updates, step by step
    copies    a copied, a linked and a renamed file
    new       a new file that five read by day, and its night (site only)
    pin       pinning a file that the site holds (site only)
    twelve    the first fill of twelve neighbours
    mirror    small edits and a release of documentation, in a folder that `get` keeps
    nights    a rush after 60 nights of scattered edits, beside one in a new home
    random    content that neither shrinks nor repeats, beside the last release

    site      five neighbours over http with no proxy, each with a third
    multicast six users with a third each, and no neighbours
    small     less content and fewer steps, for a quick look; the page is left as it is
"""

import os
import random
import shutil
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cachefs
from benchmarks.billing import (
    Bill,
    bill_of,
    check_library,
    deployed,
    first_night,
    night,
    rsync_server,
    start_agents,
)
from benchmarks.content import Library, unpack_docs
from benchmarks.harness import MIB, Figure, file_names, seconds, timed, write_random
from support.release import RELEASES
from support.site import Site

_FILE = 8_000_000
_RUSH = 6
_RELEASE = "0.2.0"


class SetUp(NamedTuple):
    """A fleet in which each user caches a third."""

    name: str
    transport: str
    users: int
    neighbours: bool


_SET_UPS = {
    "site": SetUp("five neighbours", "http", 5, neighbours=True),
    "multicast": SetUp("six by multicast", "multicast", 6, neighbours=False),
}
_AFTER_A_FILL = {"site": {"fill", "updates", "copies", "new", "pin"}}
_AFTER_A_FILL["multicast"] = _AFTER_A_FILL["site"] - {"new", "pin"}


def measure(scratch: Path, choice: str = "") -> Iterator[Figure]:
    alone = {"twelve": _twelve, "mirror": _mirror, "nights": _nights, "random": _random}
    words, scenarios = set(choice.split(",")) - {""}, {*_AFTER_A_FILL["site"], *alone}
    if unknown := words - scenarios - {*_SET_UPS, "small"}:
        raise SystemExit(f"`bill` has no choice {min(unknown)}.\n\n{__doc__}")
    set_ups, small = words & _SET_UPS.keys(), "small" in words
    chosen = words & scenarios or (_AFTER_A_FILL["site"] if set_ups else scenarios)
    for name, set_up in _SET_UPS.items():
        if name in (set_ups or _SET_UPS) and (steps := chosen & _AFTER_A_FILL[name]):
            library = Library(scratch / name / "library", small=small)
            yield from _life(scratch / name, library, set_up, steps)
    for name, scenario in alone.items():
        if name in chosen:
            yield from scenario(scratch / name, small=small)


def _beside_rsync(
    what: str, ours: Bill, rsync: Bill, value: float, most: float, unit: str
) -> Figure:
    return Figure(f"The bill, {what}", str(ours), f"{rsync}, for rsync", value, most, unit)


def _life(folder: Path, library: Library, set_up: SetUp, steps: set[str]) -> Iterator[Figure]:
    """One fleet from its first fill on. Each change is followed by its night."""
    name, transport, users, neighbours = set_up
    with (
        deployed(folder / "fleet", library.folder, transport, users, on=neighbours) as site,
        rsync_server(site) as rsync,
    ):

        def bills(change: Callable[[], object]) -> tuple[Bill, Bill]:
            return bill_of(site.network, change, lambda: night(site)), rsync()

        ours, theirs = bill_of(site.network, lambda: first_night(site)), rsync()
        what = f"{name}: the first fill of {library.size / 1e6:.0f} MB"
        ratio = ours.payload / theirs.payload
        yield _beside_rsync(what, ours, theirs, ratio, 1.05, "× rsync's, headers aside")
        if "updates" in steps:
            all_ours = all_theirs = Bill()
            for what, change in library.updates():
                ours, theirs = bills(change)
                all_ours, all_theirs = all_ours + ours, all_theirs + theirs
                most = round(theirs.total / 1e3 + 10 * users)
                yield _beside_rsync(f"{name}: {what}", ours, theirs, ours.total / 1e3, most, " kB")
            what, ratio = f"{name}: all those updates", all_ours.total / all_theirs.total
            yield _beside_rsync(what, all_ours, all_theirs, ratio, 0.7, "× rsync's")
        if "copies" in steps:
            for what, change in library.copies():
                ours, theirs = bills(change)
                each = ours.total / 1e3 / users
                yield _beside_rsync(f"{name}: {what}", ours, theirs, each, 20, " kB for each user")
        if steps & {"new", "pin"}:
            ours, theirs = bills(lambda: _add_a_film(site, is_read="new" in steps))
        if "new" in steps:
            what = f"{name}: a new file of 8 MB that all read by day, and its night"
            yield _beside_rsync(what, ours, theirs, ours.total / _FILE, 1.2, " files")
        if "pin" in steps:
            ours, theirs = bills(lambda: site.configure(pin='["/film"]'))
            what, part = f"{name}: pinning that file", 100 * ours.total / _FILE
            yield _beside_rsync(what, ours, theirs, part, 5, "% of the file")
        check_library(site, site.folder / "check")


def _add_a_film(site: Site, *, is_read: bool) -> None:
    """Two users read it one after the other, and then the rest at once."""
    write_random(site.library, ["film"], _FILE)
    first, second, *rest = site.hosts
    for users in ([first], [second], rest) if is_read else ():
        site.verify([site.get(user, names=["film"]) for user in users])


def _twelve(folder: Path, *, small: bool) -> Iterator[Figure]:
    """The content does not shrink, so that compression hides no byte that crosses twice."""
    size = (1 if small else 4) * MIB
    write_random(library := folder / "library", file_names(12), size)
    with deployed(folder / "fleet", library, "http", 12) as site:
        bill = bill_of(site.network, lambda: first_night(site))
        check_library(site, site.folder / "check")
    what = f"The bill, twelve neighbours: the first fill of {12 * size // MIB} MiB of random bytes"
    yield Figure(what, str(bill), "", bill.total / (12 * size), 1.1, " libraries")


def _mirror(folder: Path, *, small: bool) -> Iterator[Figure]:
    """The user caches a twentieth, and is not filled again, so the savings are its output's."""
    write_random(library := folder / "library", ["log"], _FILE)
    unpack_docs(library / "docs", 0, small=small)
    with (
        deployed(folder / "fleet", library, "http", 1, "1/20", on=False) as site,
        rsync_server(site) as rsync,
    ):
        site.fill()
        update = partial(check_library, site, site.folder / "mirror")
        update()
        rsync()

        def splice(offset: int, cut: int) -> None:
            data = (library / "log").read_bytes()
            (library / "log").write_bytes(data[:offset] + os.urandom(10) + data[offset + cut :])

        def bills(*, placed: bool) -> tuple[Bill, Bill]:
            if placed:
                site.at_origin("place").wait()
            return bill_of(site.network, update), rsync()

        edits = ("appended to", _FILE, 0), ("edited in", 10**6, 10), ("put into", 4 * 10**6, 0)
        for release, when in enumerate(("by day", "after a placement"), 1):
            for verb, offset, cut in edits:
                splice(offset + release * MIB, cut)
                ours, theirs = bills(placed=release > 1)
                what = f"a mirror {when}: ten bytes {verb} 8 MB"
                yield _beside_rsync(what, ours, theirs, ours.total / 1e3, 16, " kB")
            unpack_docs(library / "docs", release, small=small)
            ours, theirs = bills(placed=release > 1)
            what = f"a mirror {when}: documentation moves to its next release"
            yield _beside_rsync(what, ours, theirs, ours.total / theirs.total, 1, "× rsync's")


class _Day(NamedTuple):
    """What a fleet's first fill and its first day took."""

    fill: Bill
    rush: Bill
    placing_seconds: float
    reading_seconds: float


def _first_day(site: Site) -> _Day:
    """Fill the caches and let all ask at once. Then one reads everything, over a fast link."""
    placing: list[float] = []
    fill = bill_of(
        site.network,
        lambda: start_agents(site),
        lambda: placing.append(timed(lambda: site.at_origin("place").wait())),
        lambda: night(site),
    )
    site.switch_off(list(site.running))
    rush = bill_of(site.network, lambda: site.verify(site.get_all("--hold", "120s")))
    site.network.origin.run("tc", "qdisc", "del", "dev", "eth0", "root")
    site.serve("unlimited")

    def read() -> float:
        get = site.get("user1", names=file_names(_RUSH))
        taken = timed(get.process.wait)
        site.verify([get])
        return taken

    return _Day(fill, rush, placing[0], statistics.median(read() for _ in range(3)))


def _compared(what: str, ours: Bill, theirs: Bill, whose: str, most: float) -> Figure:
    ratio = ours.total / theirs.total
    return Figure(f"The bill, {what}", str(ours), f"{theirs}, {whose}", ratio, most, "×")


def _timed(what: str, ours: float, theirs: float, whose: str, most: float) -> Figure:
    return Figure(what, seconds(ours), f"{seconds(theirs)} {whose}", ours / theirs, most, "×")


def _nights(folder: Path, *, small: bool) -> Iterator[Figure]:
    """Each night, half of the files have three stretches of up to 4 kB replaced by others."""
    nights, size = (15, 2 * MIB) if small else (60, 8 * MIB)
    write_random(library := folder / "library", file_names(_RUSH), size)
    chance = random.Random(nights)
    with deployed(folder / "old", library, "multicast", _RUSH, on=False) as site:
        for _ in range(nights):
            cachefs.place(site.home)
            for name in chance.sample(file_names(_RUSH), _RUSH // 2):
                data = bytearray((library / name).read_bytes())
                for at in chance.sample(range(len(data)), 3):
                    gone, added = chance.randrange(4000), chance.randrange(4000)
                    data[at : at + gone] = chance.randbytes(added)
                (library / name).write_bytes(data)
        old = _first_day(site)
    with deployed(folder / "new", library, "multicast", _RUSH, on=False) as site:
        new = _first_day(site)
    after, whose = f"after {nights} nights of scattered edits", "in a new home"
    yield _compared(f"six by multicast: a rush {after}", old.rush, new.rush, whose, 1.1)
    yield _timed(f"A `get` {after}", old.reading_seconds, new.reading_seconds, whose, 1.05)


def _random(folder: Path, *, small: bool) -> Iterator[Figure]:
    if not os.path.exists(released := RELEASES[_RELEASE]):
        raise SystemExit(f"Release {_RELEASE} is not installed; `make test` does that.")
    write_random(library := folder / "library", file_names(_RUSH), (2 if small else 24) * MIB)
    days, everybody = [], ["origin", *(f"user{n + 1}" for n in range(_RUSH))]
    for programs in ({}, dict.fromkeys(everybody, released)):
        with deployed(
            folder / "fleet", library, "multicast", _RUSH, on=False, programs=programs
        ) as site:
            days.append(_first_day(site))
    shutil.rmtree(library)
    (now, then), whose = days, f"for {_RELEASE}"
    yield _compared("six by multicast: a fill of random bytes", now.fill, then.fill, whose, 1.01)
    yield _compared("six by multicast: a rush for random bytes", now.rush, then.rush, whose, 1.01)
    yield _timed("A `get` of random bytes", now.reading_seconds, then.reading_seconds, whose, 1.05)
    yield _timed("`place` of random bytes", now.placing_seconds, then.placing_seconds, whose, 2)
