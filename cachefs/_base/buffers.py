"""Buffers for callers that overwrite every byte."""

import sys

from cachefs._base.units import MIB
from cachefs._platform.memory import in_huge_pages

_HUGE_FROM = 4 * MIB
"""This is NumPy's limit too. A smaller buffer may not have one aligned huge page in it."""


def uncleared(size: int) -> memoryview:
    """A new buffer, which need not be zeroed. A large one may get huge pages.

    To skip the zeroing takes NumPy, which is not worth loading for less than 300 MB.
    """
    if "numpy" not in sys.modules:
        return in_huge_pages(size) if size >= _HUGE_FROM else memoryview(bytearray(size))
    import numpy as np

    return np.empty(size, np.uint8).data
