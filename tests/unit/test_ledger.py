"""The ledger's sums, and what it does with a damaged file."""

import random

from cachefs._origin.ledger import Ledger, UserState
from cachefs._origin.traffic import Traffic

DAY = 86400
NOW = 20_000 * DAY


def use(ledger):
    """Every kind of write and read."""
    ledger.add_traffic(NOW, Traffic(sent=5))
    ledger.add_requests([(b"a", 1.0), (b"b", 0.5)])
    ledger.update_users({"ana": {"last_seen": 1.0}})
    ledger.set_notes({"topic": "text"})
    ledger.decay(NOW, DAY)
    ledger.check()
    return ledger.traffic(), ledger.most_requested(1), ledger.users()


def test_no_flipped_bit_stops_anything(tmp_path):
    path = tmp_path / "ledger.db"
    with Ledger(path) as ledger:
        use(ledger)
    sound, rng, set_aside = path.read_bytes(), random.Random(1), 0
    in_use = [offset for offset in range(100, len(sound)) if sound[offset]]
    for offset in [*range(16, 32), *rng.sample(in_use, 60)]:
        data = bytearray(sound)
        data[offset] ^= 1 << rng.randrange(8)
        for old in tmp_path.iterdir():
            old.unlink()
        path.write_bytes(data)
        with Ledger(path) as ledger:
            use(ledger)
            set_aside += (tmp_path / "ledger.db.damaged").exists()
    assert set_aside > 20


def test_a_batch_is_written_whole_to_the_new_file(tmp_path):
    path = tmp_path / "ledger.db"
    with Ledger(path) as ledger:
        ledger.add_traffic(NOW, Traffic(sent=100))
        ledger.query("INSERT INTO users VALUES ('ana', 'not a record')")

        def write():
            ledger.add_traffic(NOW, Traffic(sent=7))
            ledger.update_users({"ana": {"running": True}})

        ledger.atomically(write)
        assert (ledger.traffic().sent, ledger.users()) == (7, {"ana": UserState(running=True)})


def test_old_hours_become_one_sum(tmp_path):
    with Ledger(tmp_path / "ledger.db") as ledger:
        with ledger.writing():
            for day in range(1000):
                ledger.add_traffic(NOW - day * DAY, Traffic(sent=3, placement=1))
        for later in (0, 10):
            ledger.decay(NOW + later * DAY, DAY)
            assert len(ledger.traffic_by_hour()) == 1 + 401 - later
            assert ledger.traffic() == Traffic(sent=3000, placement=1000)
        assert ledger.traffic(NOW - DAY).sent == 6
