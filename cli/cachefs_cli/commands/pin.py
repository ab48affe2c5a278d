import re
import time
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from cachefs._base.errors import EXIT_PARTIAL, UsageError
from cachefs._base.progress import log
from cachefs._base.text import plural, some_of
from cachefs._base.units import format_size
from cachefs_cli.options import HomeOption, JsonOption, NowOption, open_home
from cachefs_cli.terminal import finish, print_json, print_table, showing_progress

if TYPE_CHECKING:
    from cachefs._origin.pinning.readiness import PinStatus


def pin(
    paths: Annotated[
        list[str] | None,
        Argument(metavar="[PATH]...", help="Files or folders of the library; not patterns."),
    ] = None,
    users: Annotated[
        list[str] | None, Option(metavar="A,B", help="Only for these users. Default: all.")
    ] = None,
    by: Annotated[
        str | None,
        Option(metavar="TIME", help="Have it ready by then, like 08:00, 'friday 9am' or 2h."),
    ] = None,
    until: Annotated[
        str | None,
        Option(
            metavar="DATE", help="Let it lapse after that day or at that time, like 2027-03-01."
        ),
    ] = None,
    wait: Annotated[bool, Option("--wait", help="Return when running agents have it.")] = False,
    now: NowOption = False,
    remove: Annotated[bool, Option("--remove", help="End the pins of these paths.")] = False,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Keep files whole in the users' caches, so that they can be read with the link down.

    With no path, list the pins and who has each so far.

    \b
    Examples:
      cachefs pin exams --users ana,bo --by "monday 08:00" --until friday
      cachefs pin exams --remove
    """
    from cachefs._base.moments import parse_moment
    from cachefs._origin.pinning.changing import Added, Terms, add_pins, remove_pins
    from cachefs._origin.pinning.readiness import pin_statuses
    from cachefs._origin.pinning.waiting import wait_for_agents
    from cachefs._origin.pins import layout_shortage, read_pins
    from cachefs._origin.placement.local import keep_locally

    is_timed = now or by is not None or until is not None
    if not paths and (is_timed or remove or users):
        raise UsageError("Those flags need a path; `cachefs pin` alone lists the pins.")
    if remove and (is_timed or wait):
        raise UsageError("--remove ends a pin at once; give it only paths, and maybe --users.")
    origin, added, concerned = open_home(home), Added([]), []
    named = None if users is None else _names(users)
    if paths and remove:
        concerned = remove_pins(origin, paths, named)
    elif paths:
        due = None if by is None else parse_moment(by, time.time())
        end = None if until is None else parse_moment(until, time.time(), whole_day=True, after=due)
        added = add_pins(origin, paths, Terms(named, due, end, now))
        concerned = added.pins[0].users_among(origin.config.users)
    for line in added.remarks:
        log.info("%s", line)
    for line in added.problems + layout_shortage(origin):  # They are said before any wait.
        log.warning("%s", line)
    with showing_progress() as progress:
        problems = keep_locally(origin, concerned, progress) if origin.transport.local else []
        if wait:
            pins = added.pins or read_pins(origin.catalog, time.time())
            problems += [
                it for it in wait_for_agents(origin, pins, progress) if it not in added.problems
            ]
    statuses = pin_statuses(origin, added.pins or None)
    if as_json:
        print_json(statuses)
    elif statuses:
        print_table(
            [("Pin", "files", "size", "by", "until", "ready"), *map(_row, statuses)], "<>><<<"
        )
    else:
        print("Nothing is pinned.")
    if wait and (late := sorted({user for it in statuses for user in it.lacking_bytes})):
        problems.append(
            f"It is not whole yet for {some_of(late)}; it comes with `cachefs agent run` or "
            "`cachefs agent sync` there, which also say if something is in the way."
        )
    finish(problems)
    if added.problems:
        raise Exit(EXIT_PARTIAL)


def _names(lists: list[str]) -> tuple[str, ...]:
    if not (names := {name for text in lists for name in re.split(r"[,;\s]+", text) if name}):
        raise UsageError("--users names nobody; write names like ana,bo, or leave it out for all.")
    return tuple(sorted(names))


def _row(status: "PinStatus") -> tuple[str, ...]:
    from cachefs._base.moments import format_moment

    ready = f"{len(status.have):,} of {plural(len(status.users), 'user')}"
    if status.have:
        ready += f": {some_of(status.have)}"
    if status.lacking_bytes:
        done = [
            f"{user} ({100 * (status.bytes - size) // status.bytes}%)"
            for user, size in status.lacking_bytes.items()
        ]
        ready += f"; not yet {some_of(done)}"
    if status.is_gone:
        ready = "no longer in the library"
    return (
        f"{status.path} (config)" if status.in_config else status.path,
        f"{status.files:,}",
        format_size(status.bytes),
        *(format_moment(it) if it else "-" for it in (status.by, status.until)),
        ready,
    )
