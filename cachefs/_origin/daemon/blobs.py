"""How long a published blob is kept."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable

from cachefs._origin.daemon.tasks import Tasks
from cachefs.transport import Carrier


class BlobReferences:
    """Counts the sessions that have yet to confirm each blob, and retires it after the last.

    Nothing is retired before `started` is set: until then the carrier may still hand over a request
    from before a restart, and that request may need the blob.
    """

    def __init__(
        self,
        carrier: Carrier,
        tasks: Tasks,
        started: asyncio.Event,
        on_retired: Callable[[], None],
    ) -> None:
        self._carrier, self._tasks = carrier, tasks
        self._started, self._on_retired = started, on_retired
        self._counts = Counter[str]()
        self.publishing = asyncio.Lock()
        """Is held by whoever publishes, since a carrier takes one blob at a time."""

    def retain(self, blobs: Iterable[str]) -> None:
        self._counts.update(blobs)

    def release(self, blobs: Iterable[str]) -> None:
        for blob in blobs:
            self._counts[blob] -= 1
            if not self._counts[blob]:
                self._tasks.spawn(self._retire(blob))

    async def _retire(self, blob: str) -> None:
        await self._started.wait()
        if self._counts.get(blob) == 0:
            del self._counts[blob]
            await self._carrier.retire(blob)
            self._on_retired()
