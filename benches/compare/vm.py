"""A guest on vhost-user, on the other core: DPDK's testpmd, or guest.c, whose frames the switch sends straight back."""

import shlex
import subprocess
import time
from pathlib import Path
from random import Random

import dpdk
import workloads
from lab import Figures, Switch, sh


def attach(switch: Switch) -> str:
    """Adds port 9, and returns the DPDK arguments of a guest for it."""
    settings = "type=dpdkvhostuser ofport_request=9"
    switch.call("vsctl", f"add-port br0 vm -- set interface vm {settings}")
    return f"--no-pci --in-memory --single-file-segments --vdev net_virtio_user0,path={switch.dir}/vm,queue_size=1024"


def through(kind: str, seed: int) -> Figures:
    """From a NIC into the guest, and back out of another."""

    def measure(settings: list[str]) -> float:
        with dpdk.started(kind, settings) as switch:
            dpdk.add_port(switch, "out", 2, "net_null2,no-rx=1")
            switch.add_flows(["in_port=1,ip,actions=9", "in_port=9,ip,actions=2"])
            command = f"dpdk-testpmd --lcores 0@0,1@0 {attach(switch)} -- --txd=1024 --rxd=1024 --total-num-mbufs 8192"
            quiet = subprocess.DEVNULL
            with subprocess.Popen(shlex.split(command), stdin=subprocess.PIPE, stdout=quiet, stderr=quiet) as guest:
                try:
                    dpdk.replay(switch, 1, workloads.mirror(Random(seed)).frames)
                    time.sleep(dpdk.WARM_UP)
                    return dpdk.mpps(switch, "br0 2")
                finally:
                    guest.kill()

    return dpdk.best_of_each("through_vm", kind, measure)


def probe(kind: str, mode: str, settings: list[str]) -> Figures:
    with dpdk.started(kind, settings) as switch:
        if kind == "ovs" and "userspace-tso-enable=true" in settings:
            switch.stop()
            switch.start()
        switch.add_flows(["ip,actions=in_port"])
        program = switch.dir / "guest"
        sh(f"cc -O2 -o {program} {Path(__file__).with_name('guest.c')} $(pkg-config --cflags --libs libdpdk)")
        lines = sh(f"{program} -l 0 {attach(switch)} -- {mode}").splitlines()
    return {words[1]: float(words[2]) for words in map(str.split, lines) if words[:1] == ["figure"]}


def service(kind: str, _seed: int) -> Figures:
    """Loss, delay, and the rate of a bulk sender with offloads off and on."""
    if kind not in ("turnout", "ovs"):
        return {}
    offloaded = probe(kind, "bulk", ["userspace-tso-enable=true"])
    return probe(kind, "small", []) | probe(kind, "bulk", []) | {"vm_bulk_tso": offloaded["vm_bulk"]}
