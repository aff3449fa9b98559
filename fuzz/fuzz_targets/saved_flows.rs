//! The saved-flows reader. An input is tried as a whole file, and as the requests in a snapshot with a right checksum.
#![no_main]

use std::cell::RefCell;

use datapath::{Clock, Datapath};
use ofproto::{BridgeConfig, FailMode, Switch};

#[path = "../../vswitchd/src/running/saved_flows/file.rs"]
#[allow(dead_code, reason = "the daemon does not export its reader, and the writer comes with it")]
mod file;

/// Format 1, from a bridge in fail-mode secure.
const SNAPSHOT_HEADER: &[u8] = b"TNFL\0\x01\0\x02";

thread_local! {
    static SWITCH: RefCell<Switch> = RefCell::new(Switch::new(Datapath::new(Clock::new()).unwrap()));
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| SWITCH.with_borrow_mut(|switch| restore(switch, data)));

fn restore(switch: &mut Switch, data: &[u8]) {
    let now = switch.datapath().clock().now();
    let bridge = switch.add_bridge("br0", BridgeConfig { fail_mode: FailMode::Secure, ..BridgeConfig::default() }, now);
    for (snapshot, _) in file::records(data) {
        _ = switch.restore_flows(bridge, snapshot, now);
    }

    let mut snapshot = [SNAPSHOT_HEADER, data].concat();
    snapshot.extend(crc32fast::hash(&snapshot).to_be_bytes());
    switch.restore_flows(bridge, &snapshot, now).unwrap();
    let saved = switch.save_flows(bridge).to_bytes();
    switch.restore_flows(bridge, &saved, now).unwrap();
    let again = switch.save_flows(bridge).to_bytes();
    assert_eq!(requests(&again), requests(&saved), "something was saved that cannot be restored");

    switch.remove_bridge(bridge);
    switch.run(now);
    while switch.poll_event().is_some() {}
}

fn requests(snapshot: &[u8]) -> usize {
    openflow::message::split_messages(&snapshot[SNAPSHOT_HEADER.len()..snapshot.len() - 4]).count()
}
