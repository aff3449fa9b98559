//! The list of current problems: what gets on it, who shows it, and that it empties again.

use std::io::{Read, Write};
use std::net::TcpStream;

use e2e::{Switch, wait_for};
use serde_json::Value;

fn doctor(switch: &Switch) -> String {
    switch.attempt("vsctl", "doctor").stdout
}

/// What vsctl says of a change that succeeds.
fn warnings(switch: &Switch, change: &str) -> String {
    let outcome = switch.attempt("vsctl", change);
    assert!(outcome.succeeded(), "{}", outcome.stderr);
    outcome.stderr
}

fn sandbox() -> Switch {
    let switch = Switch::sandbox();
    switch.add_bridge("br0", "");
    [1, 2].into_iter().for_each(|number| switch.add_dummy(number, "br0"));
    switch
}

#[test]
fn vsctl_prints_the_problems_of_its_own_change_and_doctor_prints_all() {
    let switch = sandbox();
    let changes = [
        ("set port p1 other_config:lacp-tiem=fast", "did you mean lacp-time?"),
        ("set port p2 qos=@q -- --id=@q create qos other_config:max_rate=1000", "did you mean max-rate?"),
        ("set open . other_config:persist-flows=true", "it belongs in the Bridge table's other_config"),
        ("set bridge br0 external_ids:mac-aging-time=60", "it belongs in other_config"),
        ("set bridge br0 other_config:mac-table-size=3", "counts as 10"),
        ("set bridge br0 other_config:stp-priority=1", "has no effect without stp_enable=true"),
        ("set interface p1 options:remote_ip=192.0.2.1", "has no effect on type dummy"),
        ("set interface p2 bfd:mult=0", "it must be a whole number from 1 to 255"),
        ("set bridge br0 mirrors=@m -- --id=@m create mirror name=m select_all=true", "mirror \"m\" is off"),
        ("set bridge br0 netflow=@n -- --id=@n create netflow targets='\"127.0.0.1:0\"'", "is ignored"),
    ];
    for (change, expected) in changes {
        let printed = warnings(&switch, change);
        assert!(printed.contains(expected) && printed.lines().count() == 1, "{change}: {printed}");
    }
    assert_eq!(warnings(&switch, "set port p1 tag=5 -- set bridge br0 other_config:forward-bpdu=true"), "");
    let report = doctor(&switch);
    assert!(changes.iter().all(|(_, expected)| report.contains(expected)), "{report}");
    assert!(report.contains("remedy: correct it, or: vsctl remove Port p1 other_config lacp-tiem\n"), "{report}");

    switch.vsctl("remove Port p1 other_config lacp-tiem");
    assert!(!doctor(&switch).contains("lacp-tiem"));
    switch.vsctl("del-br br0");
    switch.vsctl("--all destroy qos -- clear open . other_config");
    assert_eq!(switch.vsctl("doctor"), "No problems found.\n");
}

#[test]
fn clients_own_keys_and_tuning_keys_are_no_problem() {
    let switch = sandbox();
    let neutron = "other_config={net_uuid=x,network_type=vlan,physical_network=p,segmentation_id=7,tag=1}";
    let tuning = "other_config:n-revalidator-threads=2 other_config:ovn-chassis-idx-a=0 other_config:hw-offload=false";
    assert_eq!(warnings(&switch, &format!("set port p1 '{neutron}' -- set open . {tuning}")), "");
    assert_eq!(switch.appctl("problems/show"), "");
}

#[test]
fn no_problem_of_a_burst_is_lost_and_the_page_and_the_metric_count_them() {
    let switch = sandbox();
    let address = switch.serve_http();
    let get = |path: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(&address).unwrap(), String::new());
        stream.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer.split_once("\r\n\r\n").unwrap().1.to_owned()
    };
    assert!(get("/metrics").contains("\nturnout_problems 0\n"));
    let keys: String = (0..50).map(|number| format!(" other_config:unheard-of-{number}=1")).collect();
    assert_eq!(warnings(&switch, &format!("set bridge br0{keys}")).lines().count(), 50);
    assert_eq!(doctor(&switch).matches("problem: ").count(), 50);
    assert!(get("/metrics").contains("\nturnout_problems_by_kind{kind=\"setting\"} 50\n"));
    let status: Value = get("/status.json").parse().unwrap();
    assert_eq!((&status["problem_count"], &status["problems"][49]["check"]), (&50.into(), &"setting".into()));
}

#[test]
fn a_bridge_that_has_failed_open_is_a_problem_until_it_stops() {
    let switch = sandbox();
    switch.appctl("time/stop");
    switch.vsctl(&format!("set-controller br0 unix:{}/absent", switch.dir().display()));
    wait_for("the failed call", || switch.appctl("problems/show").contains("controller-unreachable: "));
    assert!(!doctor(&switch).contains("open"));
    switch.appctl("time/warp 20000 1000");
    assert!(switch.attempt("vsctl", "--json doctor").stdout.contains("\"fail-open\""));
    switch.vsctl("del-controller br0");
    assert_eq!(switch.vsctl("doctor"), "No problems found.\n");
}
