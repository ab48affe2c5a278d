"""Placement by evidence: which strategy tonight's layout follows. Origin and simulator share this.

Each night replays the requests that no night has replayed yet, under a few strategies, and adds
what they cost to their scores, in bytes and in waits. The strategy in force stays unless another
scores clearly better, and would save more by day than changing to it costs by night.
"""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import sqrt

from msgspec import structs

from cachefs._base.units import Budget, format_size
from cachefs._planning.delivery.scheduler import ROUND_SECONDS
from cachefs._planning.layout.fills import fill_bytes
from cachefs._planning.layout.inputs import Inventory, Policy
from cachefs._planning.layout.model import Layout, Zones
from cachefs._planning.layout.planner import folds, followers, plan_layout
from cachefs._planning.layout.strategy import (
    AS_IN_THE_PAPER,
    EVERYONE,
    POOLED,
    Score,
    Strategy,
    Verdict,
)
from cachefs._planning.simulation.replay import Evidence, Replay

_RECENT_SHARES = 0.0, 0.125, 0.5, 1.0
"""The parts of a budget that are tried as room for recent blocks."""
_FEWEST_LOGGED = 8
_ENOUGH_NEW = 1 / 16
"""A replay waits until this part of the log is new."""
_FADING = 0.8
"""The factor by which earlier scores shrink at each further replay."""
_CLEARLY = 0.98
"""A challenger must cost less than this part of the strategy in force."""
_LUCK = 1.5
"""Chance alone often gives a lead of this, divided by the square root of the requests replayed."""
_TIE = 0.02
"""Within about this part of the cost, the strategy with more recent bytes wins: it places less."""
_NO_CHOICE = "Placement pools each site's caches, which have room for the whole library."


@dataclass(frozen=True)
class Night:
    """All that one night's choice depends on. Without `evidence`, no log is kept."""

    old: Layout
    inventory: Inventory
    budgets: Mapping[str, Budget]
    policy: Policy
    evidence: Evidence | None
    afresh: bool = False

    def plan(self, last: Verdict) -> tuple[Layout, Verdict]:
        """Tonight's layout, and the verdict to give the next night."""
        if folds(self.policy):
            return self._layout(AS_IN_THE_PAPER), Verdict()
        pools, others = followers(self.old, *self._planning)
        unpooled = [user for cohort in others for user in cohort.members]
        users = unpooled + [user for site, _ in pools for user in site.uptime]
        candidates = self._candidates(len(unpooled))
        verdict = self._replayed(last, candidates, frozenset(users))
        verdict = structs.replace(verdict, caution=last.caution)
        # The admin may have ruled out the last strategy, or the fleet may have another size.
        present = min(candidates, key=lambda candidate: _distance(candidate, last.strategy))
        layout, chosen = self._choose(verdict, present, last.strategy)
        if self.evidence and chosen.plain != present.plain:
            caution = last.caution.raised(self.evidence.now, self.evidence.half_life)
            verdict = structs.replace(verdict, caution=caution)
        sentence = _NO_CHOICE if layout.cohorts else ""
        if users:
            sentence = self._sentence(verdict, chosen, layout)
        return layout, structs.replace(verdict, strategy=chosen, sentence=sentence)

    @property
    def _planning(self) -> tuple[Inventory, Mapping[str, Budget], Policy]:
        return self.inventory, self.budgets, self.policy

    def _layout(self, strategy: Strategy, *, switching: bool = False, zoned: bool = True) -> Layout:
        return plan_layout(
            self.old,
            *self._planning,
            afresh=self.afresh,
            strategy=strategy,
            switching=switching,
            zoned=zoned,
        )

    def _candidates(self, users: int) -> list[Strategy]:
        """The strategies to replay for so many unpooled `users`. In a tie, the earlier wins."""
        fixed, busy = self.policy.keep_recent, self.policy.busy_users
        plain = [
            Strategy(1, share) for share in (_RECENT_SHARES if fixed is None else [float(fixed)])
        ]
        if not users:
            return [Strategy(POOLED, strategy.recent) for strategy in plain]
        if fixed != 1:
            share = _RECENT_SHARES[1] if fixed is None else float(fixed)
            plain.append(Strategy(1, share, repeats_only=True))
        if busy == 1 or fixed == 1:
            return plain
        coded = [Strategy(EVERYONE, float(fixed or 0))]
        if busy:  # The admin plans for a rush that the log may never have seen.
            return coded
        if (some := max(2, users // 4)) < users:
            coded.append(Strategy(some, float(fixed or 0)))
        return plain + coded

    def _replayed(
        self, last: Verdict, candidates: list[Strategy], users: frozenset[str]
    ) -> Verdict:
        """The scores with the new requests. They start again when the settings change."""
        if self.evidence is None or len(candidates) < 2:
            return Verdict()
        log = [arrival for arrival in self.evidence.log if arrival.user in users]
        setting = repr((self.budgets, self.policy, candidates))
        if last.setting != setting or last.replayed_until > self.evidence.now:
            last = Verdict()
        # The earlier half is left to learn from.
        first = max(bisect_right(log, last.replayed_until, key=lambda a: a.time), len(log) // 2)
        if len(log) < _FEWEST_LOGGED or len(log) - first < len(log) * _ENOUGH_NEW:
            return last
        replay = Replay(self.old, *self._planning, replace(self.evidence, log=log), first)
        if not replay.asked:
            return last
        scores = []
        for new in map(replay.score, candidates):
            old = last.score(new.strategy) or Score(new.strategy, 0.0, 0.0)
            cost, wait = old.cost * _FADING + new.cost, old.wait * _FADING + new.wait
            scores.append(Score(new.strategy, cost, wait))
        asked = last.asked * _FADING + replay.asked
        return Verdict(last.strategy, tuple(scores), asked, log[-1].time, setting)

    def _choose(
        self, verdict: Verdict, present: Strategy, last: Strategy
    ) -> tuple[Layout, Strategy]:
        """Tonight's layout and strategy: the present one, unless a better pays for the change."""
        if verdict.scores and not self.old.cohorts:  # None is in force.
            best = _ranked(verdict, self._beyond_luck)[0].strategy
            return self._layout(best, switching=True), best
        score = verdict.score(present)
        better = [s for s in _ranked(verdict) if score and self._beats(verdict, s, score)]
        if not (score and better):
            return self._unchanged(verdict, present, last), present
        challenger = better[0]
        changed = self._layout(challenger.strategy, switching=True)
        if self.afresh:  # The caches are to be filled in any case.
            return changed, challenger.strategy
        unchanged = self._unchanged(verdict, present, last)
        lead = _weighed(score, verdict) - _weighed(challenger, verdict)
        saved = lead / verdict.asked * self.inventory.future_bytes
        if saved > self._moved(unchanged, changed) * self.policy.night_cost:
            return changed, challenger.strategy
        return unchanged, present

    @property
    def _beyond_luck(self) -> float:
        """The part of the simplest strategy's cost that another must come under."""
        replayed = max(len(self.evidence.log) / 2 if self.evidence else 0, 1)
        return min(_CLEARLY, max(1 - _LUCK / sqrt(replayed), 0.75))

    def _beats(self, verdict: Verdict, challenger: Score, present: Score) -> bool:
        """Whether a challenger's score is clearly enough ahead of the present strategy's."""
        clearly = self._beyond_luck if present is verdict.scores[0] else _CLEARLY
        bar = clearly * _weighed(present, verdict)
        if (
            self.evidence
            and not self.afresh
            and challenger.strategy.plain != present.strategy.plain
        ):
            bar *= 1 - verdict.caution.at(self.evidence.now, self.evidence.half_life)
        return _weighed(challenger, verdict) < bar

    def _unchanged(self, verdict: Verdict, present: Strategy, last: Strategy) -> Layout:
        """Tonight's layout if no challenger wins."""
        if self.evidence and not (verdict.scores or self.policy.busy_users or present.plain):
            # Popularity alone does not say how many ask at once, so it waits for the replay.
            return self._layout(present, zoned=False)
        return self._layout(present, switching=last.plain and not present.plain)

    def _moved(self, unchanged: Layout, changed: Layout) -> int:
        """What a change of strategy sends, or else what it drops: a change back would send that."""
        more, less = (fill_bytes(self.old, new, self.policy) for new in (changed, unchanged))
        return max(more, fill_bytes(changed, self.old, self.policy)) - less

    def _sentence(self, verdict: Verdict, chosen: Strategy, layout: Layout) -> str:
        """What `cachefs status` says about the choice."""
        if (ours := verdict.score(chosen)) is None:
            if self.policy.busy_users and chosen.asking != POOLED:
                return f"The layout is made for busy_users = {self.policy.busy_users}."
            shaped = any(cohort.zones != Zones() for cohort in layout.cohorts)
            what = "Placement stays as it is" if shaped else f"Placement uses {chosen}"
            if self.evidence is None:
                return f"Placement uses {chosen}, since no requests are logged."
            return f"{what} until there are enough requests to learn from."
        # Strategies that come to the very same layout are one and the same to the admin.
        others = [score for score in _ranked(verdict) if score.strategy != chosen]
        second = next((score for score in others if score.cost != ours.cost), others[0])
        costs = [format_size(score.cost / verdict.asked * 1e9) for score in (ours, second)]
        close = ", which saves too little to pay for a change" if second.cost < ours.cost else ""
        if close and _weighed(second, verdict) > _weighed(ours, verdict):
            close = ", but with longer waits"
        return (
            f"A replay of recent requests chose {chosen}, which cost {costs[0]} for each GB asked "
            f"for; the runner-up, {second.strategy}, would have cost {costs[1]}{close}."
        )


def _ranked(verdict: Verdict, clearly: float = _CLEARLY) -> list[Score]:
    """The scores, best first. The simplest strategy, which comes first, must be beaten clearly."""

    def rank(score: Score) -> float:
        favour = clearly if score is verdict.scores[0] else 1 - _TIE * score.strategy.recent
        return _weighed(score, verdict) * favour

    return sorted(verdict.scores, key=rank)


def _weighed(score: Score, verdict: Verdict) -> float:
    """A score's cost, raised as far as its slowest requests wait longer than under the simplest.

    Both waits gain a round's time, since nobody notices a difference of less.
    """
    unnoticed = ROUND_SECONDS * verdict.asked
    return score.cost * max(1.0, (score.wait + unnoticed) / (verdict.scores[0].wait + unnoticed))


def _distance(one: Strategy, other: Strategy) -> tuple[bool, bool, bool, float]:
    """A key by which the candidate that is most like another strategy sorts first."""
    return (
        one.plain != other.plain,
        one.asking != other.asking,
        one.repeats_only != other.repeats_only,
        abs(one.recent - other.recent),
    )
