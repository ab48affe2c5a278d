"""What a carrier needs in the event loop: file events, and a listening socket with limits.

Importing this loads asyncio and watchdog, which a link should not make every command wait for.
"""

from cachefs._base.events import Hints, wait_for
from cachefs._base.listening import BACKLOG, Limits, Listener

__all__ = ["BACKLOG", "Hints", "Limits", "Listener", "wait_for"]
