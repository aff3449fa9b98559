"""An emulated machine: an x86-64 PC or an ARM board. It must run in a network namespace of its own."""

import json
import select
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .cables import Cable
from .checks import PATIENCE, Failure, wait_until

USB_NIC = "usb-net"
QEMU = {
    "amd64": "qemu-system-x86_64 -M q35 -cpu Nehalem",
    "arm64": "qemu-system-aarch64 -M virt -cpu cortex-a72",
}
CONSOLES = {"amd64": "ttyS0", "arm64": "ttyAMA0"}
# cdc_subset would claim QEMU's USB NIC, which it cannot drive. With random addresses, QEMU would translate every
# program anew each time that it starts.
KERNEL_OPTIONS = (
    "panic=0 quiet loglevel=1 mitigations=off cryptomgr.notests init_on_alloc=0 no_timer_check nokaslr norandmaps "
    "modprobe.blacklist=cdc_subset systemd.unit=guest.target systemd.firstboot=off systemd.show_status=no "
    "systemd.getty_auto=no systemd.mask=getty.target systemd.mask=systemd-logind.service systemd.mask=timers.target"
)


@dataclass(frozen=True)
class Hardware:
    # QEMU's device for each cable's name.
    nics: dict[str, str]
    # Without it the machine boots straight into a shell, with no udev, and much sooner.
    systemd: bool = False
    megabytes: int = 512
    devices: tuple[str, ...] = ()
    kernel_options: str = ""


class Machine:
    """Boots `kernel`, `initrd.cpio` and `disk.img` of a folder, leaves the disk as it was, and writes `console.log`."""

    def __init__(self, folder: Path, architecture: str, hardware: Hardware) -> None:
        self.folder, self.architecture = folder, architecture
        # These addresses are for documentation. They are not locally administered, so udev names USB NICs by them.
        nics = enumerate(hardware.nics.items())
        self.cables = {name: Cable(name, f"00:00:5e:00:53:1{n:x}", model) for n, (name, model) in nics}
        self.console, console = socket.socketpair()
        monitor, far_monitor = socket.socketpair()
        monitor.settimeout(PATIENCE)
        self.monitor = monitor.makefile("rw")
        self.log = (folder / "console.log").open("wb", buffering=0)
        self.unread = b""
        options = f"console={CONSOLES[architecture]} {KERNEL_OPTIONS} {hardware.kernel_options}"
        command = [
            *QEMU[architecture].split(),
            *("-accel", "tcg", "-m", str(hardware.megabytes), "-nodefaults", "-display", "none", "-nic", "none"),
            *("-L", "firmware/qemu", "-L", "firmware/seabios", "-kernel", "kernel", "-initrd", "initrd.cpio"),
            *("-append", options if hardware.systemd else f"{options} GUEST_INIT=shell"),
            *(word for device in hardware.devices for word in ("-device", device)),
            *("-drive", "file=disk.img,format=raw,if=virtio,snapshot=on", "-device", "qemu-xhci,id=xhci"),
            *("-virtfs", "local,path=share,mount_tag=share,security_model=none,readonly=on"),
            *("-chardev", f"socket,id=console,fd={console.fileno()}", "-serial", "chardev:console"),
            *("-chardev", f"socket,id=monitor,fd={far_monitor.fileno()}", "-mon", "monitor,mode=control"),
        ]
        usb_ports = iter(range(1, 5))
        for cable in self.cables.values():
            place = f"bus=xhci.0,port={next(usb_ports)}" if cable.model == USB_NIC else "romfile="
            command += ["-netdev", f"tap,id=to-{cable.name},ifname={cable.name},script=no,downscript=no"]
            command += ["-device", f"{cable.model},id=nic-{cable.name},netdev=to-{cable.name},mac={cable.mac},{place}"]
        with console, far_monitor, (folder / "qemu.log").open("wb") as errors:
            descriptors = [console.fileno(), far_monitor.fileno()]
            self.qemu = subprocess.Popen(
                command, cwd=folder, pass_fds=descriptors, stdin=subprocess.DEVNULL, stderr=errors
            )

    def start(self) -> None:
        self._execute("qmp_capabilities")
        self.await_boot()

    def stop(self) -> None:
        self.qemu.kill()
        self.qemu.wait()

    def pause(self, paused: bool) -> None:
        self._execute("stop" if paused else "cont")

    def await_boot(self) -> None:
        self._read_until(b"GUEST READY\n")

    def reboot(self) -> None:
        # `systemctl reboot` would ask logind.
        self.type("systemctl start --no-block --job-mode=replace-irreversibly reboot.target")
        self.await_boot()

    def reset(self) -> None:
        """Resets the machine without warning, so that what it has not written to the disk is lost."""
        self._execute("system_reset", event="RESET")
        self.await_boot()

    def type(self, command: str) -> None:
        self.log.write(f"# {command}\n".encode())
        self.console.sendall(f"{command}\n".encode())

    def attempt(self, commands: str) -> tuple[int, str]:
        """Runs shell commands up to the first that fails, and returns its exit status and what they printed."""
        self.type(f"(set -e; {commands.strip()}\n) </dev/null; echo EXIT STATUS $?")
        output = self._read_until(b"EXIT STATUS ")
        return int(self._read_until(b"\n")), output.strip()

    def succeeds(self, commands: str) -> bool:
        return self.attempt(commands)[0] == 0

    def run(self, commands: str) -> str:
        status, output = self.attempt(commands)
        if status:
            raise Failure(f"`{commands}` ended with status {status}:\n{output}")
        return output

    def ip(self, commands: str, namespace: str = "") -> None:
        """Runs lines of ip(8) in one process, since starting one is slow here."""
        self.run(f"ip {namespace and '-n'} {namespace} -batch - <<END\n{commands}\nEND")

    def traffic(self, *checks: str) -> None:
        """Runs checks of traffic.py inside the machine."""
        status, output = self.attempt("python3 -ISB /mnt/traffic.py " + " \\\n".join(f"'{check}'" for check in checks))
        if status:
            raise Failure(output)

    def service(self, key: str) -> str:
        return self.run(f"systemctl show --value --property={key} turnout")

    def start_daemon(self) -> None:
        """Without systemd: runs the package's programs, in place of any that ran before, with no bridges."""
        self.run("""
            if [ -e /run/openvswitch/ovs-vswitchd.pid ]; then appctl exit --cleanup || rm /run/openvswitch/*.pid; fi
            while [ -e /run/openvswitch/ovs-vswitchd.pid ]; do sleep 0.2; done
            rm -f /var/lib/openvswitch/*; cp --remove-destination /mnt/programs/* /usr/bin; modprobe tun
            vswitchd --detach --log-file -vconsole:off""")

    def kernel_names(self) -> dict[str, str]:
        """The kernel's name for each cable's NIC that it has."""
        lines = [line.split() for line in self.run("ip -brief link").splitlines() if "@" not in line]
        return {cable.name: words[0] for cable in self.cables.values() for words in lines if cable.mac in words}

    def await_nics(self) -> dict[str, str]:
        wait_until("the NICs appear", lambda: len(self.kernel_names()) == len(self.cables))
        return self.kernel_names()

    def unplug(self, cable: Cable) -> None:
        self._execute("device_del", event="DEVICE_DELETED", id=f"nic-{cable.name}")

    def plug(self, cable: Cable, usb_port: int) -> None:
        properties = {"id": f"nic-{cable.name}", "netdev": f"to-{cable.name}", "mac": cable.mac, "port": str(usb_port)}
        self._execute("device_add", None, driver=USB_NIC, bus="xhci.0", **properties)

    def _execute(self, command: str, event: str | None = None, **arguments: str) -> None:
        print(json.dumps({"execute": command, "arguments": arguments}), file=self.monitor, flush=True)
        awaited = {"return", event} - {None}
        while awaited:
            line = self.monitor.readline()
            if not line or "error" in (message := json.loads(line)):
                raise Failure(f"QEMU failed at {command}: {line or 'see qemu.log'}")
            awaited -= {*message, message.get("event")}

    def _read_until(self, marker: bytes) -> str:
        while marker not in self.unread:
            if not select.select([self.console], [], [], max(PATIENCE, 600))[0] or not (
                data := self.console.recv(4096)
            ):
                raise ConnectionError(f"the console fell silent before {marker!r}")
            self.log.write(data)
            self.unread += data.replace(b"\r", b"")
        before, _, self.unread = self.unread.partition(marker)
        return before.decode(errors="replace")
