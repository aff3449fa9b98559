//! Patch ports, whose two ends come and go separately.

use ofproto::{InterfaceConfig, InterfaceKind, LinkState};
use openflow::PortNo;

use crate::bench::{Bench, frame};

fn patch(bench: &mut Bench, name: &str, number: u16, peer: &str) {
    let kind = InterfaceKind::Patch { peer: peer.to_owned() };
    let config = InterfaceConfig { name: name.to_owned(), number: PortNo(number), kind };
    bench.switch.set_interface(bench.bridge, config, LinkState::default(), bench.now());
}

#[test]
fn a_patch_carries_packets_only_while_its_ends_name_each_other() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["in_port=1,actions=10", "in_port=11,actions=2", "in_port=12,actions=3"]);
    patch(&mut bench, "a", 10, "b");
    assert!(bench.switch.interface_error("a").is_some());
    assert!(bench.receive(1, frame(1)).is_empty());

    patch(&mut bench, "b", 11, "a");
    assert_eq!(bench.switch.interface_error("a"), None);
    assert_eq!(bench.receive(1, frame(1)), [2]);
    patch(&mut bench, "b", 12, "a");
    assert_eq!(bench.receive(1, frame(1)), [3]);
    patch(&mut bench, "b", 12, "c");
    assert!(bench.receive(1, frame(1)).is_empty());
}
