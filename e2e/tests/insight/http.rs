//! The HTTP listener and its metrics.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use e2e::{PATIENCE, wait_for};
use serde_json::Value;

use crate::{add_awkward_port, receive, sandbox};

/// The head and the body of the answer.
fn exchange(address: &str, request: &[u8]) -> (String, String) {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer.split_once("\r\n\r\n").map(|(head, body)| (head.to_owned(), body.to_owned())).unwrap()
}

fn get(address: &str, path: &str) -> String {
    let (head, body) = exchange(address, format!("GET {path} HTTP/1.1\r\nHost: switch\r\n\r\n").as_bytes());
    assert!(head.starts_with("HTTP/1.1 200 ") && head.contains(&format!("Content-Length: {}\r", body.len())), "{head}");
    body
}

#[test]
fn metrics_are_current_and_escape_their_labels() {
    let switch = sandbox(&["in_port=1,actions=resubmit(,5)", "table=5,udp,tp_dst=7,actions=2"]);
    switch.add_bridge("br1", "datapath_type=dummy");
    switch.vsctl(&format!("set-controller br1 unix:{}/absent", switch.dir().display()));
    add_awkward_port(&switch);
    let address = switch.serve_http();
    receive(&switch, "p1", &[7, 7, 8]);
    let metrics = get(&address, "/metrics");
    for sample in [
        "# TYPE turnout_interface_rx_packets_total counter",
        r#"turnout_interface_rx_packets_total{bridge="br0",interface="p1"} 3"#,
        r#"turnout_interface_tx_bytes_total{bridge="br0",interface="p2"} 200"#,
        "turnout_interface_link_up{bridge=\"br0\",interface=\"<img src=x>\\\"\\\\\u{1b}[2J\"} 1",
        r#"turnout_table_flows{bridge="br0",table="0"} 1"#,
        r#"turnout_table_lookups_total{bridge="br0",table="5"} 3"#,
        r#"turnout_table_matches_total{bridge="br0",table="5"} 2"#,
        r#"turnout_dropped_packets_total{reason="drop_action_of_pipeline"} 1"#,
        &format!(r#"turnout_controller_connected{{bridge="br1",target="unix:{}/absent"}} 0"#, switch.dir().display()),
        "turnout_cache_lookups_total 3",
        "turnout_conntrack_connections 0",
    ] {
        assert!(metrics.lines().any(|line| line == sample), "{sample} is not in:\n{metrics}");
    }
}

#[test]
fn answers_of_many_windows_are_whole() {
    let switch = sandbox(&["actions=2"]);
    switch.vsctl(
        &(0..400).map(|n| format!("-- add-port br0 q{n} -- set interface q{n} type=dummy ")).collect::<String>(),
    );
    let address = switch.serve_http();
    let metrics = get(&address, "/metrics");
    assert_eq!(metrics.matches("\nturnout_interface_rx_bytes_total{bridge=\"br0\",interface=\"q").count(), 400);
    let status: Value = get(&address, "/status.json").parse().unwrap();
    let interfaces = status["bridges"][0]["interfaces"].as_array().unwrap();
    assert_eq!(interfaces.iter().filter(|it| it["name"].as_str().unwrap().starts_with('q')).count(), 400);
    let (head, body) = exchange(&address, b"HEAD /metrics HTTP/1.1\r\n\r\n");
    let length: usize = head.split("Content-Length: ").nth(1).unwrap().lines().next().unwrap().parse().unwrap();
    assert!(body.is_empty() && length.abs_diff(metrics.len()) < 1000, "{head}");
}

#[test]
fn flows_are_searched_sorted_and_paged() {
    let flow = |port| format!("priority={port},udp,tp_dst={port},actions={}", if port % 2 == 0 { "2" } else { "drop" });
    let flows: Vec<String> = (1..=4500).map(flow).collect();
    let switch = sandbox(&flows.iter().map(String::as_str).collect::<Vec<_>>());
    let address = switch.serve_http();
    receive(&switch, "p1", &[40, 40, 50]);
    let list = |query: &str| -> Value { get(&address, &format!("/flows.json?bridge=br0&{query}")).parse().unwrap() };
    let found = list("search=OUTPUT%3Ap2+udp&page=1");
    assert_eq!((&found["total"], &found["rows"][0]["match"]), (&2250.into(), &"udp,tp_dst=4450".into()));
    assert_eq!(list("page=999")["rows"][24]["priority"], 1);
    let busiest = &list("sort=packets")["rows"][0];
    assert_eq!([&busiest["priority"], &busiest["packets"], &busiest["bytes"]], [40, 2, 200]);
}

#[test]
fn bad_requests_are_refused_and_idle_clients_shut_nobody_out() {
    let switch = sandbox(&["actions=2"]);
    let address = switch.serve_http();
    let mut idle: Vec<_> = (0..100).map(|_| TcpStream::connect(&address).unwrap()).collect();
    for (request, status) in [
        (format!("POST / HTTP/1.1\r\nContent-Length: 50000\r\n\r\n{}", "x".repeat(50_000)), 405),
        (format!("GET /{} HTTP/1.1\r\n\r\n", "x".repeat(20_000)), 431),
        ("\x16\x03\x01\r\n\r\n".to_owned(), 400),
        ("GET /../conf.db HTTP/1.0\r\n\r\n".to_owned(), 404),
        ("GET /flows.json?bridge=%ff HTTP/1.1\r\n\r\n".to_owned(), 404),
        ("GET /macs.json?bridge=br0&page=-1 HTTP/1.1\r\n\r\n".to_owned(), 400),
    ] {
        let (head, _) = exchange(&address, request.as_bytes());
        assert!(head.starts_with(&format!("HTTP/1.1 {status} ")), "{status}: {head}");
    }
    let (head, body) = exchange(&address, b"HEAD /metrics HTTP/1.1\r\n\r\n");
    assert!(head.starts_with("HTTP/1.1 200 ") && body.is_empty(), "{head}");
    idle[0].set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0, "the oldest was not displaced");
}

#[test]
fn the_listener_follows_its_setting_and_waits_for_a_busy_address() {
    let switch = e2e::Switch::start();
    let address = "127.0.0.1:9310";
    let listens = || switch.namespace().enter(|| TcpStream::connect(address).is_ok());
    switch.vsctl("set Open_vSwitch . other_config:http-listen=9310");
    assert!(switch.log().contains("other_config:http-listen=\"9310\" is ignored") && !listens());
    let holder = switch.namespace().enter(|| TcpListener::bind(address).unwrap());
    switch.vsctl(&format!("set Open_vSwitch . other_config:http-listen={address}"));
    wait_for("a complaint", || switch.log().contains("cannot listen on 127.0.0.1:9310"));
    drop(holder);
    wait_for("the listener", || switch.log().contains("serving http://127.0.0.1:9310/"));
    assert!(switch.namespace().enter(|| get(address, "/")).contains("<title>Turnout</title>"));
    switch.vsctl("remove Open_vSwitch . other_config http-listen");
    wait_for("the listener to close", || !listens());
}
