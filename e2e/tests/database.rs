//! The daemon's database with other people's clients, and over the network.

use e2e::{Implementation, Outcome, Switch};

#[test]
fn the_python_packages_work() {
    let environment =
        std::env::var("TURNOUT_OVSDBAPP").expect("scripts/test installs ovsdbapp and sets TURNOUT_OVSDBAPP");
    let switch = Switch::sandbox();
    let mut python = switch.command("timeout");
    python.args([
        "120",
        &format!("{environment}/bin/python"),
        "-",
        &format!("unix:{}/db.sock", switch.dir().display()),
    ]);
    Outcome::of(python, include_bytes!("database_clients/python.py")).success();
    assert_eq!(switch.get("port p1 external_ids"), "{a=b, c=d}");
}

#[test]
fn managers_connect_over_tcp_and_ssl() {
    let switch = Switch::start();
    let directory = switch.dir().display().to_string();
    switch.sh(&format!(
        "cd {directory}; pki='ovs-pki --dir={directory}/pki --log={directory}/pki.log'
        $pki init; $pki req+sign switch switch; $pki req+sign manager controller"
    ));
    let keys = |name: &str| {
        format!("{directory}/{name}-privkey.pem -c {directory}/{name}-cert.pem -C {directory}/pki/switchca/cacert.pem")
    };
    switch.vsctl(&format!(
        "add-br br0 -- set-manager ptcp:6640:127.0.0.1 pssl:6641:[::1] tcp:127.0.0.1:6642 \
         -- set-ssl {directory}/switch-privkey.pem {directory}/switch-cert.pem {directory}/pki/controllerca/cacert.pem"
    ));
    for tools in [Implementation::Ovs, Implementation::Turnout] {
        let list = |options: &str| {
            Outcome::of(switch.tool_of(tools, "vsctl", &format!("--timeout=30 {options} list-br")), b"")
        };
        assert_eq!(list("--db=tcp:127.0.0.1").success(), "br0\n");
        assert_eq!(list("--db=ptcp:6642:127.0.0.1").success(), "br0\n");
        for protocol in ["", "--ssl-protocols=TLSv1.2"] {
            assert_eq!(list(&format!("--db=ssl:[::1]:6641 {protocol} -p {}", keys("manager"))).success(), "br0\n");
        }
        assert!(!list(&format!("--db=ssl:[::1]:6641 -p {}", keys("switch"))).succeeded());
    }
    switch.vsctl("--timeout=30 wait-until manager ptcp:6640:127.0.0.1 status:bound_port=6640");
}

#[test]
fn a_full_disk_fails_the_change_and_says_why() {
    let switch = Switch::builder().prepare();
    // The mount lives in a namespace that ends with the script.
    let script = format!(
        r#"mkdir "$OVS_RUNDIR/card"; export OVS_DBDIR=$OVS_RUNDIR/card; mount -t tmpfs -o size=128k none "$OVS_DBDIR"
        {daemon} & trap "kill $!" EXIT
        {vsctl} --retry --timeout=30 add-br br0
        cat /dev/zero > "$OVS_DBDIR/filler" || true
        {vsctl} br-set-external-id br0 big "$(printf %9000d 1)" 2>&1 || echo refused
        rm "$OVS_DBDIR/filler"
        {vsctl} br-set-external-id br0 small 1 -- br-get-external-id br0"#,
        daemon = e2e::program("vswitchd").display(),
        vsctl = e2e::program("vsctl").display(),
    );
    let mut command = switch.command("unshare");
    command.args(["--mount", "sh", "-ec", &script]);
    let output = Outcome::of(command, b"").success();
    assert!(output.contains("No space left on device") && output.ends_with("refused\nsmall=1\n"), "{output}");
}

#[test]
fn appctl_reaches_the_built_in_server_by_the_name_of_ovsdb_server() {
    let switch = Switch::sandbox();
    let server = |command: &str| switch.attempt("appctl", &format!("-t ovsdb-server {command}"));
    let socket = switch.dir().join("extra.sock");
    assert_eq!(server("ovsdb-server/list-dbs").success(), "Open_vSwitch\n_Server\n");
    server("ovsdb-server/add-remote punix:extra.sock").success();
    assert!(server("ovsdb-server/list-remotes").success().ends_with("db.sock\npunix:extra.sock\n"));
    let mut client = std::os::unix::net::UnixStream::connect(&socket).unwrap();
    client.set_read_timeout(Some(e2e::PATIENCE)).unwrap();
    switch.vsctl(&format!("--db=unix:{} add-br br0", socket.display()));
    server("ovsdb-server/reconnect").success();
    assert_eq!(std::io::Read::read(&mut client, &mut [0]).unwrap(), 0);
    server("ovsdb-server/remove-remote punix:extra.sock").success();
    assert!(!socket.exists());
    assert!(server("ovsdb-server/remove-remote punix:extra.sock").failure().contains("no such remote"));
    assert!(server("ovsdb-server/add-remote bogus").failure().contains("unknown connection method"));
    assert_eq!(server("ovsdb-server/get-db-storage-status Open_vSwitch").success(), "status: ok\n");
    assert_eq!(server("ovsdb-server/sync-status").success(), "state: active\n");
    assert!(server("exit").failure().contains("leave out --target"));
    assert_eq!(switch.vsctl("list-br"), "br0\n");
}
