"""When a pin must cease to wait for the night."""

from collections.abc import Iterator

from cachefs._origin.config import Config
from cachefs._origin.placement.night import in_window, next_time

_MARGIN = 2.0
"""Headers, repair, other traffic and the night's own placement may take half of the link."""
_MOST_NIGHTS = 400


def urgent_from(config: Config, size: int, rate: float | None, now: float, by: float) -> float:
    """The time from which `size` bytes are fetched at any hour, over a link of that `rate`.

    The first nights that should be enough get their chance, if that leaves time to do it all again
    for the machines that were off.
    """
    if rate is None or config.window is None:
        return now
    left, latest = _MARGIN * size, by - _MARGIN * size / rate
    for start, end in _nights(config.window, now, is_night=in_window(config, now)):
        if end > latest:
            break
        if (left := left - (end - start) * min(rate, config.night_rate or rate)) <= 0:
            return end
    return now


def _nights(
    window: tuple[int, int], now: float, *, is_night: bool
) -> Iterator[tuple[float, float]]:
    start = now if is_night else next_time(now, window[0])
    for _ in range(_MOST_NIGHTS):
        yield start, (end := next_time(start, window[1]))
        start = next_time(end, window[0])
