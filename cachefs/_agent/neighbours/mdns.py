"""What to say by multicast DNS (RFC 6762), and who has been heard. It has no I/O and no clock.

The zeroconf library reads and writes the packets. Its own responder and browser are not used, since
they tell every link of every address, do not say which link an answer came by, and stop asking
14 seconds after they start.

An agent that has met nobody asks every few seconds. Once it has company, questions are rare, since
all answer each, and a bridged link would carry that all month. Instead one agent on each link, the
speaker, sends a short beacon. When two groups of agents come together, each hears another speaker
than before, and they ask again. So agents meet however late the network between them works.
"""

import math
import os
import random
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address

from zeroconf import (
    DNSAddress,
    DNSIncoming,
    DNSOutgoing,
    DNSPointer,
    DNSQuestion,
    DNSRecord,
    DNSService,
    DNSText,
)

from cachefs._agent.neighbours.state import Announced, Heard
from cachefs._platform.networks import Datagram, Link
from cachefs._protocol.neighbours import MAX_NEIGHBOURS

GROUP = "224.0.0.251", 5353
SERVICE_TYPE = "_cachefs._tcp.local."

_A, _PTR, _TXT, _SRV = 1, 12, 16, 33
_IN, _CACHE_FLUSH, _QUERY, _RESPONSE = 1, 0x8000, 0, 0x8400
_NAME_TTL, _HOST_TTL, _ONE_SHOT_TTL = 4500, 120, 10
"""The seconds for which others may keep each kind of record, as the RFC recommends."""
_ANSWER_DELAY = 0.02, 0.12
"""An answer waits for a random time between these, so that not all arrive at once."""
_ANSWER_GAP = 0.5
"""The least seconds between two multicast answers on a link. The RFC asks for one second, but a
command's search does not wait that long."""
_FIRST_PAUSE, _LAST_PAUSE, _SPREAD = 1.0, 10.0, 1.4
"""Seconds between two questions, which double. Each agent stretches them by a random factor up to
the third number, so that one asks and spares the others. Two of the longest are under 30 s."""
_RARE_PAUSE = 900.0
"""The same in company. It renews the names, and finds agents of 0.2.0, which send no beacon."""
_BEACON_EVERY, _SPEAKER_GONE = 12.0, (25.0, 28.0)
"""Seconds between beacons, and the silence after which another takes over. One may be lost."""


def question(link: Link) -> Datagram:
    """Ask all agents to answer. It lists no known answers, so each shows that it is still there."""
    return _asking(link, SERVICE_TYPE, _PTR)


def _asking(link: Link, name: str, kind: int) -> Datagram:
    message = DNSOutgoing(_QUERY)
    message.add_question(DNSQuestion(name, kind, _IN))
    return Datagram(message.packets()[0], link, GROUP)


class Directory:
    """The services of one group that have been heard."""

    def __init__(self, group: str) -> None:
        self._prefix = f"{group}-"
        self._heard: dict[str, tuple[float, dict[Link, Announced]]] = {}
        """When each named service was last heard, and where on each link; the latest last."""

    def services(self, own: list[Link], now: float) -> dict[str, Heard]:
        """Return the services on one of these links, by name. The latest comes first."""
        found, usable = {}, set(own)
        for name, (at, places) in reversed(self._heard.items()):
            current = [places[link] for link in sorted(places.keys() & usable, key=_preference)]
            if current and now < at + _NAME_TTL:
                found[name] = Heard(current, at)
        return found

    def hear(self, datagram: Datagram, now: float) -> bool:
        """Take in any packet. Return whether it tells of a service that has come, moved or gone."""
        message, (source, port) = DNSIncoming(datagram.data), datagram.peer
        if not (message.valid and message.is_response() and port == GROUP[1]):
            return False
        records, changed = message.answers(), False
        for service in records:
            name, _, kind = service.key.partition(".")
            is_ours = kind == SERVICE_TYPE and name.startswith(self._prefix)
            if not (is_ours and isinstance(service, DNSService)):
                continue
            if not service.ttl:
                changed |= self._heard.pop(name, None) is not None
            # Version 0.2 gives the addresses of all its links, some of which lead nowhere.
            elif hosts := [host for host in _hosts(records, service) if datagram.link.has(host)]:
                place = Announced(name, source if source in hosts else hosts[0], service.port)
                changed |= self._note(place, datagram.link, now)
        return changed

    def _note(self, place: Announced, link: Link, now: float) -> bool:
        _, places = self._heard.pop(place.name, (now, {}))
        if changed := places.get(link) != place:
            for name, (_, others) in list(self._heard.items()):
                if others.get(link) == Announced(name, place.host, place.port):
                    del self._heard[name]  # It has started anew without a goodbye.
        self._heard[place.name] = now, places | {link: place}
        if len(self._heard) > 2 * MAX_NEIGHBOURS:
            del self._heard[next(iter(self._heard))]
        return changed


def _label(key: str) -> str:
    return key.partition(".")[0]


def _preference(link: Link) -> tuple[bool, int]:
    """The kernel usually numbers a cable's interface before Wi-Fi's."""
    return link.private, link.number


def _hosts(records: list[DNSRecord], service: DNSService) -> Iterator[str]:
    for record in records:
        if isinstance(record, DNSAddress) and record.key == service.server_key:
            with suppress(ValueError):  # It is for IPv6, or was cut short.
                yield str(IPv4Address(record.address))


@dataclass
class _Schedule:
    """When a responder next speaks on one link."""

    ask_at: float
    pause: float = _FIRST_PAUSE
    answer_at: float = math.inf
    answered_at: float = -math.inf
    has_company: bool = False
    """Whether another agent has answered since the last question."""
    speaker: str = ""
    """The name in the last beacon."""
    beacon_at: float = math.inf

    def asked(self, now: float) -> None:
        """This agent or another has asked all to answer."""
        self.ask_at = now + self.pause * random.uniform(1, _SPREAD)
        self.pause, self.has_company = min(2 * self.pause, _LAST_PAUSE), False

    def met(self, now: float) -> None:
        """Another agent has answered. After a whole series of questions, that ends the series."""
        if self.pause == _LAST_PAUSE and not self.has_company:
            self.ask_at = now + _RARE_PAUSE * random.uniform(1, _SPREAD)
            if self.beacon_at == math.inf:
                self.beacon_at = now + random.uniform(0, _FIRST_PAUSE)
        self.has_company = True

    def heard_beacon(self, name: str, own: str, now: float) -> None:
        """Note another agent's beacon. If two send them, the one with the lower name goes on."""
        if name != self.speaker:
            self.pause = _FIRST_PAUSE
            self.ask_at = min(self.ask_at, now + random.uniform(0, _FIRST_PAUSE))
        if self.speaker != own or name < own:
            self.speaker, self.beacon_at = name, now + random.uniform(*_SPEAKER_GONE)

    def answer_soon(self, now: float) -> None:
        soon = max(now + random.uniform(*_ANSWER_DELAY), self.answered_at + _ANSWER_GAP)
        self.answer_at = min(self.answer_at, soon)


class Responder:
    """Makes one service known, telling each link only the address that it has there."""

    def __init__(self, group: str, port: int) -> None:
        self._group, self._port = group, port
        self._schedules: dict[Link, _Schedule] = {}
        self.name = ""
        """It is random, and so says nothing of the user or the machine."""

    def use(self, own: list[Link], now: float) -> list[Datagram]:
        """Go on with these links, and return what to send at once.

        The name is new whenever more than a private bridge has changed, so that what others hold
        against the old way to this machine lapses.
        """
        goodbyes = []
        if not self.name or any(not link.private for link in self._schedules.keys() ^ set(own)):
            goodbyes = self.goodbyes(own) if self.name else []
            self.name, self._schedules = f"{self._group}-{os.urandom(6).hex()}", {}
        self._schedules = {link: self._schedules.get(link) or _Schedule(now) for link in own}
        return goodbyes

    def goodbyes(self, own: list[Link]) -> list[Datagram]:
        """The packets that withdraw the service."""
        return [self._announcement(link, 0) for link in own]

    @property
    def wakes_at(self) -> float:
        """When `due` next has something."""
        times = (min(it.ask_at, it.answer_at, it.beacon_at) for it in self._schedules.values())
        return min(times, default=math.inf)

    def due(self, now: float) -> Iterator[Datagram]:
        """The questions, answers and beacons whose time has come."""
        for link, schedule in self._schedules.items():
            if now >= schedule.ask_at:
                schedule.asked(now)
                schedule.answer_soon(now)
                yield question(link)
            if now >= schedule.answer_at:
                schedule.answer_at, schedule.answered_at = math.inf, now
                yield self._announcement(link, _NAME_TTL)
            if now >= schedule.beacon_at:
                schedule.speaker, schedule.beacon_at = self.name, now + _BEACON_EVERY
                yield _asking(link, f"{self.name}.local.", _TXT)

    def hear(self, datagram: Datagram, now: float) -> Datagram | None:
        """Take in any packet. Return the answer to a one-shot query, which is sent at once."""
        message, schedule = DNSIncoming(datagram.data), self._schedules[datagram.link]
        if not message.valid or self._take_sign_of_life(message, schedule, now):
            return None
        instance, host = f"{self.name}.{SERVICE_TYPE}", f"{self.name}.local."
        asked = [it for it in message.questions if it.key in (SERVICE_TYPE, instance, host)]
        if not asked:
            return None
        if datagram.peer[1] != GROUP[1]:
            answer = DNSOutgoing(_RESPONSE, multicast=False, id_=message.id)
            answer.add_question(asked[0])
            return datagram._replace(data=self._describe(answer, datagram.link, _ONE_SHOT_TTL))
        known = [it for it in message.answers() if isinstance(it, DNSPointer)]
        if any(it.key != SERVICE_TYPE for it in asked) or not any(
            it.alias_key == instance and 2 * it.ttl >= _NAME_TTL for it in known
        ):
            schedule.answer_soon(now)
        asks_all = not known and any(it.key == SERVICE_TYPE and not it.unicast for it in asked)
        if asks_all and datagram.peer[0] != datagram.link.own_host:
            schedule.asked(now)
        return None

    def _take_sign_of_life(self, message: DNSIncoming, schedule: _Schedule, now: float) -> bool:
        """Note an answer or a beacon of the group. Return False for any other query."""
        prefix = f"{self._group}-"
        if not message.is_query():
            names = {_label(it.key) for it in message.answers() if it.type == _SRV and it.ttl}
            if any(name.startswith(prefix) for name in names - {self.name}):
                schedule.met(now)
            return True
        match message.questions:
            case [asked] if asked.type == _TXT and asked.key == f"{_label(asked.key)}.local.":
                if (name := _label(asked.key)).startswith(prefix) and name != self.name:
                    schedule.heard_beacon(name, self.name, now)
                return True
        return False

    def _announcement(self, link: Link, ttl: int) -> Datagram:
        return Datagram(self._describe(DNSOutgoing(_RESPONSE), link, ttl), link, GROUP)

    def _describe(self, message: DNSOutgoing, link: Link, ttl: int) -> bytes:
        """Every answer is the whole service in one packet, so that no second question is needed."""
        instance, host = f"{self.name}.{SERVICE_TYPE}", f"{self.name}.local."
        unique, host_ttl = _IN | _CACHE_FLUSH, min(ttl, _HOST_TTL)
        for record in (
            DNSPointer(SERVICE_TYPE, _PTR, _IN, ttl, instance),
            DNSService(instance, _SRV, unique, host_ttl, 0, 0, self._port, host),
            DNSText(instance, _TXT, unique, ttl, b"\0"),
            DNSAddress(host, _A, unique, host_ttl, link.address.ip.packed),
        ):
            message.add_answer_at_time(record, 0)
        return message.packets()[0]
