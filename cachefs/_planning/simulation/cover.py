"""How much of a library a new site would hold between its machines, for `plan --neighbours`."""

from dataclasses import dataclass
from fractions import Fraction
from math import comb

from cachefs._base.units import MIB, Budget
from cachefs._planning.layout.inputs import Inventory, Policy
from cachefs._planning.layout.loads import require_count
from cachefs._planning.layout.model import Layout
from cachefs._planning.layout.planner import plan_layout
from cachefs._planning.layout.sites import by_copies, fewest_copies, held_between
from cachefs._planning.simulation.neighbours import at_one_site
from cachefs._planning.simulation.workload import MAX_USERS

_LARGE_LIBRARY = 720 * MIB


@dataclass(frozen=True)
class Cover:
    """How much of a library a site holds between its machines. Its fields are JSON keys."""

    covered: float
    """The part of the library, from 0 to 1, that is held with every machine on."""
    covered_half_off: float
    """The part that is held on average with half of the machines on."""
    copies: int
    """How many machines hold each covered byte, at the least."""


def cover_of(layout: Layout) -> Cover:
    """The cover that a layout gives, if its users are all at one site."""
    users = [user for cohort in layout.cohorts for user in cohort.members]
    live, off = layout.live, len(users) // 2
    copies = by_copies(layout, users, live)[0].items()
    lost = sum(ranges.size * comb(off, n) / comb(len(users), n) for n, ranges in copies)
    return Cover(
        covered=held_between(layout, users, live).size / live.size,
        covered_half_off=1 - lost / live.size,
        copies=fewest_copies(layout, users, live),
    )


def cover_of_large_files(users: int, share: Fraction) -> Cover:
    """The cover of any library whose files, however many, are large beside a stripe."""
    require_count(users, "users", MAX_USERS)
    budgets = dict.fromkeys(map(str, range(users)), Budget(share=share))
    inventory = at_one_site(Inventory([(0, _LARGE_LIBRARY)], _LARGE_LIBRARY), users)
    return cover_of(plan_layout(Layout(), inventory, budgets, Policy()))
