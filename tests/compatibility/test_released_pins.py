"""Pins and kept files beside the latest release, which knows of neither."""

import pytest

from support.fleet import bytes_under
from support.release import RELEASES, needs

LATEST = max(RELEASES)
pytestmark = needs(LATEST)
SIZES = {f"film{number}": 1_000_000 for number in range(6)}


def test_a_released_agent_gets_a_pin_for_all_with_the_next_placement(fleet):
    program = RELEASES[LATEST]
    fleet.set_up(SIZES, "ana,old", "1/3")
    daemon = fleet.serve()
    fleet.agent("old", "sync", program=program)
    daemon.stop()
    assert "takes only pins" in fleet.origin("pin", "film1", "--users", "old", code=3).err
    fleet.origin("pin", "film1", "--remove")
    assert "older cachefs of old gets it" in fleet.origin("pin", "film0").err
    fleet.place()
    fleet.get("old", "film0", "--timeout", "2s", program=program)
    fleet.check("old", "film0")


def test_a_released_daemon_does_not_send_the_segments_that_made_room(fleet):
    fleet.set_up(SIZES, "ana,bo", "1/3")
    fleet.serve(program=RELEASES[LATEST])
    fleet.agent("ana", "keep", "film0")
    assert fleet.agent("ana", "sync", "--json").json() == {"moved_bytes": 0}
    assert bytes_under(fleet.cache("ana")) == pytest.approx(2_000_000, rel=0.15)
