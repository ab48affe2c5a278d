"""Which users are planned as a site's pooled cache, and in which cohorts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from statistics import fmean

from cachefs._base.units import Budget
from cachefs._planning.layout.arrays import ArrayChooser
from cachefs._planning.layout.cohorts import Seating
from cachefs._planning.layout.copies import AMPLE_COPIES, TOLERABLE_ABSENCE
from cachefs._planning.layout.inputs import Site
from cachefs._planning.layout.model import Cohort
from cachefs._planning.layout.sites import copies_under

_LEAST_OFF, _MOST_OFF = 0.01, 0.95
_WASTE_ALLOWED, _WASTE_UNBEARABLE = 0.03, 0.1
"""The part of its budgets that levelling may leave unused in a new cohort, and in an old one."""
_SELDOM_ON, _HARDLY_ON = 0.6, 0.4
"""Uptimes, as parts of that of a site's steady machines. Under the first a machine is seated apart,
and under the second it breaks up a cohort that it shares with them."""
_ROOM = 1 / 16
"""The part of the budgets for recent blocks, where at least twice that is beyond whole copies."""
_TOO_FEW_LEFT = 0.75
"""A cohort that lacks some rows is seated anew once only this part of its seats is taken."""


def chance_off(site: Site, cohort: Cohort) -> float:
    """The chance that a member's machine is off, on average over a cohort."""
    off = 1 - fmean(site.uptime[user] for user in cohort.members)
    return min(max(off, _LEAST_OFF), _MOST_OFF)


class PoolSeating(Seating):
    """Divides one site into cohorts, so that hardly any budget goes unused.

    Machines that are seldom on sit apart, where their absence makes no hole in everyone's files.
    """

    def __init__(
        self, site: Site, budgets: Mapping[str, Budget], library_size: int, chooser: ArrayChooser
    ) -> None:
        super().__init__({user: budgets[user] for user in site.uptime}, library_size, chooser)
        self.site = site
        self.libraries = sum(self.share.values(), Fraction(len(self.share), max(library_size, 1)))
        """How many times the budgets hold the library, had none been rounded down."""
        uptimes = sorted(site.uptime.values())
        self._steady = uptimes[len(uptimes) * 3 // 4]

    def reseat(self, cohorts: Sequence[Cohort], *, may_refill: bool) -> list[Cohort]:
        """Like `update`, but a cohort that no longer serves the site makes way for new ones."""
        seated = self.update(tuple(cohorts))
        sound = tuple(c for c in seated if c.segments and not (may_refill and self._is_unfit(c)))
        return self.update(sound)

    def partition(self, users: list[str]) -> list[list[str]]:
        groups: list[list[str]] = []
        for seldom in (False, True):
            alike = [user for user in users if self._is_under(user, _SELDOM_ON) == seldom]
            group: list[str] = []
            for user in sorted(alike, key=self.share.__getitem__):
                if not group or self.share[user] * (1 - _WASTE_ALLOWED) > self.share[group[0]]:
                    groups.append(group := [])
                group.append(user)
        return groups

    def _gains(self, cohort: Cohort, user: str) -> bool:
        """Whether a user should join. Only a site with copies to spare lets two share a seat."""
        if not self.share[user] * (1 - _WASTE_ALLOWED) <= self._level(cohort) <= self.share[user]:
            return False
        return len(cohort.members) < cohort.size or self._fewest_copies(cohort) > 1

    def _is_under(self, user: str, part: float) -> bool:
        return self.site.uptime[user] < part * self._steady

    def _fewest_copies(self, cohort: Cohort) -> int:
        """The fewest members who hold any one row of any of the cohort's tiers."""
        slots = [member.slot for member in cohort.members.values()]
        return min((copies_under(tier, slots) for tier in cohort.tiers), default=0)

    def _is_unfit(self, cohort: Cohort) -> bool:
        """Whether empty seats, wasted budgets or absent machines call for seating it anew."""
        members, copies = len(cohort.members), self._fewest_copies(cohort)
        if not copies and members < cohort.size:
            return self.libraries >= 1 or members <= _TOO_FEW_LEFT * cohort.size
        used, paid = self._level(cohort) * members, sum(self.share[u] for u in cohort.members)
        if used < paid * (1 - _WASTE_UNBEARABLE) and self.libraries - paid + used < AMPLE_COPIES:
            return True
        mixed = any(self._is_under(user, _HARDLY_ON) for user in cohort.members) and not all(
            self._is_under(user, _SELDOM_ON) for user in cohort.members
        )
        return mixed and chance_off(self.site, cohort) ** copies > TOLERABLE_ABSENCE


class Fleet:
    """Divides the users into the sites that pool their caches, and everyone else."""

    def __init__(
        self,
        budgets: Mapping[str, Budget],
        library_size: int,
        chooser: ArrayChooser,
        sites: Sequence[Site],
        busy_users: int = 0,
    ) -> None:
        self._budgets, self._library_size, self._chooser = budgets, library_size, chooser
        self._sites = [
            PoolSeating(site, budgets, library_size, chooser)
            for site in sites
            if len(site.uptime) > 1
        ]
        self._activity = min(1.0, busy_users / max(len(budgets), 1)) or 1.0

    def seat(
        self, old: Sequence[Cohort], *, may_refill: bool = True
    ) -> tuple[list[tuple[Site, list[Cohort]]], list[Cohort]]:
        """The pooled sites, each with its cohorts, and the cohorts of everyone else.

        An `old` cohort goes where most of its members are, and the others leave it.
        """
        pools, (others, theirs) = self._divide(old)
        seated = [(pool.site, pool.reseat(own, may_refill=may_refill)) for pool, own in pools]
        return seated, others.update(theirs)

    def holds_the_library(self, site: Site) -> bool:
        """Whether a site's budgets add up to the size of the library."""
        return any(pool.site is site and pool.libraries >= 1 for pool in self._sites)

    def spare_share(self, site: Site) -> float:
        """The part of each budget that a site which holds the library gives to recent blocks.

        Without any, a file that is newer than the last placement crosses the link for each reader.
        It never costs a whole copy of the library, so as many machines may be off as without it.
        """
        libraries = next(pool.libraries for pool in self._sites if pool.site is site)
        spare = 1 - min(int(libraries), AMPLE_COPIES) / libraries
        return _ROOM if spare >= 2 * _ROOM else 0.0

    def seatings(self, old: Sequence[Cohort]) -> list[tuple[Seating, tuple[Cohort, ...]]]:
        """Each site's seating and that of everyone else, with the `old` cohorts that are theirs."""
        pools, others = self._divide(old)
        return [*pools, others]

    def _divide(
        self, old: Sequence[Cohort]
    ) -> tuple[list[tuple[PoolSeating, tuple[Cohort, ...]]], tuple[Seating, tuple[Cohort, ...]]]:
        pools = self._pools(old)
        pool_of = {user: pool for pool in pools for user in pool.share}
        owned: dict[PoolSeating | None, list[Cohort]] = {owner: [] for owner in (*pools, None)}
        for cohort in old:
            if owners := Counter(pool_of.get(u) for u in cohort.members if u in self._budgets):
                owned[owners.most_common(1)[0][0]].append(cohort)
        others = self._seating([user for user in self._budgets if user not in pool_of])
        return [(pool, tuple(owned[pool])) for pool in pools], (others, tuple(owned[None]))

    def _seating(self, users: list[str]) -> Seating:
        return Seating({u: self._budgets[u] for u in users}, self._library_size, self._chooser)

    def _pools(self, old: Sequence[Cohort]) -> list[PoolSeating]:
        """The sites that pool: all, unless those too small for the library gain more by coding.

        They do so only while they are coded. Once pooled, or caching plainly, they pool for good.
        """
        small = [site for site in self._sites if site.libraries < 1]
        users = {user for site in small for user in site.share}
        in_sites = {user for site in self._sites for user in site.share}
        alone = [user for user in self._budgets if user not in in_sites]
        placed = (c for c in old if c.segments and not users.isdisjoint(c.members))
        if not small or len(small) + len(alone) < 2:
            return self._sites
        if any(c.pooled or all(tier.pinned for tier in c.tiers) for c in placed):
            return self._sites
        uncovered = sum(len(site.share) * float(1 - site.libraries) for site in small)
        if self._load(alone) + uncovered * self._activity <= self._load([*alone, *sorted(users)]):
            return self._sites
        return [site for site in self._sites if site not in small]

    def _load(self, users: list[str]) -> float:
        """Files sent in the busy hour, if these users were coded together."""
        seating = self._seating(users)
        levels = ((len(g), min(seating.share[u] for u in g)) for g in seating.partition(users))
        return sum(self._chooser.mix(n, share).load(n, self._activity) for n, share in levels)
