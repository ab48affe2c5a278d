"""Adding what `cachefs place` itself writes to the bill, and keeping that to `data_cap`."""

import time

from cachefs._origin.home import Home
from cachefs._origin.traffic import Traffic


class Spending:
    """One night's bytes. Call `save` at its end."""

    def __init__(self, home: Home) -> None:
        self._cap, self._ledger = home.config.data_cap, home.ledger
        self._unsaved = 0
        self.is_capped = False
        """The cap has refused some bytes, which ends this night."""
        if self._cap:
            self._ledger.keep_month(self._cap.day, time.time())
            self._usual = self._ledger.usual(self._cap, time.time())

    def allows(self, size: int) -> bool:
        if self._cap and not self.is_capped:
            left = self._ledger.allowance(self._cap, time.time(), self._usual)
            self.is_capped = left.for_nights - self._unsaved < size
        return not self.is_capped

    def add(self, size: int) -> None:
        self._unsaved += size
        if self._cap and self._unsaved > self._cap.step:
            self.save()

    def save(self) -> None:
        self._ledger.add_traffic(time.time(), Traffic(placement=self._unsaved))
        self._unsaved = 0
