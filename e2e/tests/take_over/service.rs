//! A take-over as controllers, database clients, files and a service manager see it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::{UnixDatagram, UnixStream};

use e2e::{PATIENCE, Process, Switch, broadcast, hex, program, wait_for, wait_for_value};

use crate::failures::relay;
use crate::wire::PAUSE;

#[test]
fn with_no_daemon_running_it_just_starts() {
    let mut switch = Switch::builder().sandbox().flag("--take-over").start();
    switch.vsctl("add-br br0");
    switch.kill();
    switch.launch();
    assert_eq!(switch.vsctl("list-br"), "br0\n");
}

#[test]
fn a_client_that_calls_meanwhile_is_served_by_the_successor() {
    let switch = Switch::sandbox();
    let mut client = None;
    let _successor = relay(&switch, |kind, _| {
        if kind == PAUSE {
            client.get_or_insert_with(|| UnixStream::connect(switch.dir().join("db.sock")).unwrap());
        }
        true
    });
    let mut client = client.unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.write_all(br#"{"id":1,"method":"echo","params":[]}"#).unwrap();
    client.read_exact(&mut [0]).unwrap();
}

/// Sends OpenFlow messages, and gives the first message of type `wanted` that comes.
fn exchange(stream: &mut (impl Read + Write), messages: &str, wanted: u8) -> Vec<u8> {
    stream.write_all(&hex(messages)).unwrap();
    loop {
        let mut message = vec![0; 8];
        stream.read_exact(&mut message).unwrap();
        message.resize(u16::from_be_bytes([message[2], message[3]]).into(), 0);
        stream.read_exact(&mut message[8..]).unwrap();
        assert!(message[1] == wanted || message[1] == ECHO_REQUEST, "{message:02x?} came");
        if message[1] == wanted {
            return message;
        }
    }
}

const ECHO_REQUEST: u8 = 2;
const HELLO_13: &str = "04 00 0008 00000001";

fn answer(listener: &TcpListener) -> TcpStream {
    let mut stream = wait_for_value("the switch to call", || listener.accept().ok()).0;
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    exchange(&mut stream, HELLO_13, 0);
    stream
}

fn controlled_switch() -> (Switch, TcpListener) {
    let switch = Switch::start();
    let listener = switch.namespace().enter(|| TcpListener::bind("127.0.0.1:6653")).unwrap();
    listener.set_nonblocking(true).unwrap();
    switch.add_bridge("br0", "fail_mode=secure other_config:persist-flows=true");
    (switch, listener)
}

#[test]
fn openflow_connections_go_on_with_their_roles_and_half_sent_requests() {
    let (mut switch, listener) = controlled_switch();
    let host = switch.add_host(1, "br0");
    switch.vsctl("set-controller br0 tcp:127.0.0.1:6653 -- set controller br0 inactivity_probe=0");
    switch.ofctl("add-flow br0 dl_type=0x88b5,actions=controller");
    let mut controller = answer(&listener);
    let mut client = UnixStream::connect(switch.dir().join("br0.mgmt")).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    exchange(&mut client, "01 00 0008 00000001", 0);
    exchange(&mut client, "01 02 0008 00000002", 3);
    let role = |role| format!("04 18 0018 00000002 0000000{role} 00000000 0000000000000007");
    let primary = exchange(&mut controller, &role(2), 25);
    for _ in 0..2 {
        // The reply to the echo shows that what came with it has been read.
        exchange(&mut controller, &format!("04 02 0008 00000003 {}", &role(0)[..19]), 3);
        switch.take_over();
        assert_eq!(exchange(&mut controller, &role(0)[19..], 25), primary);
        assert_eq!(exchange(&mut client, "01 02 0009 00000004 55", 3), hex("01 03 0009 00000004 55"));
        host.tap().send(&broadcast("", 46));
        assert!(exchange(&mut controller, "", 10).ends_with(&broadcast("", 46)));
    }
    assert_eq!(switch.get("controller br0 role"), "master");
    drop(controller);
    answer(&listener);
}

#[test]
fn a_controller_with_an_open_bundle_is_called_again_and_nothing_is_flushed_or_forgotten() {
    let (mut switch, listener) = controlled_switch();
    switch.vsctl("set Open_vSwitch . other_config:bundle-idle-timeout=3600");
    switch.vsctl("set-controller br0 tcp:127.0.0.1:6653 ptcp:6654 -- set-manager ptcp:6640");
    switch.appctl("ovsdb-server/add-remote ptcp:6641");
    let mut first = answer(&listener);
    exchange(&mut first, "04 04 0018 00000002 4f4e4600 000008fc 00000001 0000 0003", 4);
    switch.ofctl("add-flow br0 arp,actions=drop");
    switch.take_over();
    let _second = answer(&listener);
    switch.ofctl("add-flow tcp:127.0.0.1:6654 icmp,actions=drop");
    switch.vsctl("--db=tcp:127.0.0.1:6640 set bridge br0 external_ids:a=1");
    switch.vsctl("--db=tcp:127.0.0.1:6641 set bridge br0 external_ids:b=2");
    assert_eq!(switch.appctl("--target=ovsdb-server ovsdb-server/list-dbs").lines().next(), Some("Open_vSwitch"));

    switch.stop();
    switch.launch();
    assert_eq!(switch.get("bridge br0 external_ids"), r#"{a="1", b="2"}"#);
    assert!(switch.ofctl("dump-aggregate br0").contains("flow_count=2"));
}

#[test]
fn an_external_database_passes_to_the_successor() {
    let mut switch = Switch::builder().sandbox().flag("unix:db.sock").prepare();
    switch.launch_ovsdb_server();
    switch.launch();
    switch.vsctl("add-br br0 -- add-port br0 p1");
    switch.ofctl("add-flow br0 arp,actions=drop");
    switch.take_over();
    switch.vsctl("add-port br0 p2");
    assert_eq!(switch.get("interface p2 ofport"), "2");
    assert!(switch.ofctl("dump-aggregate br0").contains("flow_count=2"));
}

#[test]
fn the_service_manager_is_told_of_the_new_process_and_hears_from_it() {
    let switch = Switch::builder().sandbox().prepare();
    let manager = UnixDatagram::bind(switch.dir().join("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let await_note = |wanted: &str| {
        wait_for(wanted, || {
            let mut note = [0; 256];
            let length = manager.recv(&mut note).unwrap();
            String::from_utf8_lossy(&note[..length]).trim() == wanted
        });
    };
    let mut command = switch.command(program("vswitchd"));
    command.args(["--enable-dummy=override", "-vconsole:off"]).env("NOTIFY_SOCKET", switch.dir().join("notify"));
    command.env("WATCHDOG_USEC", "3000000");
    let mut first = Process::spawn(command);
    await_note(&format!("READY=1\nMAINPID={}", first.id()));
    let successor = switch.start_successor(&[]);
    await_note(&format!("MAINPID={}", successor.id()));
    assert!(first.wait().success());
    await_note(&format!("READY=1\nMAINPID={}", successor.id()));
    await_note("WATCHDOG=1");
}
