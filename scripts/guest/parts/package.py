"""The package's life under systemd, on a machine whose own address is on a bridge: from Open vSwitch and back."""

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial

from ..cables import outside
from ..checks import Step, expect, expect_in, wait_until
from ..machine import Hardware, Machine

HARDWARE = Hardware({"uplink": "e1000e"}, systemd=True, kernel_options="net.ifnames=0")
PACKAGES = "openvswitch-switch"
STORY = True

INSTALL = "apt-get -qq -o Dpkg::Use-Pty=0 -o APT::Sandbox::User=root install --reinstall --no-install-recommends"
IDENTITY = "system_type system_version external_ids:system-id external_ids:hostname external_ids:rundir"
JOURNAL = "journalctl --sync; journalctl --unit=turnout --output=cat"
CARRIER_CHANGES = "cat /sys/class/net/eth0/carrier_changes"
ADDRESS = "cat /sys/class/net/br0/address"


def await_answer(address: str = "192.0.2.1") -> None:
    """The machine needs its address on the bridge for this, and its default route."""
    outside("ip neighbour flush dev uplink")
    ping = ["ping", "-q", "-c1", "-W2", "-I", "198.51.100.1", address]
    wait_until(f"{address} answers", lambda: subprocess.run(ping, stdout=subprocess.DEVNULL).returncode == 0)


def check_turnout(machine: Machine) -> None:
    expect("the service", machine.service("ActiveState"), "active")
    machine.run("vsctl doctor")
    await_answer()


def check_identity(machine: Machine) -> None:
    wanted = machine.run("cat /root/identity")
    wait_until(
        "the host's name is recorded", lambda: machine.succeeds("vsctl get Open_vSwitch . external_ids:hostname")
    )
    expect("what Open vSwitch's service had set", machine.run(f"vsctl get Open_vSwitch . {IDENTITY}"), wanted)


def run_open_vswitch(machine: Machine) -> None:
    outside("ip link set lo up; ip address replace 198.51.100.1 dev lo; ip address replace 192.0.2.2/24 dev uplink")
    machine.run(f"""
        systemctl start ovs-record-hostname; ovs-vsctl get Open_vSwitch . {IDENTITY} >/root/identity
        ovs-vsctl add-br br0 -- add-port br0 eth0 -- add-br br1 -- set bridge br1 datapath_type=netdev \\
            -- add-port br0 vm other_config:transient=true -- set interface vm type=internal""")
    machine.ip("""
        link set eth0 up
        link set br0 up
        address add 192.0.2.1/24 dev br0
        address add 2001:db8::1/64 dev br0 valid_lft 9000 preferred_lft 9000
        route add default via 192.0.2.2
        address add 203.0.113.1/24 dev br1""")
    machine.cables["uplink"].behave_like_a_wire()
    await_answer()


def check_addresses(machine: Machine) -> None:
    addresses = machine.run("ip -brief address")
    expect_in("the IPv6 address", addresses, "2001:db8::1/64")
    expect_in("the address of the userspace bridge", addresses, "203.0.113.1/24")


def replace_it(machine: Machine) -> None:
    machine.run(f"{INSTALL} /mnt/turnout.deb")
    check_turnout(machine)
    check_addresses(machine)
    check_identity(machine)
    expect("the ports, transient ones too", machine.run("vsctl list-ports br0").split(), ["eth0", "vm"])
    expect("Open vSwitch's own interfaces", "ovs-" in machine.run("ls /sys/class/net"), False)


def crash(machine: Machine) -> None:
    before = machine.service("MainPID")
    machine.run(f"kill -KILL {before}")
    wait_until("it runs again", lambda: machine.service("MainPID") not in (before, "0"))
    wait_until("it is ready", lambda: machine.service("ActiveState") == "active")
    check_turnout(machine)


@contextlib.contextmanager
def nothing_lost(machine: Machine) -> Iterator[None]:
    """Every ping of a stream that outlasts the block is answered once and in order, and an unsaved flow stays."""
    machine.run("ofctl add-flow br0 table=9,hard_timeout=9000,actions=drop")
    carrier_changes, address = machine.run(CARRIER_CHANGES), machine.run(ADDRESS)
    ping = ["ping", "-n", "-i0.05", "-I", "198.51.100.1", "192.0.2.1"]
    with tempfile.NamedTemporaryFile() as output, subprocess.Popen(ping, stdout=output) as pings:

        def answered() -> list[int]:
            with open(output.name) as lines:
                return [int(number) for number in re.findall(r"bytes from .* icmp_seq=(\d+) ", lines.read())]

        try:
            wait_until("pings are answered", answered)
            yield
            so_far = len(answered())
            wait_until("pings are still answered", lambda: len(answered()) > so_far + 5)
        finally:
            pings.kill()
        amiss = [(due, number) for due, number in enumerate(answered(), 1) if number != due]
    expect("the bridge's Ethernet address", machine.run(ADDRESS), address)
    expect("the first ping out of turn, as (due, answered)", amiss[:1], [])
    expect("changes of carrier", machine.run(CARRIER_CHANGES), carrier_changes)
    expect_in("the flows", machine.run("ofctl dump-flows br0 table=9"), "hard_timeout=9000")
    machine.run("ofctl del-flows br0 table=9")
    check_turnout(machine)


@contextlib.contextmanager
def another_daemon(machine: Machine, expected: bool = True) -> Iterator[None]:
    """Whether the block changes the daemon or not, the one that runs afterwards is systemd's main process."""
    before = machine.service("MainPID")
    yield
    after = machine.service("MainPID")
    expect("another daemon", after != before, expected)
    wait_until("it is the only one", lambda: machine.run("pidof vswitchd || :") == after)


def reload_under_traffic(machine: Machine) -> None:
    with nothing_lost(machine):
        for name in ("turnout", "openvswitch-switch"):
            with another_daemon(machine):
                machine.run(f"systemctl reload {name}")
    expect("its standing with the OOM killer", machine.run("cat /proc/$(pidof vswitchd)/oom_score_adj"), "-900")
    expect_in("the journal", machine.run(JOURNAL), "took over from")
    # The new daemon answers to the watchdog.
    fed = machine.service("WatchdogTimestampMonotonic")
    with another_daemon(machine, expected=False):
        wait_until("the watchdog is fed", lambda: machine.service("WatchdogTimestampMonotonic") != fed)
    expect("a daemon killed as it stops", "SIGKILL" in machine.run(f"systemctl restart turnout; {JOURNAL}"), False)


def name_the_system(machine: Machine) -> None:
    system_id = "systemctl restart turnout; vsctl get Open_vSwitch . external_ids:system-id"
    file = "/etc/openvswitch/system-id.conf"
    machine.run(f"cp {file} /root; vsctl set Open_vSwitch . external_ids:system-id=in-database")
    expect("an ID set in the database", machine.run(system_id), "in-database")
    expect("an ID set in the file", machine.run(f"echo in-file >{file}; {system_id}"), "in-file")
    machine.run(f"cp /root/system-id.conf {file}; vsctl clear Open_vSwitch . external_ids system_type system_version")


def reboot(machine: Machine) -> None:
    machine.run("""cat >/etc/network/interfaces <<END
        auto br0
        iface br0 inet static
            address 192.0.2.1/24
            gateway 192.0.2.2
            ovs_type OVSBridge
            ovs_ports bond0 eth0
            ovs_mtu 1400
        # Linux has no such interface, so this fails.
        allow-br0 bond0
        iface bond0 inet manual
            pre-up ip link set bond0 mtu 9000
            ovs_type OVSBond
            ovs_bridge br0
            ovs_bonds eth8 eth9
        allow-br0 eth0
        iface eth0 inet manual
            ovs_type OVSPort
            ovs_bridge br0\nEND""")
    machine.reboot()
    machine.cables["uplink"].behave_like_a_wire()
    check_turnout(machine)
    check_identity(machine)
    expect("the ports that are not transient", machine.run("vsctl list-ports br0"), "eth0")
    expect("ovs_mtu", machine.run("cat /sys/class/net/br0/mtu"), "1400")
    machine.ip("address add 2001:db8::1/64 dev br0\naddress add 203.0.113.1/24 dev br1")


def upgrade_under_traffic(machine: Machine) -> None:
    with nothing_lost(machine), another_daemon(machine):
        machine.run("dpkg --install /mnt/turnout.deb")


def upgrade_to_a_daemon_that_fails(machine: Machine) -> None:
    """With this option it fails once it has the old one's descriptors."""
    with nothing_lost(machine), another_daemon(machine, expected=False):
        machine.run("echo VSWITCHD_OPTIONS=--remote=ptcp:6640:203.0.113.99 >>/etc/default/turnout")
        expect_in("the upgrade", machine.run("dpkg-reconfigure turnout 2>&1"), "the old one still runs")
        machine.run("sed -i '$d' /etc/default/turnout")


def upgrade_a_daemon_that_cannot_hand_over(machine: Machine) -> None:
    """Like 0.1.0's, it has no socket for that."""
    carrier_changes = machine.run(CARRIER_CHANGES)
    with another_daemon(machine):
        machine.run("rm /run/openvswitch/ovs-vswitchd.take-over; dpkg-reconfigure turnout")
    check_turnout(machine)
    expect("changes of carrier", machine.run(CARRIER_CHANGES), carrier_changes)


def serve_a_container(machine: Machine) -> None:
    """The service's confinement must leave the daemon enough to follow a port into another namespace."""
    machine.run("""
        vsctl add-port br0 inside -- set interface inside type=internal
        ip netns add box; ip link set inside netns box""")
    machine.ip("link set inside up\naddress add 192.0.2.3/24 dev inside\nroute add default via 192.0.2.2", "box")
    await_answer("192.0.2.3")
    machine.run("systemctl reload turnout; systemctl restart turnout; ip -n box link set inside mtu 1300")
    await_answer("192.0.2.3")
    wait_until("its MTU is followed", lambda: machine.run("vsctl get interface inside mtu") == "1300")
    machine.run("vsctl del-port inside; ip netns delete box")


def go_back(machine: Machine) -> None:
    machine.run(f"{INSTALL} /root/openvswitch-switch_*.deb; systemctl is-active ovs-vswitchd")
    expect_in("the daemon", machine.run("readlink /proc/$(pidof ovs-vswitchd)/exe"), "/openvswitch-switch/")
    expect("ports' errors", machine.run("ovs-vsctl --bare --columns=error list interface"), "")
    await_answer()
    check_addresses(machine)
    expect("its identity", machine.run(f"ovs-vsctl get Open_vSwitch . {IDENTITY}"), machine.run("cat /root/identity"))


def upgrade_from_the_first_release(machine: Machine) -> None:
    """That release could not start in Open vSwitch's place, nor free its kernel datapath."""
    machine.run(f"{INSTALL} /mnt/released.deb; {INSTALL} /mnt/turnout.deb")
    check_turnout(machine)
    crash(machine)


def remove_while_it_is_stopped(machine: Machine) -> None:
    machine.run("systemctl stop turnout; dpkg --purge turnout")
    expect("TAPs", machine.run("ip -brief link show type tun"), "")
    expect("a daemon", machine.succeeds("pidof vswitchd"), False)
    expect("diversions", machine.run("dpkg-divert --list turnout"), "")


def steps(machine: Machine) -> list[Step]:
    story = [
        *(run_open_vswitch, replace_it, reload_under_traffic, crash, name_the_system, reboot, upgrade_under_traffic),
        *(upgrade_to_a_daemon_that_fails, upgrade_a_daemon_that_cannot_hand_over),
        *(serve_a_container, go_back, upgrade_from_the_first_release, remove_while_it_is_stopped),
    ]
    return [partial(step, machine) for step in story]
