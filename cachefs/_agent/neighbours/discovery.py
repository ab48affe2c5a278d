"""Announcing a service, and finding the others, by multicast DNS. It needs no origin."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from ipaddress import IPv4Address, IPv4Interface

from cachefs._agent.neighbours.state import Announced
from cachefs._protocol.neighbours import MAX_NEIGHBOURS

SERVICE_TYPE = "_cachefs._tcp.local."
_MOST_ADDRESSES = 16
_FIRST_ANSWER, _NEXT_ANSWER, _LONGEST_SEARCH = 0.7, 0.25, 1.5
_RESOLVE_MS = 300


def interfaces() -> list[IPv4Interface]:
    """This machine's addresses with their subnets; loopback only if it has no other."""
    import ifaddr  # It runs `ldconfig` as it loads, which a `get` beside `agent run` is spared.

    found = sorted(
        IPv4Interface((address.ip, address.network_prefix))
        for adapter in ifaddr.get_adapters()
        for address in adapter.ips
        if address.is_IPv4
    )
    return ([it for it in found if not it.is_loopback] or found)[:_MOST_ADDRESSES]


def on_link(hosts: Sequence[str], own: Sequence[IPv4Interface]) -> str | None:
    """The one of a service's addresses to use. None if it would take a router to reach any."""
    near = []
    for host in hosts:
        with suppress(ValueError):
            address = IPv4Address(host)
            near += [address] if any(address in it.network for it in own) else []
    # Many machines have the same address on a bridge of their own, as for containers.
    near.sort(key=lambda address: any(address == it.ip for it in own))
    return str(near[0]) if near else None


class Discovery:
    """Follows the services of one group on the interfaces that there are now, until it is closed.

    `on_change` is called on a thread of the library's. With `unicast`, answers come at once and to
    a port of its own, but announcements are not heard. Raises `OSError`.
    """

    def __init__(
        self, group: str, on_change: Callable[[], None] = lambda: None, *, unicast: bool = False
    ) -> None:
        from zeroconf import DNSQuestionType, IPVersion, ServiceBrowser, Zeroconf  # Slow to load.

        self.interfaces, self._prefix, self._on_change = interfaces(), f"{group}-", on_change
        self._own, self._closed = "", False
        self._found: dict[str, Announced] = {}
        if not self.interfaces:
            raise OSError("This machine has no IPv4 address")
        addresses = [str(interface.ip) for interface in self.interfaces]
        self._zeroconf = Zeroconf(addresses, unicast=unicast, ip_version=IPVersion.V4Only)
        # A unicast answer to port 5353 would reach only one of the programs that listen there.
        # And a QM question is ignored for a second after an equal one, such as the last command's.
        kind = DNSQuestionType.QU if unicast else DNSQuestionType.QM
        self._browser = ServiceBrowser(
            self._zeroconf, SERVICE_TYPE, [self._changed], question_type=kind
        )

    def announce(self, port: int) -> None:
        """The name says nothing of the user or the machine."""
        from zeroconf import Error, ServiceInfo

        self._own = f"{self._prefix}{os.urandom(6).hex()}"
        service = ServiceInfo(
            SERVICE_TYPE,
            f"{self._own}.{SERVICE_TYPE}",
            port,
            server=f"{self._own}.local.",
            addresses=[interface.ip.packed for interface in self.interfaces],
        )
        try:
            self._zeroconf.register_service(service, cooperating_responders=True)
        except Error as error:
            raise OSError(f"Multicast DNS has failed ({error!r})") from None

    def found(self) -> list[Announced]:
        """The latest first."""
        return list(reversed(self._found.copy().values()))

    def close(self) -> None:
        self._closed = True  # `cancel` waits until every queued name has been dealt with.
        self._browser.cancel()
        self._zeroconf.close()

    def _changed(self, name: str, state_change: object, **_: object) -> None:
        from zeroconf import Error, ServiceInfo, ServiceStateChange

        short = name.partition(".")[0]
        if self._closed or not short.startswith(self._prefix) or short == self._own:
            return
        if state_change is ServiceStateChange.Removed:
            self._found.pop(short, None)
        else:
            with suppress(Error):
                service = ServiceInfo(SERVICE_TYPE, name)
                resolved = service.request(self._zeroconf, _RESOLVE_MS) and service.port
                if resolved and (host := on_link(service.parsed_addresses(), self.interfaces)):
                    self._found[short] = Announced(short, host, resolved)
            if len(self._found) > 2 * MAX_NEIGHBOURS:
                del self._found[next(iter(self._found))]
        self._on_change()


def search(group: str) -> list[Announced]:
    """Ask once, and wait until no more answers come."""
    answered, deadline = threading.Event(), time.monotonic() + _LONGEST_SEARCH
    with ExitStack() as stack:
        searches = []
        for unicast in (True, False):  # The first is quicker, but a firewall may drop its answers.
            with suppress(OSError):
                discovery = Discovery(group, answered.set, unicast=unicast)
                searches.append(stack.enter_context(closing(discovery)))
        wait = _FIRST_ANSWER
        while searches and answered.wait(wait) and time.monotonic() < deadline:
            answered.clear()
            wait = _NEXT_ANSWER
        return list({it.name: it for each in searches for it in each.found()}.values())
