//! Reads the snapshots that the first release saved.
//!
//! One is the magic `TNFL`, the 16-bit number 1, a 16-bit [`ControlMode`], the OpenFlow requests that rebuild the
//! tables, and a CRC-32 of all that. Numbers are big-endian.

use openflow::message::{Header, Message};
use openflow::{Error, Protocol, Version};

use super::{RestoreError, Restored};
use crate::config::ControlMode;
use crate::tables::flow_mod::table_to_add_to;
use crate::tables::{Rule, Store};
use crate::time::Moment;

const START: &[u8] = b"TNFL\0\x01";

impl Store {
    pub fn restore_format_1(&mut self, bytes: &[u8], mode: ControlMode, now: Moment) -> Result<Restored, RestoreError> {
        let (body, checksum) = bytes.split_last_chunk().ok_or(RestoreError::Damaged)?;
        let rest = body.strip_prefix(START).filter(|_| crc32fast::hash(body) == u32::from_be_bytes(*checksum));
        let (saved_mode, mut requests) = rest.and_then(<[u8]>::split_first_chunk).ok_or(RestoreError::Damaged)?;
        if u16::from_be_bytes(*saved_mode) != mode as u16 {
            return Err(RestoreError::OtherMode);
        }
        self.clear();
        let mut restored = Restored::default();
        while let Some(header) = Header::peek(requests) {
            let Some((request, rest)) = requests.split_at_checked(header.length.max(Header::LEN)) else { break };
            restored.note(self.replay(header, request, now));
            requests = rest;
        }
        Ok(restored)
    }

    fn replay(&mut self, header: Header, request: &[u8], now: Moment) -> Result<(), Error> {
        self.is_restoring = true;
        let result = self.carry_out(header, request, now);
        self.is_restoring = false;
        result
    }

    fn carry_out(&mut self, header: Header, request: &[u8], now: Moment) -> Result<(), Error> {
        let protocol = match Version::from_wire(header.version).ok_or(Error::OFPBRC_BAD_VERSION)? {
            Version::Of10 => Protocol::NxmTableId,
            Version::Of11 => Protocol::Of12,
            later => Protocol::standard(later),
        };
        match Message::decode(request, protocol)? {
            Message::TlvTableMod(request) => self.tlv_table_mod(&request),
            Message::MeterMod(request) => self.meter_mod(&request, now),
            Message::GroupMod(request) => self.prepare_group(&request).and_then(|()| self.group_mod(&request, now)),
            Message::FlowMod(mut request) => {
                // The checks complete the actions. A flow that a modification or `learn` made need not pass them.
                _ = self.prepare(&mut request, protocol.version());
                let rule = Rule::requested(self.take_serial(), table_to_add_to(&request), &mut request, now);
                self.restore_rule(rule).map(drop)
            }
            _ => Err(Error::OFPBRC_BAD_TYPE),
        }
    }
}
