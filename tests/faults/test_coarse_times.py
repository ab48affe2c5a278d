"""Libraries on disks whose timestamps cannot tell two edits apart."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager

import pytest

import cachefs
from support.faults import KB, files_opened_below, mounted, needs_root
from support.fleet import wait_until, write_files
from support.mounts import needs_fuse
from support.odd_disk import odd_disk
from support.release import RELEASED, needs_release

needs_ext4 = pytest.mark.skipif(not shutil.which("mkfs.ext4"), reason="e2fsprogs is not installed")


@contextmanager
def old_ext4(fleet):
    """The library on a disk with times in whole seconds."""
    image = fleet.root / "disk"
    with image.open("wb") as file:
        file.truncate(8 << 20)
    subprocess.run(["mkfs.ext4", "-q", "-I", "128", image], check=True, capture_output=True)
    with mounted(fleet.library, "-o", "loop", image):
        (fleet.library / "lost+found").rmdir()
        yield fleet.library


def at_the_start_of(tick):
    wait_until(lambda: 0.02 < time.time() % tick < 0.1, "a tick to begin")


def rewrite_around_a_placement(fleet, folder, tick):
    """In this process a placement takes a small part of a tick, unless it waits."""
    write_files(folder, {"a": KB})
    fleet.init(1, "100%")
    cachefs.place(fleet.home)
    at_the_start_of(tick)
    write_files(folder, {"a": 2 * KB}, seed=1)
    cachefs.place(fleet.home)
    write_files(folder, {"a": 2 * KB}, seed=2)


@needs_root
@needs_ext4
def test_a_pinned_file_rewritten_right_after_its_placement(fleet):
    with old_ext4(fleet) as library:
        rewrite_around_a_placement(fleet, library, 1)
        fleet.get(1, "a")  # No daemon runs, so the output now has the version that was placed.
        fleet.place()
        fleet.get(1, "a")
        fleet.check(1, "a")


@needs_fuse
@pytest.mark.parametrize("skew", [-86400, 86400], ids=["behind", "ahead"])
def test_two_second_times_from_a_server_whose_clock_is_wrong(fleet, skew):
    with odd_disk(fleet, "share", tick=2, skew=skew) as disk:
        rewrite_around_a_placement(fleet, disk.store, 2)
        # The first version is read once. The next is hashed, searched for old bytes, and placed.
        assert disk.calls("read", "a") == [KB, *[2 * KB] * 3]
        fleet.serve()
        fleet.get(1, "share/a")
        fleet.check(1, "share/a")


@needs_root
@needs_ext4
def test_a_file_rewritten_right_after_the_daemon_hashed_it(fleet):
    """Also when the scan reads it, since it has the size of the version before."""
    with old_ext4(fleet) as library:
        fleet.set_up({"other": 10}, 1, "0")
        fleet.configure("daemon", 'settle = "1ms"')
        fleet.serve()
        for seed in (1, 3):
            at_the_start_of(1)
            for version in (seed, seed + 1):
                write_files(library, {"a": KB}, version)
                cachefs.get(fleet.cache(1), ["a"], fleet.output(1))
                fleet.check(1, "a")


@needs_fuse
def test_a_link_replaced_within_its_tick(fleet):
    with odd_disk(fleet, "share", tick=10**9) as disk:  # Its times stand still.
        fleet.init(1, "100%")
        for target in ("v1", "v2"):
            (disk.store / "latest").unlink(missing_ok=True)
            (disk.store / "latest").symlink_to(target)
            cachefs.place(fleet.home)
        cachefs.get(fleet.cache(1), "share/latest", fleet.output(1))
        assert os.readlink(fleet.output(1) / "share/latest") == "v2"


@needs_fuse
@needs_release
def test_what_the_release_hashed_too_early_is_checked_once(fleet):
    with odd_disk(fleet, "share", tick=10**9) as disk:  # Its times stand still.
        write_files(disk.store, {"wrong": 100 * KB, "right": 100 * KB})
        fleet.write({"precise": 100 * KB})
        fleet.init(1, "100%", program=RELEASED)
        fleet.place(program=RELEASED)
        write_files(disk.store, {"wrong": 100 * KB}, seed=1)

        options, opened = files_opened_below(fleet, fleet.library)
        fleet.place("--dry-run", **options)
        assert opened() == {f"{disk.folder}/wrong", f"{disk.folder}/right"}
        fleet.place()
        fleet.get(1, ".")
        for path in ("share/wrong", "share/right", "precise"):
            fleet.check(1, path)

        options, opened = files_opened_below(fleet, fleet.library)
        assert fleet.place(**options)["moved_bytes"] == 0
        assert not opened()
