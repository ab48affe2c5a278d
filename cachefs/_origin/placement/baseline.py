"""What a night would cost with ordinary caches, so that the bill charges them their fills too."""

from cachefs._base.ranges import Ranges
from cachefs._planning.layout.model import Layout, OrdinaryCache


def ordinary_fill(before: Layout, after: Layout, *, shared: bool) -> int:
    """The bytes that bring every user's ordinary cache from one layout's library to the next.

    They all hold the same, so on a `shared` link one transmission fills them all.
    """
    former = {user: cohort for cohort in before.cohorts for user in cohort.members}
    sizes: list[int] = []
    for cohort in after.cohorts:
        known: dict[int, int] = {}
        for old in map(former.get, cohort.members):
            if id(old) not in known:
                held = old.ordinary if old else OrdinaryCache()
                known[id(old)] = _growth(held, before.live, cohort.ordinary, after.live)
            sizes.append(known[id(old)])
    return max(sizes, default=0) if shared else sum(sizes)


def _growth(old: OrdinaryCache, old_live: Ranges, new: OrdinaryCache, live: Ranges) -> int:
    """The bytes that `new` holds of `live`, and that `old` did not hold of `old_live`."""
    held = (live - old_live, 0.0), ((live & old_live) - old.whole, old.share)
    return round(
        sum(
            (ranges & new.whole).size * (1 - share)
            + (ranges - new.whole).size * max(0.0, new.share - share)
            for ranges, share in held
        )
    )
