"""Hashing blocks on a second core, since SHA-256 can take longer than receiving them."""

import threading
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from queue import SimpleQueue

from cachefs._base.records import Bytes
from cachefs._platform.processes import on_fork
from cachefs._store.proofs import Block, prove


def proven(blocks: Mapping[Block, Bytes], meanwhile: Callable[[], bool]) -> set[Block]:
    """Those of some blocks whose bytes match their proofs.

    The process's one hashing thread works on them. The caller joins in whenever `meanwhile` returns
    False, for having nothing to do, so it never waits for that thread to be free.
    """
    left, right, is_helping = deque(blocks.items()), dict[Block, bool](), threading.Lock()

    def prove_next() -> None:
        with suppress(IndexError):  # The other thread has taken the last.
            block, data = left.popleft()
            right[block] = prove(data) == block.proof

    def help_out() -> None:
        with is_helping:
            while left:
                prove_next()

    has_help = False
    if len(left) > 1:
        with suppress(RuntimeError):  # No thread can be started.
            _jobs().put(help_out)
            has_help = True
    while left:
        if not (has_help and meanwhile()):  # Alone, it could be kept from hashing for ever.
            prove_next()
    with is_helping:
        return {block for block in blocks if right[block]}


@cache
def _jobs() -> SimpleQueue[Callable[[], None]]:
    jobs = SimpleQueue[Callable[[], None]]()

    def work() -> None:
        while True:
            jobs.get()()

    threading.Thread(target=work, name="hashing", daemon=True).start()
    return jobs


on_fork(in_child=_jobs.cache_clear)
