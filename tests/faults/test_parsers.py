"""Whatever bytes a parser is given, it returns a value or raises one of our errors."""

import random
import sqlite3
import zlib
from contextlib import closing, suppress
from pathlib import Path

import msgspec
import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from cachefs._agent.output.listing import parse_path_list
from cachefs._agent.requesting.jobs import OpenRequest
from cachefs._base import units, zstd
from cachefs._base.errors import CachefsError, FormatError
from cachefs._base.ranges import EVERYTHING
from cachefs._base.records import HEAD, expand, unwrap
from cachefs._coding.decode import Decoder
from cachefs._coding.tier import Tier
from cachefs._origin.config import parse_config, parse_users
from cachefs._origin.home import Home
from cachefs._protocol import messages
from cachefs._protocol.tokens import parse_token
from cachefs._store import layout_tables
from cachefs._store.cache import Cache, Placed, parse_identity
from cachefs._store.database import DamagedDatabaseError
from cachefs._store.pages import Page, decode_page
from cachefs._store.selection import clean_path, select
from cachefs_plugins.schemes.subset import subset_shape
from cachefs_plugins.transports.spool import folder
from support.faults import KB, flip_bit, lines, requests, segments, stamps

TIERS = {1: Tier(1, "subset", subset_shape(3, 1), 8)}


def sealed(tag, body, payload=b"", version=1):
    """A sound envelope, so that what lies inside it is reached."""
    data = HEAD.pack(tag, version, len(body)) + body + payload
    return data + xxhash.xxh3_64_digest(data)


def decode_blob(data):
    return list(Decoder(TIERS, 0, lambda *_: None).decode(data, EVERYTHING))


BINARY = {
    b"CFrq": messages.decode_request,
    b"CFnt": messages.decode_notices,
    b"CFbl": decode_blob,
    b"CFly": layout_tables.decode_layout,
    b"CFsp": lambda data: folder.verify(data, "name", lambda _: b"key"),
    b"CFjb": lambda data: unwrap(data, b"CFjb", OpenRequest, "It"),
    b"CFpl": lambda data: unwrap(data, b"CFpl", tuple[bytes, Placed], "It"),
}
SAVED = [
    lambda data: parse_config(data, Path("/home"), "It"),
    lambda data: parse_identity(data, "It"),
    lambda data: [clean_path(path) for path in parse_path_list(data, "It", lambda _: False)],
    decode_page,
    folder.read_frames,
]
TYPED = [parse_token, parse_users, clean_path, units.parse_clock, units.parse_duration]
TYPED += [units.parse_size, units.parse_budget, units.parse_rate]

numbers = st.integers(-2, 70) | st.sampled_from([1 << 31, 1 << 62, (1 << 64) - 1, -(1 << 63)])
records = st.recursive(
    numbers | st.none() | st.booleans() | st.floats() | st.binary(max_size=9) | st.text(max_size=9),
    lambda inner: (
        st.lists(inner, max_size=5)
        | st.dictionaries(st.sampled_from(messages.Request.__struct_fields__), inner, max_size=4)
    ),
    max_leaves=12,
)
runs = st.lists(st.tuples(numbers, numbers), max_size=3).map(lambda pairs: sum(pairs, ()))
seats = st.lists(st.integers(-1, 3), max_size=3)
parts = st.one_of(
    st.tuples(st.just(1), runs),
    st.tuples(st.just(2), st.just(1), seats, runs, st.booleans()),
    st.tuples(st.just(3), st.just(1), st.lists(st.tuples(seats, runs), max_size=3)),
    st.tuples(st.just(4), st.just(1), runs, st.lists(numbers, min_size=3, max_size=3)),
)
typed = st.text(max_size=30) | st.text("0123456789.,:/% kMGiBbitsh-e", max_size=12)


def is_clean(parse, value):
    try:
        parse(value)
    except CachefsError as error:
        return str(error).isprintable() and str(error).endswith(".")
    return True


@given(st.binary(max_size=200) | st.text(max_size=80).map(str.encode))
@pytest.mark.long
def test_arbitrary_bytes(data):
    for parse in [*BINARY.values(), *SAVED]:
        assert is_clean(parse, data)


@given(records.map(msgspec.msgpack.encode) | st.binary(max_size=40))
@pytest.mark.long
def test_arbitrary_records_in_a_sound_envelope(body):
    for tag, parse in BINARY.items():
        assert is_clean(parse, sealed(tag, body))
    assert is_clean(layout_tables.decode_layout, sealed(b"CFly", b"\xc0", zlib.compress(body)))
    assert is_clean(decode_page, zlib.compress(body))


integers = st.lists(numbers, min_size=1, max_size=2)
strings = st.tuples(st.lists(numbers, max_size=2), st.binary(max_size=9))


@settings(max_examples=200)
@given(
    st.tuples(integers, st.sampled_from([b"", b"a\0", b"a\0b\0"])),
    st.tuples(*[integers] * 5),
    st.tuples(*[strings | st.just(())] * 4),
)
def test_arbitrary_columns_of_a_page(names, integers, details):
    groups = map(msgspec.msgpack.encode, (names, integers, details))
    page = msgspec.msgpack.encode([(len(group), zstd.compress(group)) for group in groups])
    assert is_clean(decode_page, page)


@settings(max_examples=300)
@given(st.lists(st.tuples(parts, st.sampled_from([0, 8, 16, 24, -1])), max_size=2))
def test_arbitrary_parts_of_a_blob(header):
    assert is_clean(decode_blob, sealed(b"CFbl", msgspec.msgpack.encode(header), bytes(48)))


@settings(max_examples=300)
@given(
    st.lists(st.tuples(parts, st.sampled_from([0, 8, 24, 48, -1, 1 << 40])), max_size=2),
    st.sampled_from([0, 8, 24, 48, 1 << 20]),
    st.lists(st.tuples(st.integers(0, 30), st.integers(0, 255)), max_size=2),
)
def test_arbitrary_compressed_parts(inner, size, damage):
    frame = bytearray(zstd.compress(bytes(size)))
    for offset, value in damage:
        frame[offset % len(frame)] = value
    header = msgspec.msgpack.encode([((6, inner), len(frame))])
    assert is_clean(decode_blob, sealed(b"CFbl", header, frame))


@given(typed)
@pytest.mark.long
def test_arbitrary_text(text):
    for parse in TYPED:
        assert is_clean(parse, text)


@given(
    st.sampled_from(
        [
            "format",
            "scheme",
            "link_rate",
            "exclude",
            "spool",
            "users",
            "users.ana.cache_size",
            "placement.window",
            "placement.max_rows",
            "placement.night_cost",
            "placement.pin",
            "daemon.monitor",
            "daemon.expire",
        ]
    ),
    typed.map(lambda text: msgspec.json.encode(text).decode())
    | st.sampled_from(["nan", "-inf", "0x" + "f" * 5000, "[[1]]", "{a=1}", "2024-01-01", "true"]),
)
@pytest.mark.long
def test_arbitrary_values_in_the_config(key, value):
    assert is_clean(SAVED[0], f'library = "x"\ncache_size = 0\n{key} = {value}\n'.encode())


def test_no_flipped_bit_in_a_catalog_gives_a_wrong_entry(fleet):
    fleet.set_up({f"d{n % 3}/f{n}": 10 + n for n in range(20)} | {"big": 600 * KB}, 2, "1/2")
    truth, path = Home(fleet.home).catalog.inside(b""), fleet.cache(1) / "catalog.db"
    sound, rng = path.read_bytes(), random.Random(1)
    in_use = [offset for offset in range(100, len(sound)) if sound[offset]]
    # Byte 63 is the format version, whose higher values are refused, not repaired.
    for offset in [*range(63), *range(64, 100), *rng.sample(in_use, 500)]:
        data = bytearray(sound)
        data[offset] ^= 1 << rng.randrange(8)
        path.write_bytes(data)
        with Cache(fleet.cache(1)).catalog as copy, suppress(DamagedDatabaseError):
            assert set(select(copy, [b"d1", b"b*"]).entries) <= set(truth)
            copy.check()
            copy.set("serial", copy.serial)


def test_size_limits(fleet):
    with pytest.raises(FormatError, match="over the limit"):
        messages.decode_request(bytes(messages.MAX_REQUEST_SIZE + 1))
    with pytest.raises(FormatError, match="too large"):
        expand(zlib.compress(bytes((256 << 20) + 1), 1), Page, "It")
    with pytest.raises(FormatError):
        messages.decode_notices(sealed(b"CFnt", b"\xdd\xff\xff\xff\xff"))
    fleet.init(1, "0")
    assert "over the limit" in fleet.get(1, "--from-file", "/dev/zero", code=2).err
    with fleet.config.open("a") as config:
        config.truncate(1 << 36)
    assert "over the limit" in fleet.origin("place", code=2).err


def renumber(path):
    data = path.read_bytes()
    if path.suffix == ".db":
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA user_version = 2")
    elif path.suffix in (".toml", ".json"):
        path.write_bytes(data.replace(b"format = 1", b"format = 2").replace(b't": 1', b't": 2'))
    else:
        path.write_bytes(sealed(data[:4], b"what a later version writes", version=2))


def test_a_newer_format_is_refused_by_name_and_left_alone(fleet):
    fleet.set_up({"a": 100 * KB}, 2, "1/2")
    fleet.get(1, "a", "--no-wait")
    fleet.origin("serve", "--once")
    cache, home = fleet.cache(1), ("--home", fleet.home)
    get = ("agent", "get", "a", "--cache-dir", cache, "--output", fleet.output(1))
    readers = {
        fleet.config: ("place", *home),
        fleet.home / "state/catalog.db": ("place", *home),
        fleet.home / "state/ledger.db": ("serve", *home),
        cache / "identity.json": get,
        cache / "catalog.db": ("place", *home),
        cache / "placed": ("agent", "verify", "--cache-dir", cache),
        segments(fleet, 1)[0]: ("place", *home),
        next((cache / "jobs").iterdir()): get,
        next((fleet.spool / "blobs").iterdir()): get,
    }
    before = stamps(cache / "segments").keys()
    for path, command in readers.items():
        sound = path.read_bytes()
        renumber(path)
        message = lines(fleet.run(*command, code=(1, 3)))[-1]
        assert "has format 2" in message and "upgrade cachefs" in message, path
        assert stamps(cache / "segments").keys() == before
        path.write_bytes(sound)
    assert (
        "has format 2"
        in fleet.run("agent", "join", "cachefs2.http.x", "--cache-dir", cache, code=1).err
    )

    renumber(request := requests(fleet)[0])
    assert "has format 2" in fleet.origin("serve", "--once").err
    assert not request.exists()
    # A flipped bit in the version is damage, not a version.
    flip_bit(segments(fleet, 1)[0], 4)
    assert "damaged" in fleet.agent(1, "verify", code=1).out
