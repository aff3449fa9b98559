"""Kernel ports beside Linux's own bridge, NAT and VXLAN, with offloads on and both cores for everything."""

import contextlib
import os
import re
import time
from collections.abc import Callable, Iterator

from kernel import built_wire, small_packet_mpps, tcp_gbps
from lab import Figures, Host, Switch, sh

Shape = Callable[[contextlib.ExitStack, str, Host, Host], None]
# Nobody who runs a bridge for speed leaves its frames to iptables.
BRIDGE = "sysctl -qew net.bridge.bridge-nf-call-iptables=0; ip link add br0 up type bridge"


def bridged(stack: contextlib.ExitStack, kind: str, a: Host, b: Host) -> None:
    if kind == "linux":
        stack.callback(sh, "ip link del br0")
        sh(f"{BRIDGE} && ip link set {a.port} master br0 && ip link set {b.port} master br0")
    else:
        stack.enter_context(Switch(kind, "0,1")).call(
            "vsctl", f"add-br br0 -- add-port br0 {a.port} -- add-port br0 {b.port}"
        )


def translated(stack: contextlib.ExitStack, kind: str, a: Host, b: Host) -> None:
    if kind == "linux":
        stack.callback(sh, "nft flush ruleset")
        sh(f"sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.{a.port}.proxy_arp=1")
        sh(f"ip addr add 10.0.0.9 dev {b.port} && ip route add {a.ip} dev {a.port} && ip route add {b.ip} dev {b.port}")
        chain = f"chain out {{ type nat hook postrouting priority srcnat; oif {b.port} masquerade; }}"
        sh("nft -f -", stdin=f"table ip nat {{ {chain}; }}")
        return
    switch = stack.enter_context(Switch(kind, "0,1"))
    switch.call("vsctl", f"add-br br0 -- add-port br0 {a.port} -- add-port br0 {b.port}")
    b.sh("ip neigh add 10.0.0.9 lladdr 02:00:00:00:00:01 dev eth0")
    switch.add_flows(
        [
            "ip,actions=ct(nat,table=1)",
            f"table=1,ip,in_port={a.port},ct_state=+trk+new,actions=ct(commit,nat(src=10.0.0.9)),{b.port}",
            "table=1,ip,ct_state=+trk+est,actions=normal",
        ]
    )


def tunnelled(stack: contextlib.ExitStack, kind: str, a: Host, b: Host) -> None:
    """Two switches in namespaces of their own, with VXLAN between them."""
    sh("ip link add under1 mtu 1600 type veth peer name under2 mtu 1600")
    for number, host in enumerate((a, b), 1):
        name, under, own, far = f"s{number}", f"under{number}", f"192.0.2.{number}/24", f"192.0.2.{3 - number}"
        sh(f"ip netns add {name} && ip link set {under} netns {name} up && ip link set {host.port} netns {name} up")
        stack.callback(sh, f"ip netns del {name}")
        if kind == "linux":
            script = f"""{BRIDGE}; ip addr add {own} dev {under}; ip link set {host.port} master br0
                ip link add vx up master br0 type vxlan id 5 dstport 4789 remote {far}"""
        else:
            switch = stack.enter_context(Switch(kind, "0,1", namespace=name))
            switch.call("vsctl", f"add-br out -- add-port out {under} -- add-br br0 -- add-port br0 {host.port}")
            switch.call("vsctl", f"add-port br0 vx -- set interface vx type=vxlan options={{remote_ip={far},key=5}}")
            script = f"ip addr add {own} dev out; ip link set out up"
        sh(["ip", "netns", "exec", name, "sh", "-ec", script])


@contextlib.contextmanager
def network(shape: Shape, kind: str) -> Iterator[tuple[Host, Host]]:
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        os.sched_setaffinity(0, {0, 1})
        a, b = Host(1, offloads=True), Host(2, offloads=True)
        stack.callback(a.remove)
        stack.callback(b.remove)
        shape(stack, kind, a, b)
        a.sh(f"ping -c1 -w10 {b.ip}")
        yield a, b


def thousand_round_trips(a: Host, b: Host) -> float:
    with b.spawn("sockperf server --tcp") as server:
        time.sleep(0.5)
        try:
            report = a.sh(f"sockperf ping-pong --tcp -i {b.ip} -t 2")
        finally:
            server.kill()
    seconds, messages = re.findall(r"RunTime=([\d.]+) sec; SentMessages=(\d+)", report)[-1]
    return int(messages) / float(seconds) / 1000


def measure(kind: str, _seed: int) -> Figures:
    if kind not in ("turnout", "linux"):
        return {}
    figures = {}
    for name, shape in (("bridged_tcp", bridged), ("nat_tcp", translated), ("vxlan_tcp", tunnelled)):
        with network(shape, kind) as (a, b):
            figures[name] = tcp_gbps(a, b)
    with built_wire() as wire, network(bridged, kind) as (a, b):
        return figures | {"round_trips": thousand_round_trips(a, b), "small_frames": small_packet_mpps(wire, a, b)}
