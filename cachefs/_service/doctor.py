"""`cachefs doctor`: what goes wrong in the field, and how to mend it. It repairs nothing."""

import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from stat import S_ISREG

from cachefs._agent.caching import upkeep
from cachefs._agent.caching.joining import INVITE, clone_complaint
from cachefs._agent.neighbours.state import State
from cachefs._agent.requesting.agent import Agent
from cachefs._base.addresses import format_address
from cachefs._base.errors import CachefsError
from cachefs._base.plugins import load_plugin
from cachefs._base.text import plural, show
from cachefs._base.units import ago, format_size
from cachefs._origin.config import DEFAULT_MONITOR
from cachefs._origin.home import Home
from cachefs._origin.library.catalog import Lack
from cachefs._origin.library.faults import describe_faults
from cachefs._origin.library.walk import LibraryUnavailableError, Walk, require_library
from cachefs._origin.monitor import ping
from cachefs._origin.monitor.listener import ADDRESS_KEY
from cachefs._origin.monitor.status import clone_notes, user_statuses
from cachefs._origin.placement.night import in_window_at
from cachefs._platform.accounts import Account
from cachefs._protocol.messages import Accepted
from cachefs._service import access, units
from cachefs._service.copies import examine_copy
from cachefs._service.machine import Machine
from cachefs._service.mounts import mount_units
from cachefs._service.roles import origin_needs
from cachefs._store.cache import Cache
from cachefs._store.patterns import Patterns
from cachefs.transport import Finding, Transport

_STALE_AFTER = 3 * 86400
_STALE_FRACTION = 0.25
"""The part of the library that may be newer than the last placement without a warning."""
_PATIENCE = 10.0
"""Seconds in which a daemon must answer."""
_PLACE = "Run `cachefs place --now`"

Check = Callable[[], Iterable[Finding]]
Version = tuple[bytes, int, int]
"""A file's path, size and time."""


def examine_origin(path: Path) -> Iterator[Finding]:
    home = Home(path)
    account, config = Account.using(home.path), home.config
    folders = [home.path, home.state, home.site.secrets, config.spool]
    if home.transport.local:
        folders += [config.caches, *map(home.cache_folder, config.users)]
    yield Finding("config", f"{show(home.config_file)} is valid")
    yield from _each(
        library=lambda: _library(home, account),
        permissions=lambda: access.examine_folders(account, folders),
        space=lambda: _origin_space(home),
        placement=lambda: _placement(home),
        caches=lambda: _caches(home),
        proofs=lambda: _proofs(home),
        ledger=lambda: _ledger(home),
        daemon=lambda: _daemon(home),
        service=lambda: _installed_units(home),
        transport=lambda: home.transport.examine_origin(home.site),
    )


def examine_agent(folder: Path) -> Iterator[Finding]:
    cache = Cache(folder)
    if os.path.lexists(cache.folder / INVITE) and not cache.identity_file.exists():
        remedy = "Start cachefs-agent.service; if it has run, `systemctl status` says what failed."
        yield Finding("user", "This machine has a token, but has not enrolled yet", remedy)
        return
    identity = cache.identity()
    transport: Transport = load_plugin("transport", identity.transport)
    folders = [cache.folder, cache.segment_folder]
    yield Finding("user", f"{show(identity.user)}, over {identity.transport}")
    with cache.catalog:
        yield from _each(
            permissions=lambda: access.examine_folders(Account.using(cache.folder), folders),
            cache=lambda: _agent_cache(cache, transport),
            copy=lambda: examine_copy(cache.folder),
            transport=lambda: transport.examine_agent(identity, cache.folder),
            neighbours=lambda: _neighbours(cache),
            clones=lambda: () if transport.local else _agent_clones(cache),
        )


def _each(**checks: Check) -> Iterator[Finding]:
    """Run checks in turn. One that raises becomes a finding itself, and the others still run."""
    failures = set()
    for name, check in checks.items():
        try:
            yield from check()
        except (CachefsError, OSError) as error:
            text = str(error)
            if isinstance(error, OSError):
                where = f" for {show(error.filename)}" if error.filename else ""
                text = f"{error.strerror}{where}; check its disk and its permissions."
            if text not in failures:
                failures.add(text)
                yield _problem(name, text)


def _problem(check: str, sentence: str) -> Finding:
    """Make a finding of an error's sentence, which is a cause, a semicolon and a remedy."""
    cause, _, remedy = sentence.strip().partition("; ")
    return Finding(check, cause, remedy[:1].upper() + remedy[1:] or "See the daemon's log.")


def _library(home: Home, account: Account) -> Iterator[Finding]:
    library, catalog = home.config.library, home.catalog
    (finding,) = access.examine_library(account, library)
    if finding.remedy:
        yield finding
    elif not require_library(library) and catalog.get("placed_files"):
        detail = f"{show(library)} is empty, but was not at the last placement"
        yield Finding("library", detail, "Mount it, or run `cachefs place --allow-mass-delete`.")
    else:
        yield finding
        yield from (_problem("library", fault) for fault in describe_faults(catalog.faults()))
        paths = (path for path, *_ in catalog.file_versions())
        yield from access.examine_files(account, library, paths)
        if skipped := catalog.skipped():
            first = f"'{show(skipped[0].path)}' ({show(skipped[0].detail)})"
            detail = f"{plural(len(skipped), 'name')} cannot be served, such as {first}"
            yield Finding("skipped", detail, "Mend each, or add it to `exclude` in cachefs.toml.")


def _versions(home: Home) -> set[Version]:
    """The library's files as they are now: without a daemon, the catalog is a night old."""
    try:
        found = Walk(home.config.library, Patterns(home.config.exclude), [b""]).found
    except LibraryUnavailableError:
        return set()  # That is another check's finding.
    return {(path, size, mtime) for path, (mode, size, mtime, *_) in found.items() if S_ISREG(mode)}


def _origin_space(home: Home) -> Iterator[Finding]:
    config = home.config
    needs = {home.path: 0, config.spool: 0}
    if home.transport.local and home.catalog.get("placed_at"):
        needs[config.caches] = sum(u.planned_bytes - u.cached_bytes for u in user_statuses(home))
    elif home.transport.local:
        size = sum(size for _, size, _ in _versions(home))
        folder = config.caches if config.caches.is_dir() else config.caches.parent
        shares = (min(size, budget.of(size)) for budget in config.budgets.values())
        needs[folder] = sum(shares)
    return access.examine_space(needs)


def _placement(home: Home) -> Iterator[Finding]:
    catalog = home.catalog
    if (placed_at := catalog.get("placed_at")) is None:
        yield Finding("placement", "There has been none, so files are sent plain", _PLACE + ".")
        return
    versions, live = _versions(home), catalog.layout().live
    rows = catalog.file_versions()
    placed = {(path, size, mtime) for path, size, mtime, address in rows if address in live}
    size, fresh = (sum(size for _, size, _ in some) for some in (versions, versions - placed))
    detail = f"The last was {ago(placed_at)}"
    if fresh:
        detail += f", and {format_size(fresh)} of {format_size(size)} has changed since"
    if time.time() - placed_at > _STALE_AFTER or fresh > _STALE_FRACTION * size:
        remedy = f"{_PLACE}, and see that cachefs-place.timer is enabled."
        yield Finding("placement", f"It is stale. {detail}", remedy)
    else:
        yield Finding("placement", detail)


def _caches(home: Home) -> Iterator[Finding]:
    if home.catalog.get("placed_at") is None:
        return
    users = user_statuses(home)
    seated = {name for cohort in home.catalog.layout().cohorts for name in cohort.members}
    if new := [user.name for user in users if user.budget_bytes and user.name not in seated]:
        detail = f"{plural(len(new), 'user')} came after the last placement, such as {new[0]}"
        yield Finding("caches", detail, _PLACE + ".")
    elif lacking := [user.name for user in users if user.cached_bytes < user.planned_bytes]:
        names = ", ".join(lacking[:5]) + (f" and {len(lacking) - 5:,} more" if lacking[5:] else "")
        there = "Run `cachefs agent sync` there, or keep `cachefs agent run` up at night."
        yield Finding(
            "caches", f"Not full: {names}", _PLACE + "." if home.transport.local else there
        )
    else:
        yield Finding("caches", "Each holds all that is planned for it")


def _proofs(home: Home) -> Iterator[Finding]:
    if home.config.neighbours and home.catalog.get("placed_at") is not None:
        size, catalog = home.catalog.unread_bytes(Lack.PROOFS), home.catalog
        if size > _STALE_FRACTION * catalog.totals()[1]:
            detail = f"{format_size(size)} cannot be taken from neighbours until it is hashed"
            yield Finding("neighbours", detail, _PLACE + ".")


def _ledger(home: Home) -> Iterator[Finding]:
    if home.state.exists():
        home.ledger.check()
        if note := home.ledger.damage_note(time.time()):
            yield Finding("ledger", note)
        yield from (_problem("clones", note) for note in clone_notes(home))


def _daemon(home: Home) -> Iterator[Finding]:
    if not home.is_running("serve"):
        remedy = "Run `cachefs serve`, or `systemctl start cachefs` if it is installed."
        yield Finding("daemon", "It is not running", remedy)
        return
    notes, monitor = home.ledger.notes(), home.config.monitor
    address = home.ledger.get(ADDRESS_KEY) if monitor and "monitor" not in notes else None
    if address is None and ping.goes_unanswered(home, _PATIENCE):
        yield Finding("daemon", "It is running, but does not answer", "Restart it.")
    elif address is None:
        yield Finding("daemon", "It is running")
    elif (health := _health(address)) == "ok" or health in notes.values():
        yield Finding("daemon", f"It is running, with its status page at http://{address}/")
    else:
        yield _problem("daemon", health)
    for topic, note in notes.items():
        # Of several homes on a machine, only one can have the default port.
        harmless = topic == "monitor" and monitor and format_address(*monitor) == DEFAULT_MONITOR
        yield Finding(topic, note) if harmless else _problem(topic, note)


def _health(address: str) -> str:
    local = re.sub(r"^0\.0\.0\.0", "127.0.0.1", address).replace("[::]", "[::1]")
    try:
        with closing(HTTPConnection(local, timeout=_PATIENCE)) as monitor:
            monitor.request("GET", "/health")
            return monitor.getresponse().read(4096).decode(errors="replace").strip()
    except (OSError, HTTPException):
        return f"It is running, but does not answer at {address}; restart it."


def _installed_units(home: Home) -> Iterator[Finding]:
    """Compare the units with the config, whose window and folders they hold copies of."""
    services = origin_needs(home.path, home.config, None).services
    spec = services["cachefs-place.service"]
    for user in (False, True):
        folder = units.unit_folder(user=user)
        daemon, service, timer = (folder / name for name in units.UNITS["origin"])
        if not (str(home.path).isprintable() and units.is_ours(service) and units.is_ours(timer)):
            continue
        if f" {units.command('cachefs', *spec.arguments).partition(' ')[2]}\n" not in (
            text := service.read_text()
        ):
            continue
        again = f"Run `cachefs service install --role origin{' --user' * user}` again."
        start = re.search(r"(?m)^OnCalendar=\S+ (\d\d):(\d\d)$", timer.read_text())
        writable = units.service_settings(spec, ("cachefs",), "")["ReadWritePaths"]
        if start and not in_window_at(home.config, 60 * int(start[1]) + int(start[2])):
            detail = f"The timer fires at {start[1]}:{start[2]}, outside the night window"
            yield Finding("service", detail, again if home.config.day_rate == 0 else "")
        elif not user and f"\nReadWritePaths={writable}" not in text:
            yield Finding("service", "Its units name other folders than the config does", again)
        elif not user and units.is_ours(daemon) and _ignores_a_mount(daemon, services[daemon.name]):
            yield Finding("service", "The daemon would not start again after a late mount", again)
        elif not os.path.lexists(timer.parent / "timers.target.wants" / timer.name):
            remedy = f"Run `systemctl{' --user' * user} enable --now {timer.name}`."
            yield Finding("service", "The nightly timer is not enabled", remedy)
        else:
            yield Finding("service", f"Its units in {show(timer.parent)} match the config")


def _ignores_a_mount(unit: Path, spec: units.ServiceSpec) -> bool:
    """Whether a mount that the service's folders lie on is missing from its unit."""
    named = unit.read_text().split()
    return any(
        name not in named for name in mount_units(Machine(user=False), spec.writes + spec.reads)
    )


def _agent_clones(cache: Cache) -> Iterator[Finding]:
    """Ask the daemon whether this cache is cloned. Its absence is the transport's finding."""
    with suppress(CachefsError), Agent(cache.folder, _PATIENCE) as agent:
        if agent.daemon_is_up() and (complaint := clone_complaint(agent)):
            yield _problem("clones", complaint)


def _agent_cache(cache: Cache, transport: Transport) -> Iterator[Finding]:
    fill = f"{_PLACE} at the origin." if transport.local else "Run `cachefs agent sync`."
    cache.catalog.check()
    status = upkeep.read_status(cache.folder)
    lacking = status.planned_bytes - status.cached_bytes
    yield from access.examine_space({cache.folder: lacking})
    held = f"It holds {format_size(status.cached_bytes)} of {format_size(status.planned_bytes)}"
    if not cache.catalog.layout_serial:
        yield Finding("cache", "It has never been filled, so files are sent plain", fill)
    elif lacking:
        yield Finding("cache", f"{held}, so its placement is stale or unfinished", fill)
    else:
        yield Finding("cache", f"{held}; `cachefs agent verify` checks every byte")


def _neighbours(cache: Cache) -> Iterator[Finding]:
    if not (membership := State(cache.folder).membership()):
        return
    from cachefs._agent.neighbours.checks import examine

    with Agent(cache.folder, _PATIENCE) as agent:
        listed = []
        if agent.daemon_is_up():  # Without it, only what multicast DNS finds is tried.
            request = agent.request(direct=True, retry=True, listing=True)
            with suppress(CachefsError):
                for notice in agent.first_notices(request, _PATIENCE):
                    if isinstance(notice, Accepted) and notice.neighbours:
                        listed = notice.neighbours.running
        yield from examine(cache.folder, agent.user, membership, listed)
