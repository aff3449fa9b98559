"""DPDK on PCI NICs, from the packages and under their service, set up in the wrong order."""

from functools import partial

from ..cables import await_path, numbered_frame
from ..checks import Step, expect, expect_in, wait_until
from ..machine import Hardware, Machine

NICS = {"e1000e": "0000:00:10.0", "virtio": "0000:00:11.0"}
HARDWARE = Hardware(
    {"e1000e": "e1000e,addr=10", "virtio": "virtio-net-pci,addr=11,disable-legacy=on,iommu_platform=on"},
    systemd=True,
    megabytes=1024,
    devices=("intel-iommu,intremap=on,aw-bits=48",),
    kernel_options="intel_iommu=on iommu=pt",
)
PACKAGES = "dpdk librte-vhost23 librte-mempool-ring23 librte-net-e1000-23 librte-net-virtio23 librte-net-tap23"
STORY = True

SOCKET = "/var/lib/vms/one.sock"


def errors(machine: Machine) -> str:
    return machine.run("vsctl --bare --columns=error list interface")


def bind(machine: Machine, driver: str) -> None:
    for address in NICS.values():
        machine.run(f"""
            modprobe {driver}; cd /sys/bus/pci; echo {driver} >devices/{address}/driver_override
            echo {address} >devices/{address}/driver/unbind; echo {address} >drivers_probe""")


def carry(machine: Machine, *lengths: int) -> None:
    one, other = machine.cables.values()
    for source, destination in (one, other), (other, one):
        await_path(source, destination)
        destination.forget()
        source.send(*(frames := [numbered_frame(n, length) for n, length in enumerate(lengths * 3, 1)]))
        destination.await_frames(frames)


def install(machine: Machine) -> None:
    machine.run("dpkg --install /mnt/turnout.deb; dpkg --install /mnt/turnout-dpdk.deb")
    # A thread that polls without a pause would take the emulated processor from everything else.
    machine.run(
        "vsctl set Open_vSwitch . other_config:pmd-maxsleep=10000 -- add-br br0 -- set bridge br0 fail_mode=secure"
    )


def ask_for_dpdk_without_hugepages(machine: Machine) -> None:
    machine.attempt("vsctl set Open_vSwitch . other_config:dpdk-init=true")
    for number, (name, address) in enumerate(NICS.items(), 1):
        settings = f"type=dpdk ofport_request={number} options:dpdk-devargs={address} options:n_rxq_desc=256"
        machine.attempt(f"vsctl add-port br0 {name} -- set interface {name} {settings} options:n_txq_desc=256")
    machine.run("ofctl add-flow br0 in_port=1,actions=2; ofctl add-flow br0 in_port=2,actions=1")
    expect_in("the ports' error", errors(machine), "hugepages")
    expect_in("the doctor's remedy", machine.attempt("vsctl doctor")[1], "hugepages")


def reserve_hugepages_late(machine: Machine) -> None:
    machine.run("sysctl vm.nr_hugepages=160")
    wait_until("DPDK starts", lambda: machine.run("vsctl get Open_vSwitch . dpdk_initialized") == "true")
    wait_until("the ports ask to be bound", lambda: errors(machine).count("vfio-pci") >= 2)
    expect_in("the doctor's remedy", machine.attempt("vsctl doctor")[1], "vfio-pci")


def bind_to_vfio_late(machine: Machine) -> None:
    bind(machine, "vfio-pci")
    wait_until("the ports attach", lambda: not errors(machine))
    carry(machine, 60, 1514)


def carry_jumbo_frames(machine: Machine) -> None:
    machine.run("vsctl set interface e1000e mtu_request=9000 -- set interface virtio mtu_request=9000")
    carry(machine, 60, 1514, 4000, 8500, 9014)


def reload(machine: Machine) -> None:
    """The new daemon gets the NICs once the old one has exited. The flows were never saved."""
    machine.run("systemctl reload turnout")
    carry(machine, 60, 9014)


def set_a_virtual_devices_mtu(machine: Machine) -> None:
    settings = "type=dpdk options:dpdk-devargs=net_tap0,iface=dtap mtu_request=1400"
    machine.run(f"vsctl add-port br0 tap -- set interface tap {settings}")
    expect("its MTU", machine.run("cat /sys/class/net/dtap/mtu; vsctl del-port tap"), "1400")


def dial_another_users_socket(machine: Machine) -> None:
    """As libvirt runs QEMU."""
    listen = (
        f'import socket as s; l = s.socket(s.AF_UNIX); l.bind("{SOCKET}"); l.listen(); l.settimeout(200); l.accept()'
    )
    machine.run(f"""
        install -d -m 700 -o nobody /var/lib/vms; setpriv --reuid=nobody python3 -IS -c '{listen}' & listener=$!
        vsctl add-port br0 vm -- set interface vm type=dpdkvhostuserclient options:vhost-server-path={SOCKET}
        wait $listener; vsctl del-port vm""")


def restart_on_uio(machine: Machine) -> None:
    """Machines without an IOMMU have only this, and DPDK then needs physical addresses."""
    machine.run("""
        vsctl set Open_vSwitch . other_config:dpdk-extra=--iova-mode=pa
        vsctl set bridge br0 other_config:persist-flows=true
        systemctl stop turnout""")
    bind(machine, "uio_pci_generic")
    machine.run("systemctl start turnout")
    wait_until("the ports attach", lambda: not errors(machine))
    carry(machine, 60, 9014)


def remove(machine: Machine) -> None:
    machine.run("vsctl del-br br0 -- clear Open_vSwitch . other_config; dpkg --remove turnout-dpdk")
    held = machine.run(f"grep CapBnd /proc/{machine.service('MainPID')}/status").split()[1]
    cap_sys_admin = 1 << 21
    expect("CAP_SYS_ADMIN", int(held, 16) & cap_sys_admin, 0)


def steps(machine: Machine) -> list[Step]:
    story = [
        *(install, ask_for_dpdk_without_hugepages, reserve_hugepages_late, bind_to_vfio_late, carry_jumbo_frames),
        *(reload, set_a_virtual_devices_mtu, dial_another_users_socket, restart_on_uio, remove),
    ]
    return [partial(step, machine) for step in story]
