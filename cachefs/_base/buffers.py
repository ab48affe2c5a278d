"""Buffers for callers that overwrite every byte."""

import sys


def uncleared(size: int) -> memoryview:
    """A new buffer. Unlike a `bytearray` it need not be zeroed, and a large one may get huge pages.

    That takes NumPy, which is not loaded for this alone: it would cost as much as zeroing 300 MB.
    """
    if "numpy" not in sys.modules:
        return memoryview(bytearray(size))
    import numpy as np

    return np.empty(size, np.uint8).data
