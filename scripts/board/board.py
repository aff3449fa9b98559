"""An emulated ARM board with 512 MB, a card and three USB NICs. It must run in a network namespace of its own."""

import json
import select
import socket
import struct
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

# Seconds to wait for anything. Emulation on a busy machine is slow, so no check is about speed.
PATIENCE = 600.0

ETH_P_ALL = 3
SOL_PACKET = 263
PACKET_AUXDATA = 8
TP_STATUS_VLAN_VALID = 0x10

# There is no udev, which leaves NICs named in plug order, and so no device for a login prompt to wait for.
KERNEL_OPTIONS = (
    "console=ttyAMA0 panic=0 quiet loglevel=1 ipv6.disable=1 systemd.unit=board.target systemd.firstboot=off "
    "systemd.mask=serial-getty@ttyAMA0.service systemd.mask=getty.target systemd.mask=systemd-logind.service"
)


class Failure(Exception):
    """The board did not do what was expected."""


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting until {what}")
        time.sleep(0.5)


class Cable:
    """The far end of a USB NIC's cable."""

    def __init__(self, name: str, mac: str) -> None:
        self.name = name
        self.mac = mac
        subprocess.run(["ip", "tuntap", "add", name, "mode", "tap"], check=True)
        subprocess.run(["ip", "link", "set", name, "addrgenmode", "none"], check=True)
        subprocess.run(["ip", "link", "set", name, "up"], check=True)
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.socket.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        self.socket.bind((name, ETH_P_ALL))

    def fileno(self) -> int:
        return self.socket.fileno()

    def send(self, frame: bytes) -> None:
        self.socket.send(frame)

    def receive(self) -> bytes:
        """Returns the next frame, with the VLAN tag that Linux took off."""
        frame, auxiliary, _, _ = self.socket.recvmsg(2048, socket.CMSG_SPACE(20))
        status, tci, tpid = struct.unpack("=I12xHH", auxiliary[0][2])
        return frame[:12] + struct.pack("!HH", tpid, tci) + frame[12:] if status & TP_STATUS_VLAN_VALID else frame

    def adapter(self, usb_port: int) -> dict[str, str]:
        """The properties of QEMU's device."""
        return {
            "driver": "usb-net",
            "id": f"usb-{self.name}",
            "netdev": self.name,
            "mac": self.mac,
            "bus": "xhci.0",
            "port": str(usb_port),
        }


class Board:
    """Boots `kernel`, `initrd.cpio` and `card.img` of a folder, and writes `console.log` there."""

    def __init__(self, folder: Path, cables: list[Cable]) -> None:
        self.console, console = socket.socketpair()
        monitor, far_monitor = socket.socketpair()
        monitor.settimeout(PATIENCE)
        self.monitor = monitor.makefile("rw")
        self.log = (folder / "console.log").open("wb", buffering=0)
        self.unread = b""
        command = [
            *("qemu-system-aarch64", "-M", "virt", "-cpu", "cortex-a72", "-accel", "tcg", "-m", "512"),
            *("-nodefaults", "-display", "none", "-nic", "none"),
            *("-kernel", "kernel", "-initrd", "initrd.cpio", "-append", KERNEL_OPTIONS),
            *("-drive", "file=card.img,format=raw,if=virtio", "-device", "qemu-xhci,id=xhci"),
            *("-chardev", f"socket,id=console,fd={console.fileno()}", "-serial", "chardev:console"),
            *("-chardev", f"socket,id=monitor,fd={far_monitor.fileno()}", "-mon", "monitor,mode=control"),
        ]
        for usb_port, cable in enumerate(cables, 1):
            command += ["-netdev", f"tap,id={cable.name},ifname={cable.name},script=no,downscript=no"]
            command += ["-device", ",".join(f"{key}={value}" for key, value in cable.adapter(usb_port).items())]
        with console, far_monitor, (folder / "qemu.log").open("wb") as errors:
            descriptors = [console.fileno(), far_monitor.fileno()]
            self.qemu = subprocess.Popen(command, cwd=folder, pass_fds=descriptors, stderr=errors)

    def start(self) -> None:
        self._execute("qmp_capabilities", {})
        self.await_boot()

    def stop(self) -> None:
        self.qemu.kill()
        self.qemu.wait()

    def await_boot(self) -> None:
        self._read_until(b"BOARD READY\n")

    def type(self, command: str) -> None:
        self.log.write(f"# {command}\n".encode())
        self.console.sendall(f"{command}\n".encode())

    def attempt(self, command: str) -> tuple[int, str]:
        """Runs a shell command, and returns its exit status and what it printed."""
        self.type(f"{{ {command}\n}} </dev/null; echo EXIT STATUS $?")
        output = self._read_until(b"EXIT STATUS ")
        return int(self._read_until(b"\n")), output.strip()

    def run(self, command: str) -> str:
        status, output = self.attempt(command)
        if status:
            raise Failure(f"`{command}` ended with status {status}:\n{output}")
        return output

    def unplug(self, cable: Cable) -> None:
        self._execute("device_del", {"id": f"usb-{cable.name}"}, event="DEVICE_DELETED")

    def plug(self, cable: Cable, usb_port: int) -> None:
        self._execute("device_add", cable.adapter(usb_port))

    def reset(self) -> None:
        """Resets the board without warning, so that what it has not written to the card is lost."""
        self._execute("system_reset", {}, event="RESET")
        self.await_boot()

    def _execute(self, command: str, arguments: dict[str, str], event: str | None = None) -> None:
        print(json.dumps({"execute": command, "arguments": arguments}), file=self.monitor, flush=True)
        awaited = {"return", event} - {None}
        while awaited:
            line = self.monitor.readline()
            if not line or "error" in (message := json.loads(line)):
                raise Failure(f"QEMU failed at {command}: {line or 'see qemu.log'}")
            awaited -= {*message, message.get("event")}

    def _read_until(self, marker: bytes) -> str:
        while marker not in self.unread:
            if not select.select([self.console], [], [], PATIENCE)[0] or not (data := self.console.recv(4096)):
                raise Failure(f"the console fell silent before {marker!r}")
            self.log.write(data)
            self.unread += data.replace(b"\r", b"")
        before, _, self.unread = self.unread.partition(marker)
        return before.decode(errors="replace")
