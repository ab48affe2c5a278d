"""Which serials the origin's catalog has had, to tell them from those of another history.

An origin that is restored from a backup goes on from an old serial, while agents hold later ones.
Nothing at the origin shows that this has happened. So every change takes a random step, and the
steps are kept: a serial that a step has jumped over, or that lies ahead, is not from this history.
Agents need to know nothing of this.

Steps, and the marks of removed paths, are kept back to the horizon. A copy from before it gets the
whole catalog.
"""

import secrets
import time

from cachefs._base.ranges import Ranges
from cachefs._store.database import Database

STEPS_TABLE = "CREATE TABLE steps (serial INTEGER PRIMARY KEY, previous, time)"
_LONGEST_STEP = 1 << 28
"""Two histories meet in a serial about once in 10^8 times, and serials last for 10^10 changes."""
_LINEAGE_STEPS = 128
_KEPT_SECONDS = 90 * 86400
_KEPT_STEPS = 100_000
_KEPT_MARKS = 1000
"""The marks to keep, or one for each path: beyond that, the whole catalog is less to send."""


class History:
    """A view of the catalog's tables. The first release counts in ones and records no steps."""

    def __init__(self, catalog: Database) -> None:
        self._catalog = catalog

    @property
    def horizon(self) -> int:
        """The oldest serial from which the changes are all known."""
        return int(self._catalog.get("horizon", 0))

    def step(self) -> int:
        """Move on to a new serial, and return it."""
        catalog = self._catalog
        with catalog.writing():
            previous: int = catalog.get("serial")
            serial = previous + 1 + secrets.randbelow(_LONGEST_STEP)
            catalog.query("INSERT INTO steps VALUES (?, ?, ?)", serial, previous, int(time.time()))
            catalog.set("serial", serial)
        return serial

    def is_foreign(self, serial: int) -> bool:
        """Whether this catalog never had that serial. Before the horizon, it cannot tell."""
        catalog = self._catalog
        with catalog.reading():
            sql = "SELECT previous FROM steps WHERE serial > ? ORDER BY serial LIMIT 1"
            previous = next(iter(catalog.query(sql, serial)), (catalog.get("serial"),))[0]
            return serial > previous and serial >= self.horizon

    def lineage(self, since: int) -> Ranges:
        """The serials that the catalog has had from `since` on; of very many, the latest."""
        catalog = self._catalog
        with catalog.reading():
            sql = "SELECT previous, serial FROM steps WHERE serial > ? ORDER BY serial DESC LIMIT ?"
            steps = catalog.query(sql, since, _LINEAGE_STEPS)
            first = steps[-1][0] if len(steps) == _LINEAGE_STEPS else since
            skipped = Ranges((previous + 1, serial) for previous, serial in steps)
            return Ranges.span(first, catalog.get("serial") + 1) - skipped

    def prune(self, now: float) -> None:
        """Move the horizon past what is old or too much, and forget what lies behind it."""
        catalog = self._catalog
        with catalog.writing():
            limits = [
                *catalog.query("SELECT max(serial) FROM steps WHERE time < ?", now - _KEPT_SECONDS),
                *self._first_beyond("steps", _KEPT_STEPS),
            ]
            if self._first_beyond("removed", _KEPT_MARKS):
                paths = catalog.query("SELECT count(*) FROM files")[0][0]
                limits += self._first_beyond("removed", max(paths, _KEPT_MARKS))
            if (horizon := max(serial or 0 for (serial,) in limits)) > self.horizon:
                catalog.set("horizon", horizon)
                for table in ("steps", "removed"):
                    catalog.query(f"DELETE FROM {table} WHERE serial <= ?", horizon)

    def _first_beyond(self, table: str, kept: int) -> list[tuple[int]]:
        """The serial of the newest row that is not among the `kept` newest, if there is one."""
        sql = f"SELECT serial FROM {table} ORDER BY serial DESC LIMIT 1 OFFSET ?"
        return self._catalog.query(sql, kept)
