"""One PMD core. Frames replay from memory (net_pcap) and are discarded (net_null)."""

import contextlib
import itertools
import re
import socket
import struct
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from random import Random

import workloads
from lab import Figures, Switch, check, sh
from workloads import Workload

# Open vSwitch runs each workload under each cache setting, and its best result counts.
OVS_TUNINGS: list[list[str]] = [[], ["smc-enable=true"], ["smc-enable=true", "emc-insert-inv-prob=0"]]
# Seconds for caches to fill before a rate is taken.
WARM_UP = 4


def reserve_hugepages() -> None:
    pages = Path("/proc/sys/vm/nr_hugepages")
    if int(pages.read_text()) < 1024:
        pages.write_text("1024")


def add_port(switch: Switch, name: str, number: int, device: str, more: str = "", bridge: str = "br0") -> None:
    settings = f"type=dpdk ofport_request={number} options:dpdk-devargs={device}"
    switch.call("vsctl", f"add-port {bridge} {name} -- set interface {name} {settings} {more}")
    error = switch.call("vsctl", f"get interface {name} error").strip()
    check(error == "[]", f"{name}: {error}")


def replay(switch: Switch, number: int, frames: list[bytes], more: str = "", bridge: str = "br0") -> None:
    """Adds a port that receives `frames` over and over, and discards what it is sent."""
    pcap = workloads.write_pcap(switch.dir / f"in{number}.pcap", frames)
    add_port(switch, f"in{number}", number, f"net_pcap{number},rx_pcap={pcap},infinite_rx=1", more, bridge)


def prepare(switch: Switch, work: Workload) -> None:
    for tool, arguments in work.commands:
        sh(arguments) if tool == "sh" else switch.call(tool, arguments)
    switch.add_flows(work.flows)


@contextlib.contextmanager
def started(kind: str, settings: Sequence[str] = ()) -> Iterator[Switch]:
    reserve_hugepages()
    with Switch(kind, cores="0,1", dpdk=True) as switch:
        settings = ["dpdk-init=true", "pmd-cpu-mask=2", "dpdk-extra='--no-pci --in-memory'", *settings]
        switch.call("vsctl", "set Open_vSwitch . " + " ".join(f"other_config:{setting}" for setting in settings))
        switch.add_bridge()
        yield switch


@contextlib.contextmanager
def running(kind: str, work: Workload, settings: Sequence[str] = ()) -> Iterator[Switch]:
    with started(kind, settings) as switch:
        for number in (2, 3):
            add_port(switch, f"out{number}", number, f"net_null{number},no-rx=1")
        prepare(switch, work)
        replay(switch, 1, work.frames)
        time.sleep(WARM_UP)
        yield switch


def mpps_each_way(switch: Switch, ports: str) -> tuple[float, float]:
    """Received and sent."""

    def read() -> tuple[int, int, float]:
        dump = switch.call("ofctl", f"dump-ports {ports}")
        received, sent = (sum(map(int, re.findall(rf"{way} pkts=(\d+)", dump))) for way in ("rx", "tx"))
        return received, sent, time.monotonic() * 1e6

    before = read()
    time.sleep(2)
    received, sent, microseconds = (new - old for new, old in zip(read(), before, strict=True))
    return received / microseconds, sent / microseconds


def mpps(switch: Switch, ports: str = "br0") -> float:
    return mpps_each_way(switch, ports)[1]


def best_of_each(name: str, kind: str, measure: Callable[[list[str]], float]) -> Figures:
    """Turnout as it comes, Turnout with Open vSwitch's burst size, and Open vSwitch at its best."""
    tunings: dict[str, list[list[str]]] = {"turnout": [[]], "burst32": [["dpdk-rx-burst=32"]], "ovs": OVS_TUNINGS}
    return {name: max(map(measure, tunings[kind]))} if kind in tunings else {}


def floor(work: Workload) -> float:
    """The two drivers with no switch between them."""
    reserve_hugepages()
    with tempfile.TemporaryDirectory() as folder:
        pcap = workloads.write_pcap(Path(folder, "in.pcap"), work.frames)
        report = sh(
            "(sleep 2; echo start; sleep 1; echo show port stats 1; sleep 2; echo show port stats 1; echo quit) | "
            f"taskset -c 0,1 dpdk-testpmd -l 0,1 --no-pci --in-memory --vdev net_pcap1,rx_pcap={pcap},infinite_rx=1 "
            "--vdev net_null2,no-rx=1 -- -i --no-flush-rx --total-num-mbufs 262144"
        )
    return int(re.findall(r"Tx-pps:\s+(\d+)", report)[-1]) / 1e6


def forwarding(name: str, kind: str, seed: int) -> Figures:
    work = workloads.ALL[name](Random(seed))
    if kind == "floor":
        return {name: floor(work)}

    def measure(settings: list[str]) -> float:
        with running(kind, work, settings) as switch:
            return mpps(switch, work.counted_on) / work.copies

    return best_of_each(name, kind, measure)


def change_flows(path: Path, stop: threading.Event) -> None:
    """Adds and deletes, 1,000 times a second, routes amid the router's own that no packet is aimed at."""
    with socket.socket(socket.AF_UNIX) as peer:
        peer.connect(str(path))
        peer.sendall(struct.pack("!BBHI", 4, 0, 8, 0))
        start = time.monotonic()
        for step in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            fields = struct.pack("!IHII", 0x80000A02, 0x0800, 0x80001804, 0x0A000000 + step // 2)
            match = (struct.pack("!HH", 1, 4 + len(fields)) + fields).ljust(24, b"\0")
            body = struct.pack("!16xBBHHHIIIH2x", 0, 4 * (step % 2), 0, 0, 32, *[0xFFFFFFFF] * 3, 0) + match
            peer.sendall(struct.pack("!BBHI", 4, 14, 8 + len(body), step) + body)
            time.sleep(max(0, start + step / 1000 - time.monotonic()))


def under_stress(kind: str, seed: int) -> Figures:
    """Each figure is the rate under some stress as a share of the rate without it."""
    if kind != "turnout":
        return {}
    with running(kind, workloads.router(Random(seed))) as switch:
        calm, stop = mpps(switch), threading.Event()
        changer = threading.Thread(target=change_flows, args=(switch.dir / "br0.mgmt", stop))
        changer.start()
        figures = {"with_flow_mods": mpps(switch) / calm}
        stop.set()
        changer.join()
    for figure, make in (("beside_a_flood", workloads.new_flows), ("beside_many_masks", workloads.many_masks)):
        with running(kind, workloads.learning(Random(seed))) as switch:
            calm, other = mpps(switch, "br0 2"), make(Random(seed), 4, 3)
            prepare(switch, other)
            replay(switch, 4, other.frames)
            time.sleep(WARM_UP)
            figures[figure] = mpps(switch, "br0 2") / calm
    work = workloads.router(Random(seed))
    with running(kind, work, ["pmd-cpu-mask=3"]) as switch:
        one = mpps(switch)
        replay(switch, 4, work.frames)
        time.sleep(WARM_UP)
        figures["second_pmd"] = mpps(switch) / one
    return figures


def million_connections(kind: str, _seed: int) -> Figures:
    """The memory that it takes to track each of 200,000 conversations in five zones."""
    if kind != "turnout":
        return {}
    frames = [workloads.udp(src=0x0A000000 + n) for n in range(200_000)]
    with running(kind, Workload(["ip,actions=2"], frames)) as switch:
        empty = switch.resident_mb()
        switch.add_flows(["ip,actions=" + "".join(f"ct(commit,zone={zone})," for zone in range(5)) + "2"])
        time.sleep(WARM_UP)
        tracked = switch.call("appctl", "dpctl/ct-get-nconns").strip()
        check(tracked == "1000000", f"{tracked} connections are tracked")
        return {"million_connections": switch.resident_mb() - empty}
