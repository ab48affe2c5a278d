"""A library and its users in memory, on the real planner, scheduler, encoder and decoder."""

import random
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from math import comb

import numpy as np

from cachefs._base.plugins import load_plugin
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.units import parse_budget
from cachefs._coding.decode import Decoder
from cachefs._coding.encode import encode_blob
from cachefs._planning.delivery.scheduler import LARGEST_ROUND, Scheduler
from cachefs._planning.delivery.waiter import Waiter
from cachefs._planning.layout.inputs import Inventory, Policy, usual_request
from cachefs._planning.layout.model import Layout, unfolded
from cachefs._planning.layout.planner import plan_layout
from cachefs.scheme import STAR


def subset_load(users, share, distinct):
    """The leader formula, with memory sharing. With all demands distinct it is (K-t)/(t+1)."""

    def corner(t):
        return Fraction(comb(users, t + 1) - comb(users - distinct, t + 1), comb(users, t))

    t, part = divmod(Fraction(share) * users, 1)
    return corner(t) * (1 - part) + (corner(t + 1) * part if part else 0)


@cache
def stars_of(tier):
    if tier.pinned:
        return np.ones((1, 1), dtype=bool)
    return load_plugin("scheme", tier.scheme).table(tier.shape.params) == STAR


def starred_bytes(tier, slot, ranges):
    """How many of some addresses a user caches, counted from the scheme's table alone."""
    column = stars_of(tier)[:, slot % tier.shape.seats]
    before = np.cumsum(column) - column
    edges = np.array(list(ranges), dtype=np.int64).reshape(-1, 2)
    stripes, offsets = np.divmod(edges, tier.stripe)
    rows, within = np.divmod(offsets, tier.cell)
    below = (stripes * column.sum() + before[rows]) * tier.cell + within * column[rows]
    return int((below[:, 1] - below[:, 0]).sum())


class MemoryFleet:
    """Users and files are numbered from 0. `budgets` has a cache size for each user."""

    def __init__(self, sizes, budgets, **policy):
        self.budgets = {user: parse_budget(str(size)) for user, size in enumerate(budgets)}
        self.policy, self.layout = Policy(**policy), Layout()
        self.files, self.requests, self.lost = {}, {}, {}
        self.pin = self.never_cache = NOTHING
        self._end = 0
        for name, size in enumerate(sizes):
            self.write(name, size)

    def write(self, name, size):
        self.files.pop(name, None)
        self.files[name] = self._end, size
        self._end += size

    def span(self, *names):
        return Ranges((start, start + size) for start, size in map(self.files.get, names))

    @property
    def inventory(self):
        usual = usual_request({b"": [size for _, size in self.files.values()]})
        requests = {self.files[name][0]: count for name, count in self.requests.items()}
        return Inventory(list(self.files.values()), usual, self.pin, self.never_cache, requests)

    def place(self, **options):
        """Check every budget, and return the bytes written to each cache."""
        old, inventory = self.layout, self.inventory
        budgets = {str(user): budget for user, budget in self.budgets.items()}
        self.layout = plan_layout(old, inventory, budgets, self.policy, **options)
        moved = {}
        for user in self.budgets:
            assert self.cached(user) <= self.limit(user), "a cache is over its budget"
            cohort, slot = old.seat(str(user))
            kept = cohort.segment_ids if slot == self.layout.seat(str(user))[1] else NOTHING
            moved[user] = self.cached(user, without=kept)
        return moved

    def limit(self, user):
        return self.budgets[user].of(self.layout.library_bytes)

    def cached(self, user, without=NOTHING):
        cohort, slot = self.layout.seat(str(user))
        ranges = cohort.ranges_of(cohort.segment_ids - without)
        return sum(starred_bytes(tier, slot, ranges[tier.id]) for tier in cohort.tiers)

    def held(self, user):
        return self.layout.seat(str(user))[0].segment_ids - self.lost.get(user, NOTHING)

    def missing(self, user, wanted):
        """The bytes that would be sent to this user alone."""
        cohort, slot = self.layout.seat(str(user))
        held = cohort.ranges_of(self.held(user))
        useful = (tier for tier in cohort.tiers if not tier.shifts)
        return wanted.size - sum(starred_bytes(t, slot, held[t.id] & wanted) for t in useful)

    def rounds(self, demands, size=LARGEST_ROUND):
        """Yield each round until all is sent. `demands` maps users to addresses."""
        scheduler, left = Scheduler(), {}
        for user, wanted in demands.items():
            waiter = Waiter.for_bytes(self.layout, str(user), wanted, self.held(user))
            assert not self.missing(user, waiter.local)
            left[user] = wanted - waiter.local
            scheduler.add(waiter)
        while round_ := scheduler.plan(0, size):
            assert round_.gains, "a round serves nobody"
            gains = {int(waiter.user): gain for waiter, gain in round_.gains.items()}
            yield round_, gains
            scheduler.commit(round_)
            left |= {user: left[user] - gain for user, gain in gains.items()}
        assert not any(left.values())

    def load(self, demands, size=LARGEST_ROUND):
        """The payload that would be sent, without any bytes."""
        return sum(round_.payload_size for round_, _ in self.rounds(demands, size))

    def deliver(self, demands, size=LARGEST_ROUND):
        """Encode, decode and compare every byte. Return the payload."""
        data = np.frombuffer(random.Random(0).randbytes(self._end), dtype=np.uint8)

        def read(address, out):
            out[:] = data[address : address + len(out)].data

        sent = 0
        for round_, gains in self.rounds(demands, size):
            blob = encode_blob(round_.parts, round_.tiers, read)
            uncoded = sum(self.missing(user, gain) for user, gain in gains.items())
            assert round_.payload_size <= min(uncoded, len(blob)), (round_.parts, uncoded)
            sent += round_.payload_size
            for user, gain in gains.items():
                cohort, slot = self.layout.seat(str(user))
                decoder = Decoder(cohort.tier, slot, partial(self._read_share, data, user))
                for address, run in decoder.decode(blob, gain):
                    assert bytes(run) == data[address : address + len(run)].tobytes()
                    gain -= Ranges.span(address, address + len(run))
                assert not gain, f"user {user} could not decode"
        return sent

    def _read_share(self, data, user, tier, start, end, out):
        cohort, slot = self.layout.seat(str(user))
        held_ranges = unfolded(tier, cohort.ranges_of(self.held(user))[tier.id])
        assert not Ranges.span(start, end) - held_ranges
        addresses = np.arange(start, end)
        rows = addresses // tier.cell % tier.shape.rows
        held = addresses[stars_of(tier)[rows, slot % tier.shape.seats]]
        out[:] = np.bitwise_xor.reduce([data[held + by] for by in tier.shifts or (0,)]).data


class EditedFleet(MemoryFleet):
    """A file is a set of stored addresses, in which an edit leaves a hole and adds a run."""

    def __init__(self, sizes, budgets, rebuilds=True):
        super().__init__(sizes, budgets, rebuilds=rebuilds, shared_fills=True)
        self.stored = {name: self.span(name) for name in self.files}
        self.usual, self.times_asked = super().inventory.usual_request, 0
        self.place()

    def add(self, name, size):
        self.stored[name] = self.stored.get(name, NOTHING) | Ranges.span(
            self._end, self._end + size
        )
        self._end += size

    def edit(self, name, chance, size):
        old = self.stored[name]
        at = chance.randrange(max(old.size - size, 1))
        self.stored[name] -= (gone := old.front(at + size) - old.front(at))
        self.add(name, gone.size)

    @property
    def inventory(self):
        files = sorted((a, b - a) for ranges in self.stored.values() for a, b in ranges)
        requests = {at: self.times_asked for at, _ in files if self.times_asked}
        return replace(super().inventory, files=files, usual_request=self.usual, requests=requests)
