"""The bars that figures must reach, and how results are shown."""

from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Bar:
    unit: str
    higher_is_better: bool
    least: float  # times better than the peer; or, for a figure of Turnout alone, the worst allowed value


BARS = {
    "campus": Bar("Mpps", True, 8),
    **dict.fromkeys(("gateway", "short_connections"), Bar("Mpps", True, 9)),
    "ovn_routed": Bar("Mpps", True, 10),
    "through_vm": Bar("Mpps", True, 1.2),
    # These are reported, and not judged.
    **dict.fromkeys(("vm_echo", "vm_loss_free"), Bar("Mpps", True, 0)),
    **dict.fromkeys(("vm_delay_median", "vm_delay_99.9"), Bar("us", False, 0)),
    **dict.fromkeys(("vm_bulk", "vm_bulk_tso"), Bar("Gbit/s", True, 0)),
    **dict.fromkeys(("bridged_tcp", "nat_tcp"), Bar("Gbit/s", True, 0.85)),
    "vxlan_tcp": Bar("Gbit/s", True, 0.4),
    "round_trips": Bar("k/s", True, 1),
    "small_frames": Bar("Mpps", True, 0.9),
    "tcp_offloads_on": Bar("Gbit/s", True, 1.2),
    "tcp_offloads_off": Bar("Gbit/s", True, 2),
    "small_packets": Bar("Mpps", True, 1.8),
    "ping": Bar("us", False, 1),
    "idle_cpu": Bar("% core", False, 1),
    "memory": Bar("MB", False, 2.5),
    **dict.fromkeys(("mirror", "pipeline", "router", "firewall"), Bar("Mpps", True, 4)),
    **dict.fromkeys(("learning", "nat"), Bar("Mpps", True, 3)),
    "vxlan": Bar("Mpps", True, 1.5),
    "new_flows": Bar("Mpps", True, 2),
    **dict.fromkeys(("learning_tagged", "learning_untagging"), Bar("Mpps", True, 2.5)),
    **dict.fromkeys(("router_ipv6", "firewall_ipv6", "nat_ipv6"), Bar("Mpps", True, 2.5)),
    **dict.fromkeys(("learning_many", "pipeline_many", "router_many", "firewall_many"), Bar("Mpps", True, 2.5)),
    "nat_many": Bar("Mpps", True, 2.5),
    **dict.fromkeys(("add_100k_flows", "dump_100k_flows", "add_300_ports"), Bar("s", False, 2)),
    "memory_100k_flows": Bar("MB", False, 3),
    "with_flow_mods": Bar("share", True, 0.8),
    **dict.fromkeys(("beside_a_flood", "beside_many_masks"), Bar("share", True, 0.5)),
    "second_pmd": Bar("times", True, 1.7),
    **dict.fromkeys(("flow_mod_at_1m", "add_port_at_3000"), Bar("times", False, 2)),
    "memory_at_1m": Bar("times", False, 11),
    "million_connections": Bar("MB", False, 300),
    "idle_port": Bar("KB", False, 300),
}

# What a suite may measure. "burst32" is Turnout with Open vSwitch's burst size, and the floor has no switch.
KINDS = {"turnout": "Turnout", "burst32": "burst 32", "ovs": "OVS", "linux": "Linux", "floor": "floor"}
HEADING = f"{'':20}{'unit':>8}" + "".join(f"{name:>10}" for name in KINDS.values()) + f"{'ratio':>8}{'bar':>6}"


@dataclass(frozen=True)
class Row:
    name: str
    values: dict[str, float]  # by kind

    def ratio(self) -> float | None:
        peer = self.values.get("ovs", self.values.get("linux"))
        if peer is None:
            return None
        ours, theirs = max(self.values["turnout"], 1e-4), max(peer, 1e-4)
        return ours / theirs if BARS[self.name].higher_is_better else theirs / ours

    def is_met(self) -> bool:
        bar, ratio, ours = BARS[self.name], self.ratio(), self.values["turnout"]
        if ratio is not None:
            return ratio >= bar.least
        return ours >= bar.least if bar.higher_is_better else ours <= bar.least

    def __str__(self) -> str:
        cells = "".join(f"{self.values[kind]:10.3f}" if kind in self.values else f"{'-':>10}" for kind in KINDS)
        bar, ratio = BARS[self.name], self.ratio()
        return f"{self.name:20}{bar.unit:>8}{cells}{f'{ratio:.2f}' if ratio else '-':>8}{bar.least:>6}"


def chart(rows: list[Row]) -> str:
    """An SVG bar chart of DPDK rows."""
    colours = {
        "turnout": ("Turnout", "#1a6fb5"),
        "burst32": ("with bursts of 32", "#8fbadd"),
        "ovs": ("Open vSwitch", "#e08a1e"),
    }
    scale, height = 500 / max(value for row in rows for value in row.values.values()), 44 + 46 * len(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 680 {height}" font-family="sans-serif" font-size="12">',
        f'<rect width="680" height="{height}" fill="#fff"/><text x="120" y="20" text-anchor="end">Mpps, one core</text>',
    ]
    for position, (kind, (label, colour)) in enumerate(colours.items()):
        left = 130 + 130 * position
        parts.append(
            f'<rect x="{left}" y="10" width="12" height="12" fill="{colour}"/><text x="{left + 17}" y="20">{label}</text>'
        )
        for index, row in enumerate(rows):
            top, width = 38 + 46 * index + 13 * position, row.values[kind] * scale
            parts.append(f'<rect x="130" y="{top}" width="{width:.0f}" height="12" fill="{colour}"/>')
            parts.append(f'<text x="{135 + width:.0f}" y="{top + 10}" font-size="11">{row.values[kind]:.1f}</text>')
    parts += [
        f'<text x="120" y="{61 + 46 * index}" text-anchor="end">{escape(row.name)}</text>'
        for index, row in enumerate(rows)
    ]
    return "\n".join([*parts, "</svg>", ""])
