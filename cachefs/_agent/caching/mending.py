"""Fetching the segments that a cache had, and has lost."""

from cachefs._agent.requesting.agent import Agent
from cachefs._base.errors import CachefsError
from cachefs._base.progress import SILENT, Progress, log
from cachefs._base.ranges import Ranges
from cachefs._base.text import plural
from cachefs._base.units import MIB
from cachefs._store.spare import is_unwritable

_MEND_AT_ONCE = 64 * MIB
"""More than this waits for the night: a `get` must not start a day's placement."""
MEND_TIMEOUT = 20.0


def lost_segments(agent: Agent) -> Ranges:
    return agent.cache.lost(agent.user, local=agent.transport.local)


def mend_quietly(agent: Agent) -> None:
    """Name the segments that a `get` has found lost, and fetch them if that is little."""
    cache = agent.cache
    try:
        returned = cache.catalog.returned.front(_MEND_AT_ONCE)
        if not (returned or lost_segments(agent)):
            return
        with cache.fill_lock(wait=False):
            if returned:
                from cachefs._agent.caching.stand_ins import remove_stand_ins

                agent.timeout = min(agent.timeout, MEND_TIMEOUT)
                remove_stand_ins(agent, returned)
            if not (lost := lost_segments(agent)):
                return
            what = f"{plural(lost.size, 'damaged or missing segment')} of the cache"
            size = cache.catalog.index.share_bytes(agent.user, lost)
            if size <= _MEND_AT_ONCE and mend(agent, lost):
                log.warning("Repaired %s.", what)
            else:
                log.warning(
                    "The next placement, or `cachefs agent verify --repair`, restores %s.", what
                )
    except BlockingIOError:
        return  # A placement is at work.
    except (CachefsError, OSError) as error:
        if is_unwritable(error):
            cache.spare.warn(error)
        else:
            log.warning("The cache could not be repaired: %s", error)


def mend(agent: Agent, lost: Ranges, progress: Progress = SILENT) -> bool:
    """Fetch lost segments at once. Return False if no daemon runs and neighbours lack some."""
    from cachefs._agent.caching.fill import Fill  # Every `get` loads this module, and few mend.

    agent.timeout, fill = min(agent.timeout, MEND_TIMEOUT), Fill(agent, progress)
    if agent.daemon_is_up():
        fill.run(direct=True, urgent=True, only=lost)
        return True
    if agent.neighbours.membership():
        fill.run_alone(lost)
    return not lost - agent.cache.held()
