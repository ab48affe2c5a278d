"""The status as Prometheus metrics. The counters come from the ledger, so a restart keeps them."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from cachefs._origin.monitor.sites import NeighbourStatus, SiteStatus
from cachefs._origin.monitor.status import Status
from cachefs._origin.traffic import RecentTraffic

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_TRAFFIC = {
    "sent": "Sent to answer requests, with headers and repair.",
    "ordinary_cache": "What ordinary caches of the same size would have sent.",
    "no_cache": "What would have been sent with no cache.",
    "placement": "Sent or written to fill caches.",
    "control_sent": "All else that left the origin.",
    "control_received": "All that reached the origin.",
    "ordinary_placement": "What filling the ordinary caches would have taken.",
}
_CAP = (
    ("cap_bytes", "bytes", "The most that the link may carry in a month."),
    ("used_bytes", "used_bytes", "What it has carried this month."),
    ("forecast_bytes", "forecast_bytes", "What it will have carried at the usual use."),
    ("left_for_nights", "night_bytes", "What placement may take now."),
    ("reached", "reached", "Whether requests are being refused."),
    ("ends_at", "ends_timestamp_seconds", "When the next month begins."),
)
_PER_USER = (
    ("budget_bytes", "budget_bytes", "The most that the cache may hold."),
    ("planned_bytes", "planned_bytes", "What the cache holds when it is full."),
    ("cached_bytes", "cached_bytes", "What the cache holds."),
    ("filled_at", "filled_timestamp_seconds", "When the cache was last known to be full."),
    ("last_seen", "last_seen_timestamp_seconds", "When the daemon last heard from the user."),
    ("pending_requests", "pending_requests", "Requests that are not yet answered."),
    ("pending_bytes", "pending_bytes", "What those requests still lack."),
    ("running", "agent_running", "Whether the user's agent service is connected."),
    ("overhearing", "agent_overhearing", "Whether that would be told of a broadcast."),
    ("recent_budget_bytes", "recent_budget_bytes", "The part of the budget for recent blocks."),
    ("recent_bytes", "recent_bytes", "Their size, as last reported."),
)
_PER_SITE: tuple[tuple[str, str, Callable[[SiteStatus], int]], ...] = (
    ("users", "Users at the site.", lambda site: len(site.users)),
    ("running", "Those who serve their neighbours now.", lambda site: len(site.running)),
    ("covered_bytes", "What those hold of the library.", lambda site: site.covered_bytes),
    ("planned_bytes", "The same with all on and full.", lambda site: site.planned_bytes),
    ("covered_files", "The files that are whole now.", lambda site: site.covered_files),
    ("planned_files", "The same with all on and full.", lambda site: site.planned_files),
    ("copies", "The fewest copies of any of that.", lambda site: site.copies),
)


def render(status: Status, healthy: bool) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(status, healthy))
    return generate_latest(registry)


class _Snapshot(Collector):
    """Gives Prometheus's library one reading of the status."""

    def __init__(self, status: Status, healthy: bool) -> None:
        self._status, self._healthy = status, healthy

    def collect(self) -> Iterator[Metric]:
        status = self._status
        for field, meaning in _TRAFFIC.items():
            total = getattr(status.overall, field)
            yield CounterMetricFamily(f"cachefs_{field}_bytes", meaning, total)
        meaning = "The whole bill: day, night and control, in both directions."
        yield CounterMetricFamily("cachefs_link_bytes", meaning, status.overall.total)
        for field, name, meaning in _CAP if status.cap else ():
            yield GaugeMetricFamily(f"cachefs_data_cap_{name}", meaning, getattr(status.cap, field))
        recent = status.recent.overall if status.recent else RecentTraffic()
        yield CounterMetricFamily(
            "cachefs_recent_read_bytes", "Read from recent blocks.", recent.read
        )
        yield CounterMetricFamily(
            "cachefs_broadcast_bytes", "Sent to be overheard.", recent.broadcast
        )
        for name, meaning, value in (
            ("healthy", "Whether /health says ok.", self._healthy),
            ("library_files", "Files in the catalog.", status.files),
            ("library_bytes", "Their size.", status.library_bytes),
            ("placed_timestamp_seconds", "When the last placement began.", status.placed_at),
        ):
            yield GaugeMetricFamily(f"cachefs_{name}", meaning, value)
        for field, name, meaning in _PER_USER:
            family = GaugeMetricFamily(f"cachefs_user_{name}", meaning, labels=["user"])
            for user in status.users:
                if (value := getattr(user, field)) is not None:
                    family.add_metric([user.name], value)
            yield family
        meaning, labels = "What the agent was at its last request.", ["user", "version", "system"]
        family = GaugeMetricFamily("cachefs_user_agent_info", meaning, labels=labels)
        for user in status.users:
            if user.version and user.system:
                family.add_metric([user.name, user.version, user.system], 1)
        yield family
        if status.neighbours:
            yield from _neighbours(status.neighbours)


def _neighbours(found: NeighbourStatus) -> Iterator[Metric]:
    for name, meaning, total in (
        ("delivered", "Read from neighbours.", found.overall.delivered),
        ("placed", "Taken from neighbours to fill caches.", found.overall.placed),
    ):
        yield CounterMetricFamily(f"cachefs_neighbour_{name}_bytes", meaning, total)
    for name, meaning, measure in _PER_SITE:
        family = GaugeMetricFamily(f"cachefs_site_{name}", meaning, labels=["site"])
        for site in found.sites:
            family.add_metric([site.name], measure(site))
        yield family
    meaning = "How often the user's machine is on when its neighbours are."
    family = GaugeMetricFamily("cachefs_user_uptime_ratio", meaning, labels=["user", "site"])
    for site in found.sites:
        for user, uptime in site.uptime.items():
            family.add_metric([user, site.name], uptime)
    yield family
