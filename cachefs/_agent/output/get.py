"""`cachefs agent get` into a folder."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from cachefs._agent.caching.mending import mend_quietly
from cachefs._agent.output.arguments import GetArguments, checked_output
from cachefs._agent.output.folder import Output
from cachefs._agent.output.problems import NotWrittenError, WrongOutputError
from cachefs._agent.output.result import GetResult
from cachefs._agent.requesting.agent import Agent
from cachefs._agent.requesting.delivery import Delivery
from cachefs._agent.requesting.jobs import claim
from cachefs._base.disk import full_disk_named
from cachefs._base.errors import CachefsError, UsageError
from cachefs._base.progress import SILENT, Progress, log
from cachefs._base.text import show
from cachefs._store.entries import FILE


def get(
    agent: Agent,
    arguments: GetArguments,
    output: Path,
    *,
    progress: Progress = SILENT,
    on_accepted: Callable[[], None] = lambda: None,
) -> GetResult:
    """Deliver below `output`, continuing the same `get` if it was queued or cut short.

    What was queued stays so until a daemon has answered it and that answer has been used.
    """
    output = checked_output(agent, arguments, output)
    name = arguments.job_name(agent.user, output)
    with (
        claim(agent, name) as job,
        full_disk_named(output),
        closing(Output(arguments, output, name, agent.cache.folder)) as assembly,
        agent.reporting(job.show_progress),
    ):

        def accepted() -> None:
            if assembly.confirmed:
                assembly.require_any()
            on_accepted()

        delivery = Delivery(agent, assembly, progress, job=job, on_accepted=accepted)
        try:
            delivery.run(arguments.hold)
            assembly.require_any(offline=delivery.offline)
        except WrongOutputError as refusal:
            delivery.close_queued()
            return GetResult(problems=[str(refusal)])
        except UsageError:
            if not delivery.offline:
                assembly.abandon()
                delivery.close_queued()
            raise
        result = assembly.finish()
        delivery.close_queued()
        still_queued = bool(job.queued)
    if delivery.offline:
        log.info(
            "%s%s", assembly.offline_notice(), " The request stays queued." if still_queued else ""
        )
    mend_quietly(agent)
    found = assembly.resolution
    problems = assembly.unmatched() + result.problems
    if [entry.kind for entry in found.entries[:2]] == [FILE] and len(problems) == 1:
        # The one file is all that there was to do.
        if assembly.failures:
            raise NotWrittenError(problems[0])
        if not (result.files or result.already_there):
            raise CachefsError(problems[0])
    if result.dangling:
        log.warning("%s", _dangling(result.dangling))
    return replace(result, problems=problems)


def _dangling(links: list[str]) -> str:
    named = ", ".join(f"'{show(link)}'" for link in links[:3])
    more = f" and {len(links) - 3:,} more" if len(links) > 3 else ""
    return (
        f"{f'The link {named} dangles' if len(links) == 1 else f'The links {named}{more} dangle'}; "
        "--follow-links delivers what links inside the library point to."
    )
