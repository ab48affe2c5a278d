"""Old copies and recent blocks lend their bytes to the versions that borrow from them."""

import random
import shutil

import pytest

import cachefs
from cachefs._agent.output.old_copies import OldCopies
from cachefs._agent.requesting import agent, claims
from cachefs._agent.requesting.agent import Agent
from cachefs._protocol.messages import encode_request
from support.faults import KB, MB
from support.fleet import write_files
from support.outputs import get, mirrored, spooled

EDIT = 12 * KB
"""More than the new bytes of a small edit, and far less than a block."""


def splice(path, offset, cut=0, to=None):
    """Put ten bytes in the place of `cut` others, in the file itself or in a new one."""
    data = path.read_bytes()
    (to or path).write_bytes(data[:offset] + b"ten bytes." + data[offset + cut :])


def sent_by_a_running_daemon(fleet, action):
    before = fleet.status()["overall"]["sent"]
    daemon = fleet.serve()
    action()
    daemon.stop()
    return fleet.status()["overall"]["sent"] - before


@pytest.mark.parametrize("course", ["queued", "by day", "three nights behind"])
def test_a_mirror_is_sent_only_the_new_bytes(fleet, course):
    sizes = dict.fromkeys(("d/log", "d/db", "d/table", "d/v1.zip", "d/model"), MB)
    mirrored(fleet, sizes | {f"d/1.0/{number}": 100 * KB for number in range(3)})
    folder, nights = fleet.library / "d", 3 if "nights" in course else 1
    for night in range(nights):
        splice(folder / "log", 2 * MB)
        splice(folder / "db", 300 * KB * night + 5, cut=10)
        splice(folder / "table", 300 * KB * night + 5)
        if not night:
            splice(folder / "v1.zip", 1000, to=folder / "v2.zip")
            (folder / "v1.zip").unlink()
            splice(folder / "model", 1000, to=folder / "model copy")
            for page in (folder / "1.0").rename(folder / "2.0").iterdir():
                splice(page, 50 * KB)
        if nights > 1:
            cachefs.place(fleet.home)
    if course == "queued":
        sent = spooled(fleet, "d", delete=True)[1]
    else:
        sent = sent_by_a_running_daemon(fleet, lambda: get(fleet, "d", delete=True))
    fleet.check(1, "d")
    assert 0 < sent < (3 * nights + 5) * EDIT


def test_copies_outside_what_is_asked_for_lend_too_and_a_wrong_one_costs_only_bytes(fleet):
    mirrored(fleet, {"1.0/page": 100 * KB, "1.0/spoilt": 100 * KB, "model": MB, "a": 1, "b": 1})
    for page in (fleet.library / "1.0").rename(fleet.library / "2.0").iterdir():
        splice(page, 50 * KB)
    splice(fleet.library / "model", 1000, to=fleet.library / "2.0/model")
    cachefs.place(fleet.home)
    # It has the size of the version that it seems to be.
    write_files(fleet.output(1), {"2.0/spoilt": 100 * KB}, seed=1)
    (fleet.output(1) / "1.0/spoilt").unlink()
    sent = sent_by_a_running_daemon(fleet, lambda: get(fleet, "2.0"))
    fleet.check(1, "2.0")
    assert 100 * KB < sent < 100 * KB + 3 * EDIT


def test_a_cache_that_never_knew_the_old_version_finds_its_runs(fleet):
    mirrored(fleet, {"d/log": MB, "d/table": 2 * MB})
    splice(fleet.library / "d/log", MB)
    splice(fleet.library / "d/table", MB)
    cachefs.place(fleet.home)
    (fleet.cache(1) / "catalog.db").unlink()
    sent = sent_by_a_running_daemon(fleet, lambda: get(fleet, "d"))
    fleet.check(1, "d")
    assert 0 < sent < 2 * EDIT


def test_recent_blocks_lend_to_each_later_version(fleet):
    fleet.write({"table": MB})
    fleet.init(1, "4MB", "--keep-recent", "99%")
    fleet.configure("daemon", 'settle = "1ms"')
    cachefs.place(fleet.home)

    def read_a_new_version(offset):
        splice(fleet.library / "table", offset)
        shutil.rmtree(fleet.output(1))
        get(fleet, "table")
        fleet.check(1, "table")

    spooled(fleet, "table")
    # These bytes are then only in the blocks of a version that itself borrows.
    with (fleet.library / "table").open("ab") as table:
        table.write(random.Random(1).randbytes(100 * KB))
    sent = sent_by_a_running_daemon(fleet, lambda: [*map(read_a_new_version, (5, 600 * KB))])
    assert 0 < sent - 100 * KB < 2 * EDIT


def test_finding_lenders_takes_no_longer_in_a_larger_library(fleet, monkeypatch):
    mirrored(fleet, {"log": MB})
    find, steps = OldCopies.find, []

    def counted(copies, catalog, *arguments):
        with catalog.reading() as connection:
            connection.set_progress_handler(lambda: steps.append(None), 1)
            find(copies, catalog, *arguments)
            connection.set_progress_handler(None, 1)

    monkeypatch.setattr(OldCopies, "find", counted)
    fleet.write({f"other/{number}": 1 for number in range(2000)})
    with (fleet.library / "log").open("ab") as log:
        log.write(random.Random(1).randbytes(100 * KB))
    cachefs.place(fleet.home)
    assert spooled(fleet, "log")[1] < 100 * KB + EDIT
    assert 0 < len(steps) < 2000  # SQLite's instructions, of which a row takes several.


@pytest.fixture
def many_edits(fleet, monkeypatch):
    """A mirror's file has changed in 200 places. Returns the requests that are made from now on."""
    mirrored(fleet, {"archive": 8 * MB})
    with (fleet.library / "archive").open("r+b") as archive:
        for offset in range(1000, 8 * MB, 40 * KB):
            archive.seek(offset)
            archive.write(b"ten bytes.")
    cachefs.place(fleet.home)
    make, requests = Agent.request, []

    def recorded(agent, **fields):
        requests.append(make(agent, **fields))
        return requests[-1]

    monkeypatch.setattr(Agent, "request", recorded)
    return requests


def test_a_request_does_not_grow_with_the_edits_in_a_file(fleet, many_edits):
    sent = sent_by_a_running_daemon(fleet, lambda: get(fleet, "archive"))
    fleet.check(1, "archive")
    assert 0 < sent < 200 * EDIT / 2
    assert len(many_edits) <= 2 and max(len(encode_request(it)) for it in many_edits) < 400


def test_a_request_over_the_limit_claims_less_and_ignores_the_surplus(
    fleet, many_edits, monkeypatch
):
    monkeypatch.setattr(claims.Claims, "shortened", lambda self, *_: self)
    for module in (claims, agent):
        monkeypatch.setattr(module, "MAX_REQUEST_SIZE", 900)
    fleet.configure("", 'data_cap = "100MB"')  # Its rounds are short, so some are all surplus.
    sent = sent_by_a_running_daemon(fleet, lambda: get(fleet, "archive"))
    fleet.check(1, "archive")
    assert MB < sent < 7 * MB and len(many_edits) <= 2
