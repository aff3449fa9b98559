//! The Faucet controller, unmodified, switches and filters through Turnout.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, fs};

use e2e::{Process, Stream, Switch, under_traffic, wait_for};

const CONFIG: &str = "
vlans:
  red: {vid: 100}
  blue: {vid: 200}
acls:
  no_ping:
    - rule: {eth_type: 0x800, ip_proto: 1, actions: {allow: false}}
    - rule: {actions: {allow: true}}
dps:
  br0:
    dp_id: 1
    hardware: Open vSwitch
    interfaces:
      1: {native_vlan: red}
      2: {native_vlan: red}
      3: {native_vlan: blue}
      4: {native_vlan: red, acls_in: [no_ping]}
";

/// The launcher in the Python environment that `scripts/test` makes, or in `$TURNOUT_FAUCET`.
fn launcher() -> PathBuf {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/faucet");
    let launcher = env::var_os("TURNOUT_FAUCET").map_or_else(default, PathBuf::from).join("bin/osken-manager");
    assert!(launcher.exists(), "Faucet is not installed at {}: run scripts/test", launcher.display());
    launcher
}

#[test]
fn faucet_learns_hosts_separates_vlans_and_applies_acls() {
    let mut switch = Switch::start();
    let dir = switch.dir().to_owned();
    let file = |name: &str| dir.join(name);
    fs::write(file("faucet.yaml"), CONFIG).unwrap();
    let mut command = switch.command(launcher());
    command
        .args(["faucet.faucet", "--ofp-listen-host=127.0.0.1", "--ofp-tcp-listen-port=6653"])
        .env("FAUCET_CONFIG", file("faucet.yaml"))
        .env("FAUCET_LOG", file("faucet.log"))
        .env("FAUCET_EXCEPTION_LOG", file("faucet.exceptions"))
        .env("FAUCET_PROMETHEUS_ADDR", "127.0.0.1")
        .stdout(Stdio::null());
    let _faucet = Process::spawn(command);

    switch.add_bridge("br0", "fail_mode=secure protocols=OpenFlow13 other_config:datapath-id=0000000000000001");
    let [red, peer, blue, guarded] = [1, 2, 3, 4].map(|number| switch.add_host(number, "br0"));
    wait_for("Faucet to start", || file("faucet.log").exists());
    switch.vsctl("set-controller br0 tcp:127.0.0.1:6653 -- set controller br0 max_backoff=1000");
    wait_for("a ping within a VLAN", || red.reaches(&peer.ip));
    let learned = format!("dl_dst={}", peer.mac);
    wait_for("Faucet to learn a host", || switch.ofctl("-O OpenFlow13 dump-flows br0").contains(&learned));

    // Faucet flushes the tables when a switch connects, so it must not notice a take-over. The host is new to it.
    let cold_starts = || fs::read_to_string(file("faucet.log")).unwrap().matches("Cold start").count();
    let before = cold_starts();
    red.transfer(&peer);
    under_traffic(&[Stream::new(red.tap(), 1, &peer)], || {
        switch.take_over();
        guarded.transfer(&red);
        let learned = format!("dl_dst={}", guarded.mac);
        wait_for("Faucet to learn again", || switch.ofctl("-O OpenFlow13 dump-flows br0").contains(&learned));
    });
    assert_eq!(cold_starts(), before);
    assert!(!guarded.reaches(&red.ip), "the ACL let a ping through");
    assert!(!red.reaches(&blue.ip), "traffic crossed between VLANs");
    let log = fs::read_to_string(file("faucet.log")).unwrap();
    assert!(!log.contains("OFError"), "{log}");
}
