//! The framing of actions and instructions on the wire.

use super::families::FAMILIES;
use super::structure::{self, Context};
use super::{Action, Actions};
use crate::{Error, MeterId, NICIRA_VENDOR, ONF_VENDOR, Reader, TableId, Version, Writer};

/// How deep `clone` and `ct` may nest. Deeper actions are refused with `OFPBAC_TOO_MANY`, or a parse error.
pub(crate) const MAX_DEPTH: u8 = 100;

const EXPERIMENTER: u16 = 0xffff;
const GOTO_TABLE: u16 = 1;
const WRITE_METADATA: u16 = 2;
const WRITE_ACTIONS: u16 = 3;
const APPLY_ACTIONS: u16 = 4;
const CLEAR_ACTIONS: u16 = 5;
const METER: u16 = 6;

/// An action's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Code {
    Of10(u16),
    /// OpenFlow 1.1 renumbered the standard actions.
    Of11(u16),
    Nicira(u16),
    Onf(u16),
}

/// One action's bytes after its type, length and any experimenter header.
pub(super) struct Decoder<'a> {
    pub body: Reader<'a>,
    pub version: Version,
    depth: u8,
}

impl Decoder<'_> {
    /// The rest of the body, as a list of actions.
    pub fn nested(&mut self) -> Result<Actions, Error> {
        if self.depth >= MAX_DEPTH {
            return Err(Error::OFPBAC_TOO_MANY);
        }
        let mut actions = Vec::new();
        decode_list(self.body.rest(), self.version, self.depth + 1, &mut actions)?;
        Ok(actions.into())
    }

    /// Consumes padding that must be zero.
    pub fn zeros(&mut self, length: usize) -> Result<(), Error> {
        self.body.zeros(length, Error::NXBRC_MUST_BE_ZERO)
    }

    /// Consumes the rest, which must be zero.
    pub fn zeros_to_end(&mut self) -> Result<(), Error> {
        self.zeros(self.body.remaining())
    }

    /// Fails unless the body has exactly `length` bytes left.
    pub fn expect(&self, length: usize) -> Result<(), Error> {
        if self.body.remaining() == length { Ok(()) } else { Err(Error::OFPBAC_BAD_LEN) }
    }

    /// Fails unless the body has at least `length` bytes left.
    pub fn expect_at_least(&self, length: usize) -> Result<(), Error> {
        if self.body.remaining() >= length { Ok(()) } else { Err(Error::OFPBAC_BAD_LEN) }
    }
}

pub(super) struct Encoder<'a> {
    pub writer: &'a mut Writer,
    pub version: Version,
}

impl Encoder<'_> {
    /// Writes one action: its header, what `body` writes, and padding.
    #[inline]
    pub fn put(&mut self, code: Code, body: impl FnOnce(&mut Writer) -> &mut Writer) {
        let start = self.writer.len();
        match code {
            Code::Of10(kind) | Code::Of11(kind) => self.writer.u16(kind).u16(0),
            Code::Nicira(subtype) => self.writer.u16(EXPERIMENTER).u16(0).u32(NICIRA_VENDOR).u16(subtype),
            Code::Onf(subtype) => self.writer.u16(EXPERIMENTER).u16(0).u32(ONF_VENDOR).u16(subtype),
        };
        body(self.writer).align(start).set_length(start + 2, start);
    }

    /// `of10` in OpenFlow 1.0, and otherwise the standard action `later`.
    pub fn pick(&self, of10: Code, later: u16) -> Code {
        if self.version == Version::Of10 { of10 } else { Code::Of11(later) }
    }

    pub fn action(&mut self, action: &Action) {
        FAMILIES.iter().any(|family| (family.encode)(action, self));
    }
}

fn decode_list(bytes: &[u8], version: Version, depth: u8, actions: &mut Vec<Action>) -> Result<(), Error> {
    if !bytes.len().is_multiple_of(8) {
        return Err(Error::OFPBRC_BAD_LEN);
    }
    let mut reader = Reader::new(bytes).with_error(Error::OFPBAC_BAD_LEN);
    while !reader.is_empty() {
        let (kind, length) = (reader.u16()?, usize::from(reader.u16()?));
        if length < 8 || length % 8 != 0 {
            return Err(Error::OFPBAC_BAD_LEN);
        }
        let mut body = reader.sub(length - 4)?;
        let (code, unknown) = match kind {
            EXPERIMENTER => match body.u32()? {
                NICIRA_VENDOR => (Code::Nicira(body.u16()?), Error::OFPBAC_BAD_VENDOR_TYPE),
                ONF_VENDOR => (Code::Onf(body.u16()?), Error::OFPBAC_BAD_VENDOR_TYPE),
                _ => return Err(Error::OFPBAC_BAD_VENDOR),
            },
            _ if version == Version::Of10 => (Code::Of10(kind), Error::OFPBAC_BAD_TYPE),
            _ => (Code::Of11(kind), Error::OFPBAC_BAD_TYPE),
        };
        let mut decoder = Decoder { body, version, depth };
        let decoded = FAMILIES.iter().find_map(|family| (family.decode)(code, &mut decoder).transpose());
        actions.push(decoded.unwrap_or(Err(unknown))?);
        if decoder.body.remaining() >= 8 {
            return Err(Error::OFPBAC_BAD_LEN);
        }
    }
    Ok(())
}

fn verified(actions: Vec<Action>, context: Context, version: Version) -> Result<Actions, Error> {
    structure::verify(&actions, context, version).map_err(|fault| fault.error)?;
    Ok(actions.into())
}

/// A list of actions with no instructions, as in a packet-out or a bucket.
pub(crate) fn decode_actions(bytes: &[u8], version: Version) -> Result<Actions, Error> {
    let mut actions = Vec::new();
    decode_list(bytes, version, 0, &mut actions)?;
    verified(actions, Context::List, version)
}

/// Exactly one action, wherever it may stand.
pub(crate) fn decode_one(bytes: &[u8], version: Version) -> Result<Action, Error> {
    let mut actions = Vec::new();
    decode_list(bytes, version, 0, &mut actions)?;
    actions.pop().filter(|_| actions.is_empty()).ok_or(Error::OFPBAC_BAD_LEN)
}

/// The contents of `write_actions`.
fn decode_action_set(bytes: &[u8], version: Version) -> Result<Actions, Error> {
    let mut actions = Vec::new();
    decode_list(bytes, version, 0, &mut actions)?;
    verified(actions, Context::Set, version)
}

/// A flow's instructions, or in OpenFlow 1.0 its actions.
pub fn decode_instructions(bytes: &[u8], version: Version) -> Result<Actions, Error> {
    let mut actions = Vec::new();
    if version == Version::Of10 {
        decode_list(bytes, version, 0, &mut actions)?;
        return verified(actions, Context::Flow, version);
    }
    let bodies = split_instructions(bytes, version)?;
    for kind in [METER, APPLY_ACTIONS, CLEAR_ACTIONS, WRITE_ACTIONS, WRITE_METADATA, GOTO_TABLE] {
        let Some(mut body) = bodies[usize::from(kind)] else { continue };
        match kind {
            METER => actions.push(Action::Meter(MeterId(body.u32()?))),
            APPLY_ACTIONS => decode_list(&body.peek()[4..], version, 0, &mut actions)?,
            CLEAR_ACTIONS => actions.push(Action::ClearActions),
            WRITE_ACTIONS => actions.push(Action::WriteActions(decode_action_set(&body.peek()[4..], version)?)),
            WRITE_METADATA => {
                body.skip(4)?;
                actions.push(Action::WriteMetadata { value: body.u64()?, mask: body.u64()? });
            }
            _ => actions.push(Action::GotoTable(TableId(body.u8()?))),
        }
    }
    verified(actions, Context::Flow, version)
}

/// The body of each instruction, by type. They may come in any order.
fn split_instructions(bytes: &[u8], version: Version) -> Result<[Option<Reader<'_>>; 7], Error> {
    let mut reader = Reader::new(bytes).with_error(Error::OFPBIC_BAD_LEN);
    let mut bodies = [None; 7];
    if !bytes.len().is_multiple_of(8) {
        return Err(Error::OFPBIC_BAD_LEN);
    }
    while !reader.is_empty() {
        let (kind, length) = (reader.u16()?, usize::from(reader.u16()?));
        if length < 8 || length % 8 != 0 {
            return Err(Error::OFPBIC_BAD_LEN);
        }
        let body = reader.sub(length - 4)?;
        let expected = match kind {
            METER if !matches!(version, Version::Of13 | Version::Of14) => return Err(Error::OFPBIC_UNKNOWN_INST),
            GOTO_TABLE | CLEAR_ACTIONS | METER => 8,
            WRITE_METADATA => 24,
            WRITE_ACTIONS | APPLY_ACTIONS => length,
            EXPERIMENTER => return Err(Error::OFPBIC_BAD_EXPERIMENTER),
            _ => return Err(Error::OFPBIC_UNKNOWN_INST),
        };
        if length != expected {
            return Err(Error::OFPBIC_BAD_LEN);
        } else if bodies[usize::from(kind)].replace(body).is_some() {
            return Err(Error::OFPBIC_DUP_INST);
        }
    }
    Ok(bodies)
}

/// Writes each action as well as `version` can; one that it cannot say at all is left out. See
/// [`exact_protocols`](super::exact_protocols).
pub(crate) fn encode_actions(actions: &[Action], writer: &mut Writer, version: Version) {
    let mut encoder = Encoder { writer, version };
    actions.iter().for_each(|action| encoder.action(action));
}

/// Writes a flow's instructions, or in OpenFlow 1.0 its actions.
pub(crate) fn encode_instructions(mut actions: &[Action], writer: &mut Writer, version: Version) {
    if version == Version::Of10 {
        return encode_actions(actions, writer, version);
    }
    if let [Action::Meter(meter), rest @ ..] = actions
        && matches!(version, Version::Of13 | Version::Of14)
    {
        writer.u16(METER).u16(8).u32(meter.0);
        actions = rest;
    }
    let applied = actions.iter().take_while(|action| structure::stage(action) <= structure::Stage::Apply).count();
    encode_action_instruction(APPLY_ACTIONS, &actions[..applied], writer, version);
    for action in &actions[applied..] {
        match action {
            Action::ClearActions => _ = writer.u16(CLEAR_ACTIONS).u16(8).u32(0),
            Action::WriteActions(set) => encode_action_instruction(WRITE_ACTIONS, set, writer, version),
            Action::WriteMetadata { value, mask } => {
                _ = writer.u16(WRITE_METADATA).u16(24).u32(0).u64(*value).u64(*mask)
            }
            Action::GotoTable(table) => _ = writer.u16(GOTO_TABLE).u16(8).u8(table.0).zeros(3),
            _ => {}
        }
    }
}

/// Writes nothing if there turn out to be no actions.
fn encode_action_instruction(kind: u16, actions: &[Action], writer: &mut Writer, version: Version) {
    let start = writer.len();
    encode_actions(actions, writer.u16(kind).zeros(6), version);
    if writer.len() == start + 8 {
        writer.truncate(start);
    } else {
        writer.set_length(start + 2, start);
    }
}
