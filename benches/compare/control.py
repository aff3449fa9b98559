"""Loading flows and adding ports, each switch with its own tools."""

import contextlib
from collections.abc import Iterator

from lab import Figures, Switch, check, run, sh, timed
from workloads import ip, mac


def load_flows(switch: Switch, first: int, count: int) -> float:
    """Returns the seconds that it took."""
    path = switch.dir / "flows.txt"
    path.write_text(
        "".join(
            f"table={n % 4},priority={n % 50},tcp,nw_dst={ip(0x0A000000 + n)},tp_dst={n % 1000},"
            f"actions=mod_dl_dst:{mac(n)},output:{1 + n % 8}\n"
            for n in range(first, first + count)
        )
    )
    return timed(lambda: switch.call("ofctl", f"-O OpenFlow14 --bundle add-flows br0 {path}"))


def add_ports(switch: Switch, numbers: range) -> float:
    """Returns the seconds that it took."""
    return timed(lambda: [switch.call("vsctl", f"add-port br0 v{n}") for n in numbers])


@contextlib.contextmanager
def bridge_and_cables(kind: str, cables: int) -> Iterator[Switch]:
    sh("sysctl -qw net.ipv6.conf.default.disable_ipv6=1")
    sh("ip -batch -", stdin="".join(f"link add v{n} group 7 up type veth peer name w{n}\n" for n in range(cables)))
    with Switch(kind, cores="0,1") as switch:
        switch.add_bridge()
        yield switch
    run("ip link del group 7")


def measure(kind: str, _seed: int) -> Figures:
    if kind not in ("turnout", "ovs"):
        return {}
    with bridge_and_cables(kind, 300) as switch:
        figures = {"add_100k_flows": load_flows(switch, 0, 100_000), "memory_100k_flows": switch.resident_mb()}
        figures["dump_100k_flows"] = timed(
            lambda: check(switch.call("ofctl", "dump-flows br0").count("actions=") == 100_000, "flows lost")
        )
        switch.call("ofctl", "del-flows br0")
        figures["add_300_ports"] = add_ports(switch, range(300))
        check(switch.call("ofctl", "show br0").count("addr:") == 301, "ports lost")
    return figures


def at_scale(kind: str, _seed: int) -> Figures:
    """The last tenth of 1,000,000 flows and of 3,000 ports, beside the first tenth."""
    if kind != "turnout":
        return {}
    with bridge_and_cables(kind, 0) as switch:
        empty, first = switch.resident_mb(), load_flows(switch, 0, 100_000)
        tenth = switch.resident_mb() - empty
        last = [load_flows(switch, start, 100_000) for start in range(100_000, 1_000_000, 100_000)][-1]
        figures = {"flow_mod_at_1m": last / first, "memory_at_1m": (switch.resident_mb() - empty) / tenth}
    with bridge_and_cables(kind, 3000) as switch:
        empty, first = switch.resident_mb(), add_ports(switch, range(300))
        add_ports(switch, range(300, 2700))
        figures["add_port_at_3000"] = add_ports(switch, range(2700, 3000)) / first
        figures["idle_port"] = (switch.resident_mb() - empty) * 1024 / 3000
    return figures
