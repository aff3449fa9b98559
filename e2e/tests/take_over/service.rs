//! A take-over as controllers, database clients, files and a service manager see it.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::{UnixDatagram, UnixStream};

use e2e::{PATIENCE, Process, Switch, hex, program, wait_for, wait_for_value};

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

#[test]
fn a_controller_is_called_again_and_nothing_is_flushed_or_forgotten() {
    let mut switch = Switch::start();
    let listener = switch.namespace().enter(|| TcpListener::bind("127.0.0.1:6653")).unwrap();
    listener.set_nonblocking(true).unwrap();
    switch.add_bridge("br0", "other_config:persist-flows=true");
    switch.vsctl("set-controller br0 tcp:127.0.0.1:6653 ptcp:6654 -- set-manager ptcp:6640");
    switch.appctl("ovsdb-server/add-remote ptcp:6641");
    let answer = || {
        let mut stream = wait_for_value("the switch to call", || listener.accept().ok()).0;
        stream.write_all(&hex("04 00 0008 00000001")).unwrap();
        stream
    };
    let _first = answer();
    switch.ofctl("add-flow br0 arp,actions=drop");
    switch.take_over();
    let _second = answer();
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
