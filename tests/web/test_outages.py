"""`cachefs agent web` while the daemon is away."""

import io
import re
import signal
import zipfile

import pytest

from support.browser import Document
from support.fleet import wait_until
from support.web import PERSON, Web, begin, links_in

MIB = 1 << 20


def test_while_the_daemon_is_away_a_visitor_is_told_and_shown_what_works(fleet):
    fleet.set_up({"a/placed": 9}, 1, "100%")
    fleet.write({"a/new.mp4": 9, "b/new": 9})
    daemon, web = fleet.serve(), Web(fleet, "--timeout", "1h")  # Nothing may wait for that.
    wait_until(lambda: web.get("/a/new.mp4", "HEAD").status == 200, "the new file")
    marks = Document(web.get("/a/?view").body.decode()).text
    assert re.search("new.mp4Needs the link.*placedOn this machine", marks, re.DOTALL)
    daemon.stop()
    for target in ("/a/new.mp4", "/a/new.mp4?view", "/b/new?view", "/a/?format=zip"):
        page = web.get(target, **PERSON)
        assert (page.status, page.headers["Refresh"]) == (503, "5")
        assert b"needs the link, which is down" in page.body
    assert web.get("/a/placed?view", **PERSON).status == 200
    assert b"The link is down" in web.get("/?view").body
    assert links_in(web.get("/?only=now")) == ["a/"]
    assert links_in(web.get("/a/?only=now", **PERSON)) == ["placed"]
    archive = zipfile.ZipFile(io.BytesIO(web.get("/?format=zip&only=now").body))
    assert archive.namelist() == ["Library/a/", "Library/a/placed"]
    fleet.serve()
    wait_until(lambda: web.get("/a/new.mp4?view", **PERSON).status == 200, "the daemon's return")
    wait_until(lambda: b"The link is down" not in web.get("/?view").body, "the notice to go")


def test_a_visitor_is_not_kept_waiting_by_a_link_that_has_just_been_cut(fleet):
    fleet.set_up({"film": MIB}, 1, "0")
    daemon, web = fleet.serve(), Web(fleet, "--timeout", "1h")
    assert web.get("/film", "HEAD").status == 200
    daemon.popen.send_signal(signal.SIGSTOP)
    try:
        assert b"needs the link" in web.get("/film", **PERSON).body
    finally:
        daemon.popen.send_signal(signal.SIGCONT)
    assert web.get("/film").body == (fleet.library / "film").read_bytes()


def test_a_zip_file_that_the_data_cap_cuts_short_is_refused_or_never_looks_whole(fleet):
    fleet.set_up({"large/a": 5 * MIB, "large/b": 5 * MIB, "small/a": 9, "late/a": 6 * MIB}, 1, "0")
    fleet.configure("", 'data_cap = "8MB"')
    fleet.serve()
    web = Web(fleet)
    refused = web.get("/large/?format=zip")
    assert refused.status == 503 and b"needs up to 10.5 MB" in refused.body
    assert fleet.status()["overall"]["no_cache"] == 0
    assert zipfile.ZipFile(io.BytesIO(web.get("/small/?format=zip").body)).testzip() is None

    with begin(
        web.address, "/late/?format=zip", "1.0"
    ) as begun:  # It fits, until others take the rest.
        assert begun.status == 200
        fleet.get(1, "large", code=75)
        with pytest.raises(ConnectionResetError):
            begun.read()
    capped = b"has reached this month&#x27;s data cap of 8.0 MB"
    for target in ("/late/?format=zip", "/large/b?view", "/large/?view"):
        wait_until(lambda target=target: capped in web.get(target).body, "news of the cap")
