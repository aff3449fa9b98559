//! Every parser of flow, group, meter and packet-out text. What parses is printed, encoded and decoded.
#![no_main]

use openflow::message::{
    GroupMod, Message, MeterCommand, MeterMod, PacketOut, describe, parse_bundle_entry, parse_ct_flush,
    parse_tlv_mappings,
};
use openflow::{Flow, FlowMod, FlowStatsRequest, Match, Names, ParseError, Protocol, Protocols, Style, TlvTable};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let text = &*String::from_utf8_lossy(data);
    let (names, options) = (Names::none(), TlvTable::new());
    send(FlowMod::parse(text, None, names).map(|(request, usable)| (Message::FlowMod(request), usable)));
    send(GroupMod::parse(text, None, names).map(|(request, usable)| (Message::GroupMod(request), usable)));
    send(PacketOut::parse(text, names).map(|(request, usable)| (Message::PacketOut(request), usable)));
    send(parse_bundle_entry(text, names));
    if let Ok(request) = MeterMod::parse(text, MeterCommand::Add) {
        encode(&Message::MeterMod(request), Protocol::Of13);
    }
    if let Ok(matching) = Match::parse(text, names) {
        _ = Match::parse(&matching.to_string(), names);
    }
    if let Ok(flow) = Flow::parse(text, names, &options) {
        flow.print(&mut String::new(), Style::default(), &options);
    }
    _ = FlowStatsRequest::parse(text, names);
    _ = parse_tlv_mappings(text);
    _ = parse_ct_flush(&text.split(' ').collect::<Vec<_>>());
});

fn send(parsed: Result<(Message, Protocols), ParseError>) {
    match parsed {
        Ok((message, usable)) => usable.iter().for_each(|protocol| encode(&message, protocol)),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
}

fn encode(message: &Message, protocol: Protocol) {
    if let Ok(bytes) = message.to_bytes(protocol, 1) {
        describe(&bytes);
    }
}
