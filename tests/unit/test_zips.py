"""Zip files that are written as a stream, read by Python's own reader."""

import io
import tracemalloc
import zipfile

import pytest

from cachefs._agent.web import zips
from cachefs._agent.web.zips import Member, zipped

NOON = 1_700_049_600


@pytest.mark.parametrize("large", [zips._LARGE, 100], ids=["plain", "zip64"])
def test_names_content_and_modes_arrive(monkeypatch, large):
    monkeypatch.setattr(zips, "_LARGE", large)
    members = [
        Member("Łódź/".encode(), 0o700, -5),
        Member(b"a/run", 0o4755, NOON, 300, [b"x" * 100, b"y" * 200]),
        Member(b"C:/..\\..\\caf\xe9\n", 0o600, 2**40, 1, [b"z"]),
        Member(b"empty", 0o644, NOON),
    ]
    data = b"".join(zipped(members))
    archive = zipfile.ZipFile(io.BytesIO(data))
    assert [(i.filename, i.external_attr >> 16, archive.read(i)) for i in archive.infolist()] == [
        ("Łódź/", 0o40755, b""),
        ("a/run", 0o100755, b"x" * 100 + b"y" * 200),
        ("C%3A/..%5C..%5Ccaf%E9%0A", 0o100644, b"z"),
        ("empty", 0o100644, b""),
    ]
    assert archive.getinfo("a/run").date_time[:2] == (2023, 11)
    assert (b"PK\6\6" in data) == (large == 100)


def test_memory_does_not_grow_with_the_number_of_files(tmp_path):
    members = (Member(b"%01000d" % number, 0o644, NOON) for number in range(8000))
    tracemalloc.start()
    try:
        with (tmp_path / "many.zip").open("wb") as file:
            file.writelines(zipped(members))
        assert tracemalloc.get_traced_memory()[1] < 4_000_000  # The names alone take twice that.
    finally:
        tracemalloc.stop()
    assert len(zipfile.ZipFile(tmp_path / "many.zip").namelist()) == 8000
