"""Who has each pin so far, and what the others still need of the link."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._origin.home import Home
from cachefs._origin.pins import Pin, read_pins
from cachefs._origin.placement.place import caches_of
from cachefs._origin.sites import sites_for_placement
from cachefs._planning.layout.sites import held_between
from cachefs._store.entries import ranges_of
from cachefs._store.kept_room import config_pin
from cachefs._store.kept_update import files_of, has_vanished
from cachefs._store.naming import path_as_text


class Readiness:
    """What each user's cache holds, as far as the origin knows at one moment."""

    def __init__(self, home: Home) -> None:
        self._home, caches = home, caches_of(home)
        self._held, self.kept = caches.held(), caches.kept()

    def lacking(self, user: str, stored: Ranges) -> Ranges:
        """Those of some addresses that a user's cache does not have whole."""
        catalog, left = self._home.catalog, stored - self.kept[user].whole
        with catalog.reading():
            tiers = [tier.id for tier in catalog.index.seat(user)[0].tiers if tier.pinned]
            runs = (run for tier in tiers for run in catalog.index.runs(tier, left))
            return left - Ranges(
                (start, end) for start, end, id_ in runs if id_ in self._held[user]
            )

    def link_bytes(self, users: Collection[str], stored: Ranges) -> int:
        """About what the link must carry for some users to have some addresses whole."""
        home = self._home
        sites = [list(site.uptime) for site in sites_for_placement(home)[0]]
        in_sites = {user for site in sites for user in site}
        groups = [site for site in sites if not set(site).isdisjoint(users)]
        groups += [[user] for user in users if user not in in_sites]
        sizes, anywhere = [], NOTHING
        for group in groups:
            left = stored - Ranges.union(self.kept[user].whole for user in group)
            with home.catalog.reading():
                held = held_between(home.catalog.index, group, left, self._held)
            sizes.append(left.size - held.size)
            anywhere |= left - held.whole
        is_shared = home.config.transport == "multicast" or home.config.network.get("blob_url")
        return min(sum(sizes), anywhere.size) if is_shared else sum(sizes)


@dataclass(frozen=True)
class PinStatus:
    """One line of `cachefs pin`. The field names are the JSON keys."""

    path: str
    """A file or folder, or the patterns of the config's `pin`."""
    in_config: bool
    users: list[str]
    by: float | None
    until: float | None
    files: int
    bytes: int
    have: list[str]
    """The users whose caches hold all of it."""
    lacking_bytes: dict[str, int]
    """The bytes that are not whole yet at each of the others."""
    is_gone: bool
    """Whether the path has been renamed or deleted. Then nobody has it."""


def pin_statuses(home: Home, pins: Sequence[Pin] | None = None) -> list[PinStatus]:
    """The state of some pins, or else of all, with the config's first."""
    catalog, policy, readiness = home.catalog, home.config.policy, Readiness(home)

    def status(name: str, pin: Pin, count: int, size: int, stored: Ranges) -> PinStatus:
        users = pin.users_among(home.config.users)
        lacking = {user: left.size for user in users if (left := readiness.lacking(user, stored))}
        is_gone, in_config = has_vanished(catalog, pin.path), pin is whole_config
        have = [] if is_gone else [user for user in users if user not in lacking]
        terms = name, in_config, users, pin.by, pin.until
        return PinStatus(*terms, count, size, have, lacking, is_gone)

    found, whole_config = [], Pin(b"")
    if pins is None and policy.pin:
        covered = config_pin(catalog, policy.pin, policy.never_cache)
        found.append(status(" ".join(policy.pin), whole_config, *covered))
    for pin in read_pins(catalog, time.time()) if pins is None else pins:
        files = files_of(catalog, pin.path, policy.never_cache)
        size, stored = sum(file.size for file in files), catalog.recipes.stored(ranges_of(files))
        found.append(status(path_as_text(pin.path), pin, len(files), size, stored))
    return found
