//! Controller connections, with the test as the controller.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;

use e2e::{Host, PATIENCE, Switch, hex, wait_for, wait_for_value};

use crate::{flows, proc_dir, status_value};

const HELLO: &str = "04 00 0008 00000001";
const ECHO_REQUEST: u8 = 2;
const ECHO_REPLY: u8 = 3;
const PORT_STATUS: u8 = 12;

/// Reads OpenFlow messages up to the first of type `kind`.
fn receive(stream: &mut impl Read, kind: u8) -> Vec<u8> {
    loop {
        let mut message = vec![0; 8];
        stream.read_exact(&mut message).unwrap();
        message.resize(usize::from(u16::from_be_bytes([message[2], message[3]])), 0);
        stream.read_exact(&mut message[8..]).unwrap();
        if message[1] == kind {
            return message;
        }
    }
}

/// Accepts the switch's call and completes an OpenFlow 1.3 handshake.
fn accept(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    let (mut stream, _) = wait_for_value("the switch to call", || listener.accept().ok());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(&hex(&format!("{HELLO} 04 02 0008 00000002"))).unwrap();
    receive(&mut stream, ECHO_REPLY);
    stream
}

/// A sandbox on a stopped clock whose bridge calls the returned listener.
fn controlled(settings: &str) -> (Switch, TcpListener) {
    let (switch, listener) = (Switch::sandbox(), TcpListener::bind("127.0.0.1:0").unwrap());
    switch.appctl("time/stop");
    switch.add_bridge("br0", &format!("{settings} -- set-controller br0 tcp:{}", listener.local_addr().unwrap()));
    (switch, listener)
}

fn wait_for_connected(switch: &Switch, connected: bool) {
    switch.vsctl(&format!("--timeout=30 wait-until controller br0 is_connected={connected}"));
}

#[test]
fn a_silent_controller_is_probed_dropped_and_called_again() {
    let (switch, listener) = controlled("fail_mode=secure");
    let mut stream = accept(&listener);
    wait_for_connected(&switch, true);
    assert_eq!(switch.get("controller br0 status:state"), "ACTIVE");
    switch.appctl("time/warp 5000");
    receive(&mut stream, ECHO_REQUEST);
    assert_eq!(switch.get("controller br0 status:state"), "IDLE");
    switch.appctl("time/warp 5000");
    wait_for_connected(&switch, false);
    assert!(switch.get("controller br0 status:last_error").contains("inactivity probe"));
    switch.appctl("time/warp 1000");
    let _stream = accept(&listener);
    wait_for_connected(&switch, true);
}

#[test]
fn a_controller_hears_of_ports_and_its_role_is_reported() {
    let (switch, listener) = controlled("fail_mode=secure");
    let mut stream = accept(&listener);
    switch.add_dummy(7, "br0");
    assert_eq!(receive(&mut stream, PORT_STATUS)[16..20], [0, 0, 0, 7]);
    stream.write_all(&hex("04 18 0018 00000003 00000002 00000000 0000000000000001")).unwrap();
    switch.vsctl("--timeout=30 wait-until controller br0 role=master");
    switch.appctl("bridge/reconnect br0");
    stream.read_to_end(&mut Vec::new()).unwrap();
    switch.appctl("time/warp 1000");
    let _stream = accept(&listener);
    switch.vsctl("--timeout=30 wait-until controller br0 role=other is_connected=true");
}

#[test]
fn an_absent_controller_is_logged_once_and_only_standalone_takes_over() {
    for (mode, takes_over) in [("standalone", true), ("secure", false)] {
        let switch = Switch::builder().flag("--enable-dummy=override").start();
        switch.appctl("time/stop");
        switch.add_bridge("br0", &format!("fail_mode={mode} -- set-controller br0 tcp:127.0.0.1:6653"));
        switch.vsctl("set controller br0 connection_mode=out-of-band");
        switch.appctl("time/warp 14000 500");
        assert!(!switch.appctl("bridge/dump-flows br0").contains("NORMAL"));
        switch.appctl("time/warp 60000 500");
        assert_eq!(switch.appctl("bridge/dump-flows br0").contains("NORMAL"), takes_over);
        assert_eq!(switch.get("controller br0 status:last_error"), "Connection refused");
        assert_eq!(switch.log().matches("Connection refused").count(), 1);
    }
}

#[test]
fn a_controller_behind_a_port_is_reached_in_band_from_an_empty_secure_table() {
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    let host: Host = switch.add_host(1, "br0");
    let listener = host.enter(|| TcpListener::bind("10.0.0.1:6653")).unwrap();
    switch.vsctl("set-controller br0 tcp:10.0.0.1");
    switch.vsctl("set controller br0 local_ip=10.0.0.254 local_netmask=255.255.255.0 max_backoff=1000");
    let stream = accept(&listener);
    assert_eq!(stream.peer_addr().unwrap().ip().to_string(), "10.0.0.254");
    assert!(flows(&switch, "br0").is_empty());
}

#[test]
fn tls_with_ovs_pki_certificates_admits_only_the_trusted_authority() {
    let switch = Switch::start();
    switch.sh("cd \"$OVS_RUNDIR\"; pki=\"ovs-pki --dir=$PWD/pki --log=$PWD/pki.log\"; $pki init
               $pki req+sign sw switch; $pki req+sign good controller; $pki req+sign rogue switch");
    let dir = switch.dir().display();
    switch.add_bridge("br0", "-- set-controller br0 pssl:6653:127.0.0.1");
    assert!(switch.get("controller br0 status:last_error").contains("private key"));
    switch.vsctl(&format!("set-ssl {dir}/sw-privkey.pem {dir}/sw-cert.pem {dir}/pki/controllerca/cacert.pem"));
    let show = |name: &str| {
        let keys = format!("-p {dir}/{name}-privkey.pem -c {dir}/{name}-cert.pem -C {dir}/pki/switchca/cacert.pem");
        let command = switch.tool_of(e2e::Implementation::Ovs, "ofctl", &format!("{keys} show ssl:127.0.0.1"));
        e2e::Outcome::of(command, b"")
    };
    assert!(show("good").success().contains("LOCAL(br0)"));
    assert!(!show("rogue").succeeded());
}

#[test]
fn a_client_that_never_reads_costs_little_and_delays_nobody() {
    let mut switch = Switch::sandbox();
    switch.add_bridge("br0", "fail_mode=secure");
    let rules: Vec<String> = (1..=500).map(|port| format!("udp,tp_dst={port},actions=drop")).collect();
    switch.add_flows("br0", &rules.iter().map(String::as_str).collect::<Vec<_>>());
    let status = proc_dir(&mut switch).join("status");
    let before = status_value(status.clone(), "VmRSS");
    let dump = hex("04 12 0038 00000002 0001 0000 00000000 ff000000 ffffffff ffffffff 00000000
                    0000000000000000 0000000000000000 0001 0004 00000000");
    let mut client = UnixStream::connect(switch.dir().join("br0.mgmt")).unwrap();
    client.write_all(&hex(HELLO)).unwrap();
    client.set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    assert!(client.write_all(&dump.repeat(100_000)).is_err(), "the switch should have stopped reading");
    assert_eq!(flows(&switch, "br0").len(), 500);
    assert!(status_value(status, "VmRSS") < before + 8192);
}

#[test]
fn replies_reach_a_client_that_has_closed_its_own_half() {
    let switch = Switch::sandbox();
    switch.vsctl("add-br br0");
    let mut client = UnixStream::connect(switch.dir().join("br0.mgmt")).unwrap();
    client.write_all(&hex(&format!("{HELLO} 04 02 0008 00000009"))).unwrap();
    client.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(receive(&mut client, ECHO_REPLY), hex("04 03 0008 00000009"));
}

#[test]
fn a_socket_outside_the_run_directory_is_refused() {
    let switch = Switch::sandbox();
    std::fs::create_dir(switch.dir().join("elsewhere")).unwrap();
    switch.add_bridge("br0", "-- set-controller br0 punix:elsewhere/br0.extra");
    assert!(switch.get("controller br0 status:last_error").contains("--no-self-confinement"));
    switch.vsctl("set-controller br0 punix:br0.extra");
    wait_for("the socket", || switch.dir().join("br0.extra").exists());
    assert!(!switch.dir().join("elsewhere/br0.extra").exists());
}

#[test]
fn clients_that_leak_connections_do_not_lock_others_out() {
    let switch = Switch::sandbox();
    switch.vsctl("add-br br0");
    let connect = |_| {
        let mut client = UnixStream::connect(switch.dir().join("br0.mgmt")).unwrap();
        client.write_all(&hex(HELLO)).unwrap();
        client
    };
    let _leaked: Vec<UnixStream> = (0..300).map(connect).collect();
    assert!(switch.ofctl("show br0").contains("LOCAL(br0)"));
}

#[test]
fn a_controller_is_reached_by_name_and_over_ipv6() {
    let switch = Switch::start();
    let listen = |address: &str| switch.namespace().enter(|| TcpListener::bind(address)).unwrap();
    switch.sh("sysctl -qw net.ipv6.conf.lo.disable_ipv6=0");
    let (named, six) = (listen("127.0.0.1:7001"), listen("[::1]:7002"));
    switch.add_bridge("br0", "-- set-controller br0 tcp:localhost:7001 tcp:[::1]:7002");
    let _streams = [accept(&named), accept(&six)];
    assert_eq!(switch.vsctl("show").matches("is_connected: true").count(), 2);
}
