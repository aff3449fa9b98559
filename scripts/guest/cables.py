"""This side of an emulated machine's NICs. It all lives in the test's own network and mount namespaces."""

import contextlib
import select
import socket
import struct
import subprocess
import time
from collections import Counter
from collections.abc import Iterator

from .checks import PATIENCE, Failure, wait_until

ETH_P_ALL = 3
SO_RCVBUFFORCE = 33
SOL_PACKET = 263
PACKET_AUXDATA = 8
TP_STATUS_VLAN_VALID = 0x10
# Two addresses of no machine here, and the EtherType for local experiments.
ADDRESSES, ETHER_TYPE = bytes.fromhex("020000000101 020000000102"), bytes.fromhex("88b5")


def outside(commands: str) -> None:
    """Runs shell commands on this side of the cables."""
    subprocess.run(["sh", "-ec", commands], check=True, stdout=subprocess.DEVNULL)


def numbered_frame(number: int, length: int, tag: bytes = b"") -> bytes:
    """QEMU's USB NIC pads a length that is a multiple of 64, so avoid those."""
    start = ADDRESSES + tag + ETHER_TYPE + number.to_bytes(4, "big")
    return start + bytes(1 + n % 251 for n in range(length - len(start)))


class Cable:
    """The far end of a NIC's cable, a TAP. `model` is QEMU's device, with any properties."""

    def __init__(self, name: str, mac: str, model: str) -> None:
        self.name, self.mac, self.model = name, mac, model
        outside(f"ip tuntap add {name} mode tap; ip link set {name} addrgenmode none mtu 9000; ip link set {name} up")
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.socket.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        self.socket.bind((name, ETH_P_ALL))
        # What has come out of the machine, and what hosts on this side have sent into it.
        self.received: list[bytes] = []
        self.sent: list[bytes] = []

    def behave_like_a_wire(self) -> None:
        """The machine's drivers turn offloads on at each boot, and would then get unfinished frames."""
        outside(f"ethtool -K {self.name} tx off tso off gso off")

    def send(self, *frames: bytes) -> None:
        for frame in frames:
            self.socket.send(frame)

    def collect(self, seconds: float = 0) -> list[bytes]:
        """Takes in frames until there has been none for this long, and returns all that were received."""
        while select.select([self.socket], [], [], seconds)[0]:
            frame, auxiliary, _, (_, _, direction, *_) = self.socket.recvmsg(1 << 17, socket.CMSG_SPACE(20))
            status, tci, tpid = struct.unpack("=I12xHH", auxiliary[0][2])
            if status & TP_STATUS_VLAN_VALID:
                frame = frame[:12] + struct.pack("!HH", tpid, tci) + frame[12:]
            (self.sent if direction == socket.PACKET_OUTGOING else self.received).append(frame)
        return self.received

    def forget(self) -> None:
        self.collect()
        self.received, self.sent = [], []

    def await_frames(self, frames: list[bytes]) -> None:
        """Waits for each of the frames to come out. It may have been padded."""
        while missing := unpadded(frames) - unpadded(self.collect()):
            if not select.select([self.socket], [], [], PATIENCE / 5)[0]:
                first = next(iter(missing))
                example = f"one has {len(first)} bytes, from {first[:60].hex()}"
                raise Failure(f"{missing.total()} of {len(frames)} frames did not come out of {self.name}; {example}")


def await_path(source: Cable, *destinations: Cable) -> None:
    """Waits for links to come up and ports to open."""
    probe = numbered_frame(0, 60) + time.monotonic_ns().to_bytes(8, "big") + b"\1"

    def passes() -> bool:
        source.send(probe)
        return all(probe in cable.collect(0.2) for cable in destinations)

    wait_until(f"frames pass from {source.name}", passes)


def unpadded(frames: list[bytes]) -> Counter[bytes]:
    return Counter(frame.rstrip(b"\0") for frame in frames)


@contextlib.contextmanager
def joined(one: str, other: str) -> Iterator[None]:
    """Joins two cables, or a cable and a host's link."""
    name = f"j-{one}"
    # Its mask lets EAPOL and LLDP through.
    outside(f"ip link add {name} type bridge mcast_snooping 0 group_fwd_mask 0x4008 nf_call_iptables 0")
    try:
        outside(f"ip link set {name} addrgenmode none; ip link set {name} up")
        outside(f"ip link set {one} master {name}; ip link set {other} master {name}")
        yield
    finally:
        outside(f"ip link delete {name}")


@contextlib.contextmanager
def host_on(cable: Cable, address: str, mtu: int = 1500) -> Iterator[None]:
    """A host at the end of a cable, in a namespace of the cable's name."""
    name = cable.name
    outside(f"ip netns add {name}; ip link add h-{name} type veth peer name eth0 mtu {mtu} netns {name}")
    try:
        outside(f"ip link set h-{name} addrgenmode none; ip -n {name} link set eth0 addrgenmode none")
        outside(f"ip link set h-{name} up; ip -n {name} link set eth0 up; ip -n {name} address add {address} dev eth0")
        with joined(name, f"h-{name}"):
            yield
    finally:
        outside(f"ip link delete h-{name}; ip netns delete {name}")
