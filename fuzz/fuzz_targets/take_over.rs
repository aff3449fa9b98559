//! The readers of what a daemon hands over. An input is tried as a clock, as a session, as the whole state and
//! counters, and as changes to the stored sample.
#![no_main]

#[path = "../../ofproto/tests/sessions/successor.rs"]
mod successor;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    _ = carry::Reader::new(data, std::time::Instant::now()).get::<datapath::Clock>().map(|clock| clock.now());
    _ = carry::Reader::new(data, std::time::Instant::now()).get::<(ofproto::Peer, ofproto::SessionState)>();
    _ = successor::import(&[data], data);
    _ = successor::import_patched(data);
});
