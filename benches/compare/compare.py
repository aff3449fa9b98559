"""Turnout beside Open vSwitch and Linux on the same work, in one run. Exits 1 if a figure misses its bar.

Suites: production, vm, linux, kernel, dpdk, variants, stress, connections, control, scale, or one DPDK workload by name.
A ratio above 1 always means that Turnout is better. Core 1 runs the switch and core 0 everything else, so run nothing beside it.
"""

import argparse
import os
import statistics
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import control
import dpdk
import kernel
import linux
import production
import vm
import workloads
from lab import Figures, isolate
from report import HEADING, KINDS, Row, chart

SUITES: dict[str, Callable[[str, int], Figures]] = {
    **{name: partial(production.measure, name) for name in production.ALL},
    "through_vm": vm.through,
    "vm": vm.service,
    "linux": linux.measure,
    "kernel": kernel.measure,
    **{name: partial(dpdk.forwarding, name) for name in workloads.ALL},
    "stress": dpdk.under_stress,
    "connections": dpdk.million_connections,
    "control": control.measure,
    "scale": control.at_scale,
}
PLAIN = ["mirror", "learning", "pipeline", "router", "firewall", "nat", "vxlan"]
GROUPS = {
    "production": [*production.ALL, "through_vm"],
    "dpdk": PLAIN,
    "variants": [name for name in workloads.ALL if name not in PLAIN],
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="*", default=list(SUITES), metavar="SUITE")
    parser.add_argument("--rounds", type=int, default=1, help="report the median of this many")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--alone", action="store_true", help="measure only Turnout, and judge nothing")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the production rows as SVG")
    options = parser.parse_args()
    names = [name for suite in options.suites for name in GROUPS.get(suite, [suite])]
    if unknown := set(names) - set(SUITES):
        parser.error(f"no suite {unknown.pop()}; choose from {', '.join([*GROUPS, *SUITES])}")
    isolate()
    os.sched_setaffinity(0, {0})
    kinds = ["turnout"] if options.alone else list(KINDS)
    rows: list[Row] = []
    print(HEADING, flush=True)
    for name in names:
        rounds = [{kind: SUITES[name](kind, options.seed) for kind in kinds} for _ in range(options.rounds)]
        for figure in rounds[0]["turnout"]:
            measured = [kind for kind in kinds if figure in rounds[0][kind]]
            rows.append(
                Row(figure, {kind: statistics.median(each[kind][figure] for each in rounds) for kind in measured})
            )
            print(rows[-1], flush=True)
    if options.alone:
        return 0
    if options.chart and (drawn := [row for row in rows if row.name in GROUPS["production"]]):
        options.chart.write_text(chart(drawn))
    short = [row.name for row in rows if not row.is_met()]
    print("short: " + ", ".join(short) if short else "every bar is met")
    return 1 if short else 0


if __name__ == "__main__":
    sys.exit(main())
