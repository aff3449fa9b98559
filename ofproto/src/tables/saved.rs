//! Permanent flows, groups, meters and the TLV table as bytes that outlive the daemon.
//!
//! Format 1 is the magic `TNFL`, a 16-bit format number, a 16-bit [`ControlMode`], the OpenFlow requests that rebuild
//! the tables, and a CRC-32 of all that. Numbers are big-endian.

use std::sync::Arc;

use openflow::message::{Header, Message, MeterCommand, MeterMod, TlvCommand, TlvTableMod};
use openflow::{Error, FlowFlags, FlowMod, Protocol, TlvTable, Version, Writer};

use super::Tables;
use super::{Rule, Store};
use crate::config::{BridgeConfig, FailMode};
use crate::time::Moment;

const MAGIC: &[u8; 4] = b"TNFL";
const FORMAT: u16 = 1;

/// Who is in charge of a bridge's tables. They are flushed when this changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ControlMode {
    Controller = 0,
    Standalone = 1,
    Secure = 2,
}

impl ControlMode {
    pub fn of(config: &BridgeConfig) -> Self {
        match config.fail_mode {
            _ if config.controllers.iter().any(|controller| controller.primary) => Self::Controller,
            FailMode::Standalone => Self::Standalone,
            FailMode::Secure => Self::Secure,
        }
    }
}

/// Why saved flows were not restored.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RestoreError {
    #[error("the saved flows are cut short or damaged")]
    Damaged,
    #[error("the flows were saved in format {0}, by a newer release")]
    NewerFormat(u16),
    #[error("there is no such bridge")]
    NoBridge,
}

/// A bridge's tables at one moment. Taking it is O(1), and any thread can encode it.
pub struct SavedFlows {
    tables: Tables,
    tlv_table: Arc<TlvTable>,
    mode: ControlMode,
}

impl SavedFlows {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Writer::new();
        out.bytes(MAGIC).u16(FORMAT).u16(self.mode as u16);
        let mappings = self.tlv_table.mappings().collect();
        let tlv = Message::TlvTableMod(TlvTableMod { command: TlvCommand::Add, mappings });
        let meters = self.tables.meters.values().map(|meter| meter.definition.clone());
        let groups = self.tables.groups.values().flat_map(|group| group.definition.additions());
        let rules = self.tables.flows.values().flat_map(|table| table.classifier.iter());
        let requests = std::iter::once(tlv)
            .chain(meters.map(|meter| Message::MeterMod(MeterMod { command: MeterCommand::Add, meter })))
            .chain(groups.map(Message::GroupMod))
            .map(|request| (request, Protocol::Of15))
            .chain(rules.filter(|rule| rule.is_permanent() && !rule.is_hidden()).map(|rule| addition(rule)));
        for (request, protocol) in requests {
            if let Err(error) = request.encode(protocol, 0, &mut out) {
                log::error!("cannot save a flow, so it will be missing after a restart: {error}");
            }
        }
        let checksum = crc32fast::hash(out.as_slice());
        out.u32(checksum);
        out.into_bytes()
    }
}

/// The protocol nearest to `version` whose flow changes can hold any match and name any table.
fn protocol_for(version: Version) -> Protocol {
    match version {
        Version::Of10 => Protocol::NxmTableId,
        Version::Of11 => Protocol::Of12,
        later => Protocol::standard(later),
    }
}

/// A rule is saved in the version that it came in, because some actions mean something else in the others.
fn addition(rule: &Rule) -> (Message, Protocol) {
    let protocol = protocol_for(rule.protocol.version());
    let old_flags = FlowFlags::SEND_FLOW_REM | FlowFlags::CHECK_OVERLAP;
    let request = FlowMod {
        table: rule.table,
        priority: rule.wire_priority(),
        matching: rule.matcher.clone(),
        new_cookie: Some(rule.cookie),
        importance: rule.importance,
        flags: if protocol.version() < Version::Of13 { rule.flags & old_flags } else { rule.flags },
        actions: rule.actions.clone(),
        ..FlowMod::default()
    };
    (Message::FlowMod(request), protocol)
}

/// The mode and the requests of a whole file.
fn open(bytes: &[u8]) -> Result<(u16, &[u8]), RestoreError> {
    let (body, checksum) = bytes.split_last_chunk().ok_or(RestoreError::Damaged)?;
    let rest = body.strip_prefix(MAGIC).filter(|_| crc32fast::hash(body) == u32::from_be_bytes(*checksum));
    let (&[a, b, c, d], requests) = rest.and_then(<[u8]>::split_first_chunk).ok_or(RestoreError::Damaged)?;
    match u16::from_be_bytes([a, b]) {
        FORMAT => Ok((u16::from_be_bytes([c, d]), requests)),
        other => Err(RestoreError::NewerFormat(other)),
    }
}

impl Store {
    pub fn save(&self, mode: ControlMode) -> SavedFlows {
        SavedFlows { tables: self.tables.clone(), tlv_table: self.tlv_table.clone(), mode }
    }

    /// Replaces the tables with saved ones, unless those are from another mode and so were due to be flushed.
    pub fn restore(&mut self, name: &str, bytes: &[u8], mode: ControlMode, now: Moment) -> Result<(), RestoreError> {
        let (saved_mode, mut requests) = open(bytes)?;
        if saved_mode != mode as u16 {
            log::warn!(
                "{name}: not restoring flows, because the controllers or fail mode changed after they were saved"
            );
            return Ok(());
        }
        self.flush();
        self.delete_orphans();
        self.tlv_table = Arc::default();
        let mut refused = Vec::new();
        while let Some(header) = Header::peek(requests) {
            let Some((request, rest)) = requests.split_at_checked(header.length.max(Header::LEN)) else { break };
            refused.extend(self.replay(header, request, now).err());
            requests = rest;
        }
        if let Some(first) = refused.first() {
            log::error!("{name}: {} saved flows, groups or meters were refused, the first with {first}", refused.len());
        }
        Ok(())
    }

    fn replay(&mut self, header: Header, request: &[u8], now: Moment) -> Result<(), Error> {
        let protocol = protocol_for(Version::from_wire(header.version).ok_or(Error::OFPBRC_BAD_VERSION)?);
        match Message::decode(request, protocol)? {
            Message::TlvTableMod(request) => self.tlv_table_mod(&request),
            Message::MeterMod(request) => self.meter_mod(&request, now),
            Message::GroupMod(request) => self.prepare_group(&request).and_then(|()| self.group_mod(&request, now)),
            Message::FlowMod(mut request) => {
                self.prepare(&mut request, protocol.version())?;
                self.check_actions(&request.actions)?;
                self.add(&mut request, protocol, now).map(drop)
            }
            _ => Err(Error::OFPBRC_BAD_TYPE),
        }
    }
}
