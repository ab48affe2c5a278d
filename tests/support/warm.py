"""`pytest --warm`: commands are forked from a process that has done their imports already.

Starting and ending Python is nine tenths of what a short command costs, and the tests start
thousands. Each command is still a process of its own and a child of the test, with its own files,
environment, account, signals and exit code. One that is given a hook or another locale, a wrapper
such as strace, or any special option starts in the ordinary way, as all do without `--warm`.
"""

import atexit
import ctypes
import json
import os
import re
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
_OPTIONS = {"stdin", "stdout", "stderr", "text", "env", "cwd", "umask"}
_READ_AT_START = ("PYTHON", "LANG", "LC_", "LD_")
"""How the names begin of the variables that come too late for a Python that is running."""
_MARK = "# This may run after the imports.\n"
_ON_HOST = re.compile(r"[^\0]*/nsenter\0--net=([^\0]+)\0")
_AS_ACCOUNT = re.compile(
    r"nsenter\0--mount=([^\0]+)\0setpriv\0--reuid=(\d+)\0--regid=\2\0--clear-groups\0"
)

_lock = threading.Lock()
_usual = None
"""Those variables as the run began, or None while no command is to be warm."""
_servers = {}
"""A socket to each fork server, by its Python and those variables. It ends when that closes."""


def turn_on():
    global _usual
    _usual = _read_at_start(os.environ)


@atexit.register
def _end_servers():
    for server in _servers.values():
        server.close()


def script(code):
    """A command that runs `code`, which must not mind whether cachefs has been imported yet."""
    return sys.executable, "-c", _MARK + code


def start(command, **options):
    """Like `subprocess.Popen`."""
    words = _unwrap(command)[0]
    is_ours = Path(words[0]).match("bin/cachefs") or "".join(words[1:3]).startswith("-c" + _MARK)
    is_plain = _read_at_start(options.get("env", os.environ)) == _read_at_start(os.environ)
    if _usual is not None and is_ours and is_plain and options.keys() <= _OPTIONS:
        return _Forked(command, **options)
    return subprocess.Popen(command, **options)


class _Forked(subprocess.Popen):
    """A process that the fork server has made and then left, so that this process adopts it."""

    def __init__(self, command, *, env=os.environ, cwd=".", umask=None, **options):
        self._setting = {"environment": dict(env), "folder": os.path.abspath(cwd), "umask": umask}
        super().__init__(command, **options)

    def _execute_child(self, command, *arguments):
        pipes = arguments[9:15]
        streams = [pipes[0], pipes[3], pipes[5]]
        words, network, account = _unwrap(command)
        order = json.dumps({"words": words, "account": account, **self._setting}).encode()
        with _lock, ExitStack() as stack:
            server = _server(Path(words[0]).with_name("python"))
            descriptors = [own if given < 0 else given for own, given in enumerate(streams)]
            descriptors.append(stack.enter_context(open(network)).fileno())
            _adopt_orphans(1)
            stack.callback(_adopt_orphans, 0)
            socket.send_fds(server, [order], descriptors)
            self.pid, self._child_created = int(server.recv(32)), True
        self._close_pipe_fds(*pipes)


def _unwrap(command):
    """Return a command's own words, the network that `Host.prefix` puts it in, and the mount
    namespace and user ID that `accounts` gives it, or None."""
    line, network, account = "\0".join(map(os.fsdecode, command)), "/proc/thread-self/ns/net", None
    if prefix := _ON_HOST.match(line):
        line, network = line[prefix.end() :], prefix[1]
    if prefix := _AS_ACCOUNT.match(line):
        line, account = line[prefix.end() :], (prefix[1], int(prefix[2]))
    return line.split("\0"), network, account


def _read_at_start(environment):
    return frozenset(item for item in environment.items() if item[0].startswith(_READ_AT_START))


def _adopt_orphans(on):
    assert not ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(on), 0, 0, 0)


def _server(python):
    """A test that sets a hook for all its commands gets a server of its own, until the next."""
    variables = _read_at_start(os.environ)
    for stale in [key for key in _servers if key[1] not in (_usual, variables)]:
        _servers.pop(stale).close()
    if (python, variables) not in _servers:
        _servers[python, variables], theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            os.posix_spawn(
                python,
                [python, "-P", Path(__file__).with_name("fork_server.py")],
                os.environ,
                file_actions=[(os.POSIX_SPAWN_DUP2, theirs.fileno(), 0)],
            )
    return _servers[python, variables]
