//! The tables and protocols on a fake clock, alone and in pairs.

mod bfd;
mod bond;
mod cfm;
mod lacp;
mod lldp;
mod mac_table;
mod malformed;
mod snooping;
mod spanning;
mod vlan;

use std::time::Duration;

use packet::{MacAddr, VlanId};

fn mac(number: u64) -> MacAddr {
    MacAddr::from_u64(0x0200_0000_0000 | number)
}

fn vlan(id: u16) -> VlanId {
    VlanId::new(id).unwrap()
}

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.bytes().filter(u8::is_ascii_hexdigit).collect();
    digits.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
}

fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(7);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
