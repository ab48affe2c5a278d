"""`get --output -`: one file into a stream."""

from dataclasses import replace
from typing import BinaryIO

from cachefs._agent.caching.mending import mend_quietly
from cachefs._agent.output.arguments import GetArguments
from cachefs._agent.output.result import GetResult
from cachefs._agent.output.survey import Survey
from cachefs._agent.reading.blocks import VersionGoneError, stream
from cachefs._agent.requesting.agent import Agent
from cachefs._agent.requesting.delivery import Delivery
from cachefs._base.errors import CachefsError, TryLaterError, UsageError
from cachefs._base.text import show
from cachefs._store.entries import FILE, Entry

_STREAM_TRIES = 3


def get_stream(agent: Agent, arguments: GetArguments, out: BinaryIO) -> GetResult:
    """Write the one file that is asked for to `out`. No byte goes out unchecked."""
    for tries_left in reversed(range(_STREAM_TRIES)):
        # A stream holds no link.
        entry, offline = _one_file(agent, replace(arguments, follow_links=True))
        # The file may have been edited. Only a site with neighbours goes on without its origin.
        takes_recent = not offline or agent.report() is not None
        pieces = stream(agent, entry, arguments.hold, takes_recent=takes_recent)
        try:
            out.write(next(pieces, b""))
            break
        except VersionGoneError:  # Until a byte has gone out, the new version will do.
            if not tries_left:
                raise
    for data in pieces:
        out.write(data)
    out.flush()
    mend_quietly(agent)
    return GetResult(1, entry.size)


def _one_file(agent: Agent, arguments: GetArguments) -> tuple[Entry, bool]:
    """Return it, and whether only the local catalog has answered."""
    survey = Survey(arguments)
    (delivery := Delivery(agent, survey)).run()
    survey.require_any(offline=delivery.offline)
    found = survey.resolution
    if found.broken and not found.entries:
        raise CachefsError(next(survey.withheld()))
    entry, *others = found.entries
    if others or found.unmatched or found.broken or entry.kind != FILE:
        raise UsageError("--output - takes exactly one regular file; name one, or give a folder.")
    if survey.is_unreadable(entry.path):
        raise TryLaterError(next(survey.withheld()))
    if entry.path in survey.unsettled:
        raise CachefsError(f"'{show(entry.path)}' is still changing; get it once it has settled.")
    if entry.unhashed:
        raise CachefsError(f"'{show(entry.path)}' is new, and no daemon runs; start one first.")
    return entry, delivery.offline
