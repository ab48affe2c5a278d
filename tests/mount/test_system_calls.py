"""System calls give on the mount what they give on a local read-only file system."""

import ctypes
import errno
import fcntl
import mmap
import os
import stat
import subprocess
import termios
from contextlib import closing

import pytest

from support.fleet import Fleet, wait_until
from support.mounts import Mounts, needs_fuse

pytestmark = needs_fuse

SIZE = 300_000
MODES = {"plain": 0o644, "script": 0o755, "owners": 0o700, "secret": 0o400}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with closing(Fleet(tmp_path_factory.mktemp("calls"))) as fleet, Mounts(fleet) as mounts:
        fleet.write({**dict.fromkeys(MODES, SIZE), **{f"wide/{n:03}": 1 for n in range(300)}})
        for name, mode in MODES.items():
            (fleet.library / name).chmod(mode)
        (fleet.library / "link").symlink_to("plain")
        (fleet.library / "sticky").mkdir()
        (fleet.library / "sticky").chmod(0o1777)
        fleet.set_up({"backed up": 100, "deleted": 100}, 1, "1/2")
        fleet.serve()
        mount = mounts.mount(1)
        fleet.mounted = mount.folder
        yield fleet
        mount.stop()


@pytest.fixture
def plain(site):
    with (site.mounted / "plain").open("rb", buffering=0) as file:
        yield file.fileno()


def error_of(call, *arguments):
    with pytest.raises(OSError) as raised:
        call(*arguments)
    return raised.value.errno


def test_access_goes_by_the_modes(site):
    for name in [*MODES, "link", "wide", "absent"]:
        for mode in (os.F_OK, os.R_OK, os.X_OK):
            assert os.access(site.mounted / name, mode) == os.access(site.library / name, mode)
        assert not os.access(site.mounted / name, os.W_OK)
    command = ["find", "-type", "f", "-executable"]
    found = subprocess.check_output(command, cwd=site.mounted, text=True)
    assert sorted(found.split()) == ["./owners", "./script"]


def test_a_listing_and_stat_agree_on_kinds_and_on_numbers_of_32_bits(site):
    numbers = [site.mounted.stat().st_ino]
    for entry in [*os.scandir(site.mounted), *os.scandir(site.mounted / "wide")]:
        status = os.lstat(entry.path)
        assert entry.inode() == status.st_ino
        assert entry.is_symlink() == stat.S_ISLNK(status.st_mode)
        assert entry.is_dir(follow_symlinks=False) == stat.S_ISDIR(status.st_mode)
        numbers.append(status.st_ino)
    assert len(set(numbers)) == len(numbers) > 300
    assert all(0 < number < 1 << 32 for number in numbers)


def test_modes_sizes_and_blocks(site):
    assert (site.mounted / "sticky").stat().st_mode == stat.S_IFDIR | 0o1777
    file, link = (site.mounted / "plain").stat(), (site.mounted / "link").lstat()
    assert (file.st_size, file.st_blocks, file.st_nlink) == (SIZE, 586, 1)
    assert (link.st_size, link.st_blocks) == (len("plain"), 0)


def test_errors_about_names_are_those_of_a_disk(site):
    for name in ("x" * 255, "x" * 256, "x" * 2000, "plain/x", "link/", "absent/x"):
        on_disk = error_of(os.stat, f"{site.library}/{name}")
        assert error_of(os.stat, f"{site.mounted}/{name}") == on_disk
    assert os.pathconf(site.mounted, "PC_NAME_MAX") == 255
    assert error_of(os.readlink, site.mounted / "plain") == errno.EINVAL
    assert error_of(os.open, site.mounted / "link", os.O_NOFOLLOW) == errno.ELOOP


def test_seekdir_returns_to_where_telldir_was(site):
    libc = ctypes.CDLL(None)
    libc.opendir.restype = libc.readdir64.restype = ctypes.c_void_p
    libc.telldir.restype = ctypes.c_long
    folder = ctypes.c_void_p(libc.opendir(bytes(site.mounted / "wide")))

    def next_name():
        record = libc.readdir64(folder)
        return record and ctypes.string_at(record + 19)  # The offset of d_name.

    marks = [(libc.telldir(folder), next_name()) for _ in range(303)]
    assert [name for _, name in marks] == [b".", b"..", *(b"%03d" % n for n in range(300)), None]
    for position, name in marks[::-7] + marks[:3]:
        libc.seekdir(folder, ctypes.c_long(position))
        assert next_name() == name
    libc.closedir(folder)


def test_what_else_programs_ask_of_an_open_file(site, plain):
    assert os.lseek(plain, 5, os.SEEK_DATA) == 5
    assert os.lseek(plain, 5, os.SEEK_HOLE) == os.lseek(plain, 0, os.SEEK_END) == SIZE
    assert error_of(os.lseek, plain, SIZE, os.SEEK_DATA) == errno.ENXIO
    assert error_of(fcntl.ioctl, plain, termios.TCGETS, bytes(64)) == errno.ENOTTY
    assert error_of(os.getxattr, plain, "user.any") == errno.ENODATA
    assert error_of(os.getxattr, plain, "system.posix_acl_access") == errno.ENOTSUP
    assert error_of(os.setxattr, plain, "user.any", b"") == errno.EROFS
    assert os.fstatvfs(plain).f_flag & os.ST_RDONLY
    os.fsync(plain)
    fcntl.lockf(plain, fcntl.LOCK_SH)
    fcntl.flock(plain, fcntl.LOCK_EX)
    with (site.mounted / "plain").open("rb") as other:
        assert error_of(fcntl.flock, other, fcntl.LOCK_SH | fcntl.LOCK_NB) == errno.EWOULDBLOCK


def test_an_extended_attribute_says_what_ls_says_of_reading_offline(site):
    name, listed = "user.cachefs.offline", site.agent(1, "ls", "-R", "--json").json()
    expected = {
        entry["path"]: f"link {where['link_bytes']}" if where["link_bytes"] else "here"
        for entry in listed
        if (where := entry["offline"])
    }
    assert {value.split()[0] for value in expected.values()} == {"here", "link"}
    assert {path: os.getxattr(site.mounted / path, name).decode() for path in expected} == expected
    assert os.listxattr(site.mounted) == [name]
    assert os.listxattr(site.mounted / "link", follow_symlinks=False) == []

    libc, top = ctypes.CDLL(None, use_errno=True), bytes(site.mounted)
    size = libc.getxattr(top, name.encode(), None, 0)
    assert size == len(os.getxattr(top, name))
    assert libc.getxattr(top, name.encode(), ctypes.create_string_buffer(size), size - 1) == -1
    assert ctypes.get_errno() == errno.ERANGE


def test_direct_reads_and_sendfile_give_the_bytes(site, plain, tmp_path):
    expected, room = (site.library / "plain").read_bytes(), mmap.mmap(-1, 1 << 20)
    with (tmp_path / "copy").open("wb") as copy:
        assert os.sendfile(copy.fileno(), plain, 0, 1 << 20) == SIZE
    assert (tmp_path / "copy").read_bytes() == expected
    fcntl.fcntl(plain, fcntl.F_SETFL, os.O_DIRECT)
    assert room[: os.preadv(plain, [room], 4096)] == expected[4096:]


def test_ctime_tells_of_new_content_with_the_same_size_and_time(site):
    path, original = site.mounted / "backed up", site.library / "backed up"
    before = path.stat()
    path.read_bytes()
    assert path.stat().st_ctime_ns == before.st_ctime_ns
    site.write({"backed up": 100}, seed=1)
    os.utime(original, ns=(0, before.st_mtime_ns))
    assert path.read_bytes() == original.read_bytes()
    assert path.stat().st_mtime_ns == before.st_mtime_ns
    assert before.st_ctime_ns != path.stat().st_ctime_ns >= before.st_mtime_ns


def test_a_deletion_takes_an_open_files_link_and_moves_the_top_folders_time(site):
    before = site.mounted.stat().st_mtime_ns
    site.write({"wide/000": 2})
    wait_until(lambda: (site.mounted / "wide/000").stat().st_size == 2, "a change further down")
    assert site.mounted.stat().st_mtime_ns == before
    with (site.mounted / "deleted").open("rb") as file:
        (site.library / "deleted").unlink()
        wait_until(lambda: not os.fstat(file.fileno()).st_nlink, "the link to go", 20)
    wait_until(lambda: site.mounted.stat().st_mtime_ns > before, "the new time", 20)
