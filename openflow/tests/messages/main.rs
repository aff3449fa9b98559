//! Whole messages: against what Open vSwitch sends, prints and refuses, and against themselves.

mod observed;
mod refusals;
mod round_trips;
mod syntax;

fn bytes(hex: &str) -> Vec<u8> {
    openflow::text::parse_hex_bytes(hex).unwrap()
}

/// A message with transaction ID 1.
fn framed(version: u8, type_code: u8, body: &str) -> Vec<u8> {
    let body = bytes(body);
    let length = u16::try_from(8 + body.len()).unwrap();
    [&[version, type_code][..], &length.to_be_bytes(), &[0, 0, 0, 1], &body].concat()
}
