"""A TLS handshake that leaves none of OpenSSL's locks held in a child of `os.fork`.

Making a context and wrapping a socket take those locks too, so they go inside `no_fork`.
"""

import ssl
import time

from cachefs._base.forking import no_fork
from cachefs._platform.waiting import wait_ready


def shake_hands(connection: ssl.SSLSocket) -> None:
    """Shake hands within the socket's timeout. A fork never waits for the other end."""
    timeout, began = connection.gettimeout(), time.monotonic()
    connection.setblocking(False)
    try:
        while True:
            try:
                with no_fork():
                    return connection.do_handshake()
            except ssl.SSLWantReadError:
                read, write = [connection], []
            except ssl.SSLWantWriteError:
                read, write = [], [connection]
            left = None if timeout is None else began + timeout - time.monotonic()
            if (left is not None and left <= 0) or not wait_ready(left, read=read, write=write):
                raise TimeoutError("The handshake operation timed out")
    finally:
        connection.settimeout(timeout)
