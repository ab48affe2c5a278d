"""A site's whole files, in memory. A file counts if the machines that are on have all of it."""

import random
from dataclasses import replace
from statistics import fmean

import pytest

from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.units import KIB, MIB
from cachefs._planning.layout.fills import fill_bytes
from cachefs._planning.layout.inputs import Policy, Site
from cachefs._planning.layout.sites import held_between
from support.memory import EditedFleet


def whole_files(layout, users, files):
    """How many files, each given by its stored addresses, are readable from the users' caches."""
    whole = held_between(layout, users, EVERYTHING).whole
    return sum(not file - whole for file in files)


class SiteFleet(EditedFleet):
    """One site of today's agents. `site` has what else the planner is told of it."""

    def __init__(self, sizes, budgets, folders=(), *, neighbours=True):
        self.site, self.folders, self.neighbours = {}, folders, neighbours
        super().__init__(sizes, budgets)

    @property
    def inventory(self):
        users = list(map(str, self.budgets))
        site = Site("", **{"uptime": dict.fromkeys(users, 0.98), "givers": users} | self.site)
        return replace(
            super().inventory,
            sites=[site] * self.neighbours,
            borrowers=[ranges for ranges in self.stored.values() if ranges.runs > 1],
            folders=[Ranges.union(map(self.stored.get, names)) for names in self.folders],
        )

    def limit(self, user):
        """A share that is rounded down may take the byte that it lost, and rows a last stripe."""
        is_whole = self.layout.seat(str(user))[0].site is not None
        return super().limit(user) + 1 if is_whole else super().limit(user) * 1.005

    def has(self, user):
        return Ranges.union(segment.ranges for segment in self.layout.seat(str(user))[0].segments)

    def holders(self, ranges):
        return {user for user in self.budgets if not ranges - self.has(user)}

    def readable(self, off, samples=150):
        """The part of the files that is whole with so many machines off, on average."""
        users, chance = list(map(str, self.budgets)), random.Random(0)
        ons = (chance.sample(users, len(users) - off) for _ in range(samples))
        files = self.stored.values()
        return fmean(whole_files(self.layout, on, files) for on in ons) / len(files)

    def sent(self):
        """Place, and return the bytes that the site did not have."""
        had = Ranges.union(map(self.has, self.budgets))
        self.place()
        return (Ranges.union(map(self.has, self.budgets)) - had).size


def uneven(count, median):
    chance = random.Random(count)
    return [int(chance.lognormvariate(0, 1) * median) + 1 for _ in range(count)]


LIBRARIES = {"even": [MIB + 1] * 200, "uneven": uneven(60, MIB), "small": uneven(1500, 20 * KIB)}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("users", "share", "least"),
    [(12, "1/3", {3: 1, 6: 0.93}), (6, "36%", {3: 0.75}), (30, "2%", {15: 0.27})],
)
def test_most_files_are_whole_with_half_of_the_machines_off(users, share, least, library):
    fleet = SiteFleet(LIBRARIES[library], [share] * users)
    for off, part in least.items():
        assert fleet.readable(off, samples=60) >= part
    assert not any(fleet.place().values())


def test_a_file_larger_than_a_cache_lies_on_as_few_as_hold_it():
    fleet = SiteFleet([25 * MIB] + [MIB] * 75, ["10%"] * 10)
    assert sum(fleet.has(user).overlaps(fleet.stored[0]) for user in range(10)) == 3


def test_the_small_files_of_a_folder_stay_together():
    folders = [range(first, 400, 20) for first in range(20)]
    fleet = SiteFleet(uneven(400, 100 * KIB), ["40%"] * 6, folders)
    assert all(len(fleet.holders(lesson)) >= 2 for lesson in fleet.inventory.folders)


@pytest.mark.parametrize(("users", "share", "least"), [(12, "1/3", 0.93), (6, "36%", 0.75)])
def test_nights_of_changes_send_only_new_bytes_and_leave_files_whole(users, share, least):
    fleet, chance = SiteFleet(uneven(60, MIB), [share] * users), random.Random(1)
    for night in range(20):
        for name in chance.sample(list(fleet.stored), 4):
            fleet.edit(name, chance, 10 * KIB)
            fleet.add(name, chance.randrange(1, 20 * KIB))
        if night % 3 == 0:
            fleet.add(100 + night, chance.randrange(3 * MIB))
            del fleet.stored[chance.choice(list(fleet.stored))]
        new = fleet.inventory.live - fleet.layout.live
        assert fleet.sent() == new.size
    assert fleet.readable(users // 2) >= least
    assert fleet.readable(int(users / 3 + 0.5) - 1) == 1


def test_an_edited_file_gets_no_further_copy_until_the_site_has_its_new_bytes():
    fleet, chance = SiteFleet([MIB] * 59 + [MIB // 2], ["1/3"] * 5), random.Random(0)
    single = [name for name, ranges in fleet.stored.items() if len(fleet.holders(ranges)) == 1]
    for name in single:
        fleet.edit(name, chance, KIB)
    fleet.add(60, 6 * MIB)
    fleet.place()
    assert single and all(len(fleet.holders(fleet.stored[name])) == 1 for name in single)


def test_a_new_file_lies_whole_on_a_machine_although_all_are_full():
    fleet = SiteFleet([MIB] * 60, ["1/3"] * 5)
    fleet.add(60, 8 * MIB)
    assert fleet.sent() == 8 * MIB
    assert fleet.holders(fleet.stored[60])


@pytest.mark.parametrize("share", ["1/3", "28%"])
def test_a_pin_costs_the_link_nothing(share):
    fleet = SiteFleet([8 * MIB] + [MIB] * 92, [share] * 5)
    fleet.pin, fleet.policy = fleet.stored[0], replace(fleet.policy, pin=("0",))
    assert fleet.sent() == 0
    assert fleet.holders(fleet.stored[0]) == set(range(5))
    assert fleet.readable(0) == 1


@pytest.mark.parametrize(("users", "share"), [(12, "1/3"), (30, "2%")])
def test_rows_become_whole_files_once_all_agents_can_hand_them_over(users, share):
    fleet = SiteFleet([MIB] * 100, [share] * users, neighbours=False)
    fleet.neighbours, fleet.site = True, {"givers": ["0"]}
    assert max(fleet.place().values()) < KIB  # Odd ends that were left uncached.
    fleet.site, rows = {}, fleet.layout
    fleet.place()
    assert fleet.readable(users // 2) > 0.85 * (0.97 if users == 12 else 0.3)
    # Coded caches that are too small for the library have the fronts of all files.
    assert fill_bytes(rows, fleet.layout, Policy()) < (2 * KIB if users == 12 else 25 * MIB)


def test_copies_move_apart_from_machines_that_are_off_together():
    fleet = SiteFleet([MIB] * 60, ["1/3"] * 6)
    rooms = [("0", "1", "2"), ("3", "4", "5")]
    pairs = {frozenset(fleet.holders(ranges)) for ranges in fleet.stored.values()}
    assert any(pair <= {0, 1, 2} or pair <= {3, 4, 5} for pair in pairs)
    uptime = dict.fromkeys("012345", 0.7)
    fleet.site = {"uptime": uptime, "absences": [(room, 0.3) for room in rooms]}
    assert fleet.sent() == 0
    assert all(whole_files(fleet.layout, room, fleet.stored.values()) == 60 for room in rooms)
    assert not any(fleet.place().values())


def test_the_others_make_up_for_the_room_that_a_machine_keeps_for_itself():
    fleet = SiteFleet([MIB] * 60, ["1/3"] * 4)
    fleet.site = {"kept": {"0": 15 * MIB}}
    assert fleet.sent() == 0
    assert fleet.has(0).size <= 5 * MIB
    assert fleet.readable(0) == 1
