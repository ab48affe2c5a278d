"""The bill and `data_cap` over the spool, against what is written there and into the caches."""

import pytest

from support.fleet import bytes_under
from support.web import Web

MB = 10**6


def test_the_cap_stops_the_night_first_and_then_all_that_is_not_cached(fleet):
    fleet.write({f"file{number}": MB for number in range(8)} | {"pinned": MB})
    fleet.init("ana,bo", "1/2")
    fleet.configure("placement", 'pin = ["pinned"]')
    fleet.configure("", 'data_cap = "8MB"')
    placed = fleet.place()
    assert placed["stopped"] and "data cap of 8.0 MB" in placed["cap"]
    night = sum(bytes_under(fleet.cache(user) / "segments") for user in ("ana", "bo"))
    assert 2 * MB < night < 6.3 * MB

    fleet.get("ana", ".", "--no-wait")
    fleet.origin("serve", "--once")
    written = night + bytes_under(fleet.spool)
    assert written == pytest.approx(8 * MB, rel=0.03)
    status = fleet.status()
    assert status["bill"]["overall"]["total"] == pytest.approx(written, rel=0.01)
    assert status["bill"]["overall"]["upstream"] == bytes_under(fleet.spool / "inbox")
    assert status["cap"]["reached"] and "data cap is reached" in fleet.origin("status").out

    fleet.configure("", 'data_cap = "100MB"')
    assert not fleet.place()["pending_bytes"]
    fleet.configure("", 'data_cap = "8MB"')
    fleet.serve()
    assert "data cap of 8.0 MB" in fleet.get("bo", "pinned", "file1", code=75).err
    fleet.check("bo", "pinned")
    web = Web(fleet, user="bo")
    assert web.get("/pinned").body == (fleet.library / "pinned").read_bytes()
    refused = web.get("/file2")
    assert refused.status == 503 and b"data cap of 8.0 MB" in refused.body
