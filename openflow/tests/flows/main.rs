//! Flows on the wire and as text.

mod errors;
mod model;
mod observed;
mod properties;

use openflow::{FlowMod, Names, Protocol, Protocols, Reader, Style, Writer};

fn parse(text: &str) -> (FlowMod, Protocols) {
    FlowMod::parse(text, None, Names::none()).unwrap_or_else(|error| panic!("{text}: {error}"))
}

fn encode(request: &FlowMod, protocol: Protocol) -> Vec<u8> {
    let mut writer = Writer::new();
    request.encode(&mut writer, protocol);
    writer.into_bytes()
}

fn decode(bytes: &[u8], protocol: Protocol) -> Result<FlowMod, openflow::Error> {
    FlowMod::decode(&mut Reader::new(bytes), protocol)
}

fn print(request: &FlowMod, protocol: Protocol) -> String {
    let mut text = String::new();
    request.print(&mut text, Style::default(), protocol, 0);
    text
}

fn hex(text: &str) -> Vec<u8> {
    openflow::text::parse_hex_bytes(text).unwrap()
}
