"""Agents on simulated links, with a simulated clock."""

import random
from ipaddress import IPv4Interface

import pytest
import zeroconf

from cachefs._agent.neighbours import mdns, service
from cachefs._agent.neighbours.state import Heard
from cachefs._platform.networks import Datagram, Link

LAN = Link("eth0", 2, IPv4Interface("192.0.2.1/24"))
BRIDGE = Link("docker0", 3, IPv4Interface("10.42.0.1/24"), private=True)
PEER = "192.0.2.5", 5353


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    monkeypatch.setattr(mdns, "random", random.Random(0))


class Machine:
    """An agent with one link."""

    def __init__(self, number, group="group"):
        self.link = LAN._replace(address=IPv4Interface(f"192.0.2.{number}/24"))
        self.responder, self.directory = mdns.Responder(group, 7434), mdns.Directory(group)
        self.responder.use([self.link], 0)

    def knows(self):
        return {it.places[0].host for it in self.directory.services([self.link], 0).values()}


def run(machines, until, delivers=lambda _now: True, side=1):
    """Return the bytes that were sent, as frames. Unless it `delivers`, a switch parts them."""
    sent = 0
    while (now := (sender := min(machines, key=wakes_at)).responder.wakes_at) < until:
        for data, link, _ in list(sender.responder.due(now)):
            sent += 42 + len(data)
            near = machines[:side] if sender in machines[:side] else machines[side:]
            for machine in machines if delivers(now) else near:
                datagram = Datagram(data, machine.link, (link.own_host, 5353))
                machine.directory.hear(datagram, now)
                machine.responder.hear(datagram, now)
    return sent


def wakes_at(machine):
    return machine.responder.wakes_at


def announcement(*hosts, name="group-1", ttl=120):
    """As the library's own responder makes it."""
    kind, message = mdns.SERVICE_TYPE, zeroconf.DNSOutgoing(0x8400)
    info = zeroconf.ServiceInfo(
        kind, f"{name}.{kind}", 7434, server=f"{name}.local.", parsed_addresses=list(hosts)
    )
    for record in (info.dns_pointer(ttl), info.dns_service(ttl), *info.dns_addresses(ttl)):
        message.add_answer_at_time(record, 0)
    return message.packets()[0]


def places(directory, now=0):
    found = directory.services([LAN, BRIDGE], now)
    return {name: [at.host for at in heard.places] for name, heard in found.items()}


@pytest.mark.parametrize("late", [0.5, 25, 90, 601, 7200])
def test_agents_meet_in_half_of_30_seconds_however_late_the_switch_forwards(late):
    machines = [Machine(1), Machine(2)]
    run(machines, late + 15, lambda now: now > late)
    assert machines[0].knows() == machines[1].knows() == {"192.0.2.1", "192.0.2.2"}


def test_one_that_could_not_be_reached_is_greeted_as_soon_as_it_is_heard_again():
    contact = service._Contact(None, greeted_at=100, due=160)
    assert not contact.is_due(Heard([], 95), None, 111)
    assert contact.is_due(Heard([], 110), None, 111)


@pytest.mark.parametrize("late", [5, 40, 601, 2000])
def test_two_groups_that_have_settled_meet_as_soon(late):
    machines = [Machine(number) for number in range(1, 6)]
    run(machines, late + 15, lambda now: now > late, side=2)
    assert all(len(machine.knows()) == 5 for machine in machines)


def test_one_that_was_cut_off_is_heard_again_as_soon():
    machines = [Machine(number) for number in range(1, 4)]
    run(machines, 315, lambda now: not 100 < now < 300)
    for machine in machines:
        assert all(it.at > 300 for it in machine.directory.services([machine.link], 315).values())


def test_twelve_idle_agents_put_under_30_mb_a_month_on_a_bridged_link():
    machines = [Machine(number, "0123456789abcdef") for number in range(1, 13)]
    run(machines, 60)
    assert run(machines, 60 + 7200) * 360 < 30e6
    assert all(len(it.directory.services([it.link], 7260)) == 12 for it in machines)


@pytest.mark.parametrize(
    ("hosts", "right"),
    [
        (["10.42.0.5", "192.0.2.5"], ["192.0.2.5"]),
        (["192.0.2.4", "192.0.2.5"], ["192.0.2.5"]),
        (["10.42.0.5", "192.0.2.9"], ["192.0.2.9"]),  # Passed on by a relay.
        (["10.42.0.5", "198.51.100.1", "2001:db8::1"], None),
    ],
)
def test_only_an_address_on_the_link_that_an_answer_came_by_is_taken(hosts, right):
    directory = mdns.Directory("group")
    directory.hear(Datagram(announcement(*hosts), LAN, PEER), 0)
    assert places(directory).get("group-1") == right


def test_a_service_goes_with_a_goodbye_a_restart_its_link_or_its_time_to_live():
    directory = mdns.Directory("group")

    def hear(**details):
        return directory.hear(Datagram(announcement("192.0.2.5", **details), LAN, PEER), 0)

    assert hear() and not hear() and not hear(name="other-1")
    assert hear(name="group-2") and list(places(directory, 4499)) == ["group-2"]
    assert not places(directory, 4501) and not directory.services([BRIDGE], 0)
    assert hear(name="group-2", ttl=0) and not places(directory)


def test_each_link_is_told_only_its_own_address_and_only_a_shared_one_changes_the_name():
    responder = mdns.Responder("group", 7434)
    responder.use([LAN], 0)
    name = responder.name
    assert responder.use([LAN, BRIDGE], 0) == [] and responder.name == name
    list(responder.due(0))
    told = {
        link: [it.address for it in zeroconf.DNSIncoming(data).answers() if it.type == 1]
        for data, link, _ in responder.due(0.5)
    }
    assert told == {LAN: [bytes([192, 0, 2, 1])], BRIDGE: [bytes([10, 42, 0, 1])]}
    goodbye, _ = responder.use([LAN._replace(address=IPv4Interface("192.0.2.7/24")), BRIDGE], 1)
    assert {it.ttl for it in zeroconf.DNSIncoming(goodbye.data).answers()} == {0}
    assert responder.name != name


def test_damaged_packets_raise_nothing_and_a_flood_of_names_is_bounded():
    machine, rng = Machine(1), random.Random(0)
    for packet in 1000 * [announcement("192.0.2.5"), mdns.question(LAN).data]:
        damaged = bytearray(packet[: rng.choice([None, None, rng.randrange(len(packet))])] or b"\0")
        damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        datagram = Datagram(bytes(damaged), LAN, (PEER[0], rng.choice([5353, 40000])))
        machine.directory.hear(datagram, 0)
        machine.responder.hear(datagram, 0)
    wide = LAN._replace(address=IPv4Interface("10.0.0.1/16"))
    for n in range(600):
        packet = announcement(f"10.0.{n // 200}.{n % 200}", name=f"group-{n}")
        machine.directory.hear(Datagram(packet, wide, ("10.0.9.9", 5353)), 0)
    assert len(machine.directory.services([wide], 0)) == 512
