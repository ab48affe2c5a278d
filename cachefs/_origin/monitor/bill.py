"""The whole bill and the cap, as `cachefs status` reports them. Field names are JSON keys."""

from dataclasses import dataclass

from cachefs._origin.cap import Allowance
from cachefs._origin.traffic import Traffic


@dataclass(frozen=True)
class Bill:
    """All bytes that crossed the link in a period, beside those of the baselines."""

    total: int
    """The sum of the next three."""
    day: int
    night: int
    control: int
    upstream: int
    """The part of `control` that went toward the origin."""
    ordinary_cache: int
    """What ordinary caches would have cost, their fills included."""
    no_cache: int

    @classmethod
    def of(cls, it: Traffic) -> "Bill":
        parts = it.sent, it.placement, it.control, it.control_received
        return cls(it.total, *parts, it.ordinary_total, it.no_cache)


@dataclass(frozen=True)
class Bills:
    """The bill since midnight, and since the home was made."""

    today: Bill
    overall: Bill


@dataclass(frozen=True)
class CapStatus:
    """This month under `data_cap`."""

    cap_bytes: int
    used_bytes: int
    forecast_bytes: int
    began_at: float
    ends_at: float
    runs_out_at: float | None
    """When the usual days will reach the cap, if they will."""
    reached: bool
    left_for_days: int
    left_for_nights: int
    """The part of `left_for_days` that placement may take now."""
    idle_bytes: int
    """What idle agents will cost in the rest of the month."""

    @classmethod
    def of(cls, left: Allowance) -> "CapStatus":
        return cls(
            cap_bytes=left.cap.size,
            used_bytes=left.used,
            forecast_bytes=left.forecast,
            began_at=left.began_at,
            ends_at=left.ends_at,
            runs_out_at=left.runs_out_at,
            reached=not left.for_days,
            left_for_days=left.for_days,
            left_for_nights=left.for_nights if left.night_may_begin else 0,
            idle_bytes=left.idle_need,
        )
