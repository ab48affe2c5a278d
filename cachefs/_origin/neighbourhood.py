"""What the origin learns from agents' reports: who is at which site, and how often each is on.

Running agents that reach each other form groups, and each group stands for a site. Every look at
the groups is a vote for or against each user's site. A user moves only once the votes against have
used up those in favour, so a new home finds its sites in seconds, and a laptop's days elsewhere
change nothing. Nothing here has a clock or I/O.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import count

from msgspec import Struct

from cachefs._planning.layout.inputs import Site
from cachefs._protocol.neighbours import Report

ALONE = ""
"""Stands in place of a site's name for a user who runs while others do, and meets none of them."""

_DAY = 86400.0
_FIRST_PATIENCE, _MOST_PATIENCE = 10.0, 3 * _DAY
"""Seconds of running elsewhere after which a user moves: at first, and once it is well known."""
_TIME_TO_MEET = 120.0
"""The seconds in which meeting nobody says nothing: others may be starting, or this one dead."""
_PRESUMED_UPTIME, _PRESUMED_FOR = 0.98, _DAY / 3
"""A machine is taken to be nearly always on, as firmly as if it had been watched for so long."""
_UPTIME_HALF_LIFE = 5 * _DAY
"""It is counted only while a machine's neighbours run, and is about two weeks of office hours."""
_TALLIES_KEPT = 4
_ABSENCES_KEPT = 64
"""How many of the commonest sets of machines that were off together a site remembers."""


class Resident(Struct):
    """What is known of one user. Times are seconds."""

    site: str | None = None
    """Its site's name, or None until it has been seen running beside another user."""
    patience: float = _FIRST_PATIENCE
    """How much longer it must be seen elsewhere before it moves."""
    known_for: float = 0.0
    """How long it has been seen at any site, which bounds its patience."""
    alone_for: float = 0.0
    present: bool = False
    """It is serving now, and not at another site."""
    watched: float = 0.0
    """The time in which its neighbours were running. It fades with age, as does `on`."""
    on: float = 0.0
    """The part of the `watched` time in which it was running too."""
    delivered: int = 0
    placed: int = 0
    """Bytes that it has taken from neighbours: for reading, and for filling its cache."""
    tallies: dict[bytes, tuple[int, int]] = {}
    """The greatest counts that it has reported, by its last few tallies."""

    @property
    def uptime(self) -> float:
        return (self.on + _PRESUMED_UPTIME * _PRESUMED_FOR) / (self.watched + _PRESUMED_FOR)

    def is_at(self, site: str | None) -> bool:
        """Whether it is at home if it is seen at `site`, which is None if that cannot be told."""
        return site is None or (site != ALONE and self.site in (site, None))

    def vote(self, site: str, seconds: float) -> None:
        """Note that it has been seen at `site` for so long, which may move it there."""
        self.alone_for = self.alone_for + seconds if site == ALONE else 0.0
        if site == ALONE and self.alone_for < _TIME_TO_MEET:
            return
        self.known_for += seconds
        most = min(max(self.known_for / 2, _FIRST_PATIENCE), _MOST_PATIENCE)
        if site == self.site:
            self.patience = min(self.patience + seconds, most)
        elif self.patience > seconds:
            self.patience -= seconds
        else:
            self.site, self.patience = site, most


class Neighbourhood(Struct):
    """All that the origin knows of its users' sites, as the ledger keeps it.

    In its methods, `named` has every user of the home, with the site that the config gives it, or
    an empty name.
    """

    residents: dict[str, Resident] = {}
    day: int = 0
    """The ordinal of the local date that the next two count."""
    delivered_today: int = 0
    placed_today: int = 0
    delivered: int = 0
    placed: int = 0
    absences: dict[str, dict[tuple[str, ...], float]] = {}
    """The seconds in which just some users were off, by site and users. They fade with age."""

    def resident(self, user: str) -> Resident:
        return self.residents.get(user) or Resident()

    def count(self, user: str, report: Report, day: int) -> None:
        """Add what a report says beyond earlier ones."""
        resident = self.residents.setdefault(user, Resident())
        before = resident.tallies.pop(report.tally, (0, 0))
        delivered, placed = max(report.delivered - before[0], 0), max(report.placed - before[1], 0)
        resident.tallies[report.tally] = before[0] + delivered, before[1] + placed
        resident.tallies = dict(list(resident.tallies.items())[-_TALLIES_KEPT:])
        if day != self.day:
            self.day, self.delivered_today, self.placed_today = day, 0, 0
        for record, field, more in (
            (resident, "delivered", delivered),
            (resident, "placed", placed),
            (self, "delivered", delivered),
            (self, "placed", placed),
            (self, "delivered_today", delivered),
            (self, "placed_today", placed),
        ):
            # However much an agent claims, the record must still be possible to store.
            setattr(record, field, min(getattr(record, field) + more, 1 << 62))

    def observe(self, groups: list[list[str]], named: Mapping[str, str], seconds: float) -> None:
        """Note that the running agents have been in these groups, largest first, for so long."""
        self.residents = {user: self.resident(user) for user in named}
        groups = list(filter(None, ([user for user in group if user in named] for group in groups)))
        for user, site in named.items():
            self.residents[user].site = site or self.residents[user].site
        seen_at = self._locate(groups, named)
        for user, site in seen_at.items():
            if not named[user]:
                self.residents[user].vote(site, seconds)

        running = {user for group in groups for user in group}
        for user, resident in self.residents.items():
            resident.present = user in running and resident.is_at(seen_at.get(user))
            resident.alone_for *= user in running
        sites = {site: users for site, users in self.members(named).items() if site != ALONE}
        self.absences = {site: self.absences.get(site, {}) for site in sites}
        for site, members in sites.items():
            self._watch([self.residents[user] for user in members], seconds)
            off = tuple(sorted(user for user in members if not self.residents[user].present))
            self._note_absence(site, off, seconds * (1 - len(off) / len(members)))

    def _note_absence(self, site: str, off: tuple[str, ...], seconds: float) -> None:
        fading = 0.5 ** (seconds / _UPTIME_HALF_LIFE)
        spells = Counter({users: time * fading for users, time in self.absences[site].items()})
        latest = spells.pop(off, 0) + seconds
        self.absences[site] = dict(spells.most_common(_ABSENCES_KEPT - 1)) | {off: latest}

    def _locate(self, groups: list[list[str]], named: Mapping[str, str]) -> dict[str, str]:
        """The site that each running user seems to be at, where the groups tell."""
        seen_at: dict[str, str] = {}
        running = Counter(self.residents[user].site for group in groups for user in group)
        taken = {resident.site for resident in self.residents.values()}
        claimed: set[str | None] = {None, ALONE}
        for group in groups:
            sites = Counter(self.residents[user].site for user in group)
            if len(group) == 1:
                # To meet nobody says something only while some who should be near are running.
                (site,) = sites
                if (running[site] if site else running.total()) > 1:
                    seen_at[group[0]] = ALONE
                continue
            known = [named[user] for user in group if named[user]]
            known = known or [site for site in sites.elements() if site and site not in claimed]
            site = _commonest(known) or _unused_name(taken | claimed)
            claimed.add(site)
            seen_at |= dict.fromkeys(group, site)
        return seen_at

    @staticmethod
    def _watch(members: list[Resident], seconds: float) -> None:
        """Time counts for a machine as far as its neighbours are on, since they do the asking."""
        present = sum(member.present for member in members)
        for member in members:
            weight = seconds * (present - member.present) / max(len(members) - 1, 1)
            fading = 0.5 ** (weight / _UPTIME_HALF_LIFE)
            member.watched = member.watched * fading + weight
            member.on = member.on * fading + weight * member.present

    def members(self, named: Mapping[str, str]) -> dict[str, list[str]]:
        """The users of each site, and of `ALONE`.

        Those who have not been seen yet are presumed at the largest site that the config does not
        name. So a new home is one site.
        """
        found: dict[str, list[str]] = {}
        unseen: list[str] = []
        for user, site in named.items():
            known = site or self.resident(user).site
            (unseen if known is None else found.setdefault(known, [])).append(user)
        if unseen:
            excluded = {ALONE, *named.values()}
            learnt = [site for site, users in found.items() if site not in excluded for _ in users]
            found.setdefault(_commonest(learnt) or _unused_name(found), []).extend(unseen)
        return dict(sorted(found.items()))

    def sites(self, named: Mapping[str, str]) -> list[Site]:
        """The sites, with each user's uptime, as the planner takes them."""
        return [
            Site(
                name,
                {user: round(self.resident(user).uptime, 2) for user in sorted(users)},
                self._absences(name),
            )
            for name, users in self.members(named).items()
            if name != ALONE
        ]

    def _absences(self, site: str) -> list[tuple[tuple[str, ...], float]]:
        spells = self.absences.get(site, {})
        watched = sum(spells.values()) + _PRESUMED_FOR
        parts = ((off, round(time / watched, 2)) for off, time in sorted(spells.items()))
        return [(off, part) for off, part in parts if part and len(off) > 1]


def groups_of(sees: Mapping[str, Collection[str]]) -> list[list[str]]:
    """The users in groups, the largest first, that are linked by pairs who both see each other.

    One user's word is not enough, so none can draw others into its site.
    """
    groups, left = [], set(sees)
    for first in sorted(sees):
        if first in left:
            left.remove(first)
            groups.append(group := [first])
            for user in group:
                met = [other for other in left.intersection(sees[user]) if user in sees[other]]
                left.difference_update(met)
                group += met
    return sorted(groups, key=len, reverse=True)


def _commonest(names: Iterable[str]) -> str | None:
    counts = Counter(names)
    return min(counts, key=lambda name: (-counts[name], name), default=None)


def _unused_name(taken: Collection[str | None]) -> str:
    return next(name for number in count(1) if (name := f"site-{number}") not in taken)
