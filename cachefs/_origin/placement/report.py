"""What a placement did, for `cachefs place`, `cachefs.place` and `cachefs status`."""

import time
from dataclasses import dataclass, field

from cachefs._base.progress import log
from cachefs._base.text import show
from cachefs._base.units import format_size
from cachefs._origin.cap import format_day
from cachefs._origin.home import Home
from cachefs._origin.library.faults import describe_faults
from cachefs._origin.pins import layout_shortage
from cachefs._origin.placement.caches import Caches, Filled
from cachefs._origin.placement.choosing import stored_verdict
from cachefs._planning.layout.model import Outline
from cachefs._planning.layout.strategy import Verdict


@dataclass(frozen=True)
class TierReport:
    """One tier of the layout. The field names are the JSON keys."""

    scheme: str
    seats: int
    rows: int
    share: float
    users: int
    library_bytes: int


@dataclass(frozen=True)
class PlaceResult:
    """What a placement did; after a dry run, what it would do."""

    files: int
    library_bytes: int
    moved_bytes: int
    """The bytes written to local caches."""
    pending_bytes: int
    """The bytes still to be placed: by remote agents, by the next night, or after a dry run."""
    tiers: list[TierReport]
    stopped: bool = False
    """The time or the cap ran out. What was placed is usable, and the next night goes on."""
    problems: list[str] = field(default_factory=list)
    """A sentence for each path that was skipped or unreadable, and each cache not filled."""
    choice: str = ""
    """A sentence on how the budgets are spent, and what the runner-up would have cost."""
    cap: str = ""
    """A sentence on `data_cap`, if that may hold some of the rest back."""
    link_bytes: int | None = None
    """About what `pending_bytes` cost the link. For remote caches, only a dry run finds out."""


def describe_tiers(outline: Outline) -> list[TierReport]:
    return [
        TierReport(
            tier.scheme,
            tier.shape.seats,
            tier.shape.rows,
            float(tier.shape.share) / (len(tier.shifts) or 1),
            len(cohort.members),
            outline.tier_bytes[tier.id] * (len(tier.shifts) or 1),
        )
        for cohort in outline.cohorts
        for tier in cohort.tiers
    ]


def report(
    home: Home, caches: Caches, filled: Filled, *, stopped: bool, link: int | None = None
) -> PlaceResult:
    """`link` is what the pending bytes would cost the link, if that has been estimated."""
    catalog, index = home.catalog, home.catalog.index
    skipped = [
        f"Skipped '{show(entry.path)}': {show(entry.detail)}." for entry in catalog.skipped()
    ]
    kept = caches.kept()
    pending = sum(
        index.share_bytes(user, ~held - kept[user].given_up) for user, held in caches.held().items()
    )
    tiers = describe_tiers(index.outline())
    problems = describe_faults(catalog.faults()) + skipped + filled.problems
    choice = (stored_verdict(catalog) or Verdict()).sentence
    totals = *catalog.totals(), filled.moved, pending
    link = pending if home.transport.local else link
    cap = _cap_sentence(home, link) if pending else ""
    for sentence in layout_shortage(home):
        log.warning("%s", sentence)
    return PlaceResult(*totals, tiers, stopped, problems, choice, cap, link)


def _cap_sentence(home: Home, size: int | None) -> str:
    if not (cap := home.config.data_cap):
        return ""
    if not (left := home.ledger.allowance(cap, time.time())).night_may_begin:
        return left.night_refusal()
    if size is not None and left.for_nights >= size:
        return ""
    return (
        f"The data cap of {format_size(cap.size)} leaves placement {format_size(left.for_nights)} "
        f"for now, and the rest to the days until {format_day(left.ends_at)}."
    )
