"""Work on a library whose disks may stop answering.

A system call cannot be interrupted, so such work runs as a `DiskOperation` in a thread that can be
left behind, and brackets its system calls in a `Call`. When a call has made no progress for
`STUCK_AFTER` seconds, a watchdog thread starts the operation afresh in another thread. From then
until that call returns, every call on its path fails at once, like any other I/O error. So a stuck
path costs one wait, and needs no handling of its own.
"""

import asyncio
import atexit
import contextvars
import errno
import threading
import time
import weakref
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, Self, TypeVar

from cachefs._base.errors import TryLaterError
from cachefs._platform.mounts import mount_points
from cachefs._platform.processes import on_fork
from cachefs._store.entries import lineage, parent_of

STUCK_AFTER = 30.0
"""The seconds without progress that make a call stuck: long enough for a disk to spin up."""
_WATCH_EVERY = 0.5
_STUCK_TOGETHER = 8
"""So many stuck paths in one inner mount, or else in one folder, mean that all of it is stuck."""
_IDLE_SECONDS = 5.0
_MOMENTS_TO_FINISH = 30

T = TypeVar("T")


class Abandoned(BaseException):
    """Ends a thread whose operation was cancelled, or has been started afresh."""


class Threads(Executor):
    """A pool with a thread for each task. Unlike in Python's, a stuck one never delays the exit."""

    def __init__(self) -> None:
        self._idle: dict[threading.Thread, SimpleQueue[Callable[[], None] | None]] = {}
        self._busy: set[threading.Thread] = set()
        # Exit handlers run last first. Ours must precede that of `weakref`, which the first
        # finalizer registers, and after which no thread closes its connection to the catalog.
        weakref.finalize(self, self._idle.clear)
        atexit.register(self.shutdown)
        on_fork(in_child=self._idle.clear)

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        """Work that an operation submits is part of that operation."""
        future, context = Future[T](), contextvars.copy_context()

        def work() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(context.run(function, *args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        try:
            inbox = self._idle.popitem()[1]
        except KeyError:
            inbox = SimpleQueue()
            _start_thread("library", self._serve, inbox)
        inbox.put(work)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the idle threads, which closes their connections to the catalog."""
        for _ in range(_MOMENTS_TO_FINISH):  # One that has just given its result is not yet idle.
            if self._busy:
                time.sleep(0.01)
        with suppress(KeyError):
            while True:
                thread, inbox = self._idle.popitem()
                inbox.put(None)
                thread.join()

    def _serve(self, inbox: SimpleQueue[Callable[[], None] | None]) -> None:
        thread = threading.current_thread()
        while True:
            try:
                work = inbox.get(timeout=_IDLE_SECONDS)
            except Empty:
                if self._idle.pop(thread, None):
                    return
                continue  # It has just been picked.
            if work is None:
                return
            self._busy.add(thread)
            work()
            del work
            self._idle[thread] = inbox
            self._busy.discard(thread)


class _Attempt:
    """One run of an operation's function."""

    def __init__(self, restart: Callable[[], None]) -> None:
        self.restart = restart
        self.abandoned = False
        self.latest: Call | None = None


_attempt = contextvars.ContextVar[_Attempt | None]("attempt", default=None)


class DiskOperation(Generic[T]):
    """Starts `function` at once. It must be safe to start again after any `Call`."""

    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self.future = Future[T]()
        self.future.set_running_or_notify_cancel()
        self._ended: asyncio.Event | None = None
        _watchdog.start()
        self._begin()

    @property
    def path(self) -> bytes | None:
        """Where in the library it is at work, once it has got there."""
        return call.path if (call := self._attempt.latest) else None

    @property
    def in_call(self) -> bool:
        return self._attempt.latest in _watchdog.calls

    def cancel(self) -> None:
        """Have it end with `Abandoned` instead of beginning another `Call`."""
        self._attempt.abandoned = True

    def when_done(self, loop: asyncio.AbstractEventLoop, callback: Callable[[], None]) -> None:
        def call(_: object) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(callback)

        self.future.add_done_callback(call)

    async def ends_within(self, seconds: float | None) -> bool:
        """Wait in the event loop, and say if it has ended. Cancelling leaves it running."""
        if not self.future.done():
            if self._ended is None:
                self._ended = asyncio.Event()
                self.when_done(asyncio.get_running_loop(), self._ended.set)
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._ended.wait()
        return self.future.done()

    async def outcome(self) -> T:
        """Its result or its exception, for the event loop."""
        await self.ends_within(None)
        return self.future.result()

    def _begin(self) -> None:
        self._attempt = _Attempt(self._restart)
        THREADS.submit(self._run, self._attempt)

    def _restart(self) -> None:
        given_up, self._attempt.abandoned = self._attempt.abandoned, True
        self._attempt.restart = lambda: None
        try:
            if given_up:
                self._attempt = _Attempt(lambda: None)
                raise Abandoned
            self._begin()
        except (Abandoned, TryLaterError) as error:
            self.future.set_exception(error)

    def _run(self, attempt: _Attempt) -> None:
        _attempt.set(attempt)
        try:
            result = self._function()
        except BaseException as error:
            with _watchdog.lock:
                if attempt is self._attempt:
                    self._let_go()
                    self.future.set_exception(error)
        else:
            self._let_go()
            self.future.set_result(result)

    def _let_go(self) -> None:
        """Break the cycles through which a result, such as a blob, would wait for the collector."""
        self._attempt.restart = lambda: None
        del self._function


def supervised(function: Callable[[], T]) -> T:
    """Run `function` as an operation and wait for it. Inside another, it is part of that one."""
    if _attempt.get():
        return function()
    operation = DiskOperation(function)
    try:
        return operation.future.result()
    finally:
        operation.cancel()


class Call:
    """Brackets system calls on `path` below `root`. Raises OSError if that path is stuck.

    If the watchdog gave up on it, it ends with `Abandoned`, so nothing is done with a late result.
    """

    def __init__(self, root: bytes, path: bytes) -> None:
        self.root, self.path, self.attempt = root, path, _attempt.get()
        self.silent_for = 0.0

    def __enter__(self) -> Self:
        if self.attempt and self.attempt.abandoned:
            raise Abandoned
        self.move_to(self.path)
        if self.attempt:
            self.attempt.latest = self
            _watchdog.calls.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        with _watchdog.lock:
            _watchdog.calls.discard(self)
            if _watchdog.release(self):
                raise Abandoned

    def progress(self) -> None:
        """Note that a system call has returned."""
        self.silent_for = 0.0
        if _watchdog.stuck and self in _watchdog.stuck:
            raise Abandoned

    def move_to(self, path: bytes) -> None:
        """Go on with another path, which is cheaper than another `Call`."""
        self.progress()
        if _watchdog.stuck and _watchdog.blocks(self.root, path):
            raise OSError(errno.ETIMEDOUT, "it does not answer")
        self.path = path


class _Watchdog:
    """Finds the calls that are stuck, and knows which paths they block."""

    def __init__(self) -> None:
        self._reset()
        on_fork(in_child=self._reset)

    def _reset(self) -> None:
        self.lock = threading.RLock()
        self.calls: set[Call] = set()
        """The calls that are under way, and not yet taken for stuck."""
        self.stuck: dict[Call, tuple[bytes, bytes]] = {}
        """The stuck calls, each with its path and the mount or folder that it counts against."""
        self._blocked: set[tuple[bytes, bytes]] = set()
        self._started = False

    def start(self) -> None:
        with self.lock:
            if not self._started:
                _start_thread("library-watchdog", self._watch)
                self._started = True

    def blocks(self, root: bytes, path: bytes) -> bool:
        return any((root, above) in self._blocked for above in lineage(path))

    def release(self, call: Call) -> bool:
        """A call has returned. Return whether it was stuck."""
        if was_stuck := call in self.stuck:
            del self.stuck[call]
            self._update_blocked()
        return was_stuck

    def _watch(self) -> None:
        # Counting its own steps, it does not take a suspended machine for a stuck disk.
        while True:
            time.sleep(_WATCH_EVERY)
            for call in self.calls.copy():
                call.silent_for += _WATCH_EVERY
                if call.silent_for > STUCK_AFTER:
                    self._give_up(call)

    def _give_up(self, call: Call) -> None:
        mounts = mount_points(call.root)
        with self.lock:
            if call in self.calls and call.attempt:
                self.calls.remove(call)
                mount = next((above for above in lineage(call.path) if above in mounts), None)
                self.stuck[call] = call.path, mount or parent_of(call.path)
                self._update_blocked()
                call.attempt.restart()

    def _update_blocked(self) -> None:
        stuck = {(call.root, path, group) for call, (path, group) in self.stuck.items()}
        groups = Counter((root, group) for root, _, group in stuck if group)
        self._blocked = {(root, path) for root, path, _ in stuck} | {
            group for group, count in groups.items() if count >= _STUCK_TOGETHER
        }


def wait_for_other(future: Future[T], root: bytes, path: bytes) -> T:
    """Wait for another operation's work on a path, with this operation shown as at work there."""
    while True:
        with Call(root, path), suppress(TimeoutError):
            future.exception(_WATCH_EVERY / 2)
        if future.done():
            return future.result()


def _start_thread(name: str, target: Callable[..., None], *args: object) -> None:
    try:
        threading.Thread(target=target, args=args, name=name, daemon=True).start()
    except RuntimeError:
        raise TryLaterError(
            "No thread can be started to read the library; raise the limit on processes."
        ) from None


THREADS = Threads()
_watchdog = _Watchdog()
