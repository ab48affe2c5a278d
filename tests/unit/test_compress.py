"""Which form a blob takes. Sizes are compared with what the zstd library itself makes."""

import random
import tracemalloc

import pytest
import zstandard

from cachefs._base import zstd
from cachefs._base.errors import FormatError, NotHeldError
from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._base.records import unwrap, wrap
from cachefs._base.units import KIB, MIB
from cachefs._coding.compress import Compression
from cachefs._coding.decode import Decoder
from cachefs._coding.encode import encode_blob
from cachefs._coding.messages import Demand
from cachefs._coding.parts import MAX_EXPANDED, Coded, Compressed, Part, Plain, Whole
from support import naive
from support.texts import text

SIZE = 192 * KIB
TEXT, NOISE = text(3 * SIZE), random.Random(1).randbytes(3 * SIZE)
DIGITS = bytes(byte & 0x1F for byte in NOISE)
"""These shrink alike however they are cut or XORed."""
TIERS = {1: naive.subset(3, 1), 2: naive.subset(8, 1, id_=2)}
FILES = [Ranges.span(number * SIZE, (number + 1) * SIZE) for number in range(3)]
CODED = Coded(1, tuple(Demand((seat,), ranges) for seat, ranges in enumerate(FILES)))


def made(library, *parts, thorough=False, level=3, tiers=TIERS):
    """The blob as it is, and compressed."""

    def read(address, out):
        out[:] = library[address : address + len(out)]

    blob = encode_blob(parts, tiers, read)
    return blob, Compression(blob, parts, tiers, read, float, thorough=thorough).blob(level)


def header(blob):
    return [part for part, _ in unwrap(blob, b"CFbl", list[tuple[Part | Compressed, int]], "")[0]]


def inner(blob):
    return [part for part, _ in header(blob)[-1].parts]


def without_a_cache(blob):
    def no_share(*_):
        raise NotHeldError

    return b"".join(data for _, data in Decoder(TIERS, 0, no_share).decode(blob, EVERYTHING))


@pytest.mark.parametrize(
    "part", [Plain(2, (0,), FILES[0]), Plain(1, (0, 1, 2), FILES[0], True), Whole(FILES[0])]
)
def test_text_goes_whole_and_needs_no_cache(part):
    _, blob = made(TEXT, part)
    assert len(blob) < 1.01 * len(zstandard.compress(TEXT[:SIZE]))
    assert without_a_cache(blob) == TEXT[:SIZE]


@pytest.mark.parametrize("part", [CODED, Plain(1, (0,), FILES[0]), Plain(1, (0,), FILES[0], True)])
def test_rows_and_xors_stay_where_they_are_less_and_are_compressed_themselves(part):
    original, blob = made(DIGITS, part)
    assert inner(blob) == [part]
    assert len(blob) < 0.65 * len(original)

    def share(tier, start, end, out):
        out[:] = bytes(DIGITS[a] for a in range(start, end) if naive.caches(tier, 0, a))

    if not getattr(part, "placement", False):
        runs = Decoder(TIERS, 0, share).decode(blob, FILES[0])
        assert b"".join(data for _, data in runs) == DIGITS[:SIZE]


@pytest.mark.parametrize("thorough", [False, True])
def test_noise_is_left_as_it_is(thorough):
    original, blob = made(NOISE, CODED, thorough=thorough)
    assert blob is original


def test_noise_is_noticed_from_a_small_sample(monkeypatch):
    sizes, compress = [], zstd.compress
    monkeypatch.setattr(zstd, "compress", lambda d, *a: sizes.append(len(d)) or compress(d, *a))
    made(random.Random(2).randbytes(4 * MIB), Whole(Ranges.span(0, 4 * MIB)))
    assert 0 < sum(sizes) < 4 * MIB / 100


def test_a_part_of_noise_stays_beside_one_of_text():
    noise = Plain(1, (0,), FILES[1])
    _, blob = made(TEXT[:SIZE] + NOISE, Plain(2, (0,), FILES[0]), noise)
    assert (header(blob)[0], inner(blob)) == (noise, [Whole(FILES[0])])


def test_a_repeat_is_found_from_afar():
    half = random.Random(3).randbytes(5 * MIB + 1)
    _, blob = made(half * 2, Whole(Ranges.span(0, 2 * len(half))), thorough=True)
    assert len(blob) < 1.01 * len(half)
    assert without_a_cache(blob) == half * 2


def test_a_higher_level_gives_less():
    usual, higher = (made(TEXT, Whole(FILES[0]), level=level)[1] for level in (3, 16))
    assert len(higher) < 0.9 * len(usual)


def test_a_folded_share_is_never_replaced_by_whole_bytes():
    part = Plain(1, (0, 1), FILES[0], placement=True)
    assert inner(made(TEXT, part, tiers={1: naive.folded(3, SIZE)})[1]) == [part]


@pytest.mark.parametrize(
    ("stated", "real"),
    [(MAX_EXPANDED + 1, MAX_EXPANDED + 1), (8, MAX_EXPANDED), (9, 8)],
)
def test_a_frame_that_is_too_large_or_not_as_stated_is_refused_unexpanded(stated, real):
    frame = zstd.compress(bytes(real))
    part = Compressed(((Whole(Ranges.span(0, stated)), stated),))
    blob = wrap(b"CFbl", [(part, len(frame))], [frame])
    tracemalloc.start()
    with pytest.raises(FormatError):
        without_a_cache(blob)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MIB


def test_the_limit_is_for_all_parts_of_a_blob_together():
    frame = zstd.compress(bytes(size := MAX_EXPANDED // 2 + 1))
    part = Compressed(((Whole(Ranges.span(0, size)), size),))
    with pytest.raises(FormatError):
        without_a_cache(wrap(b"CFbl", [(part, len(frame))] * 2, [frame] * 2))
