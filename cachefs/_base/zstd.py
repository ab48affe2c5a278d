"""Zstandard frames. A reader is told a frame's size by other means, and makes no byte more."""

from cachefs._base.errors import FormatError
from cachefs._base.records import Bytes

USUAL_LEVEL = 3
_SMALLEST_WINDOW_LOG, _LARGEST_WINDOW_LOG = 10, 25
_LARGEST_TABLE_LOG = 22
"""Holds a compressor's two tables to 16 MiB each, at any level."""


def compress(data: Bytes, level: int = USUAL_LEVEL) -> bytes:
    """One frame, whose window takes in all of `data` up to 32 MiB. Raises `MemoryError`."""
    from zstandard import ZstdCompressionParameters, ZstdCompressor, ZstdError

    usual = ZstdCompressionParameters.from_level(level, source_size=len(data))
    window_log = min(max(len(data).bit_length(), _SMALLEST_WINDOW_LOG), _LARGEST_WINDOW_LOG)
    parameters = ZstdCompressionParameters.from_level(
        level,
        source_size=len(data),
        window_log=window_log,
        hash_log=min(usual.hash_log, _LARGEST_TABLE_LOG),
        chain_log=min(usual.chain_log, _LARGEST_TABLE_LOG),
        # The level's own search does not reach further back than the level's own window.
        enable_ldm=len(data) > 1 << usual.window_log,
        write_content_size=True,
    )
    try:
        return ZstdCompressor(compression_params=parameters).compress(data)
    except ZstdError as error:  # With these parameters, only an allocation can fail.
        raise MemoryError(str(error)) from None


def decompress(frame: Bytes, size: int, what: str) -> bytes:
    """Invert `compress`. The caller has held `size` to its limit. `what` starts any error."""
    from zstandard import ZstdDecompressor, ZstdError, frame_content_size

    try:
        if frame_content_size(frame) == size:
            return ZstdDecompressor().decompress(frame, allow_extra_data=False)
    except ZstdError:
        pass
    raise FormatError(f"{what} is damaged, or does not have the size that it states.")
