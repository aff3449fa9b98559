"""Follows docs/raspberry-pi.md with the package and three USB NICs, and pulls its plugs. The ARM board runs it too."""

import itertools
import time

from .. import traffic
from ..cables import Cable, await_path, host_on, numbered_frame, unpadded
from ..checks import Failure, Step, expect, expect_in, wait_until
from ..machine import USB_NIC, Hardware, Machine

HARDWARE = Hardware(dict.fromkeys(["lan", "wan", "monitor"], USB_NIC), systemd=True)
STORY = True

VLAN_TAG = bytes.fromhex("8100 a064")
# Over a second, within which flows must be saved, and under the five after which ext4 commits of its own accord.
SECONDS_BEFORE_RESET = 3


class Appliance:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.cables = list(machine.cables.values())
        self.lan, self.wan, self.monitor = self.cables
        self.serial_numbers = itertools.count(1)

    def outputs(self, source: Cable, seconds: float) -> list[str]:
        """Sends a frame unlike any before, and names the cables that it has come out of after a while."""
        source.send(frame := numbered_frame(next(self.serial_numbers), 60))
        time.sleep(seconds)
        return [cable.name for cable in self.cables if frame in cable.collect()]

    def check_copies(self, source: Cable, frames: list[bytes]) -> None:
        source.send(*frames)
        for cable in self.cables:
            if cable is not source:
                cable.await_frames(frames)

    def check_mirror(self) -> None:
        for source, far_side in (self.lan, self.wan), (self.wan, self.lan):
            await_path(source, far_side, self.monitor)
            for length, tag in (60, b""), (1514, b""), (300, VLAN_TAG):
                self.check_copies(source, [frame := numbered_frame(next(self.serial_numbers), length, tag)])
                copies = [cable.collect(0.1).count(frame) for cable in (source, far_side, self.monitor)]
                expect(f"copies of {length} bytes from {source.name}", copies, [0, 1, 1])
        expect("a frame from the monitor", self.outputs(self.monitor, 2), [])
        numbers = self.machine.run("vsctl " + " ".join(f"-- get interface {name} ofport" for name in HARDWARE.nics))
        expect("port numbers", numbers.split(), ["1", "2", "3"])

    def flows(self) -> list[str]:
        return sorted(map(str.strip, self.machine.run("ofctl --no-stats --no-names dump-flows br0").splitlines()))

    def check_ifupdown_bridge(self) -> None:
        expect("the allow-ovs bridge's ports", self.machine.run("vsctl list-ports br1").split(), ["patch1", "vlan100"])
        expect_in("its address", self.machine.run("ip -brief address show up dev br1"), "192.0.2.1/24")
        expect("ovs_mtu", self.machine.run("cat /sys/class/net/vlan100/mtu"), "1400")
        expect_in("its saved flow", self.machine.run("ofctl dump-flows br1"), "udp actions=drop")

    def install(self) -> None:
        self.machine.run("dpkg --install /mnt/turnout.deb")
        expect("the service", self.machine.service("ActiveState"), "active")

    def set_up_the_mirror(self) -> None:
        self.machine.await_nics()
        self.machine.run("vsctl add-br br0 -- set bridge br0 fail_mode=secure other_config:persist-flows=true")
        for number, cable in enumerate(self.cables, 1):
            settings = f"ofport_request={number} options:match-mac={cable.mac} options:exact-frames=true"
            self.machine.run(f"vsctl add-port br0 {cable.name} -- set interface {cable.name} {settings}")
        self.machine.run("ofctl add-flow br0 in_port=lan,actions=wan,monitor")
        self.machine.run("ofctl add-flow br0 in_port=wan,actions=lan,monitor")
        self.check_mirror()
        self.machine.run("vsctl doctor")
        status = self.machine.run("vsctl get interface lan status")
        expect("the host hears member NICs", "host_receives_traffic" in status, False)

    def replug_in_reverse_order(self) -> None:
        before = self.machine.kernel_names()
        for cable in self.cables:
            self.machine.unplug(cable)
        wait_until("the NICs go", lambda: not self.machine.kernel_names())
        for usb_port, cable in enumerate(sorted(self.cables, key=lambda cable: before[cable.name], reverse=True), 1):
            self.machine.plug(cable, usb_port)
            wait_until(f"{cable.name} appears", lambda: cable.name in self.machine.kernel_names())
        self.check_mirror()
        if self.machine.succeeds("test -e /run/udev/control"):
            names = {cable.name: "enx" + cable.mac.replace(":", "") for cable in self.cables}
            expect("the names that udev gave", self.machine.kernel_names(), names)
        else:
            expect("the kernel's names stayed", self.machine.kernel_names() == before, False)
        expect("restarts", self.machine.service("NRestarts"), "0")

    def hang_the_daemon(self) -> None:
        self.machine.run(f"kill -STOP {self.machine.service('MainPID')}")
        wait_until("the watchdog restarts it", lambda: self.machine.service("NRestarts") == "1")
        self.check_mirror()

    def reset_without_warning(self) -> None:
        self.machine.run("""
            cp /mnt/interfaces /etc/network; ifup --allow=ovs br1; sync
            ofctl add-flow br1 udp,actions=drop
            ofctl add-flow br0 priority=9,sctp,actions=drop; ofctl add-flow br0 priority=9,udp,actions=drop
            vsctl set bridge br0 external_ids:last=change; ofctl del-flows br0 udp""")
        before = self.flows()
        expect("the number of flows", len(before), 3)
        time.sleep(SECONDS_BEFORE_RESET)
        self.machine.reset()
        self.check_mirror()
        expect("flows", self.flows(), before)
        expect("the last transaction", self.machine.run("vsctl get bridge br0 external_ids:last"), "change")
        self.check_ifupdown_bridge()

    def reboot(self) -> None:
        self.machine.reboot()
        self.check_mirror()
        self.check_ifupdown_bridge()
        print("    " + self.machine.run(f"grep VmRSS /proc/{self.machine.service('MainPID')}/status"))

    def stay_silent(self) -> None:
        """Covers the steps so far. While no daemon runs, nothing keeps the host quiet."""
        own = {bytes.fromhex(cable.mac.replace(":", "")) for cable in self.cables}
        frames = [frame.hex() for cable in self.cables for frame in cable.collect() if frame[6:12] in own]
        expect("frames of the machine's own", frames, [])

    def mirror_tcp_quic_and_tagged_traffic(self) -> None:
        for cable in self.cables:
            cable.forget()
            cable.behave_like_a_wire()
        # QEMU's USB NIC cuts a full-sized frame that has a tag.
        with host_on(self.lan, "10.0.0.1/24", mtu=1400), host_on(self.wan, "10.0.0.2/24", mtu=1400):
            ways = ["lan wan 10.0.0.2", "wan lan 10.0.0.1"]
            if failures := traffic.run([f"{check} {way}" for check in ("reach", "tcp", "quic") for way in ways]):
                raise Failure("; ".join(failures))
        self.lan.collect()
        self.wan.collect()
        self.monitor.await_frames(everything := self.lan.sent + self.wan.sent)
        expect("frames that nobody sent", (unpadded(self.monitor.collect(1)) - unpadded(everything)).total(), 0)
        for source in self.lan, self.wan:
            tagged = [frame[:12] + VLAN_TAG + frame[12:] for frame in source.sent]
            for start in range(0, len(tagged), traffic.BURST):
                self.check_copies(source, tagged[start : start + traffic.BURST])
        print(f"    {len(everything)} frames, and the same again with a tag")

    def remove(self) -> None:
        self.machine.run("dpkg --purge turnout")
        expect("forwarding without the switch", self.outputs(self.lan, 2), [])
        expect("TAPs", self.machine.run("ip -brief link show type tun"), "")
        self.machine.run("grep -q br1 /var/lib/openvswitch/conf.db; test -s /var/lib/openvswitch/br0.flows")


def steps(machine: Machine) -> list[Step]:
    appliance = Appliance(machine)
    return [
        appliance.install,
        appliance.set_up_the_mirror,
        appliance.replug_in_reverse_order,
        appliance.stay_silent,
        appliance.hang_the_daemon,
        appliance.reset_without_warning,
        appliance.reboot,
        appliance.mirror_tcp_quic_and_tagged_traffic,
        appliance.remove,
    ]
