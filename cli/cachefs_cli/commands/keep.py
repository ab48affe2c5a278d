from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cachefs._base.errors import UsageError
from cachefs._base.units import format_size, parse_duration
from cachefs_cli.options import CacheOption, JsonOption, TimeoutOption, cache_path
from cachefs_cli.terminal import finish, print_json, print_table, showing_progress

if TYPE_CHECKING:
    from cachefs._agent.caching.keep import KeptPath


def keep(
    paths: Annotated[
        list[str] | None,
        Argument(metavar="[PATH]...", help="Files or folders of the library; not patterns."),
    ] = None,
    remove: Annotated[bool, Option("--remove", help="Stop keeping these paths.")] = False,
    timeout: TimeoutOption = "5m",
    cache_dir: CacheOption = None,
    as_json: JsonOption = False,
) -> None:
    """Keep files whole on this machine, so that they can be read with no network.

    It returns when they are whole, and `agent run` and `agent sync` keep them current. With no
    path, list what is kept.

    \b
    Examples:
      cachefs agent keep lessons/term-2
      cachefs agent keep lessons/term-2 --remove
    """
    from cachefs._agent.caching import keep as keeping
    from cachefs._agent.requesting.agent import Agent

    if remove and not paths:
        raise UsageError("--remove needs a path; `cachefs agent keep` alone lists what is kept.")
    folder, problems = cache_path(cache_dir), []
    if paths:
        with Agent(folder, parse_duration(timeout)) as agent, showing_progress() as progress:
            if remove:
                keeping.stop_keeping(agent, paths)
            else:
                problems = keeping.keep(agent, paths, progress)
    found = keeping.kept_paths(folder)
    if as_json:
        print_json(found)
    elif found:
        rows = (
            (
                f"{it.path} (pinned)" if it.pinned else it.path,
                f"{it.files:,}",
                format_size(it.bytes),
                _state(it),
            )
            for it in found
        )
        print_table([("Kept", "files", "size", "state"), *rows], "<>><")
    else:
        print("Nothing is kept.")
    finish(problems)


def _state(kept: "KeptPath") -> str:
    if kept.is_gone:
        return "no longer in the library"
    return f"lacks {format_size(kept.lacking_bytes)}" if kept.lacking_bytes else "whole"
