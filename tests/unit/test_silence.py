"""When an answer of the daemon counts as overdue."""

from types import SimpleNamespace

from cachefs._agent.reading import silence


def test_blobs_are_a_sign_of_life_and_a_slow_daemon_is_given_more_time(monkeypatch):
    link = SimpleNamespace(now=0.0, received=0)
    monkeypatch.setattr(silence, "time", SimpleNamespace(monotonic=lambda: link.now))
    measured = silence.Silence()
    assert (measured.usual_limit(0.01), measured.usual_limit(0.6)) == (2, 3)
    for link.now in (10, 11):  # The older question counts.
        measured.asked(lambda: link.received)
    assert measured.seconds() == 1
    link.now, link.received = 12, 500
    assert measured.seconds() == 0
    link.now = 13
    assert measured.seconds() == 1
    measured.ended()
    assert (measured.seconds(), measured.usual_limit(0.01)) == (0, 6)
