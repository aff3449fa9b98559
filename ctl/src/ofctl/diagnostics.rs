//! Error messages: what went wrong, and what to do about it.

use openflow::message::{Envelope, Kind, Message, describe};
use openflow::{Error as Refusal, Protocol, Protocols, Version};

use super::context::Unresolved;
use crate::common::Error;

/// How many characters of a long line are shown on each side of a fault.
const EXCERPT: usize = 60;
/// How much of a refused request is shown.
const MAX_QUOTED_LINES: usize = 12;

/// The cause, and `text` with a mark under the fault. `place` is `FILE:LINE`, for text from a file.
pub fn parse_error(failure: Unresolved, place: Option<String>, text: &str) -> Error {
    let error = failure.error.locate(text);
    let mut message = match (place, error.column) {
        (Some(place), 0) => format!("{place}: {error}"),
        (Some(place), column) => format!("{place}:{column}: {error}"),
        (None, _) => error.to_string(),
    };
    if let Some(before) = error.column.checked_sub(1).filter(|_| !text.is_empty()) {
        let skipped = before.saturating_sub(EXCERPT);
        let shown = text.chars().skip(skipped).take(before - skipped + EXCERPT);
        let shown: String = shown.map(|character| if character.is_control() { ' ' } else { character }).collect();
        message += &format!("\n  {shown}\n  {:1$}^", "", before - skipped);
    }
    if let Some(unreachable) = failure.unreachable {
        message += &format!("\nPort and table names are not known, because {unreachable}");
    }
    Error::new(message)
}

/// The versions among `protocols`, as `-O` takes them.
pub fn versions(protocols: Protocols) -> String {
    let mut names: Vec<_> = protocols.iter().map(|protocol| protocol.version().name()).collect();
    names.dedup();
    names.join(",")
}

/// The option that would allow one of `usable`.
pub fn option_for(usable: Protocols, allowed: Protocols) -> String {
    let same_version = |protocol: &Protocol| !(Protocols::of_version(protocol.version()) & allowed).is_empty();
    match (usable.iter().find(same_version), usable.iter().next()) {
        (Some(format), _) => format!("use -F {format}, or leave out -F"),
        (None, Some(protocol)) => format!("use -O {}, or leave out -O", protocol.version()),
        (None, None) => "no one version has all that it uses".to_owned(),
    }
}

/// The error that `message` reports, if it is an error of a known number.
pub fn refusal_code(message: &[u8]) -> Option<Refusal> {
    let envelope = Envelope::open(message).ok().filter(|envelope| envelope.kind == Kind::Error)?;
    match envelope.decode(Protocol::Of10).ok()? {
        Message::Error(error) => error.known(envelope.version),
        _ => None,
    }
}

/// The switch's error message as `ovs-ofctl` prints it, and then its [`advice`].
pub fn refusal(message: &[u8]) -> Error {
    Error::new(advice(message)).after(&quote(message))
}

/// The start of a message's text.
pub fn quote(message: &[u8]) -> String {
    describe(message).lines().take(MAX_QUOTED_LINES).collect::<Vec<_>>().join("\n")
}

/// What the switch's error message means, in plain words.
pub fn advice(message: &[u8]) -> &'static str {
    refusal_code(message).and_then(reason).unwrap_or("the switch refused the request")
}

fn reason(error: Refusal) -> Option<&'static str> {
    use Refusal::*;
    Some(match error {
        OFPBAC_BAD_OUT_GROUP => "an action names a group that does not exist: add the group first",
        OFPMMFC_INVALID_METER | OFPBAC_BAD_METER => "the meter does not exist or cannot have that number",
        OFPMMFC_UNKNOWN_METER => "there is no such meter: add it with add-meter",
        OFPMMFC_METER_EXISTS => "the meter exists already: change it with mod-meter",
        OFPMMFC_BAD_BAND => "the switch does not have that type of band",
        OFPGMFC_GROUP_EXISTS => "the group exists already: change it with mod-group",
        OFPGMFC_UNKNOWN_GROUP => "there is no such group: add it, or use --may-create",
        OFPGMFC_INVALID_GROUP => "the buckets do not suit the type: indirect needs one, and ff a watch_port in each",
        OFPGMFC_WATCH_UNSUPPORTED => "only ff and select groups can watch a port or a group",
        OFPGMFC_UNKNOWN_BUCKET => "the group has no bucket with that ID: see dump-groups",
        OFPGMFC_BUCKET_EXISTS => "the group has a bucket with that ID already: give another bucket_id",
        OFPGMFC_BAD_BUCKET => "a bucket is invalid, or two have the same bucket_id",
        OFPGMFC_LOOP => "groups would output to each other in a loop",
        OFPFMFC_OVERLAP => "the flow overlaps another of the same priority, and check_overlap forbids that",
        OFPFMFC_TABLE_FULL => "the table is full: raise its flow_limit, or set its overflow_policy to evict",
        OFPBRC_EPERM | OFPFMFC_EPERM => "the switch does not permit this; table 254 is its own",
        OFPBRC_BAD_TABLE_ID | OFPFMFC_BAD_TABLE_ID | NXFMFC_BAD_TABLE_ID => "the switch has no such table",
        OFPBIC_BAD_TABLE_ID => "goto_table must name a later table that exists; resubmit can go back",
        OFPBAC_MATCH_INCONSISTENT => "an action changes a header that the match does not guarantee",
        OFPBAC_BAD_OUT_PORT => "an action names a port that cannot be an output here",
        NXFMFC_INVALID_TLV_FIELD => "a tun_metadata field is not mapped: map it with add-tlv-map",
        NXTTMFC_ALREADY_MAPPED | NXTTMFC_DUP_ENTRY => "the option or the field is mapped already: see dump-tlv-map",
        NXTTMFC_INVALID_TLV_DEL => "a flow still uses the mapping: delete the flow first",
        NXST_NOT_CONFIGURED => "IPFIX is not configured on this bridge",
        OFPBRC_IS_SECONDARY => "a secondary controller cannot change the switch",
        OFPBRC_BAD_TYPE | OFPBRC_BAD_STAT | OFPBRC_BAD_VENDOR | OFPBRC_BAD_SUBTYPE => {
            "the switch does not have this feature in this version of OpenFlow"
        }
        _ => return None,
    })
}

/// Why `request` cannot be encoded in `version`.
pub fn unencodable(error: Refusal, version: Version) -> String {
    match error {
        Refusal::OFPBRC_BAD_LEN => "it is longer than the 65,535 bytes of an OpenFlow message".to_owned(),
        _ => format!("OpenFlow {} has no such message", version.number()),
    }
}
