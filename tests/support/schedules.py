"""Agents and a daemon in memory and in virtual time, under a seeded schedule of faults.

The engine, deliveries, fills, sources, the gathering from neighbours, the scheduler, the encoder
and the decoder are the real ones. Only the clock, the disks and the network are not.
"""

import heapq
import random
from collections import Counter
from functools import cache
from itertools import count
from types import SimpleNamespace

from msgspec.structs import replace

from cachefs._agent.engine import actions
from cachefs._agent.engine.states import State
from cachefs._agent.engine.transfer import Transfer
from cachefs._base.ranges import EVERYTHING, NOTHING
from cachefs._base.recipe import NO_RECIPE, Recipe, Run
from cachefs._coding.encode import encode_blob
from cachefs._planning.delivery.scheduler import Scheduler
from cachefs._planning.delivery.waiter import Waiter
from cachefs._protocol.messages import Accepted, Bookmark, Changes, Done, Request, Sent
from cachefs._store.entries import BLOCK, FILE, Entry, digest_of, hash_block, ranges_of
from cachefs._store.proofs import Block, prove
from cachefs.transport import BlobLostError, RequestLostError, UnreachableError
from support.memory import MemoryFleet
from support.memory_cache import EPOCH, MemoryCache

SIZES = (700, 9_000, 40_000, 25_000, BLOCK + 30_000)
DATA = memoryview(random.Random(0).randbytes(12 * sum(SIZES)))
TIMEOUT = 120.0
_MOST_LOST = 3
"""Blobs for one user. A want rightly gives up after six attempts in a row that gain nothing."""
_ROUND, _ROUND_SECONDS = 128 * 1024, 0.2


@cache
def _placed(users, share, pinned):
    fleet = MemoryFleet(SIZES, [share] * users, max_rows=12)
    fleet.pin = fleet.span(1) if pinned else NOTHING
    fleet.place()
    return fleet


class Library:
    """The origin's files. `versions` has the catalog at each serial, from the empty one on."""

    def __init__(self, users, share, pinned):
        self.fleet = _placed(users, share, pinned)
        self.layout, self._end = self.fleet.layout, sum(SIZES)
        self.data, self.recipe = DATA, NO_RECIPE
        files = {b"%d" % name: place for name, place in self.fleet.files.items()}
        self.versions = [{}, {path: _entry(path, *place) for path, place in files.items()}]

    @property
    def serial(self):
        return len(self.versions) - 1

    @property
    def files(self):
        return self.versions[-1]

    def edit(self, path):
        size = self.files[path].size
        self.versions.append(self.files | {path: _entry(path, self._end, size)})
        self._end += size

    def borrow(self, path, dice):
        """Make a file of runs of any that there are, with a few new bytes between them."""
        size, runs = self.files[path].size, []
        start, fresh = self._end, self._end + size
        while (address := runs[-1].end if runs else start) < start + size:
            lender = dice.choice(sorted(self.files.values(), key=str))
            low = dice.randrange(lender.address, lender.end)
            for run in self.recipe.within(low, min(lender.end, low + start + size - address)):
                runs.append(Run(runs[-1].end if runs else start, run.size, run.stored))
            if new := min(dice.randrange(2000), start + size - runs[-1].end):
                runs.append(Run(runs[-1].end, new, fresh))
                fresh += new
        self.data = memoryview(bytearray(self.data))
        for run in runs:
            self.data[run.address : run.end] = self.data[slice(*run.source)]
        self.recipe, self._end = Recipe(self.recipe.runs + runs), fresh
        entry = Entry(path, FILE, size, 0o644, 0, start, b"")
        entry = replace(entry, detail=digest_of(self.hashes(entry)))
        self.versions.append(self.files | {path: entry})

    def hashes(self, entry):
        blocks = _blocks(entry.address, entry.size)
        if entry.address in self.recipe.covered:
            return b"".join(hash_block(self.data[start:end]) for start, end in blocks)
        return _hashes(entry.address, entry.size)

    def proofs(self, entry):
        blocks = _blocks(entry.address, entry.size)
        if entry.address in self.recipe.covered:
            return [Block(start, end, prove(self.data[start:end])) for start, end in blocks]
        return _proofs(entry.address, entry.size)

    def read(self, address, out):
        out[:] = self.data[address : address + len(out)]


def _blocks(address, size):
    return [(at, min(at + BLOCK, address + size)) for at in range(address, address + size, BLOCK)]


@cache
def _hashes(address, size):
    return b"".join(hash_block(DATA[start:end]) for start, end in _blocks(address, size))


@cache
def _proofs(address, size):
    return [Block(start, end, prove(DATA[start:end])) for start, end in _blocks(address, size)]


def _entry(path, address, size):
    return Entry(path, FILE, size, 0o644, 0, address, digest_of(_hashes(address, size)))


class Daemon:
    """Admits requests as the real one does, and sends a round whenever the link is free."""

    def __init__(self, world):
        self._world, self._library = world, world.library
        self.is_up, self.sent = True, 0
        self.restart()

    def restart(self):
        self.sessions, self._blobs = {}, {}
        self._scheduler, self._is_sending = Scheduler(), False

    def submit(self, user, request):
        if request.id not in self.sessions:
            session = SimpleNamespace(user=user, request=request, notices=[], waiter=None)
            session.known, session.covered = request.serial, NOTHING
            self.sessions[request.id] = session
            self._world.after(self._world.admitting, lambda: self.admit(session))

    def admit(self, session):
        if self.sessions.get(session.request.id) is not session:
            return
        request, library = session.request, self._library
        have, want = (request.have, request.want) if request.epoch else (NOTHING, NOTHING)
        named = ranges_of(library.files[path] for path in request.paths)
        wanted = (named | (want & ranges_of(library.files.values()))) - have
        changes = None
        if session.known != library.serial or request.after:
            more = Bookmark(1, b"") if not request.after and self._world.happens(0.3) else None
            changes = Changes(EPOCH, session.known, library.serial, [], None, more=more)
        session.known = library.serial
        self._tell(session, Accepted(changes, serial=library.serial))
        self._scheduler.discard(session.waiter)
        if request.kind == "fill":
            ids = library.layout.seat(session.user)[0].segment_ids - request.held
            waiter = Waiter.for_segments(library.layout, session.user, ids & (request.want or ids))
            waiter.remove(have | session.covered)
        else:
            held, plain = request.held, request.plain
            recipe = library.recipe.only(wanted - plain)
            waiter = Waiter.for_bytes(library.layout, session.user, wanted, held, plain, recipe)
            waiter.remove(session.covered)
        session.waiter = waiter
        waiter.direct, waiter.due = request.direct, self._world.now + request.hold
        if request.epoch:
            waiter.rests = request.rests
            waiter.drop(request.nearby | request.kept)
        if request.nearby == EVERYTHING or not waiter.pending:
            session.waiter = None
            self._tell(session, Done())
        else:
            self._scheduler.add(waiter)
            self._keep_sending()

    def readmit(self):
        for session in self.sessions.values():
            if session.waiter and session.waiter.pending:
                self.admit(session)

    def notices(self, request_id):
        if request_id not in self.sessions:
            raise RequestLostError("The daemon does not know the request.")
        return self.sessions[request_id].notices

    def blob(self, name):
        if name not in self._blobs:
            raise BlobLostError("The daemon no longer has the blob.")
        return self._blobs[name]

    def close(self, request_id):
        if session := self.sessions.pop(request_id, None):
            self._scheduler.discard(session.waiter)

    def _tell(self, session, notice):
        session.notices.append(notice)
        self._world.wake(session.request.id)

    def _keep_sending(self):
        if not self._is_sending:
            self._is_sending = True
            self._world.after(_ROUND_SECONDS, self._send)

    def _send(self):
        self._is_sending = False
        if round_ := self._scheduler.plan(self._world.now, _ROUND):
            plain = sum(waiter.missing(gain) for waiter, gain in round_.gains.items())
            assert round_.placement or round_.payload_size <= plain, "coding has made it dearer"
            name = self._world.new_name()
            self._blobs[name] = bytes(encode_blob(round_.parts, round_.tiers, self._library.read))
            self.sent += round_.payload_size
            self._scheduler.commit(round_)
            for session in self.sessions.values():
                if gain := round_.gains.get(session.waiter):
                    session.covered |= gain
                    self._tell(session, Sent(name, b"", gain))
                    if not session.waiter.pending:
                        self._tell(session, Done())
        if any(session.waiter and session.waiter.pending for session in self.sessions.values()):
            self._keep_sending()


class Machine:
    """The engine's host, and the agent of its deliveries."""

    is_resident = False
    timeout, is_local, is_direct = TIMEOUT, False, False
    link = SimpleNamespace(revises=False, direct=False)

    def __init__(self, world, user):
        self._world, self.user = world, user
        self.cache = MemoryCache(world.library, user)
        self.neighbours = self.cache.site
        self.discard_catalog = self.cache.discard_catalog

    def request(self, **fields):
        catalog = self.cache.catalog
        version = {"epoch": catalog.epoch, "serial": catalog.serial}
        return Request(id=self._world.new_name(), held=self.cache.held(), **version, **fields)

    def begin_update(self, changes):
        latest, catalog = [changes], self.cache.catalog

        def next_request():
            return latest[-1].more and replace(self.request(), after=latest[-1].more)

        def apply():
            if changes.since <= catalog.serial:
                catalog.serial = max(catalog.serial, latest[-1].serial)

        return SimpleNamespace(
            next_request=next_request, add=latest.append, apply=apply, close=lambda: None
        )

    def renew(self, request):
        return request

    def hear(self, *_):
        pass

    follow_origin = say_waiting = hear


class World:
    """The clock, and the driver of all transfers. `loss` and `delay` are the link's, for now."""

    def __init__(self, seed, users, share, *, pinned=False):
        self.dice, self.now, self.busy_until = random.Random(seed), 0.0, 0.0
        self._events, self._numbers = [], count()
        self.library = Library(users, share, pinned)
        self.daemon = Daemon(self)
        self.machines = [Machine(self, str(user)) for user in range(users)]
        self.loss, self.delay, self._lost = 0.0, 0.0, Counter()
        self.admitting = 0.0
        """The seconds that the daemon takes to accept a request, as when it must hash a file."""
        self.open_requests, self._polling = set(), {}
        self.steps = Counter()
        """How often each transition of the engine was made."""

    def new_name(self):
        return f"{next(self._numbers):024x}"

    def happens(self, chance):
        return self.dice.random() < chance

    def after(self, seconds, call):
        heapq.heappush(self._events, (self.now + seconds, next(self._numbers), call))

    def run(self):
        for _ in range(100_000):
            if not self._events:
                return
            self.now, _, call = heapq.heappop(self._events)
            call()
        raise AssertionError("it never comes to rest")

    def start(self, machine, want, delay=0.0):
        transfer = Transfer(want, machine)
        transfer.asked = 0
        self.after(delay, lambda: self._advance(machine, transfer, None))
        return transfer

    def wake(self, request_id):
        if request_id in self._polling:
            self.after(0.0, self._polling[request_id])

    def stop_daemon(self):
        self.daemon.is_up = False
        self.daemon.restart()
        for request_id in self._polling:
            self.wake(request_id)

    def _advance(self, machine, transfer, event):
        while True:
            before, action = transfer.state, transfer.step(event, self.now)
            self.steps[before, transfer.state] += 1
            transfer.asked += transfer.state is State.ASKED and before is not State.ASKED
            if not isinstance(action, actions.Work):
                break
            event = _outcome(action.call)

        self.busy_until = self.now

        def resume(event):
            self._advance(machine, transfer, event)

        lag = self.dice.uniform(0.001, 0.001 + self.delay)
        if isinstance(action, actions.Poll):
            self._poll(action, resume, lag)
        elif isinstance(action, actions.Pause):
            self.after(action.seconds, lambda: resume(None))
        elif action:
            self.after(lag, lambda: resume(_outcome(lambda: self._call(machine.user, action))))

    def _poll(self, poll, resume, lag):
        def look():
            if self._polling.get(poll.request_id) is look:
                del self._polling[poll.request_id]
                self.after(lag, lambda: resume(_outcome(lambda: self._call("", poll))))

        self._polling[poll.request_id] = look
        session = self.daemon.sessions.get(poll.request_id)
        self.after(poll.wait if session and len(session.notices) <= poll.count else 0.0, look)

    def _call(self, user, action):
        daemon = self.daemon
        if isinstance(action, actions.Ping):
            return daemon.is_up
        if isinstance(action, actions.Finish):
            self.open_requests.discard(action.request_id)
            return daemon.close(action.request_id)
        if not daemon.is_up or self.happens(self.loss / 3):
            raise UnreachableError("The daemon is out of reach.")
        if isinstance(action, actions.Submit):
            self.open_requests.add(action.request.id)
            return actions.Heard(daemon.submit(user, action.request))
        if isinstance(action, actions.Poll):
            return actions.Heard(daemon.notices(action.request_id)[action.count :] or None)
        blob = daemon.blob(action.sent.blob)
        if self._lost[user] < _MOST_LOST and self.happens(self.loss):
            self._lost[user] += 1
            if self.happens(0.7):
                raise BlobLostError("The blob was lost.")
            blob = blob[:-1]
        return actions.Heard(blob)


def _outcome(call):
    try:
        return call()
    except AssertionError:
        raise
    except Exception as error:
        return actions.Failed(error)
