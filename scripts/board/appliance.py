"""Follows docs/raspberry-pi.md on the emulated board, and then pulls its plugs."""

import itertools
import select
import sys
import time
from pathlib import Path

from board import PATIENCE, Board, Cable, Failure, wait_until

HEADER = bytes.fromhex("020000000101 020000000102")
VLAN_TAG = bytes.fromhex("8100 a064")
# The EtherType for local experiments.
ETHER_TYPE = bytes.fromhex("88b5")
# Over a second, within which flows must be saved, and under the five after which ext4 commits of its own accord.
SECONDS_BEFORE_RESET = 3


def expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise Failure(f"{what}: expected {expected!r}, found {found!r}")


class Appliance:
    def __init__(self, folder: Path) -> None:
        self.cables = [Cable(name, f"02:00:00:00:00:1{n}") for n, name in enumerate(["lan", "wan", "monitor"])]
        self.lan, self.wan, self.monitor = self.cables
        self.board = Board(folder, self.cables)
        self.serial_numbers = itertools.count()

    def frame(self, length: int, tag: bytes = b"") -> bytes:
        """A frame unlike any before. The emulated NIC pads a length that is a multiple of 64, so avoid those."""
        start = HEADER + tag + ETHER_TYPE + next(self.serial_numbers).to_bytes(4, "big")
        return start + bytes(n % 251 for n in range(length - len(start)))

    def outputs(self, source: Cable, frame: bytes, count: int, seconds: float) -> list[str]:
        """Sends a frame, and names the cables that it comes out of. Waits that long for `count`, briefly for more."""
        source.send(frame)
        names: list[str] = []
        while ready := select.select(self.cables, [], [], seconds if len(names) < count else 0.3)[0]:
            names += [cable.name for cable in ready if cable.receive() == frame]
        return sorted(names)

    def check_mirror(self) -> None:
        for source, far_side in (self.lan, self.wan), (self.wan, self.lan):
            wait_until("frames pass", lambda: len(self.outputs(source, self.frame(60), 2, 2)) >= 2)
            for frame in self.frame(60), self.frame(1514), self.frame(300, VLAN_TAG):
                found = self.outputs(source, frame, 2, PATIENCE)
                expect(f"{len(frame)} bytes from {source.name}", found, sorted([far_side.name, "monitor"]))
        expect("a frame from the monitor", self.outputs(self.monitor, self.frame(60), 1, 2), [])
        numbers = self.board.run("vsctl " + " ".join(f"-- get interface {cable.name} ofport" for cable in self.cables))
        expect("port numbers", numbers.split(), ["1", "2", "3"])

    def kernel_names(self) -> dict[str, str]:
        """The kernel's name for each cable's adapter that it has."""
        lines = [line.split() for line in self.board.run("ip -brief link").splitlines()]
        return {cable.name: words[0] for cable in self.cables for words in lines if cable.mac in words}

    def service(self, key: str) -> str:
        return self.board.run(f"systemctl show --value --property={key} turnout")

    def flows(self) -> list[str]:
        return sorted(line.strip() for line in self.board.run("ofctl --no-stats --no-names dump-flows br0").splitlines())

    def check_ifupdown_bridge(self) -> None:
        expect("the allow-ovs bridge's ports", self.board.run("vsctl list-ports br1").split(), ["patch1", "vlan100"])
        expect("its address", "192.0.2.1/24" in self.board.run("ip -brief address show up dev br1"), True)
        expect("its saved flow", "udp actions=drop" in self.board.run("ofctl dump-flows br1"), True)

    def install(self) -> None:
        self.board.start()
        self.board.run("dpkg --install /root/turnout.deb")
        expect("the service", self.service("ActiveState"), "active")

    def set_up_the_mirror(self) -> None:
        wait_until("the NICs appear", lambda: len(self.kernel_names()) == 3)
        self.board.run("vsctl add-br br0 -- set bridge br0 fail_mode=secure other_config:persist-flows=true")
        for number, cable in enumerate(self.cables, 1):
            settings = f"ofport_request={number} options:match-mac={cable.mac}"
            self.board.run(f"vsctl add-port br0 {cable.name} -- set interface {cable.name} {settings}")
        self.board.run("ofctl add-flow br0 in_port=lan,actions=wan,monitor")
        self.board.run("ofctl add-flow br0 in_port=wan,actions=lan,monitor")
        self.check_mirror()
        self.board.run("vsctl doctor")
        status = self.board.run("vsctl get interface lan status")
        expect("the host hears member NICs", "host_receives_traffic" in status, False)

    def replug_in_reverse_order(self) -> None:
        before = self.kernel_names()
        for cable in self.cables:
            self.board.unplug(cable)
        wait_until("the NICs go", lambda: not self.kernel_names())
        for usb_port, cable in enumerate(sorted(self.cables, key=lambda cable: before[cable.name], reverse=True), 1):
            self.board.plug(cable, usb_port)
            wait_until(f"{cable.name} appears", lambda: cable.name in self.kernel_names())
        expect("the kernel's names stayed", self.kernel_names() == before, False)
        self.check_mirror()
        expect("restarts", self.service("NRestarts"), "0")

    def hang_the_daemon(self) -> None:
        self.board.run(f"kill -STOP {self.service('MainPID')}")
        wait_until("the watchdog restarts it", lambda: self.service("NRestarts") == "1")
        self.check_mirror()

    def reset_without_warning(self) -> None:
        self.board.run("cp /root/interfaces /etc/network && ifup --allow=ovs br1 && sync")
        self.board.run("ofctl add-flow br1 udp,actions=drop")
        self.board.run("ofctl add-flow br0 priority=9,tcp,actions=drop && ofctl add-flow br0 priority=9,udp,actions=drop")
        self.board.run("vsctl set bridge br0 external_ids:last=change && ofctl del-flows br0 tcp")
        before = self.flows()
        expect("the number of flows", len(before), 3)
        time.sleep(SECONDS_BEFORE_RESET)
        self.board.reset()
        self.check_mirror()
        expect("flows", self.flows(), before)
        expect("the last transaction", self.board.run("vsctl get bridge br0 external_ids:last"), "change")
        self.check_ifupdown_bridge()

    def reboot(self) -> None:
        # `systemctl reboot` would ask logind, over a D-Bus that the board lacks.
        self.board.type("systemctl start --no-block --job-mode=replace-irreversibly reboot.target")
        self.board.await_boot()
        self.check_mirror()
        self.check_ifupdown_bridge()
        print("    " + self.board.run(f"grep VmRSS /proc/{self.service('MainPID')}/status"))

    def remove(self) -> None:
        self.board.run("dpkg --purge turnout")
        expect("forwarding without the switch", self.outputs(self.lan, self.frame(60), 1, 2), [])
        self.board.run("grep -q br1 /var/lib/openvswitch/conf.db && test -s /var/lib/openvswitch/br0.flows")


def main(folder: Path) -> None:
    appliance = Appliance(folder)
    steps = [
        appliance.install,
        appliance.set_up_the_mirror,
        appliance.replug_in_reverse_order,
        appliance.hang_the_daemon,
        appliance.reset_without_warning,
        appliance.reboot,
        appliance.remove,
    ]
    try:
        for step in steps:
            start = time.monotonic()
            step()
            print(f"ok: {step.__name__.replace('_', ' ')} ({time.monotonic() - start:.0f} s)", flush=True)
    except Failure as failure:
        print(f"FAILED: {failure}\nThe board's console is in {folder}/console.log.", flush=True)
        sys.exit(appliance.board.attempt("journalctl --no-pager --lines=40")[1])
    finally:
        appliance.board.stop()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
