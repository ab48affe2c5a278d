"""What `simulate --neighbours` and `plan --neighbours` say, and what the replay does for a site."""

import random
from dataclasses import replace
from fractions import Fraction
from math import comb

import pytest

from cachefs._base.units import KIB, MIB, Budget
from cachefs._planning.layout.inputs import Policy, Site
from cachefs._planning.simulation.compare import compare
from cachefs._planning.simulation.neighbours import at_one_site
from cachefs._planning.simulation.workload import made_up, recorded

FAST, DAY, FILE = 1e9, 86400, 256 * KIB


def library(count):
    return {b"%04d" % number: FILE for number in range(count)}


def pooled(workload, share, **policy):
    workload = replace(workload, inventory=at_one_site(workload.inventory, workload.users))
    return compare(workload, Budget(Fraction(share)), FAST, Policy(**policy))


def test_a_site_sends_only_what_the_most_popular_files_leave():
    workload = made_up(library(200), 10, 100, zipf=1.0, interval=60, seed=0)
    result = pooled(workload, "1/50")
    # Ten caches hold 40 files. Under Zipf's law, file n is asked for in proportion to 1/n.
    rest = sum(1 / n for n in range(41, 201)) / sum(1 / n for n in range(1, 201))
    assert result.cachefs.sent_bytes / result.no_cache.sent_bytes == pytest.approx(rest, abs=0.04)


def test_a_site_follows_popularity_before_there_is_anything_to_replay():
    asks = [(n, f"u{n % 4}", b"0077") for n in range(16)]
    result = pooled(recorded(library(100), asks, Fraction(1, 4)), "1/100")
    assert (result.cachefs.sent_bytes, result.no_cache.sent_bytes) == (0, 12 * FILE)


def lessons(days=4, users=4):
    """Each file is asked for by every user within minutes, and never again."""
    names = random.Random(0).sample(sorted(library(400)), 10 * days)
    asks = [
        (lesson // 10 * DAY + lesson % 10 * 3600 + user * 60, f"u{user}", name)
        for lesson, name in enumerate(names)
        for user in range(users)
    ]
    return recorded(library(400), asks, Fraction(1, 4))


def test_the_replay_gives_a_small_site_room_for_recent_files_where_that_pays():
    result = pooled(lessons(), "1/50")
    # No file is wanted on two days, so placing gains nothing; one asker in four costs the link.
    assert "chose keeping only recent files, which cost 250.0 MB for each GB" in result.choice
    assert result.cachefs.sent_bytes <= 30 * FILE * 1.01
    assert pooled(lessons(), "1/50", keep_recent=Fraction(0)).cachefs.sent_bytes > 90 * FILE


def test_one_replay_serves_a_small_site_and_a_user_who_is_alone():
    workload = lessons(users=5)
    site = Site("", dict.fromkeys("0123", 1.0))
    workload = replace(workload, inventory=replace(workload.inventory, sites=[site]))
    result = compare(workload, Budget(Fraction(1, 10)), FAST, Policy())
    assert "recent" in result.choice.partition(", which")[0].partition("chose")[2]
    # The site asks for each file once, and so does the other user.
    assert result.cachefs.sent_bytes <= 2 * 30 * FILE * 1.01


def test_a_site_with_room_for_the_library_keeps_its_copies():
    result = pooled(lessons(), "1/2")
    assert (result.cachefs.sent_bytes, result.cachefs.night_bytes) == (0, 400 * FILE)
    assert "room for the whole library" in result.choice


def test_plan_says_what_a_site_would_hold_and_send(fleet):
    theory = "plan", "--users", 12, "--files", 12, "--memory", 4, "--neighbours"
    found = fleet.run(*theory, "--json").json()
    assert (found["covered"], found["copies"]) == (1, 4)
    assert found["covered_half_off"] == pytest.approx(1 - comb(6, 4) / comb(12, 4), abs=0.002)
    assert "with any 3 machines off" in fleet.run(*theory).out

    fleet.write({f"f{number}": MIB for number in range(4)})
    real = "plan", "--users", 4, "--library", fleet.library, "--cache-size", "1/8", "--neighbours"
    found = fleet.run(*real, "--json").json()
    # Half of the four files is at the site; a user has half of one, which may be its own.
    assert found["covered"] == pytest.approx(1 / 2, abs=0.01)
    assert found["planned_bytes"] == pytest.approx(2 * MIB, rel=0.01)
    assert MIB <= found["neighbour_bytes"] <= 2 * MIB
    assert found["coded_bytes"] == pytest.approx(2 * MIB + found["neighbour_bytes"], rel=0.01)
    assert "without the origin" not in fleet.run(*real).out
