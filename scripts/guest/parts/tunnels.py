"""Tunnels between the switch and Linux's own, in the namespace `peer`. The host `near` is on the switch."""

from functools import partial

from ..checks import Step, expect
from ..machine import Hardware, Machine

HARDWARE = Hardware({})

# The interface's settings, and the same for ip-link(8).
TUNNELS = {
    "gre": ("type=gre options:remote_ip=192.0.2.2", "gretap remote 192.0.2.1"),
    "gre with key, checksum and sequence": (
        "type=gre options:remote_ip=192.0.2.2 options:key=70000 options:csum=true options:seq=true",
        "gretap remote 192.0.2.1 key 70000 csum seq",
    ),
    "gre over ipv6": (
        "type=ip6gre options:remote_ip=2001:db8::2 options:key=7",
        "ip6gretap local 2001:db8::2 remote 2001:db8::1 key 7",
    ),
    "geneve": ("type=geneve options:remote_ip=192.0.2.2 options:key=7", "geneve remote 192.0.2.1 id 7"),
    "geneve over ipv6": ("type=geneve options:remote_ip=2001:db8::2 options:key=7", "geneve remote 2001:db8::1 id 7"),
}
# Where the switch's end of the tunnel has its address.
UNDERLAYS = ["on a bridge", "on the nic"]
WAYS = ["near peer 10.0.0.2", "peer near 10.0.0.1"]


def start(machine: Machine) -> None:
    machine.start_daemon()
    machine.ip("""
        netns add near
        netns add peer
        link add near type veth peer name eth0 netns near
        link add wire up type veth peer name eth0 netns peer""")
    machine.ip("address add 10.0.0.1/24 dev eth0\nlink set eth0 mtu 1400 up", "near")
    machine.ip("address add 192.0.2.2/24 dev eth0\naddress add 2001:db8::2/64 dev eth0 nodad\nlink set eth0 up", "peer")
    machine.run("vsctl add-br br0 -- add-port br0 near")


def connect(machine: Machine, underlay: str, settings: str, link: str) -> None:
    device = "under" if underlay == "on a bridge" else "wire"
    machine.run(f"""
        ip -n peer link delete tunnel 2>/dev/null || :; ip address flush dev wire scope global
        vsctl --if-exists del-port tunnel -- --if-exists del-br under
        vsctl add-port br0 tunnel -- set interface tunnel {settings}""")
    # A wire carries no aggregates, and a GRE socket cannot learn the size of their datagrams.
    aggregates = "on" if device == "under" else "off"
    machine.run(f"ip netns exec peer ethtool -K eth0 tx-udp-segmentation {aggregates}")
    if device == "under":
        machine.run("vsctl add-br under -- add-port under wire")
    machine.ip(f"""
        address add 192.0.2.1/24 dev {device}
        address add 2001:db8::1/64 dev {device} nodad
        link set {device} up""")
    commands = f"link add tunnel type {link}\naddress add 10.0.0.2/24 dev tunnel\nlink set tunnel mtu 1400 up"
    machine.ip(f"neighbour flush dev eth0\n{commands}", "peer")
    machine.ip("neighbour flush dev eth0", "near")


def carry(machine: Machine, tunnel: str, underlay: str) -> None:
    connect(machine, underlay, *TUNNELS[tunnel])
    machine.traffic(*(f"{check} {way}" for check in ("reach", "tcp", "quic") for way in WAYS))


def exchange_geneve_options(machine: Machine, underlay: str) -> None:
    """Each side drops what lacks the other's option."""
    connect(machine, underlay, "type=geneve options:remote_ip=192.0.2.2 options:key=7", "geneve external")
    machine.run("""
        tc -n peer -batch - <<END
        qdisc add dev tunnel clsact
        filter add dev tunnel egress matchall action tunnel_key set id 7 src_ip 192.0.2.2 dst_ip 192.0.2.1 \\
            dst_port 6081 geneve_opts ffff:01:0000002a
        filter add dev tunnel ingress prio 1 flower enc_key_id 7 geneve_opts ffff:01:00000063 action pass
        filter add dev tunnel ingress prio 2 matchall action drop\nEND
        ofctl add-tlv-map br0 '{class=0xffff,type=1,len=4}->tun_metadata0'; ofctl del-flows br0
        ofctl add-flow br0 in_port=tunnel,tun_metadata0=0x2a,actions=near
        ofctl add-flow br0 'in_port=near,actions=set_field:0x63->tun_metadata0,tunnel'""")
    try:
        machine.traffic(*(f"{check} {way}" for check in ("reach", "tcp") for way in WAYS))
        machine.run("ofctl add-flow br0 'in_port=near,actions=set_field:0x64->tun_metadata0,tunnel'")
        expect("an answer to another option", machine.succeeds("ip netns exec near ping -c1 -W1 10.0.0.2"), False)
    finally:
        machine.run("ofctl del-flows br0; ofctl del-tlv-map br0; ofctl add-flow br0 actions=normal")


def steps(machine: Machine) -> list[Step]:
    return [
        partial(start, machine),
        *(partial(carry, machine, tunnel, underlay) for underlay in UNDERLAYS for tunnel in TUNNELS),
        *(partial(exchange_geneve_options, machine, underlay) for underlay in UNDERLAYS),
    ]
