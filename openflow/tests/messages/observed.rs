//! `observed.txt` holds messages, each followed by what `ovs-ofctl ofp-print` 3.1 printed for it. Those marked `=`
//! are in the form that encoding gives; those marked `~` are malformed, or hold more than the model keeps.

use openflow::message::{Envelope, Kind, Message, print_message};
use openflow::{Protocol, Style};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

struct Sample {
    canonical: bool,
    bytes: Vec<u8>,
    text: &'static str,
}

fn samples() -> Vec<Sample> {
    let sample = |entry: &'static str| {
        let (head, text) = entry.split_once('\n').unwrap();
        Sample { canonical: head.starts_with('='), bytes: crate::bytes(&head[1..]), text }
    };
    include_str!("observed.txt").split("@@").skip(1).map(sample).collect()
}

fn protocol_of(message: &Envelope<'_>) -> Protocol {
    let nxm = matches!(message.kind, Kind::NxFlowMod | Kind::NxFlowRemoved);
    Protocol::standard(message.version).with_table_id(true).with_nxm(nxm)
}

#[test]
fn messages_print_as_in_ovs_ofctl() {
    for sample in samples() {
        let mut text = String::new();
        print_message(&mut text, &sample.bytes, Style::default(), 2);
        assert_eq!(text, sample.text);
    }
}

#[test]
fn canonical_messages_encode_to_their_own_bytes() {
    for sample in samples().into_iter().filter(|sample| sample.canonical) {
        let envelope = Envelope::open(&sample.bytes).unwrap();
        let protocol = protocol_of(&envelope);
        let message = Message::decode(&sample.bytes, protocol).unwrap();
        assert_eq!(message.to_bytes(protocol, envelope.xid).unwrap(), sample.bytes, "{}", sample.text);
    }
}

#[test]
fn damaged_messages_are_printed_and_decoded_without_panic() {
    let samples = samples();
    let config = ProptestConfig {
        cases: 10_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let byte = prop_oneof![any::<u8>(), 0..24_u8, Just(255)];
    proptest!(config, |(which: Index, edits in prop::collection::vec((any::<Index>(), byte), 0..4), cut: Option<Index>)| {
        let mut bytes = which.get(&samples).bytes.clone();
        for (at, value) in edits {
            *at.get_mut(&mut bytes) = value;
        }
        if let Some(cut) = cut {
            let length = 8 + 8 * cut.index(bytes.len() / 8);
            bytes.truncate(length);
            bytes[2..4].copy_from_slice(&u16::try_from(length).unwrap().to_be_bytes());
        }
        let mut text = String::new();
        print_message(&mut text, &bytes, Style::default(), 5);
        prop_assert!(text.ends_with('\n'));
        // Whatever is accepted can be sent on, and is accepted again.
        if let (Ok(envelope), Ok(message)) = (Envelope::open(&bytes), Message::decode(&bytes, Protocol::Of10TableId)) {
            let protocol = protocol_of(&envelope);
            let again = message.to_bytes(protocol, 1).unwrap();
            prop_assert!(Message::decode(&again, protocol).is_ok(), "{}", text);
        }
    });
}
