"""The keys of `[network]` that both network transports have."""

import ipaddress
import json
import re
import socket
from typing import NamedTuple

from msgspec import Struct

from cachefs import UsageError
from cachefs.toolkit import show

DEFAULT_LISTEN = "127.0.0.1:7433"

_ADDRESS = re.compile(
    r"(?:\[([0-9A-Fa-f:.]{2,45})\]|((?:[\w-]{1,63}\.){0,8}[\w-]{1,63})):([0-9]{1,5})", re.ASCII
)


class Address(NamedTuple):
    """A host, by name or number, and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """The IP address, or None for a host name."""
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_wildcard(self) -> bool:
        return self.ip is not None and self.ip.is_unspecified


def parse_address(text: str, key: str, example: str = "192.0.2.1:7433") -> Address:
    match = _ADDRESS.fullmatch(text.strip())
    if not match or not 0 < int(match[3]) < 65536:
        raise UsageError(
            f"'{show(text[:80])}' is not a host and port for '{key}'; write it like {example}."
        )
    return Address(match[1] or match[2], int(match[3]))


class Options(Struct, frozen=True, kw_only=True):
    """Where the daemon listens, and the address by which agents reach it."""

    listen: str = DEFAULT_LISTEN
    address: str = ""

    @property
    def bound(self) -> Address:
        return parse_address(self.listen, "listen")

    @property
    def public(self) -> Address:
        """Where agents and proxies find the daemon."""
        if self.address:
            return parse_address(self.address, "address")
        bound = self.bound
        return Address(socket.gethostname(), bound.port) if bound.is_wildcard else bound

    def check(self) -> None:
        """Raise `UsageError` for a value that makes no sense."""
        parse_address(self.listen, "listen")
        if self.public.is_wildcard:
            raise UsageError(f"Agents cannot connect to {self.public}; set 'address' to this host.")

    def as_toml(self) -> str:
        return (
            "# The daemon's HTTPS address.\n"
            f"listen = {quoted(self.listen)}\n"
            "# What invites tell agents to connect to, if that differs from 'listen'.\n"
            '# address = "origin.example.org:7433"\n'
        )


def quoted(text: str) -> str:
    """A TOML string."""
    return json.dumps(text, ensure_ascii=False)
