"""IPsec under systemd, with Debian's ovs-monitor-ipsec and strongSwan. The far end is Open vSwitch on its kernel
module, in the namespace `peer`. The hosts `near` and `far` are on the two switches."""

import contextlib
from collections.abc import Iterator
from functools import partial

from ..cables import outside
from ..checks import Step, expect, expect_in, wait_until
from ..machine import Hardware, Machine
from .package import INSTALL

HARDWARE = Hardware({}, systemd=True)
PACKAGES = "openvswitch-switch openvswitch-ipsec libstrongswan-standard-plugins"
STORY = True

# Goes before a command for the far end, which has an /etc and a /run of its own.
PEER = "nsenter --mount=/run/peer/mounts --net=/run/netns/peer"
WAYS = ["near far 10.0.0.2", "far near 10.0.0.1"]
# Counts the tunnel packets that reach the far end in clear.
WATCH = """nft -f - <<END
    table inet watch {
        counter clear {}
        chain arriving { type filter hook prerouting priority 0; meta ipsec missing jump tunnels; }
        chain tunnels { meta l4proto gre counter name clear; udp dport { 4789, 6081 } counter name clear; }
    }\nEND"""


def replace_open_vswitch(machine: Machine) -> None:
    machine.run(f"{INSTALL} /mnt/turnout.deb; systemctl is-active turnout openvswitch-ipsec")
    machine.ip("""
        netns add near
        netns add far
        netns add peer
        link add near type veth peer name eth0 netns near
        link add far up netns peer type veth peer name eth0 netns far
        link add wire up type veth peer name wire netns peer
        address add 192.0.2.1/24 dev wire
        address add 2001:db8::1/64 dev wire nodad""")
    machine.ip("address add 192.0.2.2/24 dev wire\naddress add 2001:db8::2/64 dev wire nodad\nlink set wire up", "peer")
    machine.ip("address add 10.0.0.1/24 dev eth0\nlink set eth0 up", "near")
    machine.ip("address add 10.0.0.2/24 dev eth0\nlink set eth0 mtu 1340 up", "far")
    machine.run(f"""
        vsctl add-br br0 -- add-port br0 near
        mkdir /run/peer /root/peer; mount --bind --make-private /run/peer /run/peer; touch /run/peer/mounts
        cp -a /etc /root/peer; dpkg-deb --extract /root/openvswitch-switch_*.deb /root/peer/ovs
        unshare --mount=/run/peer/mounts sh -ec 'mount --bind /root/peer/etc /etc; mount -t tmpfs none /run'
        {PEER} sh -e <<END
        mkdir /run/openvswitch /run/lock; cd /root/peer
        ovsdb-tool create conf.db ovs/usr/share/openvswitch/vswitch.ovsschema
        ovsdb-server --detach -vconsole:off --remote=punix:/run/openvswitch/db.sock /root/peer/conf.db
        vsctl --no-wait init; ovs/usr/lib/openvswitch-switch/ovs-vswitchd --detach --pidfile -vconsole:off
        vsctl add-br br0 -- add-port br0 far
        /usr/share/openvswitch/scripts/ovs-monitor-ipsec --ike-daemon=strongswan --pidfile --detach \\
            unix:/run/openvswitch/db.sock </dev/null >/root/peer/monitor.log 2>&1\nEND
        {PEER} {WATCH}""")


def connect(machine: Machine, kind: str, network: str, ours: str, theirs: str) -> None:
    """Gives each end a tunnel with this option, in place of the last. Ours comes first, and has to wait for keys."""
    machine.run(f"{PEER} vsctl --if-exists del-port tunnel")
    for prefix, option, local, remote in (("", ours, 1, 2), (PEER, theirs, 2, 1)):
        machine.run(f"""{prefix} vsctl --if-exists del-port tunnel -- add-port br0 tunnel -- set interface tunnel \\
            type={kind} options:local_ip={network}{local} options:remote_ip={network}{remote} options:{option}""")
    # Until then Open vSwitch would send in clear.
    protocol = {"gre": "proto gre", "geneve": "dport 6081", "vxlan": "dport 4789"}[kind]
    policies = f"{PEER} ip xfrm policy list dir out dst {network}1"
    wait_until("the far end has its policy", lambda: protocol in machine.run(policies))


@contextlib.contextmanager
def nothing_in_clear(machine: Machine) -> Iterator[None]:
    machine.run(f"{PEER} nft reset counters")
    yield
    expect_in("tunnel packets in clear", machine.run(f"{PEER} nft list counters"), "packets 0 ")


def check_traffic(machine: Machine) -> None:
    with nothing_in_clear(machine):
        machine.traffic(*(f"{check} {way}" for check in ("reach", "tcp", "udp") for way in WAYS))


def share_a_secret(machine: Machine, kind: str, network: str) -> None:
    connect(machine, kind, network, "psk=swordfish", "psk=swordfish")
    check_traffic(machine)


def reload_and_fill_the_mtu(machine: Machine) -> None:
    """`near` has the default MTU, and learns what fits beside ESP."""
    machine.run("systemctl reload turnout; ip netns exec near ping -c1 -W2 -s1472 -Mdo 10.0.0.2 || :")
    expect_in("the path's MTU", machine.run("ip -n near route get 10.0.0.2"), "mtu 1416")
    check_traffic(machine)


def move_the_address_to_a_bridge(machine: Machine) -> None:
    machine.run("vsctl add-br under -- add-port under wire")
    machine.ip("address flush dev wire\nlink set under up\naddress add 192.0.2.1/24 dev under")
    machine.ip("neighbour flush dev wire", "peer")
    connect(machine, "geneve", "192.0.2.", "psk=swordfish", "psk=swordfish")
    check_traffic(machine)


def show_certificates(machine: Machine) -> None:
    """ovs-monitor-ipsec finds no common name in a subject that has nothing else."""
    folder = machine.folder / "share"
    for prefix, name in (("", "ours"), (PEER, "theirs")):
        outside(f"""cd '{folder}'; openssl req -x509 -newkey rsa:2048 -nodes -subj /O=Test/CN={name} \\
            -addext subjectAltName=DNS:{name} -keyout {name}.key -out {name}.pem 2>/dev/null""")
        machine.run(f"""{prefix} vsctl del-port tunnel -- set Open_vSwitch . \\
            other_config:private_key=/mnt/{name}.key other_config:certificate=/mnt/{name}.pem""")
    connect(machine, "vxlan", "192.0.2.", "remote_cert=/mnt/theirs.pem", "remote_cert=/mnt/ours.pem")
    check_traffic(machine)
    expect_in("the authentication", machine.run("ipsec statusall"), "[theirs] uses public key")
    machine.run("vsctl doctor")


def lose_the_keys(machine: Machine) -> None:
    """With no policy left at either end, Open vSwitch sends in clear and would accept the same."""
    flush = "ipsec stop; ip xfrm state flush; ip xfrm policy flush"
    machine.run(f"""
        systemctl stop openvswitch-ipsec; {flush}
        {PEER} sh -c 'kill -KILL $(cat /run/openvswitch/ovs-monitor-ipsec.pid); {flush}'""")
    with nothing_in_clear(machine):
        expect("an answer", machine.succeeds("ip netns exec near ping -c3 -i0.2 -W1 10.0.0.2"), False)
    dropped = "appctl coverage/read-counter drop_action_no_tunnel_port"
    received = "ofctl dump-ports br0 tunnel | grep 'rx pkts'"
    before = machine.run(received), machine.run(dropped)
    machine.attempt("ip netns exec far ping -c3 -i0.2 -W1 10.0.0.1")
    wait_until("clear packets are dropped", lambda: machine.run(dropped) != before[1])
    expect("what the tunnel has received", machine.run(received), before[0])
    # Nothing else was in the way.
    machine.run("vsctl remove interface tunnel options remote_cert")
    machine.traffic(f"reach {WAYS[0]}")
    expect("no packets in clear", "packets 0 " in machine.run(f"{PEER} nft list counters"), False)


def steps(machine: Machine) -> list[Step]:
    tunnels = [("gre", "192.0.2."), ("geneve", "2001:db8::"), ("vxlan", "192.0.2.")]
    story = [reload_and_fill_the_mtu, move_the_address_to_a_bridge, show_certificates, lose_the_keys]
    return [
        partial(replace_open_vswitch, machine),
        *(partial(share_a_secret, machine, *tunnel) for tunnel in tunnels),
        *(partial(step, machine) for step in story),
    ]
