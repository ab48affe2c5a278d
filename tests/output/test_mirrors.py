"""The same `get` every day: it costs what changed, and `--delete` removes what has gone."""

import os
import shutil

import pytest

import cachefs
from cachefs._store.entries import hash_block
from support.accounts import ANA, accounts
from support.faults import KB, MB, mounted, needs_root, requests, small_disk
from support.fleet import describe, wait_until, write_files
from support.outputs import files_in, get, mirrored, spooled
from support.release import RELEASED, needs_release

BLOCK = 256 * 1024


def edit(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


@pytest.mark.parametrize("catalog", ["placed since", "old"])
def test_a_change_costs_its_new_bytes(fleet, catalog):
    mirrored(fleet, {"d/log": 8 * MB, "d/db": 2 * MB, "d/cut": 2 * MB, "d/old/a": MB, "d/old/b": 9})
    edit(fleet.library / "d/log", 8 * MB, b"ten bytes.")
    edit(fleet.library / "d/db", BLOCK - 1, b"xy")
    os.truncate(fleet.library / "d/cut", 4 * BLOCK)
    (fleet.library / "d/old").rename(fleet.library / "d/new")
    if catalog == "placed since":
        cachefs.place(fleet.home)
    result, sent = spooled(fleet, "d", delete=True)
    assert 0 < sent < 3 * KB
    assert (result.files, result.deleted) == (5, ["d/old", "d/old/a", "d/old/b"])
    fleet.check(1, ".")


@pytest.mark.parametrize("daemon", ["today's", pytest.param("released", marks=needs_release)])
def test_a_running_daemon_sends_nothing_ahead_that_the_output_has(fleet, daemon):
    options = {"program": RELEASED} if daemon == "released" else {}
    fleet.write({"d/log": 8 * MB})
    fleet.init(1, "0", **options)
    fleet.place(**options)
    shutil.copytree(fleet.library, fleet.output(1))
    edit(fleet.output(1) / "d/log", 0, b"neither version has this")
    edit(fleet.library / "d/log", 8 * MB, b"ten bytes.")
    for name in ("d/new", "d/twin"):
        (fleet.library / name).write_bytes(b"\1" * 100 * KB)
    running = fleet.serve(**options)
    fleet.get(1, "d")
    fleet.check(1, "d")
    running.stop()
    sent = fleet.origin("status", "--json", **options).json()["overall"]["sent"]
    # Today's borrows the rest of the last block, and compresses the new file.
    unshrunk = (8 * MB + 10) % BLOCK + 100 * KB if daemon == "released" else 0
    assert 0 <= sent - (BLOCK + unshrunk) < 5 * KB


def test_files_that_trade_places_or_leave_the_folder_cost_nothing(fleet):
    mirrored(fleet, {"d/a": MB, "d/b": MB, "d/log": MB, "d/cut": MB, "top/x": MB})
    for old, new in (("a", "spare"), ("b", "a"), ("spare", "b"), ("log", "log.1")):
        (fleet.library / "d" / old).rename(fleet.library / "d" / new)
    edit(fleet.library / "d/log.1", MB, b"!")
    os.truncate(fleet.library / "d/cut", MB - 1)
    (fleet.library / "top").rename(fleet.library / "renamed")
    cachefs.place(fleet.home)
    assert 0 < spooled(fleet, "d", "renamed")[1] < KB
    assert files_in(fleet.library).items() < files_in(fleet.output(1)).items()
    assert (fleet.output(1) / "top/x").exists() and (fleet.output(1) / "d/log").exists()


def test_a_donor_that_changes_before_it_is_copied_spoils_nothing(fleet):
    mirrored(fleet, {"log": MB})
    edit(fleet.library / "log", MB, b"more")
    cachefs.place(fleet.home)
    getting = fleet.start_get(1, "log")
    wait_until(lambda: requests(fleet), "the request")
    edit(fleet.output(1) / "log", 0, b"changed by its user")
    fleet.serve()
    getting.wait()
    fleet.check(1, "log")


@pytest.mark.parametrize("catalog", ["placed since", "old"])
def test_identical_files_cross_the_link_once(fleet, catalog):
    mirrored(fleet, {"other": KB})
    fleet.write({"d/a": MB})
    os.truncate(fleet.library / "d/a", 8 * BLOCK)
    for number, name in enumerate(("d/b", "d/c")):
        shutil.copy(fleet.library / "d/a", fleet.library / name)
        (fleet.library / name).chmod(0o400 + number)
    if catalog == "placed since":
        cachefs.place(fleet.home)
    assert 0 <= spooled(fleet, ".")[1] - 4 * BLOCK < KB
    fleet.check(1, ".")
    copies = [path.stat() for path in (fleet.output(1) / "d").iterdir()]
    assert all(copy.st_nlink == 1 and copy.st_blocks * 512 < 5 * BLOCK for copy in copies)


@needs_root
def test_a_rename_needs_no_room_for_a_second_copy_and_spares_a_snapshot(fleet):
    with small_disk(fleet.output(1), "8M"):
        mirrored(fleet, {"d/old": 5 * MB, "d/linked": KB})
        os.link(fleet.output(1) / "d/linked", snapshot := fleet.output(1) / "snapshot")
        before = snapshot.stat().st_mode
        (fleet.library / "d/old").rename(fleet.library / "d/new")
        (fleet.library / "d/linked").rename(fleet.library / "d/private")
        (fleet.library / "d/private").chmod(0o600)
        assert spooled(fleet, "d", delete=True)[1] == 0
        fleet.check(1, "d")
        assert snapshot.stat().st_mode == before


def test_a_file_becomes_a_folder_and_a_folder_a_file(fleet):
    mirrored(fleet, {"d/file": KB, "d/folder/x": KB, "d/hollow/in/x": KB, "d/linked/x": KB})
    (fleet.output(1) / "d/hollow/in/x").unlink()
    (fleet.library / "d/file").unlink()
    for name in ("folder", "hollow", "linked"):
        shutil.rmtree(fleet.library / "d" / name)
    fleet.write({"d/file/inner/y": KB, "d/folder": KB, "d/hollow": KB})
    (fleet.library / "d/linked").symlink_to("file")
    fleet.serve()
    first, second = fleet.get(1, "d", code=3).err.splitlines()[-2:]
    assert "'d/folder'" in first and "'d/linked'" in second and "--delete" in first
    assert set(files_in(fleet.output(1) / "d")) == {
        "file/inner/y",
        "folder/x",
        "hollow",
        "linked/x",
    }
    assert get(fleet, "d/folder", delete=True).deleted == ["d/folder", "d/folder/x"]
    fleet.get(1, "d", "--delete")
    fleet.check(1, "d")


def test_deletion_stays_inside_what_was_asked_for_and_a_dry_run_only_tells(fleet):
    mirrored(fleet, dict.fromkeys(("d/a", "d/b", "d/c", "d/ro/gone", "d/ro/k", "dd/gone"), KB))
    output, outside = fleet.output(1), write_files(fleet.root / "outside", {"precious": KB})
    write_files(output, {"mine": KB, "d/mine/x": KB, "d/.cachefs-0123456789abcdef.partial/1": 1})
    (output / "d/door").symlink_to(outside)
    (output / "d/mine/door").symlink_to(outside)
    (output / "d/ro").chmod(0o555)
    for gone in ("d/ro/gone", "dd/gone"):
        (fleet.library / gone).unlink()
    fleet.write({"d/new\n": 2 * KB})
    (output / "d/a").chmod(0o600)
    os.utime(fleet.library / "d/b", (0, 10**9))
    fleet.serve()
    doomed, before = ["d/door", "d/mine", "d/mine/door", "d/mine/x", "d/ro/gone"], describe(output)

    assert fleet.get(1, "d", "--delete", "--dry-run").out.splitlines() == [
        *(f"delete {path}" for path in doomed),
        "write  d/new\\n",
        "Would get 1 file, 2.0 kB; 4 already there; 5 to delete.",
    ]
    assert describe(output) == before
    assert cachefs.get(fleet.cache(1), "d", fleet.root / "none", dry_run=True).files == 5
    assert not (fleet.root / "none").exists()
    assert get(fleet, "d").deleted == [] and (output / "d/ro/gone").exists()

    assert fleet.get(1, "d", "--delete", "--json").json()["deleted"] == doomed
    assert set(before) - set(describe(output)) == set(doomed)
    assert os.listdir(outside) == ["precious"]
    assert describe(fleet.library / "d").items() < describe(output / "d").items()
    wrong = write_files(fleet.root / "wrong", {f"thesis/{number}": KB for number in range(10)})
    (problem,) = cachefs.get(fleet.cache(1), ".", wrong, delete=True).problems
    assert "check --output" in problem and len(os.listdir(wrong / "thesis")) == 10
    with pytest.raises(cachefs.UsageError, match="could remove the cache"):
        cachefs.get(fleet.cache(1), ".", fleet.root, delete=True)


def test_nothing_is_deleted_by_a_catalog_that_no_daemon_has_confirmed(fleet):
    mirrored(fleet, {"d/a": KB, "d/b": KB, "d/gone": KB})
    (fleet.library / "d/gone").unlink()
    cachefs.place(fleet.home)
    assert "Nothing was deleted" in fleet.get(1, "d", "--delete", code=3).err
    assert get(fleet, "d", delete=True, dry_run=True).deleted == []
    assert (fleet.output(1) / "d/gone").exists()


def test_nothing_is_deleted_for_a_library_that_looks_unmounted(fleet):
    mirrored(fleet, {f"d/{number}": KB for number in range(14)})
    before = files_in(fleet.output(1))
    fleet.library.rename(real := fleet.root / "real")
    fleet.library.mkdir()
    daemon = fleet.serve()
    with pytest.raises(cachefs.TryLaterError, match="not mounted"):
        get(fleet, ".", delete=True)
    (fleet.library / "NOT MOUNTED").touch()
    assert "every file of the last placement" in get(fleet, ".", delete=True).problems[0]
    assert before.items() < files_in(fleet.output(1)).items()

    # The admin's word at the origin will do, as will the user's.
    shutil.copytree(fleet.output(1), fleet.output("other"))
    flags = {"delete": True, "allow_mass_delete": True}
    assert len(cachefs.get(fleet.cache(1), ".", fleet.output("other"), **flags).deleted) == 15
    daemon.stop()
    shutil.rmtree(real)
    fleet.place("--allow-mass-delete")
    assert len(spooled(fleet, ".", delete=True)[0].deleted) == 15


@pytest.mark.parametrize(
    ("files", "strays"),
    [(1, {"marker": 1}), (3, {"marker": 1}), (12, {f"job/{n}": 2 * KB for n in range(13)})],
    ids=["one file", "a marker", "a job that wrote to the bare mount point"],
)
def test_no_file_in_the_bare_mount_point_passes_for_the_library(fleet, files, strays):
    mirrored(fleet, {f"d/{number}": KB for number in range(files)})
    before = files_in(fleet.output(1))
    fleet.library.rename(real := fleet.root / "real")
    fleet.write(strays, seed=1)
    for _ in range(2):
        result = spooled(fleet, ".", delete=True)[0]
        assert result.deleted == [] and "not mounted" in result.problems[0]
    assert before.items() < files_in(fleet.output(1)).items()
    shutil.rmtree(fleet.library)
    real.rename(fleet.library)
    spooled(fleet, ".", delete=True, allow_mass_delete=True)
    fleet.check(1, ".")


@needs_release
def test_a_marker_does_not_pass_for_the_library_of_the_released_daemon(fleet):
    fleet.write({f"d/{number}": KB for number in range(3)})
    fleet.init(1, "0", program=RELEASED)
    fleet.place(program=RELEASED)
    shutil.copytree(fleet.library, fleet.output(1))
    shutil.rmtree(fleet.library / "d")
    fleet.write({"marker": 1})
    fleet.serve(program=RELEASED)
    for _ in range(2):
        assert "3 files, half or more" in get(fleet, ".", delete=True).problems[0]
    assert len(os.listdir(fleet.output(1) / "d")) == 3


def test_a_bare_mount_point_is_noticed_by_a_mirror_of_one_folder(fleet):
    mirrored(fleet, dict.fromkeys(("d/a", "d/b", "e/a", "e/b", "e/c"), KB))
    fleet.library.rename(fleet.root / "real")
    fleet.write({"d/log": 1})
    for _ in range(2):
        assert spooled(fleet, "d", delete=True)[0].deleted == []


def test_a_small_folder_may_lose_most_files_while_the_library_stays(fleet):
    mirrored(fleet, dict.fromkeys(("d/a", "d/b", "d/c", "e/a", "e/b"), KB))
    for gone in ("d/a", "d/b"):
        (fleet.library / gone).unlink()
    assert spooled(fleet, "d", delete=True)[0].deleted == ["d/a", "d/b"]


def test_one_of_two_files_may_go_with_its_folders(fleet):
    mirrored(fleet, {"d/in/a": KB, "b": KB})
    shutil.rmtree(fleet.library / "d")
    assert spooled(fleet, ".", delete=True)[0].deleted == ["d", "d/in", "d/in/a"]


def test_a_folder_of_several_files_gives_way_to_the_file_that_was_asked_for(fleet):
    mirrored(fleet, {"d/a": KB, "d/b": KB})
    shutil.rmtree(fleet.library / "d")
    fleet.write({"d": 1})
    assert spooled(fleet, "d", delete=True)[0].deleted == ["d", "d/a", "d/b"]
    fleet.check(1, "d")


def test_a_file_that_holds_anothers_hashes_is_not_taken_for_it(fleet):
    """The two have one digest."""
    mirrored(fleet, {"other": KB})
    fleet.write({"d/long": 2 * BLOCK})
    data = (fleet.library / "d/long").read_bytes()
    (fleet.library / "d/sums").write_bytes(hash_block(data[:BLOCK]) + hash_block(data[BLOCK:]))
    assert spooled(fleet, "d")[0].problems == []
    fleet.check(1, "d")


@needs_root
def test_mounts_inside_the_library_and_the_output_are_spared(fleet):
    with small_disk(fleet.library / "d/disk", "1M"):
        mirrored(fleet, dict.fromkeys(("d/disk/x", "d/emptied/x", "d/a", "d/b", "d/c"), KB))
        write_files(fleet.output(1), {"d/disk/mine": KB})
    (fleet.library / "d/emptied/x").unlink()
    outside = write_files(fleet.root / "outside", {"precious": KB})
    with mounted(fleet.output(1) / "d/mine/bound", "--bind", outside):
        result = spooled(fleet, "d", delete=True)[0]
    assert result.deleted == ["d/emptied/x"] and os.listdir(outside) == ["precious"]
    unmounted, bound = result.problems
    assert "d/disk" in unmounted and "a disk is mounted on 'd/mine/bound'" in bound


def test_a_folder_that_looks_like_a_bare_mount_point_is_not_emptied(fleet):
    many = [f"d/many/{number}" for number in range(10)]
    mirrored(fleet, dict.fromkeys([*many, "d/old/x", "d/last/x", "top/x", "d/a", "d/b"], KB))
    for path in (*many, "d/old/x", "d/last/x", "top/x"):
        (fleet.library / path).unlink()
    os.utime(fleet.library / "d/old", (0, 10**9))
    result = spooled(fleet, "d", "top", delete=True)[0]
    assert result.deleted == ["d/last/x"]
    assert [problem.split("'")[1] for problem in result.problems] == ["d/many", "d/old", "top"]
    assert spooled(fleet, "d", "top", delete=True, allow_mass_delete=True)[0].problems == []
    fleet.check(1, ".")


@needs_root
def test_an_ordinary_account_deletes_in_read_only_folders_and_names_what_it_may_not(fleet):
    mirrored(fleet, dict.fromkeys(("d/a", "d/b", "d/c", "d/old/x", "d/gone/y"), KB))
    for folder in ("d", "d/old", "d/gone"):
        (fleet.output(1) / folder).chmod(0o555)
    for top in (fleet.output(1), fleet.cache(1)):
        for path in (top, *top.rglob("*")):
            os.chown(path, ANA, ANA)
    write_files(fleet.output(1), {"d/root's/x": KB})
    shutil.rmtree(fleet.library / "d/gone")
    (fleet.library / "d/old").rename(fleet.library / "d/new")
    fleet.serve()
    with accounts(fleet.root) as account:
        result = fleet.get(1, "d", "--delete", "--json", code=3, **account(ANA)).json()
    assert result["deleted"] == ["d/gone", "d/gone/y", "d/old", "d/old/x"]
    (problem,) = result["problems"]
    assert problem.startswith("Could not delete 'd/root's/x': Permission denied")
    fleet.check(1, "d/new")
