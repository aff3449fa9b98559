//! Matches, actions and groups as bytes that read back exactly, for a switch to keep across a restart.
//!
//! No OpenFlow version can do that alone: `mod_vlan_vid` changes its meaning after 1.0, and `learn` makes matches
//! that no request can state. So a value is written in its wire form where that reads back equal, and field by field
//! otherwise. Fields go by name, so nothing here depends on how a release lays out its flow key. Files hold these
//! bytes: the tags below keep their meaning for good.

use crate::action::{Conntrack, MAX_DEPTH, SetVlan, Spelling, decode_one, encode_actions};
use crate::message::{Bucket, Group, GroupType, Selection};
use crate::{
    Action, Actions, DenseMatch, Error, Field, Flow, GroupId, Match, OptionMatch, PortNo, Reader, SetField, TableId,
    Version, Writer,
};

/// A value with a form that loses nothing.
pub trait Stored: Sized {
    fn store(&self, out: &mut Writer);
    /// Checks only that the value is well formed: whatever was stored is accepted.
    fn load(reader: &mut Reader<'_>) -> Result<Self, Error>;
}

const MALFORMED: Error = Error::OFPBRC_BAD_TYPE;

/// What starts an action. Tags 1 to 6 are OpenFlow versions, and the action's wire form in that version follows.
mod tag {
    pub const SET_FIELD: u8 = 16;
    pub const SET_VLAN_VID: u8 = 17;
    pub const SET_VLAN_PCP: u8 = 18;
    pub const SET_L4_SOURCE: u8 = 19;
    pub const SET_L4_DESTINATION: u8 = 20;
    pub const CLONE: u8 = 21;
    pub const WRITE_ACTIONS: u8 = 22;
    pub const CONNTRACK: u8 = 23;
    pub const CLEAR_ACTIONS: u8 = 24;
    pub const GOTO_TABLE: u8 = 25;
    pub const END: u8 = 0;
}

/// Between them these have every action that has no tag of its own. The first has the shortest forms.
const VERSIONS: [Version; 3] = [Version::Of10, Version::Of15, Version::Of13];
/// In the order of their numbers.
const SPELLINGS: [Spelling; 5] =
    [Spelling::SetField, Spelling::Load, Spelling::MaskedLoad, Spelling::Dedicated, Spelling::Dedicated64];

fn put_bytes<'a>(out: &'a mut Writer, bytes: &[u8]) -> &'a mut Writer {
    out.uint(bytes.len() as u128, 2).bytes(bytes)
}

fn take_bytes<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Error> {
    let length = reader.u16()?;
    reader.take(length.into())
}

fn put_list<T>(out: &mut Writer, items: &[T], put: impl Fn(&T, &mut Writer)) {
    out.uint(items.len() as u128, 4);
    items.iter().for_each(|item| put(item, out));
}

fn take_list<T>(reader: &mut Reader<'_>, take: impl Fn(&mut Reader<'_>) -> Result<T, Error>) -> Result<Vec<T>, Error> {
    (0..reader.u32()?).map(|_| take(reader)).collect()
}

fn put_number(out: &mut Writer, number: u128) -> &mut Writer {
    let length = 16 - number.leading_zeros() / 8;
    out.uint(length.into(), 1).uint(number, length as usize)
}

fn take_number(reader: &mut Reader<'_>) -> Result<u128, Error> {
    let length = reader.u8()?;
    reader.uint(length.into())
}

impl Stored for Field {
    fn store(&self, out: &mut Writer) {
        put_bytes(out, self.name().as_bytes());
    }

    fn load(reader: &mut Reader<'_>) -> Result<Self, Error> {
        str::from_utf8(take_bytes(reader)?).ok().and_then(Self::from_name).ok_or(Error::OFPBMC_BAD_FIELD)
    }
}

impl OptionMatch {
    fn store_value(&self, out: &mut Writer) {
        put_bytes(out, &self.value).u8(self.mask.is_some().into()).bytes(self.mask.as_deref().unwrap_or_default());
    }

    fn load_value(field: Field, reader: &mut Reader<'_>) -> Result<Self, Error> {
        let value = take_bytes(reader)?.to_vec();
        let mask = if reader.u8()? == 0 { None } else { Some(reader.take(value.len())?.to_vec()) };
        let fits = field.tunnel_option().is_some() && value.len() <= field.bytes();
        if fits { Ok(Self { field, value, mask }) } else { Err(Error::OFPBMC_BAD_LEN) }
    }
}

/// OXM entries, then the fields that those do not state, then the tunnel options. It is loaded unbound.
impl Stored for Match {
    fn store(&self, out: &mut Writer) {
        let mut dense = DenseMatch::default();
        for word in self.words().iter().filter(|word| usize::from(word.index) < Flow::TUN_METADATA_PRESENT_WORD) {
            *dense.value.word_mut(word.index.into()) = word.value;
            *dense.mask.word_mut(word.index.into()) = word.mask;
        }
        let (mut entries, mut fields) = (Writer::new(), Vec::new());
        dense.encode_entries(&mut entries, Version::Of15);
        if Self::decode_entries(entries.as_slice(), false) != Ok(dense.compact()) {
            entries.truncate(0);
            // Of the fields that share their bits, the one that the match's protocols call for takes them.
            let mut all = Field::ALL.to_vec();
            all.sort_by_key(|field| !dense.satisfies(field.prerequisite()));
            for field in all {
                let (value, mask) = dense.get(field);
                if mask != 0 {
                    fields.push((field, value & mask, mask));
                    dense.mask.store(field, 0, mask);
                }
            }
        }
        put_bytes(out, entries.as_slice());
        put_list(out, &fields, |(field, value, mask), out| {
            field.store(out);
            put_number(put_number(out, *value), *mask);
        });
        put_list(out, self.options(), |option, out| {
            option.field.store(out);
            option.store_value(out);
        });
    }

    fn load(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let plain = Self::decode_entries(take_bytes(reader)?, false)?;
        let fields = take_list(reader, |it| Ok((Field::load(it)?, take_number(it)?, take_number(it)?)))?;
        let options = take_list(reader, |it| OptionMatch::load_value(Field::load(it)?, it))?;
        if fields.is_empty() && options.is_empty() {
            return Ok(plain);
        }
        let mut dense = plain.expand();
        for (field, value, mask) in fields {
            dense.value.store(field, value, mask);
            dense.mask.store(field, mask, mask);
        }
        options.into_iter().for_each(|option| dense.set_option(option));
        Ok(dense.compact())
    }
}

impl Stored for SetField {
    fn store(&self, out: &mut Writer) {
        self.field().store(out);
        out.uint(SPELLINGS.iter().position(|each| *each == self.spelling()).unwrap_or(0) as u128, 1);
        match self.as_option() {
            Some(option) => option.store_value(out),
            None => _ = put_number(put_number(out, self.value()), self.mask()),
        }
    }

    fn load(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (field, spelling) = (Field::load(reader)?, *SPELLINGS.get(usize::from(reader.u8()?)).ok_or(MALFORMED)?);
        match field.tunnel_option() {
            _ if !field.is_writable() => Err(Error::OFPBAC_BAD_SET_ARGUMENT),
            Some(_) => Ok(Self::option(OptionMatch::load_value(field, reader)?, spelling)),
            None => Ok(Self::new(field, take_number(reader)?, take_number(reader)?, spelling)),
        }
    }
}

/// Writes the action in the first version that reads back equal, or else in the last that reads back at all.
fn store_wire_form(action: &Action, out: &mut Writer) {
    let mut best = (Version::Of15, Writer::new());
    for version in VERSIONS {
        let mut wire = Writer::new();
        encode_actions(std::slice::from_ref(action), &mut wire, version);
        if let Ok(decoded) = decode_one(wire.as_slice(), version) {
            best = (version, wire);
            if decoded == *action {
                break;
            }
        }
    }
    put_bytes(out.u8(best.0.wire()), best.1.as_slice());
}

fn load_wire_form(tag: u8, reader: &mut Reader<'_>) -> Result<Action, Error> {
    decode_one(take_bytes(reader)?, Version::from_wire(tag).ok_or(MALFORMED)?)
}

fn store_action(action: &Action, out: &mut Writer) {
    let vlan = |out: &mut Writer, vlan: SetVlan| {
        out.u16(vlan.value).u8(vlan.push_if_needed.into()).u8(vlan.has_tag.into());
    };
    match *action {
        Action::SetField(ref set) => set.store(out.u8(tag::SET_FIELD)),
        Action::SetVlanVid(operand) => vlan(out.u8(tag::SET_VLAN_VID), operand),
        Action::SetVlanPcp(operand) => vlan(out.u8(tag::SET_VLAN_PCP), operand),
        Action::SetL4Source { port, protocol } => _ = out.u8(tag::SET_L4_SOURCE).u16(port).u8(protocol),
        Action::SetL4Destination { port, protocol } => _ = out.u8(tag::SET_L4_DESTINATION).u16(port).u8(protocol),
        Action::Clone(ref actions) => actions.store(out.u8(tag::CLONE)),
        Action::WriteActions(ref actions) => actions.store(out.u8(tag::WRITE_ACTIONS)),
        Action::Conntrack(ref conntrack) => {
            let bare = Conntrack { actions: Actions::default(), ..**conntrack };
            store_wire_form(&Action::Conntrack(Box::new(bare)), out.u8(tag::CONNTRACK));
            conntrack.actions.store(out);
        }
        Action::ClearActions => _ = out.u8(tag::CLEAR_ACTIONS),
        Action::GotoTable(table) => _ = out.u8(tag::GOTO_TABLE).u8(table.0),
        _ => store_wire_form(action, out),
    }
}

fn load_actions(reader: &mut Reader<'_>, depth: u8) -> Result<Actions, Error> {
    // `write_actions` is a level here, and none on the wire.
    if depth > MAX_DEPTH + 1 {
        return Err(Error::OFPBAC_TOO_MANY);
    }
    let vlan = |reader: &mut Reader<'_>, largest| {
        let vlan = SetVlan { value: reader.u16()?, push_if_needed: reader.u8()? != 0, has_tag: reader.u8()? != 0 };
        if vlan.value <= largest { Ok(vlan) } else { Err(Error::OFPBAC_BAD_ARGUMENT) }
    };
    let mut actions = Vec::new();
    loop {
        actions.push(match reader.u8()? {
            tag::END => return Ok(actions.into()),
            tag::SET_FIELD => Action::SetField(Stored::load(reader)?),
            tag::SET_VLAN_VID => Action::SetVlanVid(vlan(reader, 0xfff)?),
            tag::SET_VLAN_PCP => Action::SetVlanPcp(vlan(reader, 7)?),
            tag::SET_L4_SOURCE => Action::SetL4Source { port: reader.u16()?, protocol: reader.u8()? },
            tag::SET_L4_DESTINATION => Action::SetL4Destination { port: reader.u16()?, protocol: reader.u8()? },
            tag::CLONE => Action::Clone(load_actions(reader, depth + 1)?),
            tag::WRITE_ACTIONS => Action::WriteActions(load_actions(reader, depth + 1)?),
            tag::CONNTRACK => {
                let Action::Conntrack(mut conntrack) = load_wire_form(reader.u8()?, reader)? else {
                    return Err(MALFORMED);
                };
                conntrack.actions = load_actions(reader, depth + 1)?;
                Action::Conntrack(conntrack)
            }
            tag::CLEAR_ACTIONS => Action::ClearActions,
            tag::GOTO_TABLE => Action::GotoTable(TableId(reader.u8()?)),
            version => load_wire_form(version, reader)?,
        });
    }
}

impl Stored for Actions {
    fn store(&self, out: &mut Writer) {
        self.iter().for_each(|action| store_action(action, out));
        out.u8(tag::END);
    }

    fn load(reader: &mut Reader<'_>) -> Result<Self, Error> {
        load_actions(reader, 0)
    }
}

impl Stored for Bucket {
    fn store(&self, out: &mut Writer) {
        out.u32(self.id).u16(self.weight).u16(self.watch_port.unwrap_or(PortNo::ANY).0);
        self.actions.store(out.u32(self.watch_group.unwrap_or(GroupId::ANY).0));
    }

    fn load(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            id: reader.u32()?,
            weight: reader.u16()?,
            watch_port: Some(PortNo(reader.u16()?)).filter(|port| *port != PortNo::ANY),
            watch_group: Some(GroupId(reader.u32()?)).filter(|group| *group != GroupId::ANY),
            actions: Actions::load(reader)?,
        })
    }
}

impl Stored for Group {
    fn store(&self, out: &mut Writer) {
        let (method, parameter, fields) = self.selection.parts().unwrap_or_default();
        put_bytes(out.u32(self.id.0).u8(self.kind as u8), method.as_bytes()).u64(parameter);
        put_list(out, fields, |(field, mask), out| {
            field.store(out);
            put_number(out, *mask);
        });
        put_list(out, &self.buckets, Bucket::store);
    }

    fn load(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (id, kind) = (GroupId(reader.u32()?), *GroupType::ALL.get(usize::from(reader.u8()?)).ok_or(MALFORMED)?);
        let (method, parameter) = (take_bytes(reader)?, reader.u64()?);
        let fields = take_list(reader, |it| Ok((Field::load(it)?, take_number(it)?)))?;
        let selection = match method {
            b"" => Selection::Default,
            b"hash" => Selection::Hash { basis: parameter, fields },
            b"dp_hash" => Selection::DpHash { parameter },
            _ => return Err(MALFORMED),
        };
        Ok(Self { id, kind, selection, buckets: take_list(reader, Bucket::load)? })
    }
}
