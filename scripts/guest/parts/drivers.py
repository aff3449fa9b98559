"""Kernel ports on real drivers. What a Linux bridge carries between a container and a NIC, the switch must carry.

near (a container) --- veth [ bridge ] NIC --- cable --- virtio NIC in the namespace far
"""

import contextlib
import struct
import time
from collections.abc import Iterator
from functools import partial

from ..cables import ADDRESSES, await_path, joined, numbered_frame
from ..checks import Step, expect, expect_in, wait_until
from ..machine import USB_NIC, Hardware, Machine

# The NICs are named for their drivers.
HARDWARE = Hardware(
    {
        "far": "virtio-net-pci",
        "e1000e": "e1000e",
        "8139cp": "rtl8139",
        "virtio_net": "virtio-net-pci",
        "rndis_host": USB_NIC,
    }
)
NICS = list(HARDWARE.nics)[1:]
# It inserts its tag in software.
VLAN = "virtio_net.7"
LINUX, TURNOUT = "through a linux bridge", "through turnout"
# Prefixes of the hosts' addresses.
PLAIN, IPV6, TAGGED, VXLAN, TWO_TAGS = "10.0.0.", "fd00::", "10.0.1.", "10.0.2.", "10.0.3."


def equip(machine: Machine, host: str, number: int) -> None:
    """Gives a host's eth0 its addresses, a VLAN and a tunnel of its own. QEMU's NICs cut long frames with tags."""
    commands = f"""
        link set eth0 mtu 1480 up
        address add {PLAIN}{number}/24 dev eth0
        address add {IPV6}{number}/64 dev eth0 nodad
        link add link eth0 name tagged up type vlan id 10
        address add {TAGGED}{number}/24 dev tagged
        link add link tagged name inner mtu 1400 up type vlan id 20
        address add {TWO_TAGS}{number}/24 dev inner
        link add vxlan up mtu 1400 type vxlan id 1 dstport 4789 remote {PLAIN}{3 - number} udpcsum
        address add {VXLAN}{number}/24 dev vxlan"""
    machine.ip(commands, host)


def start(machine: Machine) -> None:
    # QEMU's USB NIC is RNDIS in its second configuration.
    machine.run("modprobe -a e1000e 8139cp virtio_net xhci-pci bridge sctp")
    wait_until("the USB NIC is found", lambda: machine.succeeds("test -e /sys/bus/usb/devices/1-1:1.0"))
    machine.run("echo 2 >/sys/bus/usb/devices/1-1/bConfigurationValue; modprobe rndis_host")
    machine.ip("\n".join(f"link set {old} name {new}" for new, old in machine.await_nics().items()))
    drivers = machine.run(
        f"for nic in {' '.join(NICS)}; do basename $(readlink /sys/class/net/$nic/device/driver); done"
    )
    expect("the drivers", drivers.split(), NICS)
    machine.ip("""
        netns add near
        netns add far
        netns add far.7
        link add near type veth peer name eth0 netns near
        link set far netns far name eth0""")
    machine.ip(
        "link set eth0 up allmulticast on\nlink add link eth0 name v type vlan id 7\nlink set v netns far.7 name eth0",
        "far",
    )
    for host, number in ("near", 1), ("far", 2), ("far.7", 2):
        equip(machine, host, number)
    for cable in machine.cables.values():
        cable.behave_like_a_wire()
    machine.start_daemon()


@contextlib.contextmanager
def bridge(machine: Machine, kind: str, *ports: str, settings: str = "") -> Iterator[None]:
    """The settings are for the last port. Like a user's NICs, the ports are down before and after."""
    if kind == LINUX:
        machine.ip(
            "link add br0 up type bridge mcast_snooping 0\n" + "\n".join(f"link set {p} master br0 up" for p in ports)
        )
    else:
        settings = settings and f"-- set interface {ports[-1]} {settings}"
        machine.run(f"vsctl add-br br0 {' '.join(f'-- add-port br0 {port}' for port in ports)} {settings}")
    try:
        yield
    finally:
        machine.run("ip link delete br0" if kind == LINUX else "vsctl del-br br0")
        machine.ip("\n".join(f"link set {port} down" for port in ports))


def await_carrier(machine: Machine, nic: str) -> None:
    wait_until(f"{nic} has a carrier", lambda: machine.attempt(f"cat /sys/class/net/{nic}/carrier")[1] == "1")


@contextlib.contextmanager
def merging(machine: Machine, nic: str, features: str = "gro") -> Iterator[None]:
    """Has the NIC merge what arrives within 20 ms, as a busy one merges what arrives in one interrupt."""
    files = f"/sys/class/net/{nic}"
    machine.run(f"ethtool -K {nic} {features} on; echo 20000000 >{files}/gro_flush_timeout")
    try:
        yield
    finally:
        machine.run(f"ethtool -K {nic} rx-gro-list off; echo 0 >{files}/gro_flush_timeout")


def check(machine: Machine, far: str, *cases: tuple[str, str]) -> None:
    """Runs each kind of traffic to each prefix both ways, starting with no neighbour known."""
    machine.run(f"ip -n near neighbour flush all; ip -n {far} neighbour flush all")
    reach = [("reach", prefix) for prefix in dict.fromkeys(prefix for _, prefix in cases)]
    ways = [f"near {far} {{}}2", f"{far} near {{}}1"]
    machine.traffic(*(f"{kind} {way.format(prefix)}" for kind, prefix in [*reach, *cases] for way in ways))


def carry(machine: Machine, nic: str, kind: str, far: str = "far") -> None:
    with joined("far", nic.partition(".")[0]), bridge(machine, kind, "near", nic):
        await_carrier(machine, nic)
        # QEMU's e1000e finds no checksum behind two tags, for a Linux bridge either.
        prefixes = [PLAIN, IPV6, TAGGED, VXLAN] + [TWO_TAGS] * (nic != "e1000e")
        tcp = [("tcp", prefix) for prefix in prefixes]
        check(machine, far, ("quic", PLAIN), ("quic", IPV6), ("quic", TAGGED), ("sctp", PLAIN), *tcp, ("udp", PLAIN))


def carry_on_a_vlan_interface(machine: Machine, kind: str) -> None:
    machine.run(f"ip link set virtio_net up; ip link add link virtio_net {VLAN} type vlan id 7")
    try:
        carry(machine, VLAN, kind, "far.7")
    finally:
        machine.run(f"ip link delete {VLAN}; ip link set virtio_net down")


def carry_behind_fraglist_gro(machine: Machine, kind: str) -> None:
    """OpenWrt turns this on for every NIC."""
    with joined("far", "e1000e"), merging(machine, "e1000e", "rx-gro-list"), bridge(machine, kind, "near", "e1000e"):
        await_carrier(machine, "e1000e")
        check(machine, "far", ("udp", PLAIN), ("udp", TAGGED), ("udp", VXLAN), ("tcp", TAGGED), ("tcp", VXLAN))


def with_checksum(data: bytes, offset: int, pseudo_header: bytes = b"") -> bytes:
    total = int.from_bytes(pseudo_header + data, "big") % 0xFFFF or 0xFFFF
    return data[:offset] + (0xFFFF - total).to_bytes(2, "big") + data[offset + 2 :]


def tcp_segment(number: int) -> bytes:
    """One of a stream whose IP ID never changes, as RFC 6864 allows."""
    hosts = bytes([10, 9, 0, 1, 10, 9, 0, 2])
    tcp = struct.pack("!HHIIBBH4x", 5000, 80, 1000 * number, 1, 0x50, 0x10, 512) + bytes([1 + number]) * 1000
    ip = struct.pack("!BBHHHBB2x", 0x45, 0, 20 + len(tcp), 7, 0x4000, 64, 6) + hosts
    return (
        ADDRESSES
        + b"\x08\x00"
        + with_checksum(ip, 10)
        + with_checksum(tcp, 16, hosts + struct.pack("!HH", 6, len(tcp)))
    )


def copy_exact_frames(machine: Machine) -> None:
    with merging(machine, "e1000e"), bridge(machine, TURNOUT, "8139cp", "e1000e", settings="options:exact-frames=true"):
        await_path(machine.cables["e1000e"], machine.cables["8139cp"])
        machine.cables["e1000e"].send(*(segments := [tcp_segment(number) for number in range(20)]))
        machine.cables["8139cp"].await_frames(segments)


def hear_nothing_sent_with_two_queues(machine: Machine) -> None:
    with bridge(machine, TURNOUT, "virtio_net", "e1000e", settings="options:n_rxq=2"):
        await_path(machine.cables["virtio_net"], machine.cables["e1000e"])
        machine.cables["virtio_net"].send(*(burst := [numbered_frame(number, 100) for number in range(20)]))
        machine.cables["e1000e"].await_frames(burst)
        expect_in("the port's counters", machine.run("ofctl dump-ports br0 e1000e"), "rx pkts=0, bytes=0, drop=0")
        await_path(machine.cables["e1000e"], machine.cables["virtio_net"])


def keep_a_member_nic_silent(machine: Machine) -> None:
    cable = machine.cables["e1000e"]
    cable.forget()
    with bridge(machine, TURNOUT, "e1000e"):
        await_carrier(machine, "e1000e")
        # Linux announces an address within a second or two of the carrier.
        machine.run("sleep 4")
        expect("frames from a member NIC", [frame.hex() for frame in cable.collect()], [])
    machine.run("ip link set e1000e up")
    wait_until("the host speaks on a NIC of its own", cable.collect)
    machine.run("ip link set e1000e down")


def pass_eapol_to_the_host(machine: Machine) -> None:
    with joined("far", "e1000e"), bridge(machine, TURNOUT, "near", "e1000e"):
        await_carrier(machine, "e1000e")
        machine.traffic(f"reach near far {PLAIN}2", "eapol far - eth0,e1000e", "eapol - far e1000e,eth0")


def send_a_whole_burst_through_af_xdp(machine: Machine) -> None:
    """The USB NIC is far slower than the burst."""
    with bridge(machine, TURNOUT, "virtio_net", "rndis_host", settings="type=afxdp"):
        await_path(machine.cables["virtio_net"], machine.cables["rndis_host"])
        machine.pause(True)
        machine.cables["virtio_net"].send(*(burst := [numbered_frame(number, 300) for number in range(1, 301)]))
        time.sleep(0.2)
        machine.pause(False)
        machine.cables["rndis_host"].await_frames(burst)


def refuse_jumbo_frames_on_af_xdp(machine: Machine) -> None:
    with bridge(machine, TURNOUT, "e1000e", settings="type=afxdp options:xdp-mode=generic"):
        machine.attempt("vsctl set interface e1000e mtu_request=9000")
        expect("the NIC's MTU", machine.run("cat /sys/class/net/e1000e/mtu"), "1500")
        expect_in("the log", machine.run("tail -n5 /var/log/openvswitch/ovs-vswitchd.log"), "9000")


def steps(machine: Machine) -> list[Step]:
    alone = [
        *(copy_exact_frames, hear_nothing_sent_with_two_queues, keep_a_member_nic_silent, pass_eapol_to_the_host),
        *(send_a_whole_burst_through_af_xdp, refuse_jumbo_frames_on_af_xdp),
    ]
    return [
        partial(start, machine),
        *(partial(carry, machine, nic, kind) for nic in NICS for kind in (LINUX, TURNOUT)),
        *(partial(carry_on_a_vlan_interface, machine, kind) for kind in (LINUX, TURNOUT)),
        *(partial(carry_behind_fraglist_gro, machine, kind) for kind in (LINUX, TURNOUT)),
        *(partial(step, machine) for step in alone),
    ]
