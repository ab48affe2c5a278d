"""The tests that every transport must pass. They need pytest. To join:

class TestPigeons(TransportSuite):
    @pytest.fixture
    def transport(self):
        return PigeonTransport()

    @pytest.fixture
    def flags(self):  # Optional: what `cachefs init` would pass to `configure`.
        return {"listen": "127.0.0.1:7000"}
"""

import os
import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from cachefs._base.errors import CachefsError, UsageError
from cachefs._base.ranges import Ranges
from cachefs._base.units import MIB
from cachefs._protocol.messages import Accepted, Changes, Done, Refused, new_name
from cachefs.testing._bench import Bench, eventually, fetch, notices
from cachefs.transport import (
    BlobLostError,
    Identity,
    Notice,
    Pace,
    Request,
    RequestLostError,
    Transport,
    UnreachableError,
)

__all__ = ["TransportSuite"]


class TransportSuite:
    """The tests that every transport must pass.

    A subclass overrides the fixture `transport`, and `flags` if the transport needs any.
    """

    @pytest.fixture
    def transport(self) -> Transport:
        raise NotImplementedError("Override the fixture `transport`.")

    @pytest.fixture
    def flags(self) -> Mapping[str, str]:
        return {}

    @pytest.fixture
    def bench(
        self, transport: Transport, flags: Mapping[str, str], tmp_path: Path
    ) -> Iterator[Bench]:
        with closing(Bench(transport, flags, tmp_path)) as bench:
            bench.start()
            yield bench

    def test_an_unknown_flag_is_refused(self, transport: Transport) -> None:
        with pytest.raises(UsageError, match="--no-such-flag"):
            transport.configure({"no_such_flag": "1"})

    def test_preparing_again_keeps_identities(self, bench: Bench) -> None:
        link = bench.link("ana")
        bench.stop()
        bench.transport.prepare(bench.site)
        bench.start()
        bench.ask(link, "ana")

    def test_secrets_are_private(self, bench: Bench) -> None:
        bench.link("ana")
        for path in (bench.site.secrets, *bench.site.secrets.rglob("*")):
            assert not path.stat().st_mode & 0o77, path

    def test_a_request_arrives_unchanged_under_its_senders_name(self, bench: Bench) -> None:
        paths = [b"not-utf8-\xff\n", *(b"folder/%d" % n for n in range(20_000))]
        large = Request(id=new_name(), paths=paths, have=Ranges([(3, 9), (20, 1 << 40)]), hold=2.5)
        small = Request(id=new_name(), kind="fill", direct=True)
        bench.link("ana").submit(large)
        bench.link("bo").submit(small)
        expected = {("ana", large.id): large, ("bo", small.id): small}
        eventually(lambda: bench.desk.requests == expected, "both requests")

    def test_notices_come_in_order_and_stay_until_confirmed(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        assert link.poll(asked, 0, 0.05) == []
        catalog = Changes(b"epoch", 0, 1, [os.urandom(MIB) for _ in range(3)], b"layout")
        told: list[Notice] = [Accepted(), Accepted(catalog), Refused("No.", True), Done()]
        for notice in told:
            bench.notify("ana", asked, notice)
        assert notices(link, asked, 0, 1)[0] == told[0]
        assert notices(link, asked, 0, 4) == told

    def test_a_poll_confirms(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        bench.notify("ana", asked, Accepted())
        notices(link, asked, 0, 1)
        assert not bench.desk.confirmed.get(("ana", asked))
        assert link.poll(asked, 1, 0.05) == []
        eventually(lambda: bench.desk.confirmed.get(("ana", asked)) == 1, "the confirmation")

    def test_a_pace_can_be_revised_during_a_poll(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana", Request(id=new_name(), pace=Pace(7)))
        if not link.revises:
            return
        assert bench.desk.requests["ana", asked].pace == Pace(7)
        with ThreadPoolExecutor(1) as other:
            polled = other.submit(notices, link, asked, 0, 1)

            def revise(pace: Pace | None) -> None:
                link.revise(asked, pace)
                eventually(lambda: bench.desk.paces == {("ana", asked): pace}, "the revision")

            revise(Pace(9, rate=5e5, position=8, age=0.25))
            revise(None)
            bench.notify("ana", asked, Done())
            assert polled.result() == [Done()]
        link.finish(asked)
        link.close()
        link.revise(asked, Pace(ended=True))

    def test_submitting_again_loses_no_notice(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        bench.notify("ana", asked, Accepted())
        link.submit(bench.desk.requests["ana", asked])
        bench.notify("ana", asked, Done())
        assert notices(link, asked, 0, 2) == [Accepted(), Done()]

    @pytest.mark.parametrize("size", [1, 1413, 100_001, 5 * MIB])
    def test_one_blob_reaches_all_its_users(self, bench: Bench, size: int) -> None:
        links = {user: bench.link(user) for user in ("ana", "bo", "cy")}
        asked = {user: bench.ask(link, user) for user, link in links.items()}
        data = os.urandom(size)
        bench.send(data, asked)
        for user, link in links.items():
            assert fetch(link, asked[user], 0) == data
            assert not link.direct
        assert bench.desk.counted >= size

    def test_blobs_wait_for_an_agent_and_a_fetch_can_be_repeated(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        blobs = [os.urandom(50_000) for _ in range(5)]
        for data in blobs:
            bench.send(data, {"ana": asked})
        for number, data in enumerate(blobs):
            assert [fetch(link, asked, number), fetch(link, asked, number)] == [data, data]

    def test_blobs_arrive_when_the_next_is_asked_for_early(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        bench.desk.pacer.rate = 10 * MIB
        blobs = [os.urandom(200_000) for _ in range(3)]
        for data in blobs:
            bench.send(data, {"ana": asked}, lead=1.0)
        assert [fetch(link, asked, number) for number in range(3)] == blobs

    def test_a_direct_blob_arrives_and_placement_is_counted_apart(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana", Request(id=new_name(), kind="fill", direct=True))
        data = os.urandom(MIB)
        bench.send(data, {"ana": asked}, direct=True, placement=True)
        assert fetch(link, asked, 0) == data
        eventually(lambda: bench.desk.placed >= MIB, "the count")
        assert bench.desk.placed < 1.1 * MIB
        assert bench.desk.counted < 0.1 * MIB

    def test_every_blob_is_booked_on_the_link(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        bench.send(os.urandom(MIB), {"ana": asked})
        fetch(link, asked, 0)
        eventually(lambda: bench.desk.pacer.booked >= MIB, "the booking")
        assert bench.desk.pacer.booked < 1.5 * MIB

    def test_a_retired_blob_is_lost(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana", Request(id=new_name(), direct=True))
        name = bench.send(b"gone", {"ana": asked}, direct=True)
        bench.run(bench.carrier.retire(name))
        with pytest.raises(BlobLostError):
            fetch(link, asked, 0)

    def test_one_user_can_have_several_links(self, bench: Bench) -> None:
        links = [bench.link("ana"), bench.link("ana")]
        asked = [bench.ask(link, "ana") for link in links]
        for request_id in asked:
            bench.send(request_id.encode(), {"ana": request_id})
        for link, request_id in zip(links, asked, strict=True):
            assert fetch(link, request_id, 0) == request_id.encode()

    def test_finishing_closes_the_request(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        link.finish(asked)
        link.finish(asked)
        eventually(lambda: ("ana", asked) in bench.desk.closed, "the close")

    def test_a_forgotten_request_is_lost(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        bench.run(bench.carrier.forget("ana", asked))
        with pytest.raises(RequestLostError):
            notices(link, asked, 0, 1)

    def test_no_user_can_act_on_anothers_request(self, bench: Bench) -> None:
        ana, bo = bench.link("ana"), bench.link("bo")
        asked = bench.ask(ana, "ana")
        bench.notify("ana", asked, Accepted())
        with suppress(RequestLostError):
            bo.poll(asked, 1, 0.05)
        # A local transport guards the rest with file permissions, and both links are one account.
        if not bench.transport.local:
            with pytest.raises(RequestLostError):
                notices(bo, asked, 0, 1)
            bo.finish(asked)
        bench.ask(bo, "bo")
        assert not bench.desk.confirmed.get(("ana", asked))
        assert ("ana", asked) not in bench.desk.closed
        assert notices(ana, asked, 0, 1) == [Accepted()]

    def test_a_revoked_user_is_not_heard(self, bench: Bench) -> None:
        ana, bo = bench.link("ana"), bench.link("bo")
        bench.transport.revoke(bench.site, "ana")
        with suppress(CachefsError):
            ana.submit(Request(id=new_name()))
        bench.ask(bo, "bo")
        assert {user for user, _ in bench.desk.requests} == {"bo"}

    def test_a_link_knows_whether_the_daemon_is_up(self, bench: Bench) -> None:
        link = bench.link("ana")
        eventually(link.daemon_is_up, "the daemon to be seen")
        bench.stop()
        eventually(lambda: not link.daemon_is_up(), "the daemon to be missed")

    def test_after_a_restart_a_request_is_resumed_or_reported_lost(self, bench: Bench) -> None:
        link = bench.link("ana")
        asked = bench.ask(link, "ana")
        bench.notify("ana", asked, Accepted())
        notices(link, asked, 0, 1)
        bench.stop()
        with suppress(UnreachableError, RequestLostError):
            assert link.poll(asked, 1, 0.05) == []
        bench.start()
        if ("ana", asked) in bench.desk.requests:
            assert bench.desk.histories["ana", asked] == [Accepted()]
        else:
            with pytest.raises(RequestLostError):
                notices(link, asked, 1, 1)
        again = bench.ask(link, "ana")
        bench.send(b"after the restart", {"ana": again})
        assert fetch(link, again, 0) == b"after the restart"

    def test_a_user_is_set_up_by_enrolment_or_by_a_one_use_invite(self, bench: Bench) -> None:
        transport, site = bench.transport, bench.site
        if transport.local:
            cache = bench.cache_of("ana")
            assert transport.enrol(site, "ana", cache) == transport.enrol(site, "ana", cache)
            return
        invitation = transport.invite(site, "ana", 600)
        assert re.fullmatch(r"[\w.~-]+", invitation, re.ASCII)
        assert transport.join(invitation)[0] == "ana"
        expired, withdrawn = transport.invite(site, "bo", 0), transport.invite(site, "cy", 600)
        transport.revoke(site, "cy")
        for worthless in (invitation, expired, withdrawn, invitation[:-9], ""):
            with pytest.raises(CachefsError):
                transport.join(worthless)

    def test_an_invite_for_machines_if_offered_enrols_each_once_until_it_is_worthless(
        self, bench: Bench
    ) -> None:
        transport, site, seeds = bench.transport, bench.site, [os.urandom(16) for _ in range(3)]
        if type(transport).invite_machines is Transport.invite_machines:
            with pytest.raises(UsageError):
                transport.invite_machines(site, 2, 600)
            return
        invitation = transport.invite_machines(site, 2, 600)
        first, again, second = (transport.join_as(invitation, "pc", seeds[n]) for n in (0, 0, 1))
        assert first == again
        assert bench.desk.added == {first[0], second[0]} and first[0] != second[0]
        worthless = [invitation, transport.invite_machines(site, 2, 0)]
        if transport.withdraw(site, withdrawn := transport.invite_machines(site, 2, 600)):
            worthless.append(withdrawn)
            assert not transport.open_invites(site)
        for each in worthless:
            with pytest.raises(CachefsError):
                transport.join_as(each, "pc", seeds[2])
        identity = Identity(first[0], "under-test", first[1])
        with closing(transport.link(identity, bench.cache_of(identity.user))) as link:
            bench.ask(link, identity.user)
