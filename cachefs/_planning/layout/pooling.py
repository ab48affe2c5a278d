"""Planning a site as one cache, in which each machine holds whole files.

Every machine is a cohort of its own with one pinned tier, which the agents of every release
understand. A night decides the `bundles`, their `copies` and their `packing`, and then changes
each machine's segments as little as that allows. What changes machines crosses only the site's
own network.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median, median_high

from msgspec.structs import replace

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.units import KIB
from cachefs._planning.layout.arrays import EVERYTHING_CACHED
from cachefs._planning.layout.bundles import Bundle, bundles_of
from cachefs._planning.layout.carving import Carver
from cachefs._planning.layout.copies import allot, floor_of
from cachefs._planning.layout.holders import Holders
from cachefs._planning.layout.inputs import Inventory, Policy, Site
from cachefs._planning.layout.model import Cohort, Layout, OrdinaryCache, Segment
from cachefs._planning.layout.packing import Packer
from cachefs._planning.layout.ranking import Ranking
from cachefs._planning.layout.repacking import WORTH_RESENDING, repack
from cachefs._planning.layout.update import pinned_by_rule

_SEGMENTS_PER_CACHE, _LEAST_SEGMENT = 200, 256 * KIB
"""A hand-over may take one segment more than the budget, so a segment is a small part of that."""
_WORTH_RESHUFFLING, _NOTICEABLE_MISSES = 0.75, 0.01
"""Copies change machines if that brings the misses under this part, and by so much of all reads."""


@dataclass
class _Machine:
    """One machine of the site, while it is planned."""

    cohort: Cohort
    """Its cohort, with the segments that it has now."""
    pins: Ranges
    held: Ranges
    """The live addresses that it has whole, under whichever cohort."""
    stuck: list[Segment]
    """The segments with unreadable bytes, which could not be written anew."""
    room: int
    """The bytes that it has for the addresses that no pattern or fault decides."""


class SitePlanner:
    """Plans sites one after another, numbering tiers and segments from `next_id`."""

    def __init__(self, old: Layout, inventory: Inventory, policy: Policy, next_id: int) -> None:
        self.next_id = next_id
        self._old, self._inventory, self._policy = old, inventory, policy

    def plan(self, site: Site, cohorts: Sequence[Cohort]) -> list[Cohort]:
        """Tonight's cohorts, from those that `pools` has seated."""
        inventory = self._inventory
        machines = {user: self._machine(site, user, c) for c in cohorts for user in c.members}
        stuck = (segment.ranges for machine in machines.values() for segment in machine.stuck)
        decided = Ranges.union([*(machine.pins for machine in machines.values()), *stuck])
        free = inventory.live - inventory.never_cache - decided
        size = median_high(machine.room for machine in machines.values())
        whole = bundles_of(inventory, size)
        bundles = [Bundle(some, it.requests) for it in whole if (some := it.ranges & free)]

        holders, packer = self._packed(site, machines, bundles, free, anew=False)
        if (misses := packer.misses()) > _NOTICEABLE_MISSES and self._policy.rebuilds:
            other, packer = self._packed(site, machines, bundles, free, anew=True)
            if packer.misses() < min(_WORTH_RESHUFFLING * misses, misses - _NOTICEABLE_MISSES):
                holders = other
        targets, baselines = holders.targets(), dict[int, OrdinaryCache]()
        for machine in machines.values():
            if (budget := machine.cohort.budget) not in baselines:
                baselines[budget] = _ordinary(bundles, machine.pins, budget)
        return [
            replace(self._carved(it, targets[user]), ordinary=baselines[it.cohort.budget])
            for user, it in machines.items()
        ]

    def sketch(self, cohorts: Sequence[Cohort], ranking: Ranking, part: Inventory) -> list[Cohort]:
        """A quick layout for a replay, with all machines on: one copy of the most wanted bytes.

        Only a `part` of the library is cut into segments.
        """
        sketches, covered, before = [], 0, NOTHING
        for cohort in cohorts:
            pins = pinned_by_rule(self._inventory, cohort.budget)
            for user, member in cohort.members.items():
                covered += cohort.budget - pins.size
                carver, top = Carver(part, (), 0, self.next_id), ranking.top(covered)
                segments = carver.carve(part.live & (top - before | pins), EVERYTHING_CACHED)
                self.next_id, before, tiers = carver.next_id, top, tuple(carver.tiers.values())
                sketch = Cohort({user: member}, 1, cohort.budget, tiers, recent=cohort.recent)
                sketches.append(replace(sketch, segments=tuple(segments), pooled=True))
        return sketches

    def _machine(self, site: Site, user: str, cohort: Cohort) -> _Machine:
        inventory, old = self._inventory, self._old.seat(user)[0]
        pins = pinned_by_rule(inventory, cohort.budget)
        held = Ranges.union(old.tier_ranges[tier.id] for tier in old.tiers if tier.pinned)
        room, stuck = max(cohort.budget - pins.size - site.kept.get(user, 0), 0), []
        for segment in cohort.segments:
            size = (segment.ranges - pins).size
            is_stuck = segment.ranges.overlaps(inventory.unreadable)
            if is_stuck and size <= room and not segment.ranges.overlaps(inventory.never_cache):
                stuck.append(segment)
                room -= size
            elif not self._policy.rebuilds:  # To be rid of a few dead bytes is too dear then.
                live = (segment.ranges & inventory.live).size
                if live >= WORTH_RESENDING * segment.ranges.size:
                    room = max(room - (segment.ranges.size - live), 0)
        return _Machine(cohort, pins, held & inventory.live, stuck, room)

    def _packed(
        self,
        site: Site,
        machines: dict[str, _Machine],
        bundles: list[Bundle],
        free: Ranges,
        *,
        anew: bool,
    ) -> tuple[Holders, Packer]:
        """Who holds what tonight. With `anew`, any copy may go to another machine."""
        rooms = {user: machine.room for user, machine in machines.items()}
        floor = floor_of(list(rooms.values()), free.size)
        if sum(min(room, free.size) for room in rooms.values()) < floor * free.size:
            rooms = {user: room + bool(room) for user, room in rooms.items()}
        olds = {id(old): old for old in (self._old.seat(user)[0] for user in machines)}
        in_rows = (c.tier_ranges[t.id] for c in olds.values() for t in c.tiers if not t.pinned)
        held = {user: machine.held for user, machine in machines.items()}
        new = self._inventory.live - self._old.live
        holders = Holders(bundles, rooms, floor, held, Ranges.union(in_rows), new)
        packer = Packer(holders, site)
        packer.settle()
        allot(holders, 1 - median(site.uptime.values()), self._policy.night_cost)
        if anew:
            packer.clear()
        packer.pack()
        return holders, packer

    def _carved(self, machine: _Machine, target: Ranges) -> Cohort:
        """The machine's cohort with segments for its pins and its `target`, and nothing else."""
        cohort, live = machine.cohort, self._inventory.live
        carver = Carver(self._inventory, cohort.tiers, 0, self.next_id)
        usual = max(cohort.budget // _SEGMENTS_PER_CACHE, _LEAST_SEGMENT)
        carver.segment_size = min(carver.segment_size, usual)
        tier = carver.tier(EVERYTHING_CACHED)

        target = (target | machine.pins) - Ranges.union(s.ranges for s in machine.stuck)
        kept, stuck, surplus = [], {segment.id for segment in machine.stuck}, live - target
        for segment in (segment for segment in cohort.segments if segment.id not in stuck):
            if not (some := segment.ranges & target):
                continue
            is_cut = segment.ranges.overlaps(surplus)
            kept.append(Segment(carver.take_id(), tier.id, some) if is_cut else segment)
        added = target - Ranges.union(segment.ranges for segment in kept)
        used = added.size + sum(segment.ranges.size for segment in (*kept, *machine.stuck))
        room = machine.room + machine.pins.size + sum(s.ranges.size for s in machine.stuck)
        excess = used - (room if self._policy.rebuilds else cohort.budget)
        segments = machine.stuck + repack(kept, {tier.id: tier}, live, carver, excess, least_dead=0)
        # Each segment then has one source: the machine itself, its neighbours, or the link.
        for source in (machine.held, machine.pins & self._old.live, self._old.live, live):
            segments += carver.pack(added & source, tier)
            added -= source
        if not segments:
            return replace(cohort, tiers=(), segments=())
        self.next_id = carver.next_id
        return replace(cohort, tiers=(tier,), segments=tuple(sorted(segments, key=lambda s: s.id)))


def _ordinary(bundles: list[Bundle], pins: Ranges, budget: int) -> OrdinaryCache:
    """The baseline: the pins, the most wanted files, and an even part of the rest."""
    whole, left, rest = [pins], budget - pins.size, 0
    for bundle in sorted(bundles, key=lambda bundle: -bundle.requests):
        if bundle.requests > 1 and bundle.ranges.size <= left:
            whole.append(bundle.ranges)
            left -= bundle.ranges.size
        else:
            rest += bundle.ranges.size
    return OrdinaryCache(Ranges.union(whole), min(1.0, left / rest) if rest else 0)
