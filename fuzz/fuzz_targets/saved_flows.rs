//! The saved-flows readers. An input is tried as a whole file in each format, as the entries of a save, and as the
//! requests in a snapshot of format 1 with a right checksum.
#![no_main]

use std::cell::RefCell;
use std::io::Cursor;

use datapath::{Clock, Datapath};
use ofproto::{BridgeConfig, BridgeId, FailMode, Switch};

#[path = "../../vswitchd/src/running/saved_flows/blocks.rs"]
#[allow(dead_code, reason = "the daemon does not export its reader, and the writer comes with it")]
mod blocks;
#[path = "../../vswitchd/src/running/saved_flows/format1.rs"]
#[allow(dead_code, reason = "only its parser is needed")]
mod format1;

/// Format 1, from a bridge in fail-mode secure.
const SNAPSHOT_HEADER: &[u8] = b"TNFL\0\x01\0\x02";

thread_local! {
    static SWITCH: RefCell<Switch> = RefCell::new(Switch::new(Datapath::new(Clock::new()).unwrap()));
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| SWITCH.with_borrow_mut(|switch| restore(switch, data)));

fn restore(switch: &mut Switch, data: &[u8]) {
    let now = switch.datapath().clock().now();
    let bridge = switch.add_bridge("br0", BridgeConfig { fail_mode: FailMode::Secure, ..BridgeConfig::default() }, now);
    let empty = save(switch, bridge);
    _ = switch.restore_tables(bridge, &blocks::read(Cursor::new(data)).unwrap().data, now);
    for (snapshot, _) in format1::records(data) {
        _ = switch.restore_format_1(bridge, snapshot, now);
    }

    _ = switch.restore_tables(bridge, &[&empty, data].concat(), now);
    restore_own_save(switch, bridge);

    let mut snapshot = [SNAPSHOT_HEADER, data].concat();
    snapshot.extend(crc32fast::hash(&snapshot).to_be_bytes());
    switch.restore_format_1(bridge, &snapshot, now).unwrap();
    restore_own_save(switch, bridge);

    switch.remove_bridge(bridge);
    switch.run(now);
    while switch.poll_event().is_some() {}
}

fn save(switch: &mut Switch, bridge: BridgeId) -> Vec<u8> {
    let mut bytes = Vec::new();
    switch.save_tables(bridge).unwrap().write(&mut bytes).unwrap();
    bytes
}

/// The first restart may drop flows, since those with timeouts are not saved.
fn restore_own_save(switch: &mut Switch, bridge: BridgeId) {
    let now = switch.datapath().clock().now();
    let before = switch.dump_flows(bridge, now);
    let [first, second] = [(); 2].map(|()| {
        let saved = save(switch, bridge);
        assert_eq!(switch.restore_tables(bridge, &saved, now).unwrap().refused, None);
        switch.dump_flows(bridge, now)
    });
    assert!(first.lines().all(|flow| before.lines().any(|old| old == flow)), "a flow changed in a restart");
    assert_eq!(second, first, "the flows changed in a second restart");
}
