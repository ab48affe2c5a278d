"""rsync between the hosts of a deployment, as a baseline."""

import filecmp
import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support.deployment import Deployment
from support.network import Host, listens

_PORT = 8730


def background(stack: ExitStack, *command: object) -> "subprocess.Popen[bytes]":
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    process = stack.enter_context(subprocess.Popen([str(word) for word in command], **quiet))
    stack.callback(process.kill)
    return process


@contextmanager
def rsync_daemon(site: Deployment, origin: Host | None = None) -> Iterator[str]:
    """Serve the library at the site's origin or on another host, and give its URL."""
    origin, config = origin or site.network.origin, site.folder / "rsyncd.conf"
    config.write_text(f"[library]\npath = {site.library}\nuid = 0\ngid = 0\nreverse lookup = no\n")
    with ExitStack() as stack:
        serving = "--daemon", "--no-detach", f"--port={_PORT}", f"--config={config}"
        server = background(stack, *origin.prefix, "rsync", *serving, "--log-file=/dev/null")
        site.until(lambda: listens(origin, _PORT) or server.poll() is not None, "rsync")
        yield f"rsync://{origin.address}:{_PORT}/library"


def rsync(site: Deployment, names: Sequence[str], already_there: int) -> float:
    """The seconds for the first users to fetch a file each, of which they have the first bytes."""
    copies = site.folder / "rsync"
    shutil.rmtree(copies, ignore_errors=True)
    copies.mkdir()
    for name in names:
        (copies / name).write_bytes((site.library / name).read_bytes()[:already_there])
    with rsync_daemon(site) as url, ExitStack() as stack:
        start = time.perf_counter()
        clients = [
            background(stack, *host.prefix, "rsync", "--append-verify", f"{url}/{name}", copies)
            for host, name in zip(site.hosts.values(), names, strict=False)
        ]
        assert not any(client.wait(300) for client in clients), "a client gave an error"
        taken = time.perf_counter() - start
    compare(site, [copies / name for name in names])
    return taken


def compare(site: Deployment, copies: list[Path]) -> None:
    for copy in copies:
        assert filecmp.cmp(copy, site.library / copy.name, shallow=False), f"{copy} differs"
