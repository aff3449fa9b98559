//! An LLDP agent. An input is LLDPDUs that come a second apart, with `\xff\xff` between them.
#![no_main]

use std::time::{Duration, Instant};

use bridging::lldp::{Lldp, LldpConfig, MAX_NEIGHBORS};
use packet::{MacAddr, VlanId};

const HEADER: &[u8] = b"\x01\x80\xc2\0\0\x0e\x02\0\0\0\0\x01\x88\xcc";

fn shown(lldp: &Lldp) -> String {
    let mut text = String::new();
    for part in [Lldp::show_servers, Lldp::show_mappings, Lldp::show_counters, Lldp::show_neighbors] {
        part(lldp, &mut text).unwrap();
    }
    text
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut lldp, mut now, mut rest) = (Lldp::default(), Instant::now(), data);
    lldp.configure(&LldpConfig { mappings: [(100, VlanId::new(10).unwrap())].into(), ..LldpConfig::default() });
    while !rest.is_empty() {
        let length = rest.windows(2).position(|pair| pair == b"\xff\xff").unwrap_or(rest.len());
        _ = lldp.receive(&[HEADER, &rest[..length]].concat(), now);
        lldp.run(MacAddr::ZERO, true, now);
        assert!(lldp.next_deadline() > Some(now) && lldp.neighbors().count() <= MAX_NEIGHBORS);
        (rest, now) = (rest.get(length + 2..).unwrap_or_default(), now + Duration::from_secs(1));
    }
    let text = shown(&lldp);
    assert!(!text.contains(|each: char| each.is_control() && each != '\n'));
    let mut out = carry::Writer::new(now);
    out.put(&lldp);
    assert_eq!(shown(&carry::Reader::new(&out.bytes, now).get().unwrap()), text);
    _ = carry::Reader::new(data, now).get().map(|lldp| shown(&lldp));
});
