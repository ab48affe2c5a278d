"""Programs that get a signal while they wait for the mount."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import pytest

from cachefs._agent.mount import host, interrupts
from cachefs._agent.mount.kernel import Opcode
from cachefs._agent.mount.operations import Operations
from cachefs._agent.mount.session import Session
from cachefs._agent.reading.library import Library
from support.fleet import PATIENCE, Fleet, wait_until
from support.mounts import needs_fuse

pytestmark = needs_fuse

SOON = 10
"""Seconds. Nothing else would end these waits within an hour."""

# It handles three signals, and calls the C library, which unlike Python repeats no call on EINTR.
PROGRAM = """
import ctypes, mmap, os, resource, signal, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
signal.signal(signal.SIGQUIT, signal.SIG_DFL)
for number in (signal.SIGALRM, signal.SIGINT, signal.SIGUSR1):
    signal.signal(number, lambda *_: None)
libc, path, call = ctypes.CDLL(None, use_errno=True), sys.argv[1], sys.argv[2]
if call == "open":
    sys.exit(ctypes.get_errno() if libc.open(path.encode(), os.O_RDONLY) < 0 else 0)
elif call in ("read", "direct"):
    file, room = os.open(path, os.O_DIRECT if call == "direct" else 0), mmap.mmap(-1, 4096)
    done = libc.read(file, (ctypes.c_char * 4096).from_buffer(room), 4096)
    sys.exit(ctypes.get_errno() if done < 0 else 0)
elif call == "fault":
    pages = mmap.mmap(os.open(path, 0), 0, access=mmap.ACCESS_READ)
    pages.madvise(mmap.MADV_RANDOM)
    pages[0]
else:
    getattr(os, call)(path)
"""


@contextmanager
def program(path, call):
    process = subprocess.Popen([sys.executable, "-S", "-c", PROGRAM, path, call])
    try:
        yield process
    finally:
        process.kill()


def is_stuck(process):
    """Whether it has not run for a while, unlike one whose calls are being answered."""
    status = Path(f"/proc/{process}/status")
    before = status.read_text()
    time.sleep(0.2)
    return status.read_text() == before and "State:\tR" not in before


def test_with_a_silent_daemon_sigkill_ends_an_open_and_every_kind_of_read(fleet, mounts):
    calls = {"open": "new", "direct": "a", "read": "b", "fault": "c"}
    fleet.set_up(dict.fromkeys("abc", 300_000), 2, "0")
    daemon, mount = fleet.serve(), mounts.mount(1, "--timeout", "1h")
    fleet.write({"new": 300_000})  # It has no hashes yet, so its open needs the daemon.
    wait_until((mount.folder / "new").exists, "the new file")
    daemon.popen.send_signal(signal.SIGSTOP)
    for call, name in calls.items():
        with program(mount.folder / name, call) as waiting:
            wait_until(partial(is_stuck, waiting.pid), f"the {call} to wait", SOON)
            waiting.kill()
            assert waiting.wait(SOON) == -signal.SIGKILL
    daemon.popen.send_signal(signal.SIGCONT)
    for name in calls.values():
        assert (mount.folder / name).read_bytes() == (fleet.library / name).read_bytes()
    mount.stop()


class Stalling(Operations):
    """The real operations, with those of one kind held until `resumed`."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.kinds, self.stalled, self.resumed = (), threading.Event(), threading.Event()
        self.taken_back = []

    def answer(self, request):
        if request.opcode not in self.kinds:
            return super().answer(request)
        reply = super().answer(request)
        self.stalled.set()
        self.resumed.wait(PATIENCE)
        return reply

    def take_back(self, request, reply):
        super().take_back(request, reply)
        self.taken_back.append(request.opcode)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    with closing(Fleet(tmp_path_factory.mktemp("signals"))) as fleet:
        (fleet.library / "link").symlink_to("film")
        fleet.set_up({"film": 300_000}, 1, "1")
        yield fleet.cache(1)


@pytest.fixture
def stall(cache, tmp_path, monkeypatch):
    """A mount served by this process. Gives a function that starts a program and stalls it."""
    looks = []

    def look(request, waited):
        looks.append(verdict := interrupts.should_stop_waiting(request, waited))
        return verdict

    @contextmanager
    def stall(name, call, *kinds):
        files.kinds = kinds
        with program(tmp_path / name, call) as process:
            assert files.stalled.wait(PATIENCE)
            process.files, process.looks = files, looks
            yield process

    monkeypatch.setattr("cachefs._agent.mount.session.should_stop_waiting", look)
    monkeypatch.setattr(interrupts, "_GRACE", 0.0)
    with Library(cache, PATIENCE) as library:
        mount, ended = host.attach(tmp_path, allow_other=False), threading.Event()
        session = Session(mount.device, lambda _error: ended.set())
        session.start(files := Stalling(library, session.attributes_changed))
        yield stall
        files.resumed.set()
        mount.detach()
        assert ended.wait(PATIENCE)


def survives(process, number):
    """Send a signal, and see the mount decide more than once that the wait goes on."""
    before = len(process.looks)
    process.send_signal(number)
    wait_until(lambda: len(process.looks) > before + 2 or any(process.looks), "the verdict", SOON)
    return not any(process.looks)


@pytest.mark.parametrize(
    ("name", "call", "kinds"),
    [
        ("film", "lstat", [Opcode.LOOKUP]),
        ("", "lstat", [Opcode.GETATTR]),
        ("link", "readlink", [Opcode.READLINK]),
        ("", "statvfs", [Opcode.STATFS]),
        ("", "listdir", [Opcode.OPENDIR]),
        ("", "listdir", [Opcode.READDIR, Opcode.READDIRPLUS]),
        ("film", "open", [Opcode.OPEN]),
    ],
)
def test_sigkill_ends_any_operation_and_its_late_reply_is_taken_back(stall, name, call, kinds):
    with stall(name, call, *kinds) as process:
        process.kill()
        assert process.wait(SOON) == -signal.SIGKILL
        process.files.resumed.set()
        assert wait_until(lambda: process.files.taken_back, "the late reply")[0] in kinds


@pytest.mark.parametrize("fatal", [signal.SIGKILL, signal.SIGTERM, signal.SIGQUIT])
def test_a_fatal_signal_is_noticed_after_a_handled_one(stall, fatal):
    """The kernel reports only the first."""
    with stall("film", "direct", Opcode.READ) as process:
        assert survives(process, signal.SIGALRM)
        process.send_signal(fatal)
        assert process.wait(SOON) == -fatal


@pytest.mark.parametrize(
    ("call", "kind", "number"),
    [
        ("open", Opcode.OPEN, signal.SIGALRM),
        ("direct", Opcode.READ, signal.SIGUSR1),
        ("fault", Opcode.READ, signal.SIGINT),
        ("open", Opcode.OPEN, signal.SIGSTOP),
    ],
)
def test_a_signal_that_a_program_outlives_fails_no_call(stall, call, kind, number):
    with stall("film", call, kind) as process:
        assert survives(process, number)
        process.files.resumed.set()
        process.send_signal(signal.SIGCONT)
        assert process.wait(SOON) == 0


@pytest.mark.parametrize(("call", "kind"), [("open", Opcode.OPEN), ("direct", Opcode.READ)])
def test_a_program_that_handles_ctrl_c_gets_to_do_so(stall, call, kind):
    with stall("film", call, kind) as process:
        process.send_signal(signal.SIGINT)
        assert process.wait(SOON) == errno.EINTR


def test_a_caller_that_proc_does_not_show_can_be_killed_too(stall, monkeypatch):
    with stall("film", "open", Opcode.OPEN) as process, monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 0)  # As if /proc were another namespace's.
        process.kill()
        assert process.wait(SOON) == -signal.SIGKILL


def test_the_thread_of_a_call_that_was_interrupted_stops_waiting(fleet, tmp_path):
    class Counting(Operations):
        def answer(self, request):
            busy.add(request.id)
            try:
                return super().answer(request)
            finally:
                busy.remove(request.id)

    def is_waiting(process):
        return is_stuck(process.pid) and busy

    busy, ended = set(), threading.Event()
    fleet.set_up({"a": 300_000}, 1, "0")
    daemon = fleet.serve()
    fleet.write({"new": 300_000})
    with Library(fleet.cache(1), 3600) as library:
        library.view.latest(b"a")
        wait_until(lambda: library.view.refresh() or library.view.entry(b"new"), "the new file")
        daemon.popen.send_signal(signal.SIGSTOP)
        library.view._daemon_is_silent = True
        (folder := tmp_path / "mounted").mkdir()
        mount = host.attach(folder, allow_other=False)
        try:
            session = Session(mount.device, lambda _error: ended.set())
            session.start(Counting(library, session.attributes_changed))
            for call, name in {"open": "new", "direct": "a"}.items():
                with program(folder / name, call) as waiting:
                    wait_until(partial(is_waiting, waiting), f"the {call} to wait", SOON)
                wait_until(lambda: not busy, "its thread to stop", SOON)
        finally:
            mount.detach()
        assert ended.wait(PATIENCE)
