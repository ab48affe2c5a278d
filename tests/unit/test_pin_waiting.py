"""An origin's pins and its users' kept paths, with agents that are only rows in the ledger."""

import re
import time
from types import SimpleNamespace

import pytest

import cachefs
from cachefs._base.errors import CappedError
from cachefs._base.progress import SILENT
from cachefs._base.ranges import EVERYTHING, Ranges
from cachefs._origin.admin import create_home
from cachefs._origin.home import Home
from cachefs._origin.library.faults import Fault
from cachefs._origin.pinning import waiting
from cachefs._origin.pinning.changing import Terms, add_pins
from cachefs._origin.traffic import Traffic
from cachefs._protocol.pins import KeepReport, Need
from support.fleet import write_files


@pytest.fixture
def home(tmp_path):
    library = write_files(tmp_path / "library", {f"films/{n}": 50_000 for n in range(12)})
    create_home(tmp_path / "home", library, list("abcd"), "1/3", transport="http")
    config = tmp_path / "home/cachefs.toml"
    config.write_text(config.read_text().replace('# data_cap = "50GB"', 'data_cap = "10MB"'))
    cachefs.place(tmp_path / "home")
    return Home(tmp_path / "home")


def wait(home, monkeypatch, meanwhile=lambda looks: None, *, at_once=True):
    """Wait for an agent that runs, and never gets the pin. Each look takes it ten seconds."""
    pins, looks = add_pins(home, ["films/0"], Terms(("a",), at_once=at_once)).pins, [0]

    def sleep(_):
        looks[0] += 1
        assert looks[0] < 30, "It hangs."
        meanwhile(looks[0])

    home.ledger.update_users({"a": {"running": True, "keeping": KeepReport(need=Need.NOW)}})
    monkeypatch.setattr(Home, "is_running", lambda *_: True)
    clock = SimpleNamespace(time=time.time, monotonic=lambda: 10.0 * looks[0], sleep=sleep)
    monkeypatch.setattr(waiting, "time", clock)
    return waiting.wait_for_agents(home, pins, SILENT), looks[0]


@pytest.mark.parametrize(("used", "at_once"), [(10_000_000, True), (9_000_000, False)])
def test_the_wait_ends_at_the_cap(home, monkeypatch, used, at_once):
    home.ledger.add_traffic(time.time(), Traffic(placement=used))
    with pytest.raises(CappedError, match=r"The pin is saved.*data cap of 10.0 MB"):
        wait(home, monkeypatch, at_once=at_once)


def test_the_wait_ends_for_a_file_that_cannot_be_read(home, monkeypatch):
    fault = {b"films": Fault("Input/output error")}
    (problem,), looks = wait(home, monkeypatch, lambda _: home.catalog.update_faults(fault))
    assert "cannot read 'films' (Input/output error)" in problem and looks == 1


def test_the_wait_ends_for_a_file_that_keeps_changing(home, monkeypatch):
    def edit(looks):
        write_files(home.config.library, {"films/0": 50_000 + looks}, seed=looks)
        home.scanner().refresh([b"films/0"])

    (problem,), looks = wait(home, monkeypatch, edit)
    assert "1 pinned file kept changing, such as 'films/0'" in problem and looks == 3


def test_the_wait_outlasts_a_slow_link_but_not_agents_that_get_nowhere(home, monkeypatch):
    def send(looks):
        home.ledger.update_users({"a": {"pending_bytes": int(looks < 10)}})

    assert wait(home, monkeypatch, send) == (["No agent has reported progress for 150 s."], 25)


def test_a_site_covers_elsewhere_what_a_kept_path_displaces(home):
    def planned():
        cachefs.place(home.path)
        index = home.catalog.index
        return {user: Ranges.union(index.ranges_of(user, EVERYTHING).values()) for user in "abcd"}

    config = home.path / "cachefs.toml"
    config.write_text(re.sub(r"(?m)^(# )?neighbours = .*", "neighbours = true", config.read_text()))
    giver = {"rebuilds": True, "has_served": True}
    home.ledger.update_users(dict.fromkeys("abcd", giver))
    assert planned()["a"].size > 150_000
    paths = b"films/0", b"films/1", b"films/2"
    home.ledger.update_users({"a": {"keeping": KeepReport(paths=paths)}})
    after = planned()
    assert after["a"].size <= 50_000
    assert Ranges.union(after.values()).size == 600_000
