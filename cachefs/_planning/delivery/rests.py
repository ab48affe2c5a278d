"""Sending just the rows that a waiter's neighbours lack, wherever that is less than the plan."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.units import MIB
from cachefs._coding.parts import Coded, Part, Plain, Rest, Whole, addresses_of, payload_size
from cachefs._coding.rowset import RowSet
from cachefs._planning.delivery.rounds import Round

_MOST_STRETCHED = 8 * MIB
"""The longest plan that is made for the sake of a payload of the usual size."""


def plan_with_rests(plan: Callable[[int], Round], size: int) -> Round:
    """A round from `plan`, which is given the payload to aim for, with its parts cut to rests."""
    round_ = plan(size)
    if not any(waiter.rests for waiter in round_.gains):
        return round_
    planned = round_.payload_size
    _cut(round_)
    stretched = min(size * planned // max(round_.payload_size, 1), _MOST_STRETCHED)
    if stretched >= 2 * size:
        _cut(longer := plan(stretched))
        if longer.payload_size <= 2 * size:
            return longer
    return round_


def _cut(round_: Round) -> None:
    """Each part is cut only if that makes it smaller, so coding keeps whatever it gains."""
    rests: dict[RowSet, Ranges] = {}
    unhelped = NOTHING
    for waiter, gain in round_.gains.items():
        for rest in waiter.rests:
            rests[rest.rows] = rests.get(rest.rows, NOTHING) | (rest.ranges & gain)
            gain -= rest.ranges
        unhelped |= gain

    def cost(parts: Iterable[Part]) -> int:
        return sum(payload_size(part, round_.tiers) for part in parts)

    def choices(part: Part) -> Iterable[list[Part]]:
        yield [part]
        if not (helped := addresses_of(part) - unhelped):
            return
        cut: list[Part] = [Rest(rows, some) for rows, r in rests.items() if (some := r & helped)]
        if isinstance(part, Whole | Plain):
            yield cut + ([replace(part, ranges=left)] if (left := part.ranges - helped) else [])
        elif isinstance(part, Coded):
            demands = [replace(d, ranges=left) for d in part.demands if (left := d.ranges - helped)]
            yield [*cut, *(Plain(part.tier, d.seats, d.ranges) for d in demands)]
            if demands:
                yield [*cut, Coded(part.tier, tuple(demands))]

    round_.parts = [chosen for part in round_.parts for chosen in min(choices(part), key=cost)]
