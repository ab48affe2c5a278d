"""Flushing unfinished files, also to a disk that fails. Linux reports each failure only once."""

import errno
import os
import threading

import pytest

from cachefs._agent.output.staging import Staging
from cachefs._base.units import MIB


@pytest.fixture
def staging(tmp_path):
    yield (staging := Staging(tmp_path, "job"))
    staging.close(keep=False)


def write(staging, name, mebibytes):
    for number in range(mebibytes):
        staging.write(name, number * MIB, memoryview(bytes(MIB)))


def fail(_descriptor):
    raise OSError(errno.EIO, os.strerror(errno.EIO))


def test_a_large_file_is_flushed_while_it_arrives_and_no_write_waits_for_that(staging, monkeypatch):
    written, flushes = threading.Event(), []
    monkeypatch.setattr(os, "fdatasync", lambda _: flushes.append(written.wait(30)))
    write(staging, "large", 30)
    written.set()
    staging.flush(["large"])
    assert flushes == [True]


@pytest.mark.parametrize("call", ["fdatasync", "fsync"])
def test_a_file_that_the_disk_has_failed_to_take_is_not_kept(staging, monkeypatch, call):
    monkeypatch.setattr(os, call, fail)
    write(staging, "spoiled", 9)
    write(staging, "other", 1)
    with pytest.raises(OSError, match="Input/output error"):
        staging.flush(["spoiled"])
    assert staging.names() == {"other"}


def test_nor_is_it_left_for_the_next_get_to_continue(staging, monkeypatch):
    monkeypatch.setattr(os, "fdatasync", fail)
    write(staging, "spoiled", 9)
    write(staging, "other", 1)
    staging.close(keep=True)
    assert staging.names() == {"other"}
