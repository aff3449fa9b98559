"""Work as deployments have it, on one PMD core: traffic both ways, many ports, and pipelines of several passes."""

import struct
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random

import dpdk
from lab import Figures, Switch, check, sh, wait_for
from workloads import ip, mac

FIN, SYN, ACK = 0x01, 0x02, 0x10
SIZES, SIZE_WEIGHTS = (60, 590, 1514), (7, 4, 1)


@dataclass(frozen=True)
class End:
    mac: int
    address: int
    port: int


def frame(source: End, target: End, tcp: tuple[int, int, int] | None = None, size: int = 60, vlan: int = 0) -> bytes:
    """UDP, or TCP with these flags, sequence and acknowledgement numbers. Trackers verify its checksums."""
    if tcp:
        flags, sequence, acknowledged = tcp
        protocol, rest = 6, bytes(size - 52)
        before = struct.pack("!HHIIBBH", source.port, target.port, sequence, acknowledged, 0x50, flags, 0xFFFF)
    else:
        protocol, rest = 17, bytes(size - 42)
        before = struct.pack("!HHH", source.port, target.port, size - 34)
    addresses = struct.pack("!II", source.address, target.address)
    start = struct.pack("!HHIBB", 0x4500, size - 14, 0, 64, protocol)

    def checksum(data: bytes) -> bytes:
        return (-int.from_bytes(data, "big") % 0xFFFF or 0xFFFF).to_bytes(2, "big")

    link = bytes.fromhex((mac(target.mac) + mac(source.mac)).replace(":", ""))
    link += struct.pack("!HH", 0x8100, vlan) * bool(vlan) + b"\x08\x00"
    transport = before + checksum(addresses + struct.pack("!HH", protocol, size - 34) + before) + rest
    return (link + start + checksum(start + addresses) + addresses + transport).ljust(60, b"\0")


def campus(switch: Switch, rng: Random) -> str:
    """A learning bridge: a trunk, seven access ports in two VLANs, 2,048 stations and frames of mixed sizes."""
    switch.call("vsctl", "set bridge br0 other_config:mac-table-size=8192")
    switch.add_flows(["actions=normal"])
    # A station is in the VLAN of its number's parity. Port 1 is the trunk.
    home = {station: 1 if station < 256 else 2 + station % 14 // 2 for station in range(2048)}
    vlan = {station: 10 + (station if port == 1 else port) % 2 for station, port in home.items()}
    frames: dict[int, list[bytes]] = {port: [] for port in range(1, 9)}
    while sum(map(len, frames.values())) < 16_384:
        a, b = rng.sample(range(2048), 2)
        if vlan[a] == vlan[b] and home[a] != home[b]:
            ends = End(a, 0x0A000000 + a, rng.randrange(1024, 65536)), End(b, 0x0A000000 + b, 443)
            size = rng.choices(SIZES, SIZE_WEIGHTS)[0]
            for (source, target), station in ((ends, a), (ends[::-1], b)):
                frames[home[station]].append(frame(source, target, size=size, vlan=vlan[a] * (home[station] == 1)))
    for port, some in frames.items():
        dpdk.replay(switch, port, some, f"-- set port in{port} tag={10 + port % 2}" * (port > 1))
    return "br0"


def gateway(switch: Switch, rng: Random) -> str:
    """Source NAT and routing for 50,000 connections, with traffic both ways."""
    public = 0xC0000201
    switch.add_flows(
        [
            "table=0,ip,actions=ct(zone=1,nat,table=1)",
            f"table=1,ip,in_port=1,ct_state=+trk+new,actions=ct(commit,zone=1,nat(src={ip(public)})),2",
            *(f"table=1,ip,in_port={n},ct_state=+trk+est,actions=mod_dl_dst:{mac(n)},dec_ttl,{3 - n}" for n in (1, 2)),
        ]
    )
    pairs = [
        (End(1, 0x0A000001 + rng.randrange(4000), 1024 + n), End(2, 0xC6330000 + rng.getrandbits(16), 443))
        for n in range(50_000)
    ]
    dpdk.replay(switch, 1, [frame(inside, outside) for inside, outside in pairs])
    rng.shuffle(pairs)
    dpdk.replay(switch, 2, [frame(outside, replace(inside, address=public)) for inside, outside in pairs])
    return "br0"


def short_connections(switch: Switch, rng: Random) -> str:
    """A stateful firewall. Each TCP connection opens, carries a request and a reply, and closes; 1,024 at a time."""
    switch.add_flows(
        [
            "table=0,tcp,actions=ct(table=1)",
            "table=1,tcp,tp_dst=80,ct_state=+trk+new,actions=ct(commit),in_port",
            "table=1,tcp,ct_state=+trk+est,actions=in_port",
        ]
    )

    def exchange() -> list[bytes]:
        client = End(1, 0x0A000000 + rng.getrandbits(20), rng.randrange(1024, 65536))
        ends, next_number = (client, End(2, 0xAC100000 + rng.randrange(64), 80)), [rng.getrandbits(31) for _ in "cs"]
        frames = []
        for turn, flags in enumerate((SYN, SYN | ACK, ACK, ACK, FIN | ACK, FIN | ACK, ACK)):
            side, data = turn % 2, 6 * (turn in (2, 3))
            numbers = flags, next_number[side], next_number[1 - side] * (turn > 0)
            frames.append(frame(ends[side], ends[1 - side], numbers, 54 + data))
            next_number[side] += data + bool(flags & (SYN | FIN))
        return frames

    groups = ([exchange() for _ in range(1024)] for _ in range(25))
    dpdk.replay(switch, 1, [each for group in groups for turn in zip(*group, strict=True) for each in turn])
    return "br0"


def ovn_routed(switch: Switch, rng: Random) -> str:
    """OVN's own flows: four VMs on two routed switches, with port security, stateful ACLs and a load balancer."""
    folder = switch.dir
    switch.env |= {"OVN_RUNDIR": str(folder), "OVN_SYSCONFDIR": str(folder)}
    for name in ("nb", "sb"):
        sh(f"ovsdb-tool create {folder}/{name}.db /usr/share/ovn/ovn-{name}.ovsschema")
        switch.spawn("ovsdb-server", f"{folder}/{name}.db", f"--remote=punix:{folder}/{name}.sock")
        wait_for((folder / f"{name}.sock").exists, "OVN's databases")
    switch.spawn("ovn-northd", f"--ovnnb-db=unix:{folder}/nb.sock", f"--ovnsb-db=unix:{folder}/sb.sock")
    chassis = f"system-id=bench ovn-remote=unix:{folder}/sb.sock ovn-encap-type=geneve ovn-encap-ip=192.0.2.1"
    settings = [*chassis.split(), "ovn-bridge-datapath-type=netdev"]
    switch.call("vsctl", "set Open_vSwitch . " + " ".join(f"external_ids:{each}" for each in settings))
    switch.spawn("ovn-controller", f"unix:{folder}/db.sock")
    wait_for(lambda: switch.answers("vsctl", "br-exists br-int"), "br-int")

    def nbctl(commands: str) -> str:
        return sh(f"ovn-nbctl --timeout=60 --db=unix:{folder}/nb.sock {commands}", switch.env).strip()

    nbctl("lr-add router -- lb-add web 10.0.9.9:80 10.0.0.2:80,10.0.1.3:80 tcp")
    for net in (0, 1):
        nbctl(f"ls-add s{net} -- ls-lb-add s{net} web -- lrp-add router r{net} {mac(100 + net)} 10.0.{net}.254/24")
        nbctl(f"lsp-add s{net} up{net} -- lsp-set-type up{net} router -- lsp-set-addresses up{net} router")
        nbctl(f"lsp-set-options up{net} router-port=r{net} -- acl-add s{net} from-lport 1000 ip allow-related")
        nbctl(f"acl-add s{net} to-lport 1000 ip drop")
        nbctl(f"acl-add s{net} to-lport 1001 'udp.src == {{53, 443}} || udp.dst == {{53, 443}}' allow-related")
    address = {vm: 0x0A000000 + vm % 2 * 256 + vm for vm in range(1, 5)}
    frames: dict[int, list[bytes]] = {vm: [] for vm in address}
    for number in range(8192):
        ends = list(zip(rng.sample(list(address), 2), (10_000 + number, rng.choice((53, 443))), strict=True))
        for (a, a_port), (b, b_port) in (ends, ends[::-1]):
            next_hop = b if a % 2 == b % 2 else 100 + a % 2
            frames[a].append(frame(End(a, address[a], a_port), End(next_hop, address[b], b_port)))
    for vm, some in frames.items():
        own = f"vm{vm} '{mac(vm)} {ip(address[vm])}'"
        nbctl(f"lsp-add s{vm % 2} vm{vm} -- lsp-set-addresses {own} -- lsp-set-port-security {own}")
        rng.shuffle(some)
        dpdk.replay(switch, vm, some, f"external_ids:iface-id=vm{vm}", "br-int")
    wait_for(lambda: all(nbctl(f"lsp-get-up vm{vm}") == "up" for vm in address), "the VMs' ports")
    nbctl("--wait=hv sync")
    return "br-int"


ALL: dict[str, Callable[[Switch, Random], str]] = {
    work.__name__: work for work in (campus, gateway, short_connections, ovn_routed)
}


def rate(name: str, kind: str, seed: int, settings: list[str]) -> float:
    with dpdk.started(kind, settings) as switch:
        bridge = ALL[name](switch, Random(seed))
        time.sleep(dpdk.WARM_UP)
        received, sent = dpdk.mpps_each_way(switch, bridge)
    check(0.97 < sent / received < 1.03, f"{name}: {kind} received {received:.2f} Mpps and sent {sent:.2f}")
    return sent


def measure(name: str, kind: str, seed: int) -> Figures:
    return dpdk.best_of_each(name, kind, lambda settings: rate(name, kind, seed, settings))
