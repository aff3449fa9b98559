"""Traffic between named network namespaces. It runs on both sides of the cables, so it stands alone.

traffic.py 'CHECK SOURCE DESTINATION ADDRESS'...      prints the checks that fail
"""

import ctypes
import os
import select
import socket
import struct
import sys
import time
from collections.abc import Callable

CLONE_NEWNET = 0x40000000
UDP_SEGMENT = 103
ETH_P_PAE = 0x888E
# Seconds of silence after which traffic counts as lost.
PATIENCE = 20.0
STREAM_LEN, DATAGRAM_LEN = 150_000, 1200
# A window and a burst fit the smallest ring of any emulated NIC, so nothing is lost for lack of speed.
WINDOW, BURST = 24_000, 20


class Lost(Exception):
    """What was sent did not arrive."""


def open_in(namespace: str, family: int, kind: int, protocol: int = 0) -> socket.socket:
    """Makes a socket in a namespace. `-` is this program's own."""
    setns = ctypes.CDLL(None).setns
    with open("/proc/self/ns/net") as home, open(home.name if namespace == "-" else f"/run/netns/{namespace}") as there:
        if setns(there.fileno(), CLONE_NEWNET):
            raise OSError(f"cannot enter {namespace}")
        try:
            opened = socket.socket(family, kind, protocol)
        finally:
            setns(home.fileno(), CLONE_NEWNET)
    opened.settimeout(PATIENCE)
    return opened


def family_of(address: str) -> int:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def stream(source: str, destination: str, address: str, protocol: int) -> None:
    data, arrived, sent = os.urandom(STREAM_LEN), b"", 0
    kind = (family_of(address), socket.SOCK_STREAM, protocol)
    with open_in(destination, *kind) as listener, open_in(source, *kind) as sender:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, WINDOW)
        listener.bind((address, 0))
        listener.listen()
        sender.connect(listener.getsockname())
        with listener.accept()[0] as receiver:
            while len(arrived) < len(data):
                readable, writable, _ = select.select([receiver], [sender] * (sent < len(data)), [], PATIENCE)
                if writable:
                    sent += sender.send(data[sent : sent + WINDOW])
                elif readable and (more := receiver.recv(STREAM_LEN)):
                    arrived += more
                else:
                    raise Lost(f"it stalled after {len(arrived)} bytes")
        if arrived != data:
            raise Lost("the data was changed")
        if protocol == socket.IPPROTO_TCP:
            # TCP gets through even where every aggregate is dropped. A resend for a late answer is reported back.
            resent, needless = struct.unpack_from("=100xI112xI", sender.getsockopt(protocol, socket.TCP_INFO, 256))
            if resent - needless > 10:
                raise Lost(f"{resent - needless} segments had to be sent again")


def tcp(source: str, destination: str, address: str) -> None:
    stream(source, destination, address, socket.IPPROTO_TCP)


def sctp(source: str, destination: str, address: str) -> None:
    stream(source, destination, address, socket.IPPROTO_SCTP)


def datagrams(source: str, destination: str, address: str, as_one: bool) -> None:
    burst = [os.urandom(DATAGRAM_LEN) for _ in range(BURST)]
    kind = (family_of(address), socket.SOCK_DGRAM)
    with open_in(destination, *kind) as receiver, open_in(source, *kind) as sender:
        receiver.bind((address, 0))
        sender.connect(receiver.getsockname())
        if as_one:
            sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, DATAGRAM_LEN)
        for message in [b"".join(burst)] if as_one else burst:
            sender.send(message)
        for count, datagram in enumerate(burst):
            if not select.select([receiver], [], [], PATIENCE)[0] or receiver.recv(1 << 16) != datagram:
                raise Lost(f"only the first {count} of {BURST} datagrams arrived")


def udp(source: str, destination: str, address: str) -> None:
    datagrams(source, destination, address, as_one=False)


def quic(source: str, destination: str, address: str) -> None:
    """A burst of datagrams in one aggregate, as QUIC stacks send them."""
    datagrams(source, destination, address, as_one=True)


def reach(source: str, destination: str, address: str) -> None:
    """Waits for links to come up and neighbours to be found."""
    kind = (family_of(address), socket.SOCK_DGRAM)
    with open_in(destination, *kind) as receiver, open_in(source, *kind) as sender:
        receiver.bind((address, 0))
        deadline = time.monotonic() + 3 * PATIENCE
        while not select.select([receiver], [], [], 0)[0]:
            if time.monotonic() > deadline:
                raise Lost("nothing gets through")
            sender.sendto(b"", receiver.getsockname())
            select.select([receiver], [], [], 0.5)


def eapol(source: str, destination: str, devices: str) -> None:
    """As between wpa_supplicant and hostapd, on the devices `FROM,TO`."""
    frame = bytes.fromhex("0180c2000003 020000000102 888e 01010000") + bytes(42)
    kind = (socket.AF_PACKET, socket.SOCK_RAW)
    with open_in(source, *kind) as sender, open_in(destination, *kind) as receiver:
        for end, device in zip((sender, receiver), devices.split(",")):
            end.bind((device, ETH_P_PAE))
        sender.send(frame)
        if receiver.recv(2048) != frame:
            raise Lost("another frame came")


CHECKS: list[Callable[[str, str, str], None]] = [tcp, sctp, udp, quic, reach, eapol]


def run(checks: list[str]) -> list[str]:
    """Returns the failures."""
    failures = []
    for text in checks:
        name, *arguments = text.split()
        try:
            next(check for check in CHECKS if check.__name__ == name)(*arguments)
        except (Lost, OSError) as error:
            failures.append(f"{text}: {error}")
            if name == "reach":
                break
    return failures


if __name__ == "__main__":
    sys.exit("\n".join(run(sys.argv[1:])) or 0)
