"""Tunnels between the switch and Linux's own, in the namespace `peer`. The host `near` is on the switch."""

import re
from functools import partial
from pathlib import Path

from ..checks import Step, expect, wait_until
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
    "erspan 1": (
        "type=erspan options:remote_ip=192.0.2.2 options:key=7 options:erspan_ver=1 options:erspan_idx=9",
        "erspan remote 192.0.2.1 seq key 7 erspan_ver 1 erspan 9",
    ),
    "erspan 2 over ipv6": (
        "type=ip6erspan options:remote_ip=2001:db8::2 options:key=1023 options:erspan_ver=2",
        "ip6erspan local 2001:db8::2 remote 2001:db8::1 seq key 1023 erspan_ver 2",
    ),
}
# ip-link(8) cannot give a GTP device a tunnel, so this sends GTP_CMD_NEWPDP of linux/gtp.h.
ADD_GTP_TUNNEL = """ip netns exec peer python3 -IS - <<END
import socket, struct
link = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 16)
def ask(family, flags, command, attributes):
    body = b"".join(struct.pack("HH4s", 8, *each) for each in attributes.items())
    link.send(struct.pack("IHH8xB3x", 20 + len(body), family, flags, command) + body)
    return link.recv(4096)
reply = ask(16, 1, 3, {2: b"gtp"})
family = struct.unpack_from("H", reply, reply.index(struct.pack("HH", 6, 1), 20) + 4)[0]
numbers = {1: socket.if_nametoindex("tunnel"), 2: 1, 8: 70000, 9: 8}
addresses = {4: socket.inet_aton("192.0.2.1"), 5: socket.inet_aton("10.0.0.1")}
assert ask(family, 5, 0, {key: struct.pack("I", n) for key, n in numbers.items()} | addresses)[16:20] == bytes(4)
END"""
SEGMENT_ROUTE = """
    ip netns exec peer sysctl -qw net.ipv6.conf.all.seg6_enabled=1 net.ipv6.conf.eth0.seg6_enabled=1
    ip -n peer address replace 2001:db8::3/128 dev eth0 nodad preferred_lft 0
    ip -n peer route replace 10.0.0.1 encap seg6 mode {} segs 2001:db8::1 dev eth0 src 10.0.0.2 mtu 1400"""
# Those without Ethernet inside, each with the commands that complete Linux's end.
IP_TUNNELS = {
    "gtpu": (
        "type=gtpu options:remote_ip=192.0.2.2 options:out_key=70000 options:in_key=8",
        "gtp role ggsn",
        ADD_GTP_TUNNEL,
    ),
    "srv6 with two segments": (
        "type=srv6 options:remote_ip=2001:db8::2 options:srv6_segs=2001:db8::2,2001:db8::3",
        "dummy",
        SEGMENT_ROUTE.format("encap"),
    ),
    "srv6 reduced": (
        "type=srv6 options:remote_ip=2001:db8::2 options:srv6_flowlabel=compute",
        "dummy",
        SEGMENT_ROUTE.format("encap.red"),
    ),
    # Debian's kernel has no Bareudp, but this puts the same on the wire.
    "bareudp": (
        "type=bareudp options:remote_ip=192.0.2.2 options:dst_port=5555 options:payload_type=ip",
        "ipip remote 192.0.2.1 encap fou encap-sport auto encap-dport 5555",
        "ip -n peer fou add port 5555 ipproto 4 2>/dev/null || :",
    ),
}
# Where the switch's end of the tunnel has its address.
UNDERLAYS = ["on a bridge", "on the nic"]
NEAR = "02:00:00:00:00:01"
WAYS = ["near peer 10.0.0.2", "peer near 10.0.0.1"]


def start(machine: Machine) -> None:
    machine.start_daemon()
    machine.run("modprobe --all fou gtp")
    machine.ip("""
        netns add near
        netns add peer
        link add near type veth peer name eth0 netns near
        link add wire up type veth peer name eth0 netns peer""")
    machine.ip(f"address add 10.0.0.1/24 dev eth0\nlink set eth0 address {NEAR} mtu 1400 up", "near")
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


def send_both_ways(machine: Machine, link: str) -> None:
    # Linux refuses to send a burst as one aggregate by a device that has no checksum offload.
    burst = "udp" if link.startswith(("ip6erspan", "gtp")) else "quic"
    checks = [f"{check} {way}" for check in ("reach", "tcp") for way in WAYS]
    machine.traffic(*checks, f"quic {WAYS[0]}", f"{burst} {WAYS[1]}")


def carry(machine: Machine, tunnel: str, underlay: str) -> None:
    connect(machine, underlay, *TUNNELS[tunnel])
    send_both_ways(machine, TUNNELS[tunnel][1])


def carry_ip(machine: Machine, tunnel: str, underlay: str) -> None:
    settings, link, commands = IP_TUNNELS[tunnel]
    connect(machine, underlay, settings, link)
    try:
        machine.run(f"""{commands}
            ip -n near neighbour replace 10.0.0.2 lladdr 02:00:00:00:00:02 dev eth0; ofctl del-flows br0
            ofctl add-flow br0 in_port=near,actions=tunnel
            ofctl add-flow br0 in_port=tunnel,actions=mod_dl_dst:{NEAR},mod_dl_src:02:00:00:00:00:02,near""")
        send_both_ways(machine, link)
    finally:
        machine.run("""
            ip -n near neighbour delete 10.0.0.2 dev eth0; ip -n peer route flush 10.0.0.1
            ofctl del-flows br0; ofctl add-flow br0 actions=normal""")


def exchange_erspan_fields(machine: Machine, version: str) -> None:
    """Each side drops what lacks the other's values."""
    flows = " ".join(f"options:{name}=flow" for name in ("erspan_ver", "erspan_idx", "erspan_dir", "erspan_hwid"))
    connect(machine, "on the nic", f"type=erspan options:remote_ip=192.0.2.2 options:key=7 {flows}", "erspan external")
    sent, received, field, others = {
        "1": ("1:42:0:0", "1:43:0:0", "tun_erspan_idx", "tun_erspan_ver=1"),
        "2": ("2:0:0:42", "2:0:1:43", "tun_erspan_hwid", "tun_erspan_ver=2,tun_erspan_dir=0"),
    }[version]
    send = f"in_port=near,actions=set_field:{version}->tun_erspan_ver,set_field:1->tun_erspan_dir,set_field:%d->{field}"
    machine.run(f"""
        tc -n peer -batch - <<END
        qdisc add dev tunnel clsact
        filter add dev tunnel egress matchall action tunnel_key set id 7 src_ip 192.0.2.2 dst_ip 192.0.2.1 \\
            erspan_opts {sent}
        filter add dev tunnel ingress prio 1 flower enc_key_id 7 erspan_opts {received} action pass
        filter add dev tunnel ingress prio 2 matchall action drop\nEND
        ofctl del-flows br0; ofctl add-flow br0 in_port=tunnel,{others},{field}=42,actions=near
        ofctl add-flow br0 '{send % 43},tunnel'""")
    try:
        machine.traffic(*(f"reach {way}" for way in WAYS))
        machine.run(f"ofctl add-flow br0 '{send % 44},tunnel'")
        expect("an answer to another value", machine.succeeds("ip netns exec near ping -c1 -W1 10.0.0.2"), False)
    finally:
        machine.run("ofctl del-flows br0; ofctl add-flow br0 actions=normal")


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


def follow_the_taps_guide(machine: Machine) -> None:
    """Runs the guide's own commands. The copies' route crosses the tap, from the home network through the router."""
    guide = (Path(__file__).parents[3] / "docs/raspberry-pi.md").read_text()
    blocks = re.findall(r"```sh\n(.*?)```", guide, re.DOTALL)
    addresses, mirror, on_the_pi, on_the_analyser = (
        next(block for block in blocks if word in block) for word in ("LAN=", "add-br", "type=erspan", "type erspan")
    )
    machine.start_daemon()
    machine.run("""
        ip link delete wire; for name in home router analyser; do
            ip netns add $name; ip netns exec $name sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.default.disable_ipv6=1
        done""")
    machine.ip("""
        link add own up type veth peer name pi netns home
        link add usb0 address 02:00:00:00:00:10 type veth peer name eth0 address 02:00:00:00:01:01 netns home
        link add usb1 address 02:00:00:00:00:11 type veth peer name eth0 address 02:00:00:00:01:02 netns router
        link add usb2 address 02:00:00:00:00:12 type veth peer name unused netns home
        link add far netns router type veth peer name eth0 netns analyser
        address add 192.0.2.10/24 dev own
        route add default via 192.0.2.1""")
    for namespace, ends, gateway in (
        ("home", {"pi": "192.0.2.1", "eth0": "10.0.0.1"}, "10.0.0.2"),
        ("router", {"eth0": "10.0.0.2", "far": "198.51.100.1"}, "10.0.0.1"),
        ("analyser", {"eth0": "198.51.100.7"}, "198.51.100.1"),
    ):
        lines = [f"address add {address}/24 dev {device}\nlink set {device} up" for device, address in ends.items()]
        machine.ip("\n".join([*lines, f"route add default via {gateway}"]), namespace)
    machine.ip("neighbour add 10.0.0.2 lladdr 02:00:00:00:01:02 dev eth0", "home")
    machine.ip("neighbour add 10.0.0.1 lladdr 02:00:00:00:01:01 dev eth0", "router")
    machine.run(f"ip netns exec analyser sh -e <<'END'\n{on_the_analyser}END\n{addresses}{mirror}{on_the_pi}")

    def expect_copies(packets: int) -> None:
        machine.run("ip netns exec home ping -c1 -W60 -s1472 10.0.0.2")
        counters = "cd /sys/class/net/copies/statistics; cat rx_packets rx_bytes"

        def received() -> list[int]:
            return list(map(int, machine.run(f"ip netns exec analyser sh -c '{counters}'").split()))

        wait_until("the copies arrive", lambda: received()[0] >= packets)
        expect("whole copies, and none of copies", received(), [packets, packets * 1514])

    expect_copies(2)
    # The sequence numbers start again.
    machine.run("""
        appctl exit; while [ -e /run/openvswitch/ovs-vswitchd.pid ]; do sleep 0.2; done
        vswitchd --detach --log-file -vconsole:off""")
    expect_copies(4)


def steps(machine: Machine) -> list[Step]:
    return [
        partial(start, machine),
        *(partial(carry, machine, tunnel, underlay) for underlay in UNDERLAYS for tunnel in TUNNELS),
        *(partial(carry_ip, machine, tunnel, underlay) for underlay in UNDERLAYS for tunnel in IP_TUNNELS),
        *(partial(exchange_geneve_options, machine, underlay) for underlay in UNDERLAYS),
        *(partial(exchange_erspan_fields, machine, version) for version in "12"),
        partial(follow_the_taps_guide, machine),
    ]
