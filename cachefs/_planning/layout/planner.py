"""The placement planner: from last night's layout and today's library to tonight's layout."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import isfinite
from typing import NamedTuple

from msgspec.structs import replace

from cachefs._base.plugins import load_plugin
from cachefs._base.ranges import EVERYTHING, NOTHING, Ranges
from cachefs._base.units import KIB, Budget
from cachefs._coding.array import cached_rows
from cachefs._coding.tier import Tier
from cachefs._planning.layout.arrays import EVERYTHING_CACHED, ArrayChooser
from cachefs._planning.layout.carving import Carver
from cachefs._planning.layout.cohorts import Seating
from cachefs._planning.layout.folding import folded_option, plan_folded
from cachefs._planning.layout.inputs import AUTO, HORIZON, Inventory, Policy, Site
from cachefs._planning.layout.model import Cohort, Layout, OrdinaryCache, Outline, Zones
from cachefs._planning.layout.pooling import SitePlanner
from cachefs._planning.layout.pools import Fleet
from cachefs._planning.layout.popularity import Popularity
from cachefs._planning.layout.ranking import Ranking
from cachefs._planning.layout.sites import held_between
from cachefs._planning.layout.strategy import AS_IN_THE_PAPER, Strategy
from cachefs._planning.layout.update import CohortUpdate, pinned_by_rule

_MOVES_PER_CHANGE = 6
"""Bytes that a night may place for each byte of the library that changed."""
_WORTHWHILE = 0.97
"""A change of zones or arrays must bring the load under this fraction of what it is."""
_DRIFT_ALLOWED = 0.92
"""Old bytes change tiers only to bring the load under this fraction. The dead bytes that
`repacking` leaves account for less."""
_UNLIMITED = float("inf")
_AMPLE = 2.0**62
"""A limit that allows any move. Unlike no limit, it does not reclaim every dead byte."""
_UNFINISHED = " unfinished"
"""A suffix of the stored fingerprint, while unreadable files hold up the admin's change."""


def folds(policy: Policy) -> bool:
    """Whether the policy names a scheme that caches XORs of files, as coded placement does."""
    return policy.scheme != AUTO and load_plugin("scheme", policy.scheme).folded


def _chooser(inventory: Inventory, policy: Policy, usual_request: int = 0) -> ArrayChooser:
    usual_request = policy.usual_request or usual_request or inventory.usual_request
    return ArrayChooser(policy.scheme, policy.max_rows, usual_request, len(inventory.files))


def check_feasible(inventory: Inventory, budgets: Mapping[str, Budget], policy: Policy) -> None:
    """Raise `UsageError` if the scheme that the policy names cannot serve this fleet."""
    if folds(policy):
        folded_option(inventory, budgets, policy)
    elif policy.scheme != AUTO:
        # A named scheme is judged on the fleet as it is, before any cut could hide the problem.
        chooser = _chooser(inventory, policy)
        shares = list(Seating(budgets, inventory.live.size or 1 << 40, chooser).share.values())
        for share in set(shares):
            chooser.require_fit(shares.count(share), share)


def plan_layout(
    old: Layout,
    inventory: Inventory,
    budgets: Mapping[str, Budget],
    policy: Policy,
    *,
    afresh: bool = False,
    strategy: Strategy = AS_IN_THE_PAPER,
    switching: bool = False,
    zoned: bool = True,
) -> Layout:
    """Tonight's layout, which keeps what it can of `old`.

    With `afresh`, arrays and cohorts are chosen anew, and every cache is rewritten. `switching`
    says that `old` followed another strategy, and that the move is known to be worth its cost.
    Unless it is `zoned`, only the caches of sites follow popularity.
    """
    if folds(policy):
        return plan_folded(old, inventory, budgets, policy)
    new, gone = inventory.live - old.live, old.live - inventory.live
    # Once most of the library is new, little is lost by choosing arrays and cells for it.
    mostly_new = new.size > 4 * (inventory.live.size - new.size)
    held_up = inventory.unreadable.overlaps(old.live)
    if afresh or (mostly_new and not held_up):
        old = Layout(next_id=old.next_id)
    unfinished = held_up and old.policy == policy.fingerprint + _UNFINISHED
    same_policy = unfinished or old.policy == policy.fingerprint
    if not same_policy:
        check_feasible(inventory, budgets, policy)

    chooser = _chooser(inventory, policy, old.usual_request)
    ranking = Ranking(inventory) if zoned and inventory.requests else None
    planner = _CohortPlanner(inventory, ranking, policy, strategy, chooser, old.next_id)
    before = {user: member for cohort in old.cohorts for user, member in cohort.members.items()}
    max_moved = _MOVES_PER_CHANGE * max(new.size, gone.size)

    cohorts = []
    fleet = Fleet(budgets, inventory.live.size, chooser, inventory.sites, policy.busy_users)
    pools, others = fleet.seat(old.cohorts, may_move=not held_up)
    for seated in others:
        cohort = _funded(seated, inventory, budgets, policy, strategy)
        same_budget = any(before.get(user) == member for user, member in cohort.members.items())
        same_budget &= abs(_recent_share(cohort) - _recent_share(seated)) < 0.01
        if not cohort.segments:
            cohorts.append(planner.plan_first(cohort))
        elif switching:
            cohorts.append(planner.plan_switch(replace(cohort, pooled=False), new))
            unfinished = held_up
        elif same_budget and same_policy and not cohort.pooled:
            cohorts.append(planner.plan_next(cohort, new, max_moved))
        else:  # The admin asked for a change, and gets all of it tonight.
            cohorts.append(planner.plan_next(replace(cohort, pooled=False), new, _UNLIMITED))
            unfinished = held_up
    planner.ranking = None  # To pin popular files in every cache would only cost a site its room.
    for site, pool in pools:
        followed = strategy
        if fleet.holds_the_library(site):  # Rows that were filled without room stay as they are.
            may_have_room = all(c.site is not None or c.recent or not c.segments for c in pool)
            followed = Strategy(recent=fleet.spare_share(site) if may_have_room else 0.0)
        funded = [_funded(c, inventory, budgets, policy, followed) for c in pool]
        if funded[0].site is not None:
            site_planner = SitePlanner(old, inventory, policy, planner.next_id)
            cohorts += site_planner.plan(site, funded)
            planner.next_id = site_planner.next_id
        else:
            planner.covers = fleet.holds_the_library(site)
            for cohort in funded:
                same = same_policy and all(before.get(u, m) == m for u, m in cohort.members.items())
                if cohort.segments:
                    cohorts.append(
                        planner.plan_next(cohort, new, max_moved if same else _UNLIMITED)
                    )
                else:
                    cohorts.append(planner.plan_first(cohort))
    return Layout(
        cohorts=tuple(cohorts),
        live=inventory.live,
        next_id=planner.next_id,
        usual_request=chooser.usual_request or 0,
        policy=policy.fingerprint + (_UNFINISHED if unfinished else ""),
        files=len(inventory.files),
        never_cache_stamp=policy.never_cache_stamp,
        repeated=inventory.repeated,
    )


def sketch_layout(
    old: Layout,
    inventory: Inventory,
    ranking: Ranking,
    budgets: Mapping[str, Budget],
    policy: Policy,
    strategy: Strategy,
    part: Inventory,
) -> Layout:
    """What a strategy would do with a `part` of the library, for its `followers`.

    Only that part is cut into segments, so this is quick for any size of library.
    """
    chooser = _chooser(inventory, policy, old.usual_request)
    planner = _CohortPlanner(inventory, ranking, policy, strategy, chooser, 1)
    pools, others = followers(old, inventory, budgets, policy)
    funding = inventory, budgets, policy, strategy
    cohorts = [planner.sketch(_funded(cohort, *funding), part) for cohort in others]
    site_planner = SitePlanner(old, inventory, policy, planner.next_id)
    for _, pool in pools:
        cohorts += site_planner.sketch([_funded(c, *funding) for c in pool], ranking, part)
    return Layout(tuple(cohorts))


def followers(
    old: Layout, inventory: Inventory, budgets: Mapping[str, Budget], policy: Policy
) -> tuple[list[tuple[Site, list[Cohort]]], list[Cohort]]:
    """Tonight's cohorts that follow a strategy: those of some sites, and those that no site pools.

    A site takes only the part for recent blocks from it, and not even that if it can hold the whole
    library: then it has a fixed part, and all else goes to copies, for the machines that are off.
    """
    chooser = _chooser(inventory, policy, old.usual_request)
    fleet = Fleet(budgets, inventory.live.size, chooser, inventory.sites, policy.busy_users)
    pools, others = fleet.seat(old.cohorts)
    return [pool for pool in pools if not fleet.holds_the_library(pool[0])], others


def _funded(
    cohort: Cohort,
    inventory: Inventory,
    budgets: Mapping[str, Budget],
    policy: Policy,
    strategy: Strategy,
) -> Cohort:
    """The cohort, with its smallest budget divided between segments and recent blocks."""
    whole = min(budgets[user].of(inventory.live.size) for user in cohort.members)
    if policy.keep_recent is not None:
        recent = int(whole * policy.keep_recent)
    else:  # What the admin has pinned comes first.
        recent = int((whole - pinned_by_rule(inventory, whole).size) * Fraction(strategy.recent))
    return replace(cohort, budget=whole - recent, recent=recent)


def _recent_share(cohort: Cohort) -> float:
    return cohort.recent / max(cohort.budget + cohort.recent, 1)


class _Candidate(NamedTuple):
    """A cohort as it could be after tonight, and the first number that it leaves unused."""

    cohort: Cohort
    next_id: int


@dataclass
class _CohortPlanner:
    """Plans a layout's cohorts one after another: their zones first, and then their segments."""

    inventory: Inventory
    ranking: Ranking | None
    policy: Policy
    strategy: Strategy
    chooser: ArrayChooser
    next_id: int
    covers: bool = False
    """Whether the cohorts hold the library for a site, in rows. A run's last stripe does not divide
    evenly among the seats, and to leave it out would leave a file that cannot be read."""

    def plan_first(self, cohort: Cohort) -> Cohort:
        """Plan a cohort that has nothing cached to keep, with arrays that suit today's members."""
        cohort = replace(cohort, size=len(cohort.members), tiers=())
        return self.plan_switch(cohort, self.inventory.live)

    def plan_switch(self, cohort: Cohort, new: Ranges) -> Cohort:
        """Take the strategy's zones, whatever that moves."""
        # To `repeats_only`, files asked for once are as good as any, so it would never drop them.
        anew = replace(cohort, segments=()) if self.strategy.repeats_only else cohort
        zones = self._best_zones(anew)
        cohort, self.next_id = self._update(replace(cohort, zones=zones), new, _UNLIMITED)
        return cohort

    def plan_next(self, cohort: Cohort, new: Ranges, max_moved: float) -> Cohort:
        """Keep the cohort's zones, unless better ones save more by day than they move by night."""
        popularity = self._popularity(cohort)
        if self.strategy.plain and self.ranking and (popularity or cohort.zones != Zones()):
            zones = self._best_zones(cohort)
            chosen = self._update(replace(cohort, zones=zones), new, max(max_moved, _AMPLE))
        else:
            pays = not (self.policy.rebuilds and isfinite(max_moved)) or self._moves_pay(
                cohort, new
            )
            chosen = self._update(cohort, new, max_moved if pays else 0)
            if popularity:
                chosen = self._rezoned(cohort, new, popularity, chosen) or chosen
        cohort, self.next_id = chosen
        return cohort

    def sketch(self, cohort: Cohort, part: Inventory) -> Cohort:
        """The cohort as `plan_switch` would fill it from empty, for a `part` of the library."""
        size = cohort.size if cohort.segments else len(cohort.members)
        cohort = Cohort(cohort.members, size, cohort.budget, recent=cohort.recent)
        zones = self._best_zones(cohort)
        pins = pinned_by_rule(self.inventory, cohort.budget) | zones.hot
        carver = Carver(part, (), self.chooser.usual_request or 0, self.next_id)
        segments = carver.carve(part.live & pins, EVERYTHING_CACHED)
        if left := cohort.budget - pins.size:
            warm = self.inventory.live - self.inventory.never_cache - pins - zones.cold
            mix = self.chooser.mix(size, Fraction(left, max(warm.size, 1)), zones.activity)
            segments += carver.carve_mix(part.live & warm, mix)
        self.next_id, tiers = carver.next_id, tuple(carver.tiers.values())
        return replace(cohort, tiers=tiers, segments=tuple(segments), zones=zones)

    def _best_zones(self, cohort: Cohort) -> Zones:
        if self.strategy.plain and self.ranking and self.ranking.requests:
            ranking = self.ranking.by_repeats if self.strategy.repeats_only else self.ranking
            hot = self._most_popular(cohort, ranking)
            return Zones(hot, self.inventory.live - hot)
        if popularity := self._popularity(cohort):
            best = popularity.best()
            if popularity.cost(best) < _WORTHWHILE * popularity.cost(Zones()):
                return best
        return Zones()

    def _most_popular(self, cohort: Cohort, ranking: Ranking) -> Ranges:
        """What plain caching holds next. What is held whole stays, unless replacing it pays."""
        pins = pinned_by_rule(self.inventory, cohort.budget)
        room, banned = cohort.budget - pins.size, self.inventory.never_cache
        whole = (s.ranges for s in cohort.segments if cohort.tier[s.tier].pinned)
        usable = (r for r in whole if r.overlaps(self.inventory.live) and not r.overlaps(banned))
        if not (held := [rest for ranges in usable if (rest := ranges - pins)]):
            return ranking.top(room)
        copies = 1 if self.policy.shared_fills else len(cohort.members)
        return ranking.refreshed(held, room, self.policy.night_cost * copies / HORIZON)

    def _moves_pay(self, cohort: Cohort, new: Ranges) -> bool:
        """Whether to send anything but new bytes: only if the logged requests would repay it."""
        inventory, users = self.inventory, cohort.size
        if not inventory.requests:
            return False
        update = CohortUpdate(cohort, inventory, self.chooser, self._carver(cohort), 0)
        now, after, moved = update.gain_of_moves(new)
        copies = 0 if self.policy.shared_fills else len(cohort.members)
        sent = sum(
            size * (float(o.share) * copies or min(float(o.share) * users, 1.0))
            for o, size in moved.items()
        )
        saved = (now - after) / (users * cohort.zones.activity) * inventory.future_bytes
        return after < _DRIFT_ALLOWED * now and saved > sent * self.policy.night_cost

    def _carver(self, cohort: Cohort) -> Carver:
        return Carver(self.inventory, cohort.tiers, self.chooser.usual_request or 0, self.next_id)

    def _rezoned(
        self, cohort: Cohort, new: Ranges, popularity: Popularity, unchanged: _Candidate
    ) -> _Candidate | None:
        """The cohort under the best zones, or None unless they save more than they move."""
        best = popularity.best()
        cost_now, cost_best = popularity.cost(cohort.zones), popularity.cost(best)
        if cost_best >= _WORTHWHILE * cost_now:
            return None
        rezoned = self._update(replace(cohort, zones=best), new, _UNLIMITED)
        saved = (cost_now - cost_best) * popularity.batches * HORIZON
        before = Layout((cohort,))
        more, less = (_fill_bytes(before, c.cohort, self.policy) for c in (rezoned, unchanged))
        return rezoned if saved > (more - less) * self.policy.night_cost else None

    def _popularity(self, cohort: Cohort) -> Popularity | None:
        """The model of the cohort's demand, or None until some file has been asked for twice."""
        if not (self.ranking and self.ranking.has_favourites):
            return None
        left = cohort.budget - pinned_by_rule(self.inventory, cohort.budget).size
        asking = min(self.policy.busy_users or self.strategy.asking or cohort.size, cohort.size)
        return Popularity(self.ranking, self.chooser, cohort.size, asking, left)

    def _update(self, cohort: Cohort, new: Ranges, max_moved: float) -> _Candidate:
        slack = min(cohort.budget // 200, 256 * KIB) * self.covers
        carver, rebuilds = self._carver(cohort), self.policy.rebuilds
        update = CohortUpdate(
            cohort, self.inventory, self.chooser, carver, max_moved, rebuilds=rebuilds, slack=slack
        )
        return _Candidate(replace(update.run(new), ordinary=self._ordinary(cohort)), carver.next_id)

    def _ordinary(self, cohort: Cohort) -> OrdinaryCache:
        """The baseline: the pins, and the most popular bytes or else an even part of the rest."""
        budget = cohort.budget + cohort.recent
        pins = pinned_by_rule(self.inventory, budget)
        if self.ranking and cohort.zones != Zones():
            return OrdinaryCache(pins | self.ranking.top(budget - pins.size))
        rest = (self.inventory.live - self.inventory.never_cache - pins).size
        return OrdinaryCache(pins, min(1.0, (budget - pins.size) / rest) if rest else 0.0)


def fill_bytes(before: Layout, after: Layout, policy: Policy) -> int:
    """What must be sent or written to bring all caches from one layout to another.

    A site that keeps whole files is sent only what none of its machines has, and that once.
    """
    sites: dict[str, list[str]] = {}
    for cohort in (cohort for cohort in after.cohorts if cohort.site is not None):
        sites.setdefault(cohort.site or "", []).extend(cohort.members)
    sent = sum(_fill_bytes(before, c, policy) for c in after.cohorts if c.site is None)
    for users in sites.values():
        had, has = (held_between(layout, users, EVERYTHING).whole for layout in (before, after))
        sent += (has - had).size
    return sent


def _fill_bytes(before: Layout, cohort: Cohort, policy: Policy) -> int:
    """What it takes to fill one cohort's caches."""
    old = before.seat(next(iter(cohort.members), ""))[0]
    ranges = cohort.ranges_of(cohort.segment_ids - old.segment_ids)
    if policy.rebuilds:
        whole = Ranges.union(old.tier_ranges[tier.id] for tier in old.tiers if tier.pinned)
        ranges = {t: r - whole - old.tier_ranges.get(t, NOTHING) for t, r in ranges.items()}
    return sum(int(ranges[t.id].size * fill_cost(cohort, t, policy)) for t in cohort.tiers)


def fill_cost(cohort: Cohort, tier: Tier, policy: Policy) -> Fraction:
    """The bytes that a night moves for each byte of the library that it puts into a tier."""
    if policy.shared_fills and not tier.shifts:
        seats = {member.slot % tier.shape.seats for member in cohort.members.values()}
        return Fraction(len(cached_rows(tier, *sorted(seats)).numbers), tier.shape.rows)
    return tier.shape.share * len(cohort.members)


@dataclass(frozen=True)
class Relayout:
    """What choosing arrays anew would do. Loads are in files, with every user asking."""

    load_now: float
    load_after: float
    bytes_to_move: int


def weigh_relayout(
    outline: Outline | Layout,
    budgets: Mapping[str, Budget],
    policy: Policy,
    sites: Sequence[Site] = (),
) -> Relayout | None:
    """What a new layout would do, or None unless the fleet has changed enough for it to gain."""
    if folds(policy) or not outline.cohorts:
        return None
    size = outline.library_bytes
    chooser = ArrayChooser(policy.scheme, policy.max_rows, outline.usual_request, outline.files)
    cohorts = [Cohort(c.members, c.size, tiers=c.tiers if sites else ()) for c in outline.cohorts]
    seating, own = Fleet(budgets, size, chooser, sites, policy.busy_users).unpooled(cohorts)
    now = sum(seating.load_of(c, len(c.members)) for c in seating.update(own))
    groups = seating.partition(list(seating.share))
    after = sum(map(seating.load, groups))
    moved = sum(len(group) * min(seating.share[user] for user in group) for group in groups) * size
    return Relayout(now, after, int(moved)) if after < _WORTHWHILE * now else None
