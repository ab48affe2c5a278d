"""Publishing to a relay: a round's blob, or the catalog's changes.

Changes lie in a relay's buffer as a *step* from one version of the catalog to a later one. Whoever
has the first version collects the step, and the link carries only what has changed since.
"""

import asyncio
import dataclasses
import hashlib
import time
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from cachefs._base.errors import CachefsError
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.units import KIB
from cachefs._origin.daemon.blobs import BlobReferences
from cachefs._origin.daemon.relays import Relay, Relays, Step, Version
from cachefs._origin.daemon.session import Session
from cachefs._origin.daemon.tasks import Tasks
from cachefs._protocol.messages import Accepted, Changes, Sent, encode_changes, new_name
from cachefs._protocol.relays import BUFFER_SIZE, Parcel
from cachefs.transport import Blob, Carrier

_WORTH_A_THREAD = 64 * KIB
_WORTH_A_RELAY = KIB
"""Smaller changes cost less than the notices that would send them by way of a relay."""
_MOST_STEPS = 16


class Forwarder:
    """Sends blobs to relays. `announce` is the session table's."""

    def __init__(
        self,
        relays: Relays,
        carrier: Carrier,
        blobs: BlobReferences,
        tasks: Tasks,
        announce: Callable[[Session, Sent, int, float], None],
    ) -> None:
        self._relays, self._carrier, self._blobs = relays, carrier, blobs
        self._tasks, self._announce = tasks, announce

    async def publish(self, relay: Relay, blob: Blob, content: Ranges | Step) -> Parcel | None:
        """Send a blob to a relay alone. None if that has gone meanwhile. Needs `publishing`."""
        name, data, sent_at = blob.name, blob.data, time.monotonic()
        if len(data) > _WORTH_A_THREAD:
            digest = (await asyncio.to_thread(hashlib.sha256, data)).digest()
        else:
            digest = hashlib.sha256(data).digest()
        alone = dataclasses.replace(blob, users=frozenset([relay.user]), direct=True)
        ticket = await self._carrier.publish(alone)
        self._blobs.retain([name])  # So that it is retired even if the relay has gone.
        self._announce(relay.session, Sent(name, ticket, NOTHING), len(data), sent_at)
        self._blobs.release([name])
        return relay.add(len(data), digest, content) if relay.session.active else None

    def take_steps(self, session: Session) -> None:
        """Advance the version that a session will have, by the steps that its relays hold."""
        while len(session.steps) < _MOST_STEPS and not session.request.after:
            steps = self._relays.steps_from(session, _version_of(session))
            whole = [it for it in steps if not it[0].has_more and it[0].leads_to != session.known]
            if not whole:
                return
            step, parcel = max(whole, key=lambda it: it[0].leads_to[1])
            session.known = step.leads_to
            session.steps.append(parcel)

    async def with_steps(self, session: Session, notice: Accepted) -> Accepted:
        """The notice with the steps that were taken, and with its own changes as the last."""
        changes = notice.changes
        if changes and changes.size >= _WORTH_A_RELAY and self._relays.usable_by(session):
            step = Step(_version_of(session), (changes.epoch, changes.serial), bool(changes.more))
            # Shielded, since a blob that is half published would never be retired.
            await asyncio.shield(self._tasks.spawn(self._offer(session, step, changes)))
            if parcel := self._find(session, step):
                session.known, notice = step.leads_to, replace(notice, changes=None)
                session.steps.append(parcel)
        steps, session.steps = session.steps, []
        return notice.with_remarks(steps=steps)

    async def _offer(self, session: Session, step: Step, changes: Changes) -> None:
        """Send changes to one of a session's relays, unless one has them already."""
        async with self._blobs.publishing:
            relay = self._relays.choose([session]).get(session)
            if relay and not self._find(session, step) and changes.size <= BUFFER_SIZE:
                data, is_fill = memoryview(encode_changes(changes)), session.request.kind != "get"
                with suppress(CachefsError, OSError):  # They then go with the notice.
                    await self.publish(
                        relay, Blob(new_name(), data, frozenset(), True, is_fill), step
                    )

    def _find(self, session: Session, step: Step) -> Parcel | None:
        steps = self._relays.steps_from(session, step.begins_at)
        return next((parcel for other, parcel in steps if other == step), None)


def _version_of(session: Session) -> Version:
    request = session.request
    if session.known != (request.epoch, request.serial):  # Changes leave nothing lacking.
        return Version(*session.known, False, False, request.after)
    return Version(*session.known, not request.proofs, request.lacks_recipes, request.after)
