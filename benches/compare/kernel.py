"""Two hosts on veth pairs, joined by a learning bridge or, for the floor, by wire.c."""

import contextlib
import json
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from lab import Figures, Host, Switch, rate, sh


def tcp_gbps(a: Host, b: Host) -> float:
    a.sh(f"ping -c1 -w5 {b.ip}")
    with b.spawn("iperf3 -s -1"):
        time.sleep(0.3)
        report = json.loads(a.sh(f"iperf3 -c {b.ip} -t 3 -J --connect-timeout 2000"))
    return float(report["end"]["sum_received"]["bits_per_second"]) / 1e9


def ping_us(a: Host, b: Host) -> float:
    return statistics.median(map(float, re.findall(r"time=([\d.]+)", a.sh(f"ping -c 100 -i 0.01 {b.ip}")))) * 1000


def small_packet_mpps(wire: Path, a: Host, b: Host) -> float:
    with a.spawn(f"{wire} blast eth0 3"):
        time.sleep(0.5)
        return rate(b.received) / 1e6


@contextlib.contextmanager
def two_hosts(kind: str, wire: Path, offloads: bool) -> Iterator[tuple[Switch | None, Host, Host]]:
    with contextlib.ExitStack() as stack:
        a, b = Host(1, offloads), Host(2, offloads)
        stack.callback(a.remove)
        stack.callback(b.remove)
        if kind == "floor":
            copier = stack.enter_context(subprocess.Popen(["taskset", "-c", "1", wire, "copy", a.port, b.port]))
            stack.callback(copier.kill)
            yield None, a, b
            return
        # As shipped, Open vSwitch passes no TCP with offloads on; its experimental TSO mode does.
        tso = kind == "ovs" and offloads
        switch = stack.enter_context(Switch(kind, cores="1", dpdk=tso))
        if tso:
            switch.call("vsctl", "set Open_vSwitch . other_config:userspace-tso-enable=true")
            switch.stop()
            switch.start()
        switch.add_bridge(settings="")
        switch.call("vsctl", f"add-port br0 {a.port} -- add-port br0 {b.port}")
        switch.call("appctl", f"fdb/add br0 {b.port} 0 02:00:00:00:00:63")
        yield switch, a, b


@contextlib.contextmanager
def built_wire() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        wire = Path(folder, "wire")
        sh(["cc", "-O2", "-o", str(wire), str(Path(__file__).with_name("wire.c"))])
        yield wire


def measure(kind: str, _seed: int) -> Figures:
    if kind not in ("turnout", "ovs", "floor"):
        return {}
    with built_wire() as wire:
        with two_hosts(kind, wire, offloads=True) as (_, a, b):
            figures = {"tcp_offloads_on": tcp_gbps(a, b)}
        with two_hosts(kind, wire, offloads=False) as (switch, a, b):
            figures |= {
                "tcp_offloads_off": tcp_gbps(a, b),
                "small_packets": small_packet_mpps(wire, a, b),
                "ping": ping_us(a, b),
            }
            if switch:
                figures |= {"idle_cpu": rate(switch.cpu_seconds, 5) * 100, "memory": switch.resident_mb()}
    return figures
