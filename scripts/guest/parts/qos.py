"""The queueing disciplines, each beside the same one as tc(8) makes it."""

import re
from functools import partial

from ..checks import Step, expect, expect_in, wait_until
from ..machine import Hardware, Machine

HARDWARE = Hardware({})

# Settings of ovs-vswitchd.conf.db(5), and the same for tc.
DISCIPLINES = {
    "sfq": ("perturb=7,quantum=3000", "perturb 7 quantum 3000"),
    "codel": ("target=7000,limit=500,interval=200000", "target 7ms limit 500 interval 200ms"),
    "fq_codel": (
        "target=7000,limit=500,interval=200000,flows=256,quantum=3000",
        "target 7ms limit 500 interval 200ms flows 256 quantum 3000",
    ),
    "netem": ("latency=20000,limit=500", "delay 20ms limit 500"),
}
CARRIES = ["reach one two 10.0.0.2", "tcp one two 10.0.0.2", "quic one two 10.0.0.2"]


def start(machine: Machine) -> None:
    machine.start_daemon()
    machine.ip("link add control type veth")
    for number, host in enumerate(["one", "two"], 1):
        machine.ip(f"netns add {host}\nlink add {host} type veth peer name eth0 netns {host}")
        machine.ip(f"address add 10.0.0.{number}/24 dev eth0\nlink set eth0 up", host)
    machine.run("vsctl add-br br0 -- add-port br0 one -- add-port br0 two")


def set_qos(machine: Machine, kind: str, settings: str) -> None:
    machine.run(f"vsctl set port two qos=@q -- --id=@q create qos type=linux-{kind} other_config={settings}")


def discipline(machine: Machine, device: str) -> str:
    return re.sub(r"refcnt \d+|seed \d+", "", machine.run(f"tc qdisc show dev {device}"))


def same_as_tc(machine: Machine, kind: str) -> None:
    settings, arguments = DISCIPLINES[kind]
    set_qos(machine, kind, settings)
    machine.run(
        f"tc qdisc delete dev control root 2>/dev/null || :; tc qdisc add dev control root handle 1: {kind} {arguments}"
    )
    expect("the discipline", discipline(machine, "two"), discipline(machine, "control"))
    machine.traffic(*CARRIES)
    sent = re.findall(r"Sent (\d+) bytes", machine.run("tc -s qdisc show dev two"))
    expect("the traffic went through it", int(sent[0]) > 150_000, True)
    expect_in("qos/show", machine.run("appctl qos/show two"), f"linux-{kind}")


def netem_delays_and_loses(machine: Machine) -> None:
    set_qos(machine, "netem", "latency=300000")
    times = re.findall(r"time=([\d.]+)", machine.run("ip netns exec one ping -c2 -i0.2 -w60 10.0.0.2"))
    expect(f"round trips of {times} ms take 300 or more", min(map(float, times)) >= 300, True)
    set_qos(machine, "netem", "loss=100")
    expect_in("the discipline", discipline(machine, "two"), "loss 100%")
    expect("an answer", machine.succeeds("ip netns exec one ping -c2 -i0.2 -W1 10.0.0.2"), False)


def shape_by_queue(machine: Machine, kind: str) -> None:
    machine.run(f"""
        vsctl set port two qos=@q \\
            -- --id=@q create qos type=linux-{kind} other_config:max-rate=50000000 queues:1=@slow \\
            -- --id=@slow create queue other_config:min-rate=100000 other_config:max-rate=200000
        ofctl add-flow br0 priority=9,in_port=one,icmp,actions=set_queue:1,two""")
    machine.traffic(*CARRIES)
    slow = machine.run("tc class show dev two classid 1:2")
    expect("the slow queue's rates", re.findall(r"\d+[KM]bit", slow)[-2:], ["100Kbit", "200Kbit"])
    # Twenty frames of 1,442 bytes need over a second at that rate.
    times = re.findall(r"time=([\d.]+)", machine.run("ip netns exec one ping -c20 -l20 -s1400 -W60 10.0.0.2"))
    expect(f"the last of {times} ms was held back", max(map(float, times)) > 900, True)
    wait_until("the queue counts them", lambda: "pkts=20," in machine.run("ofctl queue-stats br0 two 1"))


def clear(machine: Machine) -> None:
    machine.run("vsctl clear port two qos")
    expect_in("the discipline", discipline(machine, "two"), "noqueue")
    machine.traffic(*CARRIES)


def steps(machine: Machine) -> list[Step]:
    return [
        partial(start, machine),
        *(partial(same_as_tc, machine, kind) for kind in DISCIPLINES),
        partial(netem_delays_and_loses, machine),
        *(partial(shape_by_queue, machine, kind) for kind in ("hfsc", "htb")),
        partial(clear, machine),
    ]
