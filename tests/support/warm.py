"""`pytest --warm`: commands are forked from a process that has done their imports already.

Imports are five sixths of what a short command costs, and the tests start thousands. Each command
is still a process of its own and a child of the test, with its own files, signals and exit code.
One that is given another environment, a wrapper such as strace, or any special option starts in the
ordinary way, as all do without `--warm`.
"""

import ctypes
import json
import os
import socket
import subprocess
import threading
from contextlib import ExitStack
from functools import cache
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
_PLAIN_OPTIONS = {"stdin", "stdout", "stderr", "text"}
_lock = threading.Lock()
_environment = None
"""The environment that warm commands have, or None while there are to be none."""


def turn_on():
    global _environment
    _environment = _present_environment()


def start(command, **options):
    """Like `subprocess.Popen`."""
    plain = options.keys() <= _PLAIN_OPTIONS and _environment == _present_environment()
    if plain and Path(os.fsdecode(_split(command)[1][0])).match("bin/cachefs"):
        return _Forked(command, **options)
    return subprocess.Popen(command, **options)


class _Forked(subprocess.Popen):
    """A process that the fork server has made and then left, so that this process adopts it."""

    def _execute_child(self, command, *arguments):
        pipes = arguments[9:15]
        streams = [pipes[0], pipes[3], pipes[5]]
        network, words = _split(command)
        words = list(map(os.fsdecode, words))
        with _lock, ExitStack() as stack:
            server = _server(words[0])
            descriptors = [own if given < 0 else given for own, given in enumerate(streams)]
            descriptors.append(stack.enter_context(open(network)).fileno())
            _adopt_orphans(1)
            stack.callback(_adopt_orphans, 0)
            socket.send_fds(server, [json.dumps([os.getcwd(), words]).encode()], descriptors)
            self.pid, self._child_created = int(server.recv(32)), True
        self._close_pipe_fds(*pipes)


def _split(command):
    """The network namespace that a command is to run in, and its words after `Host.prefix`."""
    if str(command[0]).endswith("/nsenter") and command[1].startswith("--net="):
        return command[1].removeprefix("--net="), command[2:]
    return "/proc/thread-self/ns/net", command


def _present_environment():
    return {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}


def _adopt_orphans(on):
    assert not ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(on), 0, 0, 0)


@cache
def _server(program):
    """A socket to the fork server of one `cachefs`. The server ends when this process does."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    python, script = Path(program).with_name("python"), Path(__file__).with_name("fork_server.py")
    with theirs:
        os.posix_spawn(
            python,
            [python, "-P", script],
            os.environ,
            file_actions=[(os.POSIX_SPAWN_DUP2, theirs.fileno(), 0)],
        )
    return ours
