"""An OVN cluster of two chassis: Open vSwitch on its kernel module, and Turnout in the namespace `ours`."""

from functools import partial

from ..checks import Step, expect, expect_in, wait_until
from ..machine import Hardware, Machine

HARDWARE = Hardware({})
PACKAGES = "openvswitch-switch ovn-central ovn-host"
STORY = True

# Goes before a command for Turnout's chassis.
OURS = "ip netns exec ours env OVS_RUNDIR=/run/ours OVS_DBDIR=/run/ours OVS_LOGDIR=/run/ours OVN_RUNDIR=/run/ours"
DAEMON = "--detach --pidfile -vconsole:off"
# Each logical port's subnet and host number. It is also a namespace, and a NIC of its chassis.
HOSTS = {"kernel": (1, 2), "near": (1, 3), "routed": (2, 3)}


def start_the_cluster(machine: Machine) -> None:
    machine.ip("""
        link set lo up
        netns add ours
        link add wire up type veth peer name wire netns ours
        address add 192.0.2.1/24 dev wire""")
    machine.ip("link set lo up\nlink set wire up\naddress add 192.0.2.2/24 dev wire", "ours")
    machine.run(f"""
        modprobe --all tun openvswitch vport-geneve vport-vxlan; mkdir -p /run/openvswitch /run/ovn /run/ours; cd /run/ovn
        for name in nb sb; do
            ovsdb-tool create $name.db /usr/share/ovn/ovn-$name.ovsschema
            ovsdb-server {DAEMON} --pidfile=$name.pid --remote=punix:/run/ovn/ovn${{name}}_db.sock /run/ovn/$name.db
        done
        ovn-nbctl init; ovn-sbctl init; ovn-northd {DAEMON}
        ovsdb-tool create conf.db; ovsdb-server {DAEMON} --remote=punix:/run/openvswitch/db.sock /run/ovn/conf.db
        ovs-vsctl --no-wait init; ovs-vswitchd {DAEMON}
        {OURS} /mnt/programs/vswitchd {DAEMON} --log-file=/var/log/openvswitch/ovs-vswitchd.log""")
    for number, (name, prefix) in enumerate({"theirs": "", "ours": OURS}.items(), 1):
        machine.run(f"""
            {prefix} ovs-vsctl set Open_vSwitch . external_ids:system-id={name} external_ids:ovn-encap-type=geneve \\
                external_ids:ovn-remote=unix:/run/ovn/ovnsb_db.sock external_ids:ovn-encap-ip=192.0.2.{number} \\
                -- add-br br-int -- set bridge br-int fail_mode=secure
            {prefix} ovn-controller {DAEMON}""")
    commands = ["lr-add router"]
    for subnet in (1, 2):
        commands += [
            f"ls-add net{subnet} -- lrp-add router to{subnet} 02:00:00:00:0{subnet}:01 10.0.{subnet}.1/24",
            f"lsp-add net{subnet} from{subnet} -- lsp-set-type from{subnet} router",
            f"lsp-set-addresses from{subnet} router -- lsp-set-options from{subnet} router-port=to{subnet}",
        ]
    for name, (subnet, host) in HOSTS.items():
        mac, address, prefix = f"02:00:00:00:0{subnet}:0{host}", f"10.0.{subnet}.{host}", OURS * (name != "kernel")
        machine.run(f"""
            ip netns add {name}; {prefix} ip link add {name} up type veth peer name eth0 address {mac} netns {name}
            {prefix} ovs-vsctl add-port br-int {name} -- set interface {name} external_ids:iface-id={name}""")
        machine.ip(
            f"link set eth0 mtu 1400 up\naddress add {address}/24 dev eth0\nroute add default via 10.0.{subnet}.1", name
        )
        commands.append(f"lsp-add net{subnet} {name} -- lsp-set-addresses {name} '{mac} {address}'")
    machine.run("ovn-nbctl " + " \\\n-- ".join(commands))
    ports_up = "ovn-nbctl --bare --columns=name find Logical_Switch_Port up=true"
    wait_until("the ports are bound", lambda: set(HOSTS) <= set(machine.run(ports_up).split()))
    machine.run("ovn-nbctl --wait=hv sync")


def check_traffic(machine: Machine, encapsulation: str) -> None:
    """Switched and routed, both ways, with the hosts' offloads on."""
    ways = ["kernel near 10.0.1.3", "near kernel 10.0.1.2", "kernel routed 10.0.2.3", "routed kernel 10.0.1.2"]
    machine.traffic(*(f"{check} {way}" for check in ("reach", "tcp", "quic") for way in ways))
    expect_in("the kernel's datapath", machine.run("ovs-dpctl show system@ovs-system"), f"({encapsulation}")


def carry_geneve_with_the_address_on_the_nic(machine: Machine) -> None:
    check_traffic(machine, "geneve")


def carry_geneve_with_the_address_on_a_bridge(machine: Machine) -> None:
    machine.run(f"{OURS} ovs-vsctl add-br under -- add-port under wire")
    machine.ip("address flush dev wire\naddress add 192.0.2.2/24 dev under\nlink set under up", "ours")
    machine.ip("neighbour flush dev wire")
    check_traffic(machine, "geneve")


def filter_and_balance(machine: Machine) -> None:
    """Each chassis tracks its own end of a connection."""
    machine.run("""ovn-nbctl --wait=hv acl-add net1 from-lport 2 ip allow-related \\
        -- acl-add net1 to-lport 1 'outport == "near" && ip' drop \\
        -- lb-add ours 10.9.0.1 10.0.2.3 -- lb-add theirs 10.9.0.2 10.0.1.2 \\
        -- ls-lb-add net1 ours -- ls-lb-add net1 theirs""")
    machine.traffic("tcp near kernel 10.0.1.2")
    expect("an answer through the ACL", machine.succeeds("ip netns exec kernel ping -c1 -W1 10.0.1.3"), False)
    machine.run("ip netns exec kernel ping -c1 -w60 10.9.0.1; ip netns exec near ping -c1 -w60 10.9.0.2")
    machine.run("ovn-nbctl --wait=hv acl-del net1")


def carry_vxlan(machine: Machine) -> None:
    for prefix in ("", OURS):
        machine.run(f"{prefix} ovs-vsctl set Open_vSwitch . external_ids:ovn-encap-type=vxlan")
    for prefix in ("", OURS):
        tunnels = f"{prefix} ovs-vsctl --bare --columns=name find interface type=vxlan 'ofport>0'"
        wait_until("the tunnel is made anew", partial(machine.run, tunnels))
    machine.run("ovn-nbctl --wait=hv sync")
    check_traffic(machine, "vxlan")


def steps(machine: Machine) -> list[Step]:
    story = [
        *(start_the_cluster, carry_geneve_with_the_address_on_the_nic, carry_geneve_with_the_address_on_a_bridge),
        *(filter_and_balance, carry_vxlan),
    ]
    return [partial(step, machine) for step in story]
