"""Bars by the hour, as inline SVG."""

import math
import time
from collections.abc import Iterator, Mapping

from cachefs._base.units import format_size
from cachefs._origin.traffic import Traffic

_NAMES = {
    "sent": "day",
    "placement": "night",
    "control": "control",
    "ordinary_cache": "ordinary caches by day",
    "ordinary_placement": "ordinary caches by night",
}
_STACKS = ("ordinary_cache", "ordinary_placement"), ("sent", "placement", "control")
"""The two bars of an hour, each from the bottom up."""
_LEFT, _TOP, _HEIGHT, _BELOW = 64, 10, 150, 24
_FLOOR = _TOP + _HEIGHT


def draw(hours: Mapping[int, Traffic], width: int, kind: str) -> str:
    """The bill of each hour beside that of ordinary caches. `hours` has no gaps."""
    top = _round_up(max(max(it.total, it.ordinary_total) for it in hours.values()))
    step = (width - _LEFT) / len(hours)
    shapes, thickness = list(_scale(top, width)), 0.85 * step / len(_STACKS)
    for index, (start, traffic) in enumerate(hours.items()):
        x, clock = _LEFT + index * step, time.localtime(start)
        if clock.tm_hour % 6 == 0 and index < len(hours) - 2:
            label = time.strftime("%H:%M" if clock.tm_hour else "%a %d", clock)
            shapes.append(f'<line x1="{x:.1f}" x2="{x:.1f}" y1="{_FLOOR}" y2="{_FLOOR + 5}"/>')
            shapes.append(
                f'<text x="{x:.1f}" y="{_FLOOR + 18}" text-anchor="middle">{label}</text>'
            )
        for place, stack in enumerate(_STACKS):
            y = float(_FLOOR)
            for field in (field for field in stack if getattr(traffic, field)):
                y -= (length := _HEIGHT * (size := getattr(traffic, field)) / top)
                tip = f"{time.strftime('%a %H:%M', clock)}, {_NAMES[field]}: {format_size(size)}"
                shapes.append(
                    f'<rect class="{field}" x="{x + place * thickness:.1f}" y="{y:.1f}" '
                    f'width="{thickness:.1f}" height="{length:.1f}"><title>{tip}</title></rect>'
                )
    title = f"The link&#39;s bytes in each of the last {len(hours)} hours"
    attributes = f'class="{kind}" viewBox="0 0 {width} {_FLOOR + _BELOW}" aria-label="{title}"'
    return f'<svg role="img" {attributes}>{"".join(shapes)}</svg>'


def _scale(top: int, width: int) -> Iterator[str]:
    for fraction in (0, 0.5, 1):
        y, label = _TOP + _HEIGHT * (1 - fraction), format_size(top * fraction).replace(".0 ", " ")
        yield f'<line x1="{_LEFT}" x2="{width}" y1="{y}" y2="{y}"/>'
        yield f'<text x="{_LEFT - 8}" y="{y + 4}" text-anchor="end">{label}</text>'


def _round_up(size: int) -> int:
    """Round up to a number that reads well on an axis, as does its half."""
    size = max(size, 1000)
    power: int = 10 ** int(math.log10(size))
    return next(digit * power for digit in (1, 2, 3, 4, 6, 8, 10) if digit * power >= size)
