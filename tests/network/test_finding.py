"""Neighbours find each other among bridges, tunnels, other programs and the kernel's limits."""

import fcntl
import json
import socket
import struct
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest
import zeroconf

from cachefs._agent.engine.patience import Verdict
from cachefs._agent.neighbours import discovery, mdns
from cachefs._platform.networks import links
from support.deployment import write_library
from support.fleet import wait_until
from support.network import Network, needs_network
from support.site import Site

pytestmark = [needs_network, pytest.mark.timeout(600)]

FILE = 1 << 20


def add_bridges(host, last_byte, numbers):
    """Each has a port that is up, as if a container were running."""
    lines = (
        f"link add br{n} up type bridge\n"
        f"link add in{n} up master br{n} type veth peer name out{n}\nlink set out{n} up\n"
        f"addr add 10.42.{n}.{last_byte}/24 dev br{n}\n"
        for n in numbers
    )
    host.run("ip", "-batch", "-", text="".join(lines))


def lay_cable(first, second):
    first.run(
        "ip", "link", "add", "cable", "type", "veth", "peer", "cable", "netns", second.namespace
    )
    for host, address in ((first, "192.168.1.1/24"), (second, "192.168.1.2/24")):
        host.run("ip", "-batch", "-", text=f"addr add {address} dev cable\nlink set cable up\n")


@contextmanager
def opened_tunnel(name):
    """It has a carrier for as long as a program holds it, as a VPN's does."""
    set_interface, tun_without_header = 0x400454CA, 0x1001
    with open("/dev/net/tun", "rb", buffering=0) as device:
        fcntl.ioctl(
            device, set_interface, struct.pack("16sH22x", name.encode(), tun_without_header)
        )
        yield


@pytest.fixture
def hosts():
    with Network() as network:
        yield network.origin, network.add_host()


@contextmanager
def announcing(*hosts):
    with ExitStack() as stack:
        running = []
        for host in hosts:
            with host.entered():
                running.append(discovery.Discovery("group", 7434, lambda: None))
            stack.enter_context(closing(running[-1]))
        yield running


def found_by(running):
    return [at.host for heard in running.found().values() for at in heard.places]


def searched_from(host):
    with host.entered():
        return sorted(at.host for at in discovery.search("group"))


def test_they_meet_when_the_switch_forwards_long_after_their_first_questions(hosts, monkeypatch):
    """The clock runs fifty times as fast."""
    asked, ask = [], mdns.question
    monkeypatch.setattr(mdns, "question", lambda link: asked.append(link) or ask(link))
    monkeypatch.setattr(mdns, "_LAST_PAUSE", mdns._LAST_PAUSE / 50)
    for host, other in (hosts, hosts[::-1]):
        host.drop("switch", f"ip saddr {other.address}")
    with announcing(*hosts) as (first, second):
        wait_until(lambda: len(asked) > 12)
        assert not found_by(first) and not found_by(second)
        for host in hosts:
            host.mend("switch")
        wait_until(lambda: found_by(first) and found_by(second))


@pytest.mark.parametrize("limit", ["net.ipv4.igmp_max_memberships=20", "net.core.optmem_max=200"])
def test_more_bridges_than_a_socket_may_join_hide_no_link(hosts, limit):
    for host, last_byte in zip(hosts, (1, 5), strict=True):
        host.run("sysctl", "--ignore", limit)  # Before Linux 6.8 a namespace has no `optmem_max`.
        add_bridges(host, last_byte, range(45))
    # The way between them is then the last interface of each.
    lay_cable(*hosts)
    for host in hosts:
        host.run("ip", "link", "set", "eth0", "down")
    with announcing(*hosts) as (first, second):
        wait_until(lambda: found_by(first) and found_by(second))
        assert (found_by(first), found_by(second)) == (["192.168.1.2"], ["192.168.1.1"])
        assert searched_from(hosts[0]) == ["192.168.1.1", "192.168.1.2"]
        assert not first.obstacles


def test_only_working_local_networks_are_links_and_a_routed_bridge_is_not_private(hosts):
    add_bridges(host := hosts[0], 1, range(3))
    commands = [
        "link set out1 down",
        "route add default via 10.42.2.254",
        "addr add 10.77.9.9/16 dev eth0 label eth0:spare",
        "addr add 172.16.0.1/24 dev eth0 label eth0:other",
        "addr add 172.17.0.1/32 dev eth0",
        "tuntap add tun0 mode tun",
        "addr add 10.8.0.2/24 dev tun0",
        "link set tun0 up",
    ]
    host.run("ip", "-batch", "-", text="\n".join(commands) + "\n")
    right = {host.address: False, "172.16.0.1": False, "10.42.0.1": True, "10.42.2.1": False}
    with host.entered(), opened_tunnel("tun0"):
        wait_until(lambda: {link.own_host: link.private for link in links()} == right, patience=10)


def test_the_librarys_own_responder_and_browser_work_with_ours_and_share_its_port(hosts):
    """Agents of version 0.2 use those, as do many other programs."""
    add_bridges(hosts[0], 1, [0]), add_bridges(hosts[1], 5, [0])
    kind, addresses, names = mdns.SERVICE_TYPE, ["10.42.0.5", hosts[1].address], []
    with hosts[1].entered(), zeroconf.Zeroconf(addresses) as other:
        service = zeroconf.ServiceInfo(
            kind, f"group-1.{kind}", 1234, server="it.local.", parsed_addresses=addresses
        )
        other.register_service(service, cooperating_responders=True)
        with announcing(*hosts) as (first, _):
            wait_until(lambda: found_by(first) == 2 * [hosts[1].address])
            with zeroconf.ServiceBrowser(other, kind, [lambda name, **_: names.append(name)]):
                wait_until(lambda: len(set(names)) == 3)
            told = [other.get_service_info(kind, name).parsed_addresses() for name in set(names)]
    assert [hosts[0].address] in told


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Two users with half each, whose machines have private bridges in the same ranges."""
    folder = tmp_path_factory.mktemp("finding")
    library = write_library(folder / "library", 1, FILE)
    with (
        Network() as network,
        Site(network, folder, library, "http", 2, "1/2", proxied=False) as site,
    ):
        for host, last_byte in zip(site.hosts.values(), (1, 5), strict=True):
            add_bridges(host, last_byte, range(18))
            counting = "chain out { type filter hook output priority 0; ip daddr 10.42.0.0/16 "
            rules = f"table ip astray {{\n{counting}tcp dport 7434 oifname != lo counter; }}\n}}\n"
            host.run("nft", "-f", "-", text=rules)
        site.fill()
        site.switch_on()
        site.acquainted()
        yield site


def problems(site):
    found = json.loads(site.at("user1", "doctor", "--json").process.communicate()[0])
    found = found["findings"] if isinstance(found, dict) else found
    return [f["detail"] for f in found if f["check"] == "neighbours" and f["remedy"]]


def test_nothing_calls_an_address_on_another_machines_bridge_and_a_new_one_disturbs_nobody(site):
    seen = site.state("user1").seen()
    add_bridges(site.hosts["user2"], 5, [18])
    site.until(lambda: site.is_proven("user1"), "the proofs")
    assert site.cost(lambda: site.verify([site.get("user1")])) < FILE / 10
    site.until(lambda: not problems(site), "the daemon to hear that they have met")
    assert site.state("user1").seen() == seen
    for host in site.hosts.values():
        assert "packets 0 " in host.run("nft", "list", "table", "ip", "astray")


FORKS_WHILE_IT_SEARCHES = """
import os, signal, sys, threading, fsspec

fs, right = fsspec.filesystem("cachefs", cache_dir=sys.argv[-1]), open(sys.argv[1], "rb").read()
importing, forking = threading.Event(), threading.Event()
os.register_at_fork(before=forking.set)

def pause(event, arguments):
    if event == "import" and arguments[0].startswith("zeroconf."):
        importing.set()
        forking.wait()

sys.addaudithook(pause)
threading.Thread(target=fs.cat_file, args=["file1"]).start()
assert importing.wait(60)
if not os.fork():
    signal.alarm(60)
    os._exit(fs.cat_file("file1") != right)
assert os.wait()[1] == 0
"""


def test_a_child_that_is_forked_while_the_library_for_a_search_is_loaded_can_read(site):
    site.switch_off(["user2"])
    program = [sys.executable, "-c", FORKS_WHILE_IT_SEARCHES]
    site.at("user2", site.library / "file1", program=program).wait()
    site.switch_on(["user2"])
    site.acquainted()


def test_doctor_names_a_route_that_leads_away_from_a_neighbour(site):
    host, route = site.hosts["user1"], (site.hosts["user2"].address, "dev", "br0")
    host.run("ip", "route", "add", *route)
    host.run("sysctl", "net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.eth0.rp_filter=0")
    host.run("sysctl", "net.ipv4.neigh.br0.retrans_time_ms=10")
    try:
        (problem,) = problems(site)
    finally:
        host.run("ip", "route", "del", *route)
    assert route[0] in problem and "does not lead to the local network" in problem


def test_doctor_names_what_keeps_a_running_agent_from_giving_and_it_recovers(site):
    host, state = site.hosts["user1"], site.state("user1")
    site.switch_off(["user1"])
    with host.entered(), socket.socket(type=socket.SOCK_DGRAM) as selfish:
        selfish.bind(("", 5353))
        site.switch_on(["user1"])
        site.until(lambda: state.status() and state.status().obstacles, "the failure")
        (problem,) = problems(site)
        assert "Another program keeps UDP port 5353" in problem
        assert site.cost(lambda: site.verify([site.get("user1")])) < FILE / 10
    site.until(lambda: state.is_served and not state.status().obstacles, "the recovery")


def test_of_two_networks_in_common_the_one_that_works_is_used(site):
    (first, second), state = site.hosts.values(), site.state("user1")
    before = wait_until(state.seen)
    lay_cable(first, second)
    (used,) = wait_until(lambda: (seen := state.seen()) != before and seen)
    second.drop(
        "firewall", f"ip daddr {used.host} tcp dport 7434 reject with tcp reset; tcp dport 9"
    )
    state.judge(Verdict.DEAD, used.name)  # As a `get` would.
    (other,) = {second.address, "192.168.1.2"} - {used.host}
    wait_until(
        lambda: [at.host for at in state.seen()] == [other] and used.name not in state.verdicts()
    )


@pytest.mark.parametrize("limit", ["net.ipv4.igmp_max_memberships", "net.core.optmem_max"])
def test_the_limit_that_allows_no_membership_is_named_until_it_is_raised(hosts, limit):
    with hosts[0].entered():
        if not Path("/proc/sys", *limit.split(".")).exists():
            pytest.skip("this kernel has that limit only for the whole machine")
    hosts[0].run("sysctl", f"{limit}=0")
    with announcing(*hosts) as (first, _):
        (obstacle,) = wait_until(lambda: first.obstacles)
        assert f"on eth0, since {limit} is too low" in obstacle
        hosts[0].run(*obstacle.split("`")[1].split())
        wait_until(lambda: not first.obstacles and searched_from(hosts[0])[1:])


def test_a_firewall_that_lets_no_multicast_out_is_named(hosts):
    chain = "chain out { type filter hook output priority 0; udp dport 5353 drop; }"
    hosts[0].run("nft", "-f", "-", text=f"table ip vpn {{\n{chain}\n}}\n")
    with announcing(hosts[0]) as (running,):
        (obstacle,) = wait_until(lambda: running.obstacles)
    assert "cannot be sent on eth0" in obstacle


def test_a_search_finds_them_behind_a_firewall_that_opens_only_port_5353(hosts):
    hosts[0].drop("firewall", "udp dport != 5353")
    with announcing(hosts[1]):
        assert wait_until(lambda: searched_from(hosts[0])) == [hosts[1].address]
