import json
from fractions import Fraction
from itertools import combinations, product

import pytest

from cachefs._base.errors import UsageError
from cachefs._base.units import KIB, MIB
from cachefs._planning.layout.loads import coded_load, cut_set_bound, plan
from support.memory import MemoryFleet


def test_the_papers_headline():
    result = plan(30, 30, 10)
    assert (result.uncoded, result.coded) == (20, Fraction(20, 11))
    assert (result.planned, result.rows) == (2, 3**9)


def test_the_bound_for_two_users_and_two_files_is_the_exact_curve():
    for memory in (Fraction(step, 8) for step in range(17)):
        exact = max(2 - 2 * memory, Fraction(3, 2) - memory, 1 - memory / 2)
        assert plan(2, 2, memory).lower_bound == exact
        assert plan(2, 2, memory).cut_set == max(2 - 2 * memory, 1 - memory / 2)


def test_theorem_1_is_the_envelope_of_its_corners():
    for users, files in product(range(1, 9), range(1, 7)):
        corners = [
            (
                Fraction(t * files, users),
                (users - t) * min(Fraction(1, 1 + t), Fraction(files, users)),
            )
            for t in range(users + 1)
        ]
        for memory in (Fraction(step * files, 11) for step in range(12)):
            chords = (
                r0 + (r1 - r0) * (memory - m0) / (m1 - m0)
                for (m0, r0), (m1, r1) in combinations(corners, 2)
                if m0 <= memory <= m1
            )
            assert plan(users, files, memory).coded == min(chords)


def published_bound(users, files, memory):
    """As the theorem states it. Its corners lie where alpha is a multiple of 1/s."""
    for s in range(1, min(users, files) + 1):
        for alpha in (Fraction(step, 2 * s) for step in range(2 * s + 1)):
            ell, gap = next(
                (n, gap)
                for n in range(1, s + 1)
                if (gap := s * (s - 1) - n * (n - 1)) // 2 + alpha * s <= (files - n + 1) * n
            )
            yield s - 1 + alpha - memory * (gap + 2 * alpha * s) / (2 * (files - ell + 1))


def test_the_lower_bound_is_the_published_one_and_under_every_load():
    for users, files in product((1, 2, 3, 5, 9), (1, 2, 3, 4, 7, 12)):
        for memory in (Fraction(step, 6) ** 2 * files for step in range(7)):
            found = plan(users, files, memory)
            assert found.lower_bound == max(found.cut_set, *published_bound(users, files, memory))
            assert (
                found.lower_bound <= found.leaders <= found.planned <= found.coded <= found.uncoded
            )


def test_theorem_3_coded_caching_is_within_twelve_times_the_cut_set_bound():
    counts = (1, 2, 3, 5, 8, 13, 30, 64, 150)
    for users, files in product(counts, counts):
        for memory in (Fraction(step, 20) ** 3 * files for step in range(20)):
            assert 1 <= coded_load(users, files, memory) / cut_set_bound(users, files, memory) <= 12


@pytest.mark.parametrize(
    ("users", "files", "memory"), [(5, 5, "1.3"), (9, 3, 1), (31, 40, 20), (50, 50, 7)]
)
def test_planned_is_what_the_scheduler_sends(users, files, memory):
    size = 64 * MIB
    fleet = MemoryFleet([size] * files, [Fraction(memory) / files] * users)
    fleet.place()
    sent = fleet.load({user: fleet.span(user % files) for user in range(users)}, 1 << 30)
    assert sent / size == pytest.approx(plan(users, files, memory).planned, rel=0.02)


def test_memory_may_be_written_in_any_exact_way():
    assert len({plan(3, 3, memory) for memory in (Fraction(1, 10), 0.1, "0.1", " 1 / 10 ")}) == 1


@pytest.mark.parametrize(
    "arguments",
    [(0, 2, 1), (2, 0, 0), (10**6, 2, 1), (2.5, 2, 1)]
    + [(2, 2, m) for m in (-1, 3, "1/0", "", "1e999999999", "half", float("nan"), float("inf"))],
)
def test_values_out_of_range_are_refused(arguments):
    with pytest.raises(UsageError):
        plan(*arguments)


def test_the_command_prints_numbers_and_draws(fleet):
    picture = fleet.root / "curve.svg"
    run = fleet.run(
        "plan", "--users", 2, "--files", 2, "--memory", "1/2", "--json", "--plot", picture
    )
    loads = {"uncoded": 1.5, "coded": 1.25, "leaders": 1.25, "planned": 1.25}
    assert json.loads(run.out) == loads | {"cut_set": 1, "lower_bound": 1, "rows": 2}
    assert "exact optimum" in picture.read_text()
    assert "--files and --memory" in fleet.run("plan", "--users", 2, "--files", 2, code=2).err


def test_a_forecast_for_a_directory_comes_true(fleet):
    fleet.write(dict.fromkeys("abc", 768 * KIB))
    flags = "--users", 3, "--library", fleet.library, "--cache-size", "1/3", "--link-rate", "1MiB/s"
    told = fleet.run("plan", *flags, "--json").json()
    assert "a gain of 2.00x" in fleet.run("plan", *flags).out
    assert not fleet.home.exists()
    assert (told["first_night_seconds"], told["ordinary_bytes"]) == (2.25, 2 * 768 * KIB)
    # Three thirds are the library, an ordinary cache is one file, and each rush saves a file.
    bills = {name: bill["fill"] / (768 * KIB) for name, bill in told["bills"].items()}
    assert bills == pytest.approx({"no_cache": 0, "ordinary": 1.06, "cachefs": 3.18}, rel=0.01)
    fleet.init(3, "1/3")
    assert fleet.place()["moved_bytes"] == pytest.approx(told["first_night_bytes"], rel=0.01)
    assert fleet.deliver({1: "a", 2: "b", 3: "c"}) == pytest.approx(told["planned_bytes"], rel=0.02)
