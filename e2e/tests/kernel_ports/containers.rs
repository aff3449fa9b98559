//! Internal ports that have been moved to another network namespace.
#![allow(unsafe_code)]

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

use super::*;

/// Host 1, and a container at 10.0.0.9 whose `eth0` is the port `inner`.
fn host_and_container(switch: &Switch) -> (Host, Namespace) {
    switch.add_bridge("br0", "");
    let (host, container) = (switch.add_host(1, "br0"), Namespace::new());
    switch.vsctl("add-port br0 inner -- set interface inner type=internal");
    switch.sh(&format!("ip link set inner netns {}", container.path()));
    container.sh("ip link set inner name eth0 address 02:11:22:33:44:55 up; ip addr add 10.0.0.9/24 dev eth0");
    wait_for("the address", || switch.get("interface inner mac_in_use").contains("02:11:22:33:44:55"));
    (host, container)
}

fn is_here(switch: &Switch) -> bool {
    switch.namespace().try_sh("ip link show inner").succeeded()
}

#[test]
fn it_outlives_a_restart_and_a_crash_and_comes_back_when_its_namespace_goes() {
    let mut switch = Switch::start();
    let (host, container) = host_and_container(&switch);
    container.sh("ip link set eth0 mtu 1400");
    for end in [Switch::stop, Switch::kill] {
        end(&mut switch);
        switch.launch();
        wait_for("a ping", || host.reaches("10.0.0.9"));
        let link = container.sh("ip link show eth0");
        assert!(!is_here(&switch) && link.contains("02:11:22:33:44:55") && link.contains("mtu 1400"), "{link}");
    }
    host.transfer_to(&container, "10.0.0.9", 1 << 20);
    drop(container);
    wait_for("the port to be made again", || is_here(&switch));
}

#[test]
fn it_is_made_again_with_its_number_when_its_namespace_goes_and_is_deleted_with_its_row() {
    let switch = Switch::start();
    let (_host, container) = host_and_container(&switch);
    let number = switch.get("interface inner ofport");
    drop(container);
    wait_for("the port to be made again", || is_here(&switch));
    assert_eq!(switch.get("interface inner ofport"), number);
    let container = Namespace::new();
    switch.sh(&format!("ip link set inner netns {}", container.path()));
    switch.vsctl("del-port inner");
    assert!(!container.try_sh("ip link show inner").succeeded());
}

#[test]
fn its_mtu_state_and_qos_are_its_own_and_never_a_namesakes() {
    let switch = Switch::start();
    let (host, container) = host_and_container(&switch);
    let index = container.sh("ip -o link show eth0 | cut -d: -f1");
    switch.sh(&format!("ip link add inner index {} type ifb", index.trim()));
    let namesake = || switch.sh("ip link show inner; tc qdisc show dev inner");
    let before = namesake();
    host.sh("ip link set eth0 mtu 9000");
    switch.sh("ip link set p1 mtu 9000");
    wait_for("the bridge's MTU", || container.sh("ip link show eth0").contains("mtu 9000"));
    wait_for("a long ping", || host.try_sh("ping -c1 -W1 -M do -s 8000 10.0.0.9").succeeded());
    container.sh("ip link set eth0 mtu 2000");
    wait_for("the container's MTU", || switch.get("interface inner mtu") == "2000");
    switch.vsctl("set interface inner mtu_request=3000 mac='02\\:00\\:00\\:00\\:00\\:77'");
    switch.vsctl("set port inner qos=@q -- --id=@q create qos type=linux-htb");
    switch.ofctl("mod-port br0 inner down");
    let link = container.sh("ip link show eth0");
    assert!(["mtu 3000", "02:00:00:00:00:77", "htb", "state DOWN"].iter().all(|sign| link.contains(sign)), "{link}");
    assert_eq!(namesake(), before);
    switch.vsctl("add-br br1");
    switch.sh("ip link del inner");
    assert_eq!(switch.get("interface inner error"), "[]");
}

#[test]
fn an_internal_port_keeps_an_address_that_its_user_gave_it() {
    let mut switch = Switch::start();
    switch.vsctl("add-br br0 -- add-port br0 inner -- set interface inner type=internal");
    switch.sh("ip link set inner address 02:11:22:33:44:55");
    switch.stop();
    switch.launch();
    assert!(switch.get("interface inner mac_in_use").contains("02:11:22:33:44:55"));
}

/// The name and the descriptor that the daemon next asks the service manager to keep.
fn stored_descriptor(manager: &UnixDatagram) -> (String, OwnedFd) {
    loop {
        let (mut text, mut control) = ([0; 256], nix::cmsg_space!(i32));
        let mut parts = [IoSliceMut::new(&mut text)];
        let message = recvmsg::<()>(manager.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC);
        let (len, passed) = message.map(|message| (message.bytes, message.cmsgs().unwrap().next())).unwrap();
        if let Some(ControlMessageOwned::ScmRights(descriptors)) = passed {
            let name = str::from_utf8(&text[..len]).unwrap().strip_prefix("FDSTORE=1\nFDNAME=").unwrap().trim();
            // SAFETY: the descriptor has just been received, so nothing else owns it.
            return (name.to_owned(), unsafe { OwnedFd::from_raw_fd(descriptors[0]) });
        }
    }
}

#[test]
fn a_daemon_that_cannot_enter_namespaces_gets_it_back_from_the_service_manager_or_says_why_not() {
    let switch = Switch::builder().prepare();
    let manager = UnixDatagram::bind(switch.dir().join("notify")).unwrap();
    manager.set_read_timeout(Some(e2e::PATIENCE)).unwrap();
    let mut daemon = launch(&switch, confined_daemon(&switch, "NOTIFY_SOCKET=$OVS_RUNDIR/notify", "-sys_admin"));
    let (host, container) = host_and_container(&switch);
    let (name, descriptor) = stored_descriptor(&manager);
    drop(manager);
    daemon.signal(Signal::SIGTERM);
    daemon.wait();

    let setup = format!("exec 3<&1 >/dev/null; LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES={name}");
    let mut command = confined_daemon(&switch, &setup, "-sys_admin");
    command.stdout(descriptor);
    let mut daemon = launch(&switch, command);
    wait_for("a ping", || host.reaches("10.0.0.9"));
    daemon.signal(Signal::SIGTERM);
    daemon.wait();

    let _daemon = launch(&switch, confined_daemon(&switch, "", "-sys_admin"));
    assert!(switch.get("interface inner error").contains("CAP_SYS_ADMIN") && !is_here(&switch));
    drop(container);
    wait_for("the port to be made again", || is_here(&switch));
}
