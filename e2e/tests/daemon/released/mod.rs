//! Files that released daemons wrote. Each folder here has a release's `conf.db` and saved flows, and a transcript of
//! what that release showed of them. The files never change.

use std::fs;
use std::path::Path;

use e2e::Switch;

fn sorted_lines(text: &str) -> Vec<&str> {
    let mut lines: Vec<&str> = text.lines().filter(|line| !line.is_empty()).collect();
    lines.sort_unstable();
    lines
}

fn opens_whole(release: &str) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/daemon/released").join(release);
    let transcript = fs::read_to_string(folder.join("transcript.txt")).unwrap();
    let mut switch = Switch::builder().sandbox().prepare();
    for file in ["conf.db", "br0.flows"] {
        fs::copy(folder.join(file), switch.dir().join(file)).unwrap();
    }
    // The second round reads what this daemon has made of the files.
    for _ in 0..2 {
        switch.launch();
        for step in transcript.split("$ ").skip(1) {
            let (command, expected) = step.split_once('\n').unwrap();
            let (tool, arguments) = command.split_once(' ').unwrap();
            assert_eq!(sorted_lines(&switch.attempt(tool, arguments).success()), sorted_lines(expected), "{command}");
        }
        switch.appctl("ovsdb-server/compact");
        switch.stop();
    }
    assert!(!switch.log().contains("|ERR|"));
    let read = |folder: &Path, name| fs::read(folder.join(name)).unwrap();
    assert!(read(switch.dir(), "br0.flows").starts_with(b"Turnout saved flows 2\n"));
    assert_eq!(read(switch.dir(), "br0.flows.format1-1"), read(&folder, "br0.flows"));
}

#[test]
fn the_files_of_0_1_0_open_whole() {
    opens_whole("0.1.0");
}

#[test]
fn the_database_of_0_1_0_is_upgraded_with_a_copy_kept_and_converts_back() {
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/daemon/released/0.1.0/conf.db");
    let mut switch = Switch::builder().sandbox().prepare();
    fs::copy(&released, switch.dir().join("conf.db")).unwrap();
    switch.launch();
    assert_eq!(switch.get("Open_vSwitch . db_version"), "8.8.0");
    switch.vsctl("-- --id=@d create Datapath ct_zone_default_limit=5 -- set Open_vSwitch . datapaths:netdev=@d");
    let ports = switch.vsctl("list-ports br0");
    switch.stop();
    assert_eq!(fs::read(switch.dir().join("conf.db.backup-1")).unwrap(), fs::read(&released).unwrap());

    // The way back that the manual gives.
    switch.sh("ovsdb-tool convert $OVS_DBDIR/conf.db /usr/share/openvswitch/vswitch.ovsschema");
    switch.launch_ovsdb_server();
    assert_eq!(switch.vsctl("list-ports br0"), ports);
}
