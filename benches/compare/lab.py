"""A throwaway network with one switch under test: Turnout, or Open vSwitch for comparison.

Everything runs in private network, mount and PID namespaces, so no packet and no process outlives the run.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

OVS_VSWITCHD = "/usr/lib/openvswitch-switch/ovs-vswitchd"
OVS_VSWITCHD_DPDK = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk"
OVS_SCHEMA = "/usr/share/openvswitch/vswitch.ovsschema"
PROGRAMS = Path(os.environ.get("TURNOUT_BIN", Path(__file__).parents[2] / "target/release")).resolve()

Command = str | Sequence[str]
Figures = dict[str, float]


class Failed(Exception):
    """The set-up did not work, so there is nothing to measure."""


def check(holds: object, message: str) -> None:
    if not holds:
        raise Failed(message)


def isolate() -> None:
    """Runs this program again inside fresh namespaces."""
    if os.environ.get("LAB_ISOLATED"):
        sh("mkdir -p /run/netns && mount -t tmpfs none /run/netns && mount -t sysfs none /sys && ip link set lo up")
        return
    os.environ["LAB_ISOLATED"] = "1"
    flags = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    # A shell stays PID 1 so that orphans are reaped.
    os.execvp("unshare", ["unshare", *flags, "bash", "-c", '"$@"; exit $?', "-", sys.executable, *sys.argv])


def run(
    command: Command, env: dict[str, str] | None = None, stdin: str | None = None
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        shell=isinstance(command, str),
        env=env,
        input=stdin,
        text=True,
        capture_output=True,
        timeout=600,
        check=False,
    )


def sh(command: Command, env: dict[str, str] | None = None, stdin: str | None = None) -> str:
    done = run(command, env, stdin)
    check(done.returncode == 0, f"{command}: exit {done.returncode}: {(done.stderr or done.stdout).strip()[-400:]}")
    return done.stdout


def wait_for(probe: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 20
    while not probe():
        check(time.monotonic() < deadline, f"timed out waiting for {what}")
        time.sleep(0.02)


def rate(counter: Callable[[], float], seconds: float = 2) -> float:
    before, start = counter(), time.monotonic()
    time.sleep(seconds)
    return (counter() - before) / (time.monotonic() - start)


def timed(action: Callable[[], object]) -> float:
    start = time.monotonic()
    action()
    return time.monotonic() - start


class Host:
    """A network namespace whose eth0 is cabled to `port` in the switch's namespace."""

    def __init__(self, number: int, offloads: bool) -> None:
        self.name, self.port, self.ip = f"h{number}", f"p{number}", f"10.0.0.{number}"
        sh(f"ip netns add {self.name}")
        self.sh("sysctl -qw net.ipv6.conf.default.disable_ipv6=1; ip link set lo up")
        sh(f"ip link add {self.port} type veth peer name eth0 address 02:00:00:00:00:{number:02x} netns {self.name}")
        sh(f"sysctl -qw net.ipv6.conf.{self.port}.disable_ipv6=1; ip link set {self.port} up")
        self.sh(f"ip addr add {self.ip}/24 dev eth0; ip link set eth0 up")
        if not offloads:
            self.sh("ethtool -K eth0 tx off txvlan off")

    def sh(self, command: str) -> str:
        return sh(["ip", "netns", "exec", self.name, "sh", "-c", command])

    def spawn(self, command: str) -> subprocess.Popen[bytes]:
        argv = ["ip", "netns", "exec", self.name, *shlex.split(command)]
        return subprocess.Popen(argv, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def received(self) -> int:
        return int(self.sh("cat /sys/class/net/eth0/statistics/rx_packets"))

    def remove(self) -> None:
        run(f"ip link del {self.port}; ip netns del {self.name}")


class Switch:
    """Open vSwitch if `kind` is "ovs", and otherwise Turnout. Each is driven by its own tools."""

    def __init__(self, kind: str, cores: str, dpdk: bool = False, namespace: str = "") -> None:
        self.kind, self.dpdk = kind, dpdk
        self.prefix = ["taskset", "-c", cores, *(["ip", "netns", "exec", namespace] if namespace else [])]
        self.dir = Path(tempfile.mkdtemp(prefix="lab"))
        self.env = os.environ | dict.fromkeys(
            ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), str(self.dir)
        )
        self.processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        for name in re.findall(r"^\d+: ([^:@]+)", sh("ip -o link show type tun"), re.MULTILINE):
            run(f"ip link del {name}")
        shutil.rmtree(self.dir)

    def spawn(self, *argv: str) -> None:
        with open(self.dir / "console.log", "a") as log:
            self.processes.append(subprocess.Popen([*self.prefix, *argv], env=self.env, stdout=log, stderr=log))

    def answers(self, tool: str, arguments: str) -> bool:
        return run(self.argv(tool, arguments), self.env).returncode == 0

    def start(self) -> None:
        program = PROGRAMS / "vswitchd"
        if self.kind == "ovs":
            database, program = self.dir / "conf.db", self.dir / "ovs-vswitchd"  # its name decides the control socket's
            if not database.exists():
                sh(["ovsdb-tool", "create", str(database), OVS_SCHEMA])
                program.symlink_to(OVS_VSWITCHD_DPDK if self.dpdk else OVS_VSWITCHD)
            self.spawn("ovsdb-server", str(database), f"--remote=punix:{self.dir}/db.sock", "--pidfile")
            wait_for(lambda: self.answers("vsctl", "--no-wait init"), "ovsdb-server")
        self.spawn(str(program), "--pidfile")
        wait_for(lambda: self.answers("appctl", "version") and self.answers("vsctl", "show"), "the daemon")

    def stop(self) -> None:
        while self.processes:
            process = self.processes.pop()
            process.terminate()
            process.wait()

    def argv(self, tool: str, arguments: str) -> list[str]:
        return [f"ovs-{tool}" if self.kind == "ovs" else str(PROGRAMS / tool), *shlex.split(arguments)]

    def call(self, tool: str, arguments: str, stdin: str | None = None) -> str:
        return sh(self.argv(tool, arguments), self.env, stdin)

    def add_bridge(self, name: str = "br0", settings: str = "fail_mode=secure") -> None:
        self.call("vsctl", f"add-br {name} -- set bridge {name} datapath_type=netdev {settings}")

    def add_flows(self, flows: Sequence[str]) -> None:
        self.call("ofctl", "-O OpenFlow14 --bundle add-flows br0 -", "\n".join(flows) + "\n")

    def resident_mb(self) -> float:
        statuses = "".join(Path(f"/proc/{process.pid}/status").read_text() for process in self.processes)
        return sum(map(int, re.findall(r"VmRSS:\s+(\d+)", statuses))) / 1024

    def cpu_seconds(self) -> float:
        tasks = (task for process in self.processes for task in Path(f"/proc/{process.pid}/task").iterdir())
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9
