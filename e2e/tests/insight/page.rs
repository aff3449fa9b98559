//! The status page, in headless Chromium.

use e2e::{Outcome, Switch};

use crate::{add_awkward_port, receive};

#[test]
fn the_page_shows_the_switch_and_keeps_names_as_text() {
    // In a namespace, where the browser can reach nothing but the switch.
    let switch = Switch::builder().flag("--enable-dummy").start();
    switch.add_bridge("br0", "datapath_type=dummy fail_mode=secure");
    switch.add_dummy(1, "br0");
    add_awkward_port(&switch);
    let flows: Vec<String> = (1..=30).map(|port| format!("priority={port},udp,tp_dst={port},actions=normal")).collect();
    switch.add_flows("br0", &flows.iter().map(String::as_str).collect::<Vec<_>>());
    receive(&switch, "p1", &[7, 99]);
    // A neighbour whose system name is `<img src=y>`.
    switch.vsctl("set interface p1 lldp:enable=true");
    let lldp = "0180c200000e 020000000009 88cc 020704020000000009 0403056531 0602ffff 0a0b3c696d67207372633d793e 0000";
    switch.appctl(&format!("netdev-dummy/receive p1 {}", lldp.replace(' ', "")));
    e2e::wait_for("the neighbour", || switch.appctl("lldp/show").contains("port e1"));

    let mut browser = switch.command("chromium");
    browser.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server"]);
    browser.args(["--disable-background-networking", "--disable-component-update", "--disable-sync"]);
    browser.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    browser.arg(format!("--user-data-dir={}/browser", switch.dir().display()));
    browser.args(["--virtual-time-budget=5000", "--dump-dom", &format!("http://{}/", switch.serve_http())]);
    let document = Outcome::of(browser, b"").success();
    let shown = document.split("<style>").next().unwrap();
    for part in [
        "<b>&lt;img src=x&gt;",
        "↔ &lt;img src=y&gt;, port e1",
        "<dd>secure</dd>",
        "● up",
        "<polyline",
        "udp,tp_dst=30",
        "1–25 of 30",
        "50:54:00:00:00:05",
        "the flow tables gave it no output",
    ] {
        assert!(shown.contains(part), "{part} is not in:\n{shown}");
    }
    assert!(!shown.contains("<img"), "{shown}");
}
