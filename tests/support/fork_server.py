"""The other half of `warm`: imports `cachefs` once, and forks a command for each message."""

import ctypes
import gc
import io
import json
import os
import pkgutil
import socket
import sys
from importlib import import_module

_UNUSED = ("cachefs.testing", "cachefs.filesystem", "cachefs_cli.__main__", "cachefs_cli.figures")
"""No command loads these, or only for a picture."""


def import_all(name):
    module = import_module(name)
    for found in pkgutil.iter_modules(getattr(module, "__path__", ()), f"{name}."):
        if found.name not in _UNUSED:
            import_all(found.name)


def await_command():
    """Return only in a new process, with its folder, its words and its descriptors."""
    with socket.socket(fileno=os.dup(0)) as tests:
        while True:
            message, descriptors, *_ = socket.recv_fds(tests, 1 << 20, 4)
            if not message:
                os._exit(0)
            told, tell = os.pipe()
            if not (parent := os.fork()):
                if command := os.fork():
                    os.write(tell, b"%d" % command)
                    os._exit(0)
                os.close(told)
                os.close(tell)
                return *json.loads(message), descriptors
            os.waitpid(parent, 0)
            for descriptor in (tell, *descriptors):
                os.close(descriptor)
            tests.send(os.read(told, 32))
            os.close(told)


def take_stream(name, number, descriptor):
    """Open a standard stream as Python would have at its start."""
    os.dup2(descriptor, number)
    os.close(descriptor)
    old = getattr(sys, name)
    buffering = 0 if number and old.write_through else -1
    file = open(number, "wb" if number else "rb", buffering, closefd=False)  # noqa: SIM115
    by_line = name == "stderr" or file.isatty()
    new = io.TextIOWrapper(file, old.encoding, old.errors, "\n", by_line, old.write_through)
    setattr(sys, name, new)
    setattr(sys, f"__{name}__", new)


def enter(network):
    if not os.path.samestat(os.fstat(network), os.stat("/proc/self/ns/net")):
        assert not ctypes.CDLL(None).setns(network, 0)
    os.close(network)


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for package in ("cachefs", "cachefs_plugins", "cachefs_cli"):
        import_all(package)
    gc.freeze()
    folder, sys.argv, descriptors = await_command()
    os.chdir(folder)
    enter(descriptors.pop())
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        take_stream(name, number, descriptors[number])
    sys.exit(import_module("cachefs_cli.main").run())
