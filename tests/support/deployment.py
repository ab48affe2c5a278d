"""An origin and its users, each on a host of its own, driven through the real commands."""

import filecmp
import json
import random
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from support import warm
from support.fleet import polls
from support.mounts import unmount
from support.network import listens, nginx

CACHEFS = Path(sys.executable).with_name("cachefs")
PORT = 7433
_PATIENCE = 300

# The same entry point, with its imports done beforehand, so that a busy machine blurs no arrival.
_ON_CUE = """
import sys, numpy, cachefs_cli.main, cachefs_plugins.transports.multicast.link
print(flush=True)
sys.stdin.readline()
cachefs_cli.main.run()
"""


def write_library(folder, files, size):
    folder.mkdir(parents=True)
    for number in range(1, files + 1):
        (folder / f"file{number}").write_bytes(random.Random(number).randbytes(size))
    return folder


class Command:
    """A process in the background, with pipes for input and output, and its errors in `log`."""

    def __init__(self, argv, log):
        self._log = log
        with log.open("w") as errors:
            self.process = warm.start(
                argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, text=True
            )

    @property
    def log(self):
        return self._log.read_text()

    @property
    def running(self):
        return self.process.poll() is None

    def wait(self, code=0):
        """Return its standard output."""
        output, _ = self.process.communicate(timeout=_PATIENCE)
        assert self.process.returncode == code, output + self.log
        assert "Traceback" not in self.log, self.log
        return output

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()
        self.process.stdout.close()


class Deployment(ExitStack):
    """Use it in a `with`. Users are `user1` and up, and user N asks for `fileN`.

    `programs` names those, "origin" or a user, who run another `cachefs` than the checkout's.
    """

    def __init__(
        self,
        network,
        folder,
        library,
        transport,
        users,
        cache_size="1/3",
        programs=(),
        *,
        proxied=True,
    ):
        super().__init__()
        self.programs = dict(programs)
        self.network, self.folder, self.library = network, folder, library
        self.home = folder / "home"
        self.hosts = {f"user{number}": network.add_host() for number in range(1, users + 1)}
        self.proxy_hosts = []
        self.tokens = {}
        self.daemon = None
        self._serial = 0
        flags = ["--transport", transport, "--listen", f"{network.origin.address}:{PORT}"]
        if transport == "http" and proxied:
            self.proxy_hosts.append(network.add_host())
            flags += ["--blob-url", f"http://{self.proxy_hosts[0].address}:8080"]
        self.at_origin("init", library, "--users", users, "--cache-size", cache_size, *flags).wait()

    def at_origin(self, *arguments):
        program = self.programs.get("origin", CACHEFS)
        return self._start(self.network.origin, [program, *arguments, "--home", self.home])

    def cache(self, user):
        return self.folder / "caches" / user

    def at(self, user, *arguments, program=None):
        program, cache = program or [self.programs.get(user, CACHEFS)], self.cache(user)
        return self._start(self.hosts[user], [*program, *arguments, "--cache-dir", cache])

    def serve(self, link_rate=None):
        """Start the daemon, after killing any that runs."""
        if self.daemon:
            self.daemon.kill()
        if link_rate:
            config = self.home / "cachefs.toml"
            setting = f'link_rate = "{link_rate}"'
            config.write_text(re.sub(r"(?m)^link_rate = .*", setting, config.read_text()))
        self.daemon = self.at_origin("serve")
        self.until(lambda: listens(self.network.origin, PORT), "the daemon", [self.daemon])

    def proxy(self, without=""):
        """A context in which nginx runs on the shipped configuration, less one directive."""
        site = (self.home / "nginx.conf").read_text()
        assert without in site
        return nginx(self.proxy_hosts[0], site.replace(without, ""), self._fresh("nginx"))

    def status(self):
        return json.loads(self.at_origin("status", "--json").wait())

    def enrol(self):
        invites = {user: self.at_origin("users", "invite", user) for user in self.hosts}
        self.tokens = {user: invite.wait().strip() for user, invite in invites.items()}
        for join in [self.at(user, "agent", "join", token) for user, token in self.tokens.items()]:
            join.wait()

    def fill(self):
        """Go from a new home to full caches, and leave the daemon running."""
        self.at_origin("place").wait()
        self.serve()
        self.enrol()
        for sync in [self.at(user, "agent", "sync") for user in self.hosts]:
            sync.wait()

    def get(self, user, *flags, output=None, on_cue=False, names=()):
        """With `on_cue`, the command prints a line when it is ready, and then waits for one."""
        names, output = names or [user.replace("user", "file")], output or self._fresh("output")
        program = warm.script(_ON_CUE) if on_cue else None
        get = self.at(user, "agent", "get", *names, "--output", output, *flags, program=program)
        get.files = [output / name for name in names]
        get.file = get.files[0]
        return get

    def mount(self, user, *flags):
        """Return the command, whose `folder` is the mount point."""
        folder = self._fresh("mounts")
        self.callback(unmount, folder)
        mount = self.at(user, "agent", "mount", folder, *flags)
        mount.folder = folder
        self.until(lambda: "Mounted" in mount.log, "the mount", [mount])
        return mount

    def get_all(self, *flags):
        return [self.get(user, *flags) for user in self.hosts]

    def verify(self, gets):
        """Wait for each `get`, and compare what it delivered with the library."""
        for get in gets:
            get.wait()
            for file in get.files:
                assert filecmp.cmp(file, self.library / file.name, shallow=False)
                file.unlink()

    def until(self, condition, what, commands=()):
        """Wait for a condition, and fail at once if one of `commands` ends first."""
        deadline = time.monotonic() + _PATIENCE
        for _ in polls(0.01):
            if condition():
                return
            for command in commands:
                assert command.running, f"It ended before {what}: {command.log}"
            assert time.monotonic() < deadline, f"Gave up waiting for {what}."

    def _start(self, host, argv):
        command = Command([*host.prefix, *map(str, argv)], self._fresh("log"))
        self.callback(command.kill)
        return command

    def _fresh(self, kind):
        self._serial += 1
        (self.folder / kind).mkdir(parents=True, exist_ok=True)
        return self.folder / kind / str(self._serial)
