"""Keeping short what a request says that it need not be sent.

An archive with many changed members has a gap for each in what an old copy gives. The gaps' new
bytes are stored in one run, so naming that lets the daemon work them all out from the recipe.
"""

from heapq import nlargest
from typing import NamedTuple

from msgspec.structs import replace

from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.recipe import MOST_RUNS, Recipe
from cachefs._protocol.messages import MAX_REQUEST_SIZE, Gaps, Request, encode_request

_FEW_RUNS = 32
"""So many runs add no packet to a request, and are not worth the daemon's lookup."""


class Claims(NamedTuple):
    """The fields of a `Request` that spare it bytes."""

    have: Ranges
    kept: Ranges
    nearby: Ranges
    gaps: Gaps | None = None

    @classmethod
    def of(cls, request: Request) -> "Claims":
        return cls(request.have, request.kept, request.nearby, request.gaps)

    @property
    def runs(self) -> int:
        of_gaps = self.gaps.among.runs + self.gaps.stored.runs if self.gaps else 0
        return self.have.runs + self.kept.runs + self.nearby.runs + of_gaps

    def shortened(self, recipe: Recipe, plain: Ranges) -> "Claims":
        """Return just the same claims, with `gaps` if that takes fewer runs.

        No recipe is relied on for what is asked for `plain`.
        """
        if self.runs <= _FEW_RUNS or not recipe:
            return self
        sets = self.have, self.kept, self.nearby
        unclaimed = recipe.covered - plain - Ranges.union(sets)
        have, kept, nearby = closed = [_closed(it, unclaimed) for it in sets]
        added = Ranges.union(new - old for new, old in zip(closed, sets, strict=True))
        among = Ranges.ascending(run for run in recipe.covered if added.clip(*run))
        gaps = Gaps(among, recipe.stored(unclaimed & among))
        short = Claims(have, kept, nearby, gaps)
        is_exact = gaps.addresses(recipe) == unclaimed & among and nearby != EVERYTHING
        # `within_limit` can drop any run but those of the gaps.
        is_short = short.runs < self.runs and among.runs + gaps.stored.runs <= MOST_RUNS
        return short if is_exact and is_short else self


def within_limit(request: Request) -> Request:
    """While a request is too large, give up the shorter half of its claims, which are then sent."""
    while len(encode_request(request)) > MAX_REQUEST_SIZE:
        name = max(("have", "kept", "nearby"), key=lambda name: getattr(request, name).runs)
        if (claimed := getattr(request, name)).runs <= 1:
            break
        longest = nlargest(claimed.runs // 2, claimed, key=lambda run: run[1] - run[0])
        request = replace(request, **{name: Ranges(longest)})
    return request


def _closed(claimed: Ranges, among: Ranges) -> Ranges:
    """Return a set with those of its gaps filled that lie wholly `among` some addresses."""
    return claimed | Ranges.ascending(gap for gap in ~claimed if not Ranges.span(*gap) - among)
