"""What a running agent concludes from greeting a neighbour."""

import threading
from types import SimpleNamespace

from cachefs._agent.engine.patience import Verdict
from cachefs._agent.neighbours import service
from cachefs._agent.neighbours.client import RejectedError


def test_a_neighbour_is_taken_for_far_only_when_it_seems_so_twice():
    def greet(_stamp):
        raise RejectedError(Verdict.FAR)

    verdicts = []
    contact = service._Contact(SimpleNamespace(at="there", greet=greet, judge=verdicts.append))
    own = SimpleNamespace(_stamp=1, _wake=threading.Event())
    service.Service._greet(own, contact, ["there"])
    assert verdicts == [] and not contact.answers
    service.Service._greet(own, contact, ["there"])
    assert verdicts == [Verdict.FAR]
