"""Each site's part of the status: who is running, and how much of the library they hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from cachefs._base.ranges import NOTHING
from cachefs._origin.home import Home
from cachefs._origin.ledger import UserState
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._origin.monitor.coverage import Holding, copies, covered
from cachefs._origin.neighbourhood import ALONE
from cachefs._origin.sites import named_sites, read_neighbourhood
from cachefs._protocol.pins import KeepReport


@dataclass(frozen=True)
class Addition:
    """The whole files and the bytes that a site would gain if a user's machine were on."""

    user: str
    files: int
    bytes: int


@dataclass(frozen=True)
class SiteStatus:
    """Users who read from each other's caches."""

    name: str
    users: list[str]
    running: list[str]
    """The users who serve their neighbours now."""
    covered_bytes: int
    """What the running users hold of the library between them."""
    planned_bytes: int
    """The same, were every machine on and every cache full."""
    copies: int
    """How many of its machines hold each of those bytes, at the least."""
    delivered_bytes: int
    placed_bytes: int
    """What its users have taken from neighbours: to read it, and to fill their caches."""
    uptime: dict[str, float]
    """How often each user's machine is on when its neighbours are, from 0 to 1."""
    covered_files: int = 0
    planned_files: int = 0
    """The files that are whole within `covered_bytes`, and within `planned_bytes`."""
    best_to_start: Addition | None = None
    """The machine that is off and would add most, if any would add something."""


@dataclass(frozen=True)
class NeighbourTraffic:
    """Bytes that came from neighbours, and so did not cross the link."""

    delivered: int = 0
    placed: int = 0


@dataclass(frozen=True)
class NeighbourStatus:
    """What `neighbours` adds to the status."""

    sites: list[SiteStatus]
    alone: list[str]
    """Users who run and meet no neighbour."""
    today: NeighbourTraffic
    overall: NeighbourTraffic


def neighbour_status(home: Home, *, serving: bool) -> NeighbourStatus | None:
    """The sites' status, or None without neighbours. `serving` is whether the daemon runs."""
    if not home.config.neighbours:
        return None
    known, states = read_neighbourhood(home), home.ledger.users()
    members = known.members(named_sites(home))
    alone, sites = members.pop(ALONE, []), []
    connected = {user: state for user, state in states.items() if state.running and serving}
    for name, users in members.items():
        residents = {user: known.resident(user) for user in sorted(users)}
        caches = {user: _holding(states.get(user, UserState())) for user in residents}
        held = {u: caches[u] for u, r in residents.items() if r.present and u in connected}
        full = {user: _when_full(states.get(user, UserState())) for user in residents}
        now, planned = covered(home.catalog, held), covered(home.catalog, full)
        sites.append(
            SiteStatus(
                name=name,
                users=list(residents),
                running=list(held),
                covered_bytes=now.bytes,
                planned_bytes=planned.bytes,
                copies=copies(home.catalog, tuple(residents)),
                delivered_bytes=sum(resident.delivered for resident in residents.values()),
                placed_bytes=sum(resident.placed for resident in residents.values()),
                uptime={user: round(resident.uptime, 2) for user, resident in residents.items()},
                covered_files=now.files,
                planned_files=planned.files,
                best_to_start=_best_to_start(home.catalog, held, caches) if now < planned else None,
            )
        )
    today = NeighbourTraffic(known.delivered_today, known.placed_today)
    return NeighbourStatus(
        sites=sites,
        alone=sorted(alone),
        today=today if known.day == date.today().toordinal() else NeighbourTraffic(),
        overall=NeighbourTraffic(known.delivered, known.placed),
    )


def _holding(state: UserState) -> Holding:
    return Holding(state.held, state.keeping.whole if state.keeping else NOTHING)


def _when_full(state: UserState) -> Holding:
    keeping = state.keeping or KeepReport()
    return Holding(~keeping.given_up, keeping.whole)


def _best_to_start(
    catalog: OriginCatalog, running: Mapping[str, Holding], caches: Mapping[str, Holding]
) -> Addition | None:
    """It goes by what each machine held when it was last heard from."""
    now, off = covered(catalog, running), [user for user in caches if user not in running]
    with_each = {user: covered(catalog, {**running, user: caches[user]}) for user in off}
    user = max(with_each, key=with_each.__getitem__, default=None)
    if user is None or (best := with_each[user]) <= now:
        return None
    return Addition(user, best.files - now.files, best.bytes - now.bytes)
