"""Taking the kernel's requests from the FUSE device, and answering each on a thread of its own."""

import errno
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from cachefs._agent.mount import kernel
from cachefs._agent.mount.interrupts import should_stop_waiting
from cachefs._agent.mount.kernel import Opcode, Request
from cachefs._agent.reading.caller import for_caller
from cachefs._base.progress import log
from cachefs._platform.files import write_message

_MOST_IDLE_THREADS = 10
_WATCH_INTERVAL = 0.05
"""Seconds between two looks at the signals of a caller that has got one."""
_GONE = (errno.ENODEV, errno.ECONNABORTED)


class RefusedError(Exception):
    """The answer to a request is an error number."""

    def __init__(self, number: int) -> None:
        self.number = number


class FileSystem(Protocol):
    """What a session needs of the file system that it serves."""

    def answer(self, request: Request) -> bytes | None:
        """Return the reply, or None if the kernel expects none. Raises `RefusedError`."""

    def take_back(self, request: Request, reply: bytes) -> None:
        """Free what a reply had granted, since the kernel never got it."""


class Session:
    """One mount's connection to the kernel.

    A thread is always waiting for the next request, so an answer may take as long as it needs and
    holds up no other. The threads are bounded by what the kernel has open: a request for each
    waiting caller, and its reads ahead. An interrupted request is answered early, and its thread
    stops waiting for the daemon soon after.

    `on_end` is called, maybe several times, when no more requests can come: with None if the file
    system was unmounted, and otherwise with the error.
    """

    def __init__(self, device: int, on_end: Callable[[OSError | None], None]) -> None:
        self._device, self._on_end = device, on_end
        self._lock = threading.Lock()
        self._idle = 0
        self._unanswered: dict[int, Request] = {}
        """The requests being served, by id. Whoever takes one out sends its only reply."""

    def start(self, files: FileSystem) -> None:
        """Answer the kernel's greeting, and then go on in the background."""
        greeting = self._receive()
        self._reply(greeting, kernel.init_reply(greeting))
        with self._lock:
            self._add_thread(files)

    def attributes_changed(self, node: int) -> None:
        self._send(kernel.attributes_changed(node))

    def _add_thread(self, files: FileSystem) -> None:
        threading.Thread(target=self._work, args=[files], daemon=True).start()
        self._idle += 1

    def _work(self, files: FileSystem) -> None:
        try:
            while True:
                request = self._receive()
                with self._lock, suppress(RuntimeError):  # Out of threads, requests must queue.
                    self._idle -= 1
                    if not self._idle:
                        self._add_thread(files)
                if request.opcode == Opcode.INTERRUPT:
                    self._watch(request)
                else:
                    self._serve(request, files)
                with self._lock:
                    if self._idle >= _MOST_IDLE_THREADS:
                        return
                    self._idle += 1
        except OSError as error:
            self._on_end(None if error.errno in _GONE else error)

    def _serve(self, request: Request, files: FileSystem) -> None:
        self._unanswered[request.id] = request
        reply: bytes | None = b""
        error = 0
        try:
            with for_caller(lambda: request.id in self._unanswered):
                reply = files.answer(request)
        except RefusedError as refusal:
            error = refusal.number
        except Exception:
            error = errno.EIO
            # After an interrupt, the kernel may have dropped the request's node or handle.
            if request.id in self._unanswered:
                log.exception("A request to the mount failed; please report this.")
        if not self._unanswered.pop(request.id, None):
            if reply:
                files.take_back(request, reply)
        elif reply is not None:
            self._reply(request, reply, error)

    def _watch(self, interrupt: Request) -> None:
        """Follow a request whose caller has got a signal, and end it if the caller should go."""
        if interrupt.interrupted not in self._unanswered:
            # Its thread may not have begun. The kernel then tells us again, if it is still open.
            self._reply(interrupt, b"", errno.EAGAIN)
            return
        began = time.monotonic()
        while request := self._unanswered.get(interrupt.interrupted):
            if not should_stop_waiting(request, time.monotonic() - began):
                time.sleep(_WATCH_INTERVAL)
            elif self._unanswered.pop(request.id, None):
                self._reply(request, b"", errno.EINTR)

    def _receive(self) -> Request:
        while True:
            with suppress(FileNotFoundError):  # That request has been withdrawn.
                return Request.parse(os.read(self._device, kernel.LARGEST_REQUEST))

    def _reply(self, request: Request, body: bytes, error: int = 0) -> None:
        self._send(kernel.reply_header(request, len(body), error), body)

    def _send(self, *parts: bytes) -> None:
        with suppress(FileNotFoundError):  # The kernel has dropped that request, or that node.
            write_message(self._device, parts)
