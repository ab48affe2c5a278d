"""What a real library, fleet and budget would save, before anything is set up."""

import random
from dataclasses import dataclass
from fractions import Fraction

from cachefs._base.errors import UsageError
from cachefs._base.ranges import Ranges
from cachefs._base.units import Budget
from cachefs._planning.delivery.scheduler import LARGEST_ROUND
from cachefs._planning.layout.inputs import LARGE_FILE, Inventory, Policy
from cachefs._planning.layout.loads import PlanResult, plan, require_count
from cachefs._planning.layout.model import Layout
from cachefs._planning.layout.planner import plan_layout
from cachefs._planning.layout.sites import held_between
from cachefs._planning.overhead import IDLE_MONTH, on_the_wire
from cachefs._planning.simulation.caches import Arrival, Caches
from cachefs._planning.simulation.cover import Cover, cover_of
from cachefs._planning.simulation.link import SharedLink, Tally
from cachefs._planning.simulation.neighbours import PooledCaches, at_one_site
from cachefs._planning.simulation.workload import MAX_USERS

_SAMPLED_REQUESTS = 200
_ROUNDS_PER_SAMPLE = 16


@dataclass(frozen=True)
class Bill:
    """The bytes on the wire in both directions, with headers and repair. Fields are JSON keys."""

    fill: int
    """The first night, when all caches fill from one transmission."""
    rush: int
    """Every user asking at once."""
    idle_month: int = 0


@dataclass(frozen=True)
class Forecast(PlanResult):
    """What a real library would cost with every user asking at once. Its fields are JSON keys.

    The inherited loads are for equal files, and the bytes are for the real ones.
    """

    files: int
    library_bytes: int
    cache_bytes: int
    no_cache_bytes: int
    ordinary_bytes: int
    planned_bytes: int
    first_night_bytes: int
    """The bytes that the first placement writes to all caches together."""
    first_night_seconds: float
    """How long that takes if the caches are filled one after another."""
    first_night_shared_seconds: float
    """How long it takes if all fill at once, from one transmission."""
    bills: dict[str, Bill]
    """The whole bill under `cachefs`, `ordinary` caching and `no_cache`."""


@dataclass(frozen=True)
class SiteForecast(Cover, Forecast):
    """A forecast for users at one site. `planned_bytes` is what is sent with all of them on."""

    neighbour_bytes: int
    """The bytes that the users take from each other with all of them on."""
    coded_bytes: int
    """What is sent if no neighbour answers."""


def forecast(
    inventory: Inventory, users: int, budget: Budget, rate: float, *, neighbours: bool = False
) -> Forecast:
    require_count(users, "users", MAX_USERS)
    if not inventory.files:
        raise UsageError("The library has no file with any content; name another directory.")
    total, files = inventory.live.size, len(inventory.files)
    room = min(budget.of(total), total)
    share = Fraction(room, total) if budget.share is None else budget.share
    if neighbours:
        inventory = at_one_site(inventory, users)
    layout = plan_layout(
        Layout(), inventory, dict.fromkeys(map(str, range(users)), budget), Policy()
    )

    asked, distinct, sent = _busy_hour(Caches(), layout, inventory, users)
    written = sum(c.share_bytes(c.segment_ids) * len(c.members) for c in layout.cohorts)
    shared = held_between(layout, map(str, range(users)), layout.live).size
    pooled = sent
    if neighbours:
        pooled = _busy_hour(PooledCaches(inventory.sites), layout, inventory, users)[2]
    ordinary = round(distinct * (1 - share))
    fill = round(cover_of(layout).covered * total) if neighbours else shared
    bills = {
        "no_cache": Bill(0, on_the_wire(asked)),
        "ordinary": Bill(on_the_wire(room), on_the_wire(ordinary)),
        "cachefs": Bill(on_the_wire(fill), on_the_wire(pooled, users), users * IDLE_MONTH),
    }
    found = Forecast(
        **vars(plan(users, files, share * files)),
        files=files,
        library_bytes=total,
        cache_bytes=room,
        no_cache_bytes=asked,
        ordinary_bytes=ordinary,
        planned_bytes=pooled,
        first_night_bytes=written,
        first_night_seconds=written / rate,
        first_night_shared_seconds=shared / rate,
        bills=bills,
    )
    if not neighbours:
        return found
    return SiteForecast(
        **vars(found),
        **vars(cover_of(layout)),
        neighbour_bytes=_from_neighbours(layout, inventory, users),
        coded_bytes=sent,
    )


def _from_neighbours(layout: Layout, inventory: Inventory, users: int) -> int:
    """What the site holds of the users' demands, less what each holds itself, on average."""
    covered = held_between(layout, map(str, range(users)), layout.live).whole
    totals = [
        sum(
            (near := demand & covered).size - held_between(layout, [str(user)], near).size
            for user, demand in enumerate(demands)
        )
        for demands in _samples(inventory, users)
    ]
    return sum(totals) // len(totals)


def _samples(inventory: Inventory, users: int) -> list[list[Ranges]]:
    """What each user asks for, in some busy hours. As many differ as the library allows."""
    requests, chance = _requests(inventory, users), random.Random(0)
    count = -(-_SAMPLED_REQUESTS // users) if len(requests) > users else 1
    draws = (chance.sample(requests, min(users, len(requests))) for _ in range(count))
    return [[drawn[user % len(drawn)] for user in range(users)] for drawn in draws]


def _busy_hour(
    caches: Caches, layout: Layout, inventory: Inventory, users: int
) -> tuple[int, int, int]:
    """Bytes asked for, distinct and sent, on average, when users ask for different things."""
    asked, distinct, tally, samples = 0, 0, Tally(), _samples(inventory, users)
    caches.place(layout)
    for demands in samples:
        size = sum(demand.size for demand in demands)
        link = SharedLink(caches, 1.0, max(LARGEST_ROUND, size // _ROUNDS_PER_SAMPLE), users)
        link.serve((Arrival(0.0, str(user), want) for user, want in enumerate(demands)), tally)
        asked += size
        distinct += sum(demand.size for demand in set(demands))
    return asked // len(samples), distinct // len(samples), tally.sent // len(samples)


def _requests(inventory: Inventory, users: int) -> list[Ranges]:
    """Requests to sample from: each large file, and packs of adjacent small ones."""
    pack = min(inventory.usual_request, inventory.live.size // users)
    requests, small, size = [], [], 0
    for address, length in inventory.files:
        if length >= LARGE_FILE:
            requests.append(Ranges.span(address, address + length))
            continue
        small.append((address, address + length))
        if (size := size + length) >= pack:
            requests.append(Ranges(small))
            small, size = [], 0
    return [*requests, Ranges(small)] if small else requests
