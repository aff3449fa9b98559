//! Clients of the control socket and of the HTTP listener.

use std::io::{Read, Write};
use std::net::TcpStream;

use e2e::{PATIENCE, wait_for};

use crate::{assert_closed, assert_still_serves, capped, connect, send_until_refused};

#[test]
fn control_clients_that_send_too_much_or_never_read_are_dropped() {
    let mut switch = capped(64);
    let socket = format!("ovs-vswitchd.{}.ctl", switch.daemon().id());
    let start = r#"{"id":1,"method":"version","params":["#;
    send_until_refused(&switch, &socket, start, "[", "nested more than 100 deep");
    send_until_refused(&switch, &socket, &format!("{start}\""), "x", "exceeds the limit of 1048576 bytes");

    // The refusal quotes the command, so it is as large.
    let request = format!(r#"{{"id":1,"method":"{}","params":[]}}"#, "x".repeat(1_000_000));
    let mut clients: Vec<_> = (0..60).map(|_| connect(&switch, &socket)).collect();
    clients.iter_mut().for_each(|client| _ = client.write_all(request.as_bytes()));
    wait_for("a client to be dropped", || switch.log().contains("it does not read its answers"));
    let _silent: Vec<_> = (0..64).map(|_| connect(&switch, &socket)).collect();
    wait_for("a client to be displaced", || switch.log().contains("there are too many"));
    assert_still_serves(&switch);
}

#[test]
fn slow_and_endless_http_requests_shut_nobody_out() {
    let switch = capped(64);
    let address = switch.serve_http();
    let begin = |request: &str| {
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    };
    let mut slow: Vec<_> = (0..200).map(|_| begin("GET / HTTP/1.1\r\nHost: ")).collect();
    assert_closed(&mut slow[0]);

    // More than the daemon has memory for, unless it hangs up first.
    for start in ["GET /", "POST / HTTP/1.1\r\nContent-Length: 999999999\r\n\r\n"] {
        let mut endless = begin(start);
        _ = (0..1500).try_for_each(|_| endless.write_all(&[b'x'; 65536]));
    }
    let mut answer = String::new();
    begin("GET /metrics HTTP/1.1\r\n\r\n").read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200 "), "{answer}");
    assert_still_serves(&switch);
}

#[test]
fn megaflows_are_limited_by_the_memory_and_a_pause_outlasts_other_settings() {
    let switch = capped(96);
    switch.add_dummy(1, "br0");
    // A quarter of the budget of 64 MiB, at 1 KiB each.
    assert!(switch.appctl("upcall/show").contains("(limit 16384)"));
    assert_eq!(switch.appctl("upcall/set-flow-limit 100000"), "set flow_limit to 16384\n");
    switch.appctl("upcall/set-flow-limit 5000");
    switch.appctl("revalidator/pause");
    switch.appctl("netdev-dummy/receive p1 icmp");
    switch.vsctl("set Open_vSwitch . other_config:max-idle=1000");
    switch.appctl("time/warp 20000");
    assert!(
        switch.appctl("upcall/show").contains("(current 1) ") && switch.appctl("upcall/show").contains("limit 5000")
    );
    switch.appctl("revalidator/resume");
    switch.appctl("time/warp 2000");
    assert!(switch.appctl("upcall/show").contains("(current 0) "));
}
