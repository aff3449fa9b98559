//! The OpenFlow decoder, with printing and encoding. An input is a message. Its length field is corrected, after its
//! low bits have chosen the OpenFlow 1.0 extensions in use.
#![no_main]

use openflow::message::{Envelope, Message, print_message};
use openflow::{Protocol, Style, TlvTable};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    print_message(&mut String::new(), data, Style::default(), 0);
    let (Ok(length), Some(&choice)) = (u16::try_from(data.len()), data.get(3)) else { return };
    let mut bytes = data.to_vec();
    bytes[2..4].copy_from_slice(&length.to_be_bytes());
    let mut text = String::new();
    print_message(&mut text, &bytes, Style::default(), 5);

    let Ok(envelope) = Envelope::open(&bytes) else { return };
    let protocol = Protocol::standard(envelope.version).with_table_id(choice & 1 == 0).with_nxm(choice & 2 == 0);
    let Ok(mut message) = Message::decode(&bytes, protocol) else { return };
    let valid = match &mut message {
        Message::FlowMod(request) => request.check(protocol.version(), u8::MAX, &TlvTable::new()).is_ok(),
        _ => false,
    };
    // A flow that the switch accepts is later dumped and saved, so it must be readable again.
    if let Ok(again) = message.to_bytes(protocol, envelope.xid) {
        let error = Message::decode(&again, protocol).err();
        assert!(!valid || error.is_none(), "{error:?} on reading back {text}");
    }
});
