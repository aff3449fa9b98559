//! `ofctl` against Open vSwitch's daemon, with `ovs-ofctl` as the judge of what it should print and do.

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;
use std::process::Stdio;

use e2e::{Implementation, Outcome, Process, Switch, wait_for};
use serde_json::{Value, json};

/// Open vSwitch's daemon with two ports and no flows.
struct Lab(Switch);

impl Lab {
    fn new() -> Self {
        let switch = Switch::builder().daemon(Implementation::Ovs).tools(Implementation::Ovs).sandbox().start();
        switch.add_bridge("br0", "fail_mode=secure");
        switch.add_dummy(1, "br0");
        switch.add_dummy(2, "br0");
        Self(switch)
    }

    fn feed(&self, arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
        Outcome::of(self.0.tool_of(Implementation::Turnout, "ofctl", arguments), input.as_ref())
    }

    /// Runs one of Turnout's tools through a link that has Open vSwitch's name for it.
    fn as_ovs(&self, tool: &str, arguments: &str) -> Outcome {
        let link = self.0.dir().join(format!("ovs-{tool}"));
        if !link.exists() {
            std::os::unix::fs::symlink(e2e::program(tool), &link).unwrap();
        }
        let mut command = self.0.command(link);
        command.args(arguments.split(' '));
        Outcome::of(command, b"")
    }

    fn ours(&self, arguments: &str) -> String {
        self.feed(arguments, "").success()
    }

    fn table(&self) -> Vec<String> {
        let dump = self.0.ofctl("-O OpenFlow13 --no-stats --sort dump-flows br0");
        dump.lines().map(|line| line.trim().replace("reset_counts ", "")).collect()
    }
}

/// Without the values that differ from one run to the next.
fn timeless(text: &str) -> String {
    let keep = |word: &&str| !["xid=", "duration", "_age="].iter().any(|varying| word.contains(varying));
    text.split_inclusive([' ', ',', '\n']).filter(keep).collect()
}

#[test]
fn dumps_equal_those_of_ovs_ofctl() {
    let lab = Lab::new();
    lab.ours("add-group br0 group_id=1,type=select,bucket=weight:3,output:p1,bucket=2");
    lab.ours("add-meter br0 meter=1,kbps,burst,bands=type=drop,rate=1000,burst_size=50");
    lab.ours("add-tlv-map br0 {class=0xffff,type=0,len=4}->tun_metadata0");
    lab.ours("mod-table br0 1 name:acl");
    lab.ours("mod-table br0 acl vacancy:20,80");
    lab.ours("mod-port br0 p2 no-flood");
    lab.feed("add-flows br0 -", "in_port=p1,actions=group:1\ntable=acl,priority=5,tcp,reg0=7,actions=p2\n").success();
    let always = "show|dump-tables|dump-ports|dump-ports-desc|dump-flows|--names --rsort dump-flows|dump-aggregate|\
        dump-groups|dump-group-stats|dump-group-features|queue-stats|queue-get-config|dump-tlv-map|get-frags";
    let later = "dump-meters|meter-stats|meter-features|dump-table-features|dump-table-desc";
    let runs = ["", "-O OpenFlow13", "-O OpenFlow15"].map(|version| (version, always));
    for (version, commands) in runs.into_iter().chain([("-O OpenFlow14", later)]) {
        for command in commands.split('|') {
            let arguments = format!("{version} {command} br0");
            assert_eq!(timeless(&lab.ours(&arguments)), timeless(&lab.0.ofctl(&arguments)), "{arguments}");
        }
    }
    assert!(lab.ours("show br0").contains("NO_FLOOD"));
    assert!(lab.ours("dump-table-desc br0").contains("vacancy_down=20% vacancy_up=80%"));
}

#[test]
fn the_version_follows_the_bridge_and_the_flows() {
    let lab = Lab::new();
    lab.ours("add-flow br0 priority=1,actions=output:1");
    assert!(lab.ours("dump-flows br0").starts_with("NXST_FLOW reply"));
    lab.ours("add-flow br0 priority=2,actions=write_actions(output:2)");
    assert!(lab.ours("dump-flows br0").contains("actions=write_actions(output:2)"));
    let refusal = lab.feed("-O OpenFlow10 add-flow br0 actions=write_actions(output:2)", "").failure();
    assert!(refusal.contains("-O OpenFlow11"), "{refusal}");

    lab.0.vsctl("set bridge br0 protocols=OpenFlow13");
    lab.ours("--bundle add-flow br0 priority=3,actions=drop");
    assert!(lab.ours("dump-flows br0").starts_with("OFPST_FLOW reply (OF1.3)"));
    assert!(lab.feed("-O OpenFlow10 show br0", "").failure().contains("-O OpenFlow13"));
}

#[test]
fn no_flow_changes_its_meaning_in_silence() {
    let lab = Lab::new();
    let masked = "ip,actions=clone(set_field:10.0.0.0/8->ip_dst)";

    for (command, warning) in [
        (format!("-O OpenFlow10 add-flow br0 {masked}"), "loses its mask"),
        (format!("-O OpenFlow10 parse-flow {masked}"), "loses its mask"),
        ("-O OpenFlow10 add-flow br0 actions=goto_table:1".to_owned(), "cannot carry action \"goto_table:1\""),
        ("add-flow br0 tcp,udp,actions=drop".to_owned(), "udp replaces an earlier part"),
    ] {
        let outcome = lab.feed(&command, "");
        assert!(outcome.code == Some(0) && outcome.stderr.contains(warning), "{}", outcome.stderr);
    }
}

#[test]
fn a_mistake_in_a_file_is_located_and_changes_nothing() {
    let lab = Lab::new();
    let refusal = lab.feed("add-flows br0 -", "arp,actions=flood\n# note\nin_port=p1,actions=ouptut:2\n").failure();
    assert!(refusal.contains("-:3:20: ") && refusal.contains("did you mean \"output\""), "{refusal}");
    assert_eq!(lab.table(), [""; 0]);
}

#[test]
fn a_refused_flow_stops_a_load_and_undoes_a_bundle() {
    let lab = Lab::new();
    let flows = "priority=1,actions=drop\npriority=2,actions=group:9\npriority=3,actions=drop\n";
    let refusal = lab.feed("--bundle add-flows br0 -", flows).failure();
    assert!(refusal.contains("-:2: ") && refusal.contains("OFPBAC_BAD_OUT_GROUP"), "{refusal}");
    assert_eq!(lab.table(), [""; 0]);
    assert!(lab.feed("-O OpenFlow13 add-flows br0 -", flows).failure().contains("add the group first"));
    assert_eq!(lab.table(), ["priority=1 actions=drop"]);
}

#[test]
fn a_long_bundle_loads_whole_and_its_dump_loads_again() {
    let lab = Lab::new();
    let flows: String =
        (1..=5000).map(|number| format!("priority={number},tcp,tp_dst={number},actions=output:2\n")).collect();
    lab.feed("--bundle add-flows br0 -", flows).success();
    let (table, dump) = (lab.table(), lab.ours("--color=always dump-flows br0"));
    assert_eq!(table.len(), 5000);
    lab.ours("del-flows br0");
    let saved_by_windows = format!("\u{feff}{}", dump.replace('\n', "\r\n"));
    lab.feed(
        "--bundle add-flows br0 -",
        saved_by_windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .success();
    assert_eq!(lab.table(), table);
}

#[test]
fn replace_flows_makes_what_diff_flows_finds_equal() {
    let lab = Lab::new();
    lab.feed("add-flows br0 -", "priority=1,actions=1\ntable=2,priority=1,actions=1\npriority=2,actions=1\n").success();
    let wanted = "priority=2,actions=drop\npriority=2,actions=2\ntable=1,priority=3,ip,actions=set_field:10.0.0.1->ip_dst,goto_table:2\n";
    let difference = lab.feed("diff-flows br0 -", wanted);
    assert_eq!(difference.code, Some(2));
    assert!(difference.stdout.contains("-priority=2 actions=output:1\n+priority=2 actions=output:2\n"));
    lab.feed("replace-flows br0 -", wanted).success();
    assert_eq!(lab.feed("diff-flows br0 -", wanted).success(), "");
    let expected =
        ["priority=2 actions=output:2", "table=1, priority=3,ip actions=set_field:10.0.0.1->ip_dst,goto_table:2"];
    assert_eq!(lab.table(), expected);
}

#[test]
fn everything_shown_has_a_json_form() {
    let lab = Lab::new();
    let json = |command| serde_json::from_str::<Value>(&lab.ours(&format!("--json {command} br0"))).unwrap();
    lab.ours("add-flow br0 cookie=0xffffffffffffff01,priority=7,tcp,actions=output:1,output:2");
    let flow = &json("dump-flows")["flows"][0];
    assert_eq!([&flow["cookie"], &flow["match"]], ["0xffffffffffffff01", "tcp"]);
    assert_eq!(flow["actions"], json!(["output:1", "output:2"]));
    assert_eq!(json("dump-aggregate")["flows"], 1);
    let lists = [
        ("show", "ports", 3),
        ("dump-ports", "ports", 3),
        ("dump-tables", "tables", 254),
        ("dump-table-features", "tables", 254),
        ("dump-groups", "groups", 0),
        ("dump-meters", "meters", 0),
        ("ping", "replies", 10),
    ];
    for (command, key, length) in lists {
        assert_eq!(json(command)[key].as_array().map(Vec::len), Some(length), "{command}");
    }
}

#[test]
fn monitor_prints_events_resumes_packets_and_takes_commands() {
    let lab = Lab::new();
    let (log, socket) = (lab.0.dir().join("monitor.log"), lab.0.dir().join("monitor.ctl"));
    let mut command =
        lab.0.tool_of(Implementation::Turnout, "ofctl", "--unixctl=monitor.ctl monitor br0 resume watch:");
    command.stdin(Stdio::null()).stderr(std::fs::File::create(&log).unwrap());
    let mut monitor = Process::spawn(command);
    wait_for("the control socket", || lab.0.attempt("appctl", &format!("-t {} version", socket.display())).succeeded());
    let control = |command| lab.0.appctl(&format!("-t {} {command}", socket.display()));
    control("ofctl/barrier");
    lab.ours("add-flow br0 in_port=1,actions=controller(pause),controller(userdata=ab)");
    control("ofctl/packet-out in_port=1,packet=ffffffffffff02000000000188b5,actions=table");
    let printed = || std::fs::read_to_string(&log).unwrap();
    wait_for("the resumed packet", || printed().contains("\n userdata=ab\n"));
    assert!(printed().contains("event=ADDED table=0 cookie=0 in_port=1") && printed().contains("send: NXT_RESUME"));
    control("exit");
    assert!(monitor.wait().success() && !socket.exists());
}

#[test]
fn a_peer_that_is_no_switch_is_named_as_such() {
    let switch = Switch::builder().sandbox().prepare();
    let listener = UnixListener::bind(switch.dir().join("web.mgmt")).unwrap();
    std::thread::spawn(move || {
        let (mut peer, _) = listener.accept().unwrap();
        peer.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
        peer.read_to_end(&mut Vec::new())
    });
    assert!(switch.attempt("ofctl", "show web").failure().contains("not OpenFlow"));
    assert!(switch.attempt("ofctl", "show wab").failure().contains("did you mean \"web\""));
}

#[test]
fn under_its_ovs_name_a_dump_stays_in_openflow_10_and_warns_of_what_that_hides() {
    let lab = Lab::new();
    lab.0.add_flows("br0", &["ip,actions=goto_table:1", "priority=1,send_flow_rem,arp,actions=2"]);
    let dump = |options: &str| {
        let (arguments, ours) = (format!("{options} br0"), lab.as_ovs("ofctl", &format!("{options} br0")));
        assert_eq!(timeless(&ours.stdout), timeless(&lab.0.ofctl(&arguments)));
        ours.stderr
    };
    assert_eq!(dump("dump-flows") + &dump("--no-stats dump-flows"), "");
    assert_eq!(
        lab.ours("--no-stats --rsort dump-flows br0"),
        " ip actions=goto_table:1\n priority=1,arp actions=output:2\n"
    );
    assert!(!lab.ours("dump-flows br0").contains("send_flow_rem"));

    lab.0.add_flows("br0", &["priority=2,actions=write_actions(1)"]);
    for options in ["dump-flows", "--sort dump-flows"] {
        assert!(dump(options).contains("cannot show action \"write_actions(output:1)\""));
    }
    lab.0.vsctl("set bridge br0 protocols=OpenFlow13");
    assert!(lab.as_ovs("ofctl", "dump-flows br0").success().contains("goto_table:1"));
}

#[test]
fn under_their_ovs_names_the_tools_state_their_versions_as_ovs_does() {
    let lab = Lab::new();
    let shape = |text: String| text.replace(|character: char| character.is_ascii_digit(), "");
    for tool in ["vsctl", "ofctl", "appctl", "dpctl"] {
        assert_eq!(shape(lab.as_ovs(tool, "--version").success()), shape(lab.0.attempt(tool, "--version").success()));
    }
}

#[test]
fn the_switchs_error_comes_before_the_advice() {
    let lab = Lab::new();
    for command in ["add-flow br0 actions=group:9", "--bundle add-flow br0 actions=group:9"] {
        let (ours, theirs) = (lab.feed(command, "").failure(), lab.0.attempt("ofctl", command).failure());
        let (error, advice) = ours.split_once("ofctl: ").unwrap();
        assert_eq!(timeless(error), timeless(theirs.split("ovs-ofctl: ").next().unwrap()));
        assert!(advice.contains("add the group first"), "{advice}");
    }
}

#[test]
fn a_tunnel_option_compares_and_sorts_by_its_value() {
    let lab = Lab::new();
    lab.ours("add-tlv-map br0 {class=0xffff,type=0,len=4}->tun_metadata0");
    let flows = "priority=1,tun_metadata0=0,actions=drop\npriority=2,tun_metadata0=0x100/0xffffffff,actions=drop\n\
        priority=3,tun_metadata0=5,actions=drop\npriority=4,actions=drop\n";
    lab.feed("add-flows br0 -", flows).success();
    assert_eq!(lab.feed("diff-flows br0 -", flows).success(), "");
    assert_eq!(lab.feed("-mmmmm replace-flows br0 -", flows).success(), "");
    let sorted = "--no-stats --sort=tun_metadata0 dump-flows br0";
    assert_eq!(lab.ours(sorted), lab.0.ofctl(sorted));
}

#[test]
fn mod_port_takes_a_name_even_without_names() {
    let lab = Lab::new();
    lab.ours("--no-names mod-port br0 p1 no-flood");
    assert!(lab.0.ofctl("show br0").contains("NO_FLOOD"));
}

#[test]
fn parse_pcap_and_hexadecimal_flow_mods_are_those_of_ovs_ofctl() {
    let lab = Lab::new();
    let capture = lab.0.dir().join("p2.pcap").display().to_string();
    lab.0.vsctl(&format!("set interface p2 options:tx_pcap={capture}"));
    lab.0.add_flows("br0", &["actions=2"]);
    let udp = "0800 4500001c00000000401100000a0000010a000002 0001000200080000";
    for rest in [udp.to_owned(), format!("88a80005 81000006 {udp}")] {
        lab.ours(&format!("packet-out br0 1 2 '020000000002 020000000001 {rest}'"));
    }
    let theirs = lab.0.ofctl(&format!("parse-pcap {capture}"));
    assert_eq!((lab.ours(&format!("parse-pcap {capture}")), theirs.lines().count()), (theirs.clone(), 2));
    let without_xid = |text: String| [&text[..9], &text[17..]].concat();
    let addition = "-mmmmmm add-flow br0 actions=1";
    assert_eq!(without_xid(lab.ours(addition)), without_xid(lab.0.ofctl(addition)));
}

#[test]
fn dpctl_given_a_switchs_address_is_ofctl() {
    let lab = Lab::new();
    let dpctl = |command: &str, rest: &str| {
        let arguments = format!("{command} unix:{}/br0.mgmt {rest}", lab.0.dir().display());
        Outcome::of(lab.0.tool_of(Implementation::Turnout, "dpctl", &arguments), b"").success()
    };
    dpctl("add-flow", "priority=5,in_port=1,actions=output:2");
    assert!(dpctl("dump-flows", "").contains("priority=5,in_port=1 actions=output:2"));
    dpctl("mod-port", "2 noflood");
    assert!(dpctl("show", "").contains("NO_FLOOD"));
    dpctl("--strict del-flows", "priority=5,in_port=1");
    assert_eq!(lab.table(), [""; 0]);
}

#[test]
fn composed_packets_and_openflow_10_requests_print_as_in_ovs_ofctl() {
    let lab = Lab::new();
    let flows = ["udp,nw_src=1.2.3.4,udp_dst=5", "udp 0102", "arp", "tcp,tcp_flags=syn", "tcp6,dl_vlan=5 01", "ip 01"];
    let mut commands = flows.map(|flow| format!("compose-packet {flow}")).to_vec();
    for kind in ["0806", "1234", "86dd"] {
        let matching = format!("000000000001020000000001020000000002ffff0000{kind}100200000a0000010a00000200050006");
        commands.push(format!("ofp-print 011000380000000100010000{matching}ff00ffff"));
        let addition = format!("ofp-print 010e004800000001{matching}00000000000000000000000000008000ffffffffffff0000");
        commands.extend([format!("{addition} 3"), addition]);
    }
    for command in commands {
        assert_eq!(lab.ours(&command), lab.0.ofctl(&command), "{command}");
    }
    // These options are newer than 3.1, and the text is that of 3.5.
    let expected = "00000000000000000000000008004500001d000000000011bbd10000000000000000000000000009fedc01\n";
    assert_eq!(lab.ours("compose-packet --bare --bad-csum udp 01"), expected);
    let ofctl = e2e::program("ofctl");
    let read_back =
        lab.0.sh(&format!("{} compose-packet --pcap udp,udp_dst=9 | ovs-ofctl parse-pcap /dev/stdin", ofctl.display()));
    assert!(read_back.starts_with("udp,") && read_back.ends_with("tp_dst=9\n"), "{read_back}");
}
