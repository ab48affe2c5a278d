"""What keeps ARP from doubling an idle agent's cost on a bridged link."""

import re
import socket

from cachefs._platform.sockets import Tcp
from support.network import Network, needs_network

pytestmark = needs_network


def test_confirming_a_path_renews_the_next_hop_and_sends_nothing():
    with Network() as network:
        agent, origin = network.add_host(), network.origin
        mac = re.search(r"link/ether (\S+)", origin.run("ip", "link", "show", "eth0"))[1]
        agent.run("ip", *f"neigh add {origin.address} lladdr {mac} dev eth0 nud stale".split())

        def confirmed_ago():
            return int(re.search(r"used \d+/(\d+)/", agent.run("ip", "-s", "neigh"))[1])

        # A connected UDP socket has a peer too, and has sent nothing that would confirm it.
        with agent.entered(), socket.socket(type=socket.SOCK_DGRAM) as connection:
            connection.connect((origin.address, 7433))
            before = confirmed_ago()
            Tcp(connection).confirm_path()
        assert confirmed_ago() < before
        assert network.received() == 0
