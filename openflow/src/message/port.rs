//! Port descriptions and changes to them.

use bitflags::bitflags;
use packet::MacAddr;

use super::parts::{entry, numbered, properties, property, unknown_property};
use crate::{Error, PortNo, Reader, Version, Writer};

bitflags! {
    /// A port's settings. `NO_STP`, `NO_RECV_STP` and `NO_FLOOD` exist only in OpenFlow 1.0.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct PortConfig: u32 {
        const PORT_DOWN = 1 << 0;
        const NO_STP = 1 << 1;
        const NO_RECV = 1 << 2;
        const NO_RECV_STP = 1 << 3;
        const NO_FLOOD = 1 << 4;
        const NO_FWD = 1 << 5;
        const NO_PACKET_IN = 1 << 6;
    }

    /// A port's condition. The two-bit spanning-tree state (zero is listening) exists only in OpenFlow 1.0, and
    /// `BLOCKED` and `LIVE` only later.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct PortState: u32 {
        const LINK_DOWN = 1 << 0;
        const BLOCKED = 1 << 1;
        const LIVE = 1 << 2;
        const STP_LEARN = 1 << 8;
        const STP_FORWARD = 2 << 8;
        const STP_BLOCK = 3 << 8;
    }

    /// Link modes, numbered as in OpenFlow 1.1.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct PortFeatures: u32 {
        const HALF_10M = 1 << 0;
        const FULL_10M = 1 << 1;
        const HALF_100M = 1 << 2;
        const FULL_100M = 1 << 3;
        const HALF_1G = 1 << 4;
        const FULL_1G = 1 << 5;
        const FULL_10G = 1 << 6;
        const FULL_40G = 1 << 7;
        const FULL_100G = 1 << 8;
        const FULL_1T = 1 << 9;
        const OTHER = 1 << 10;
        const COPPER = 1 << 11;
        const FIBER = 1 << 12;
        const AUTO_NEG = 1 << 13;
        const PAUSE = 1 << 14;
        const PAUSE_ASYM = 1 << 15;
    }
}

/// A port as controllers see it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortDesc {
    pub port: PortNo,
    pub address: MacAddr,
    /// Cut to 15 bytes on the wire.
    pub name: String,
    pub config: PortConfig,
    pub state: PortState,
    pub current: PortFeatures,
    pub advertised: PortFeatures,
    pub supported: PortFeatures,
    pub peer: PortFeatures,
    pub current_kbps: u32,
    pub max_kbps: u32,
}

/// Why a port's status is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortReason {
    Add,
    Delete,
    Modify,
}

/// Changes the settings in `mask`, provided that the port has this address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortMod {
    pub port: PortNo,
    pub address: MacAddr,
    pub config: PortConfig,
    pub mask: PortConfig,
    /// Empty leaves them unchanged.
    pub advertise: PortFeatures,
}

const ETHERNET_PROPERTY: u16 = 0;
const NAME_LEN: usize = 16;

impl PortConfig {
    /// The settings that `version` has.
    pub fn defined(version: Version) -> Self {
        let removed = Self::NO_STP | Self::NO_RECV_STP | Self::NO_FLOOD;
        if version == Version::Of10 { Self::all() } else { Self::all() - removed }
    }

    fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        Ok(Self::from_bits_truncate(reader.u32()?) & Self::defined(version))
    }
}

impl PortState {
    fn defined(version: Version) -> Self {
        Self::LINK_DOWN | if version == Version::Of10 { Self::STP_BLOCK } else { Self::BLOCKED | Self::LIVE }
    }
}

impl PortFeatures {
    /// The fastest of these modes, or zero.
    pub fn kbps(self) -> u32 {
        const MBPS: [u32; 10] = [10, 10, 100, 100, 1000, 1000, 10_000, 40_000, 100_000, 1_000_000];
        (0..10).rev().find(|bit| self.bits() >> bit & 1 != 0).map_or(0, |bit| MBPS[bit] * 1000)
    }

    // OpenFlow 1.0 lacks the four modes between `FULL_10G` and `COPPER`.
    fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let bits = reader.u32()?;
        Ok(Self::from_bits_truncate(if version == Version::Of10 { bits & 0x7f | (bits & 0xf80) << 4 } else { bits }))
    }

    fn to_wire(self, version: Version) -> u32 {
        if version == Version::Of10 { self.bits() & 0x7f | self.bits() >> 4 & 0xf80 } else { self.bits() }
    }
}

/// The port number and address that start a description or a change.
fn decode_identity(reader: &mut Reader<'_>, version: Version) -> Result<(PortNo, MacAddr), Error> {
    let port = PortNo::decode(reader, version)?;
    let padded = usize::from(version != Version::Of10);
    reader.skip(4 * padded)?;
    let address = MacAddr(reader.array()?);
    reader.skip(2 * padded).map(|()| (port, address))
}

fn encode_identity(port: PortNo, address: MacAddr, version: Version, writer: &mut Writer) {
    let padded = usize::from(version != Version::Of10);
    port.encode(writer, version);
    writer.zeros(4 * padded).bytes(&address.0).zeros(2 * padded);
}

impl PortDesc {
    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let reader = if version >= Version::Of14 { &mut entry(reader, 4)? } else { reader };
        let (port, address) = decode_identity(reader, version)?;
        let (name, config) = (reader.string(NAME_LEN)?, PortConfig::decode(reader, version)?);
        let state = PortState::from_bits_truncate(reader.u32()?) & PortState::defined(version);
        let mut desc = Self { port, address, name, config, state, ..Self::default() };
        if version < Version::Of14 {
            desc.decode_link(reader, version)?;
        } else {
            properties(reader, |kind, payload| match kind {
                ETHERNET_PROPERTY => payload.skip(4).and_then(|()| desc.decode_link(payload, version)),
                _ => Ok(()),
            })?;
        }
        Ok(desc)
    }

    fn decode_link(&mut self, reader: &mut Reader<'_>, version: Version) -> Result<(), Error> {
        for features in [&mut self.current, &mut self.advertised, &mut self.supported, &mut self.peer] {
            *features = PortFeatures::decode(reader, version)?;
        }
        (self.current_kbps, self.max_kbps) = match version {
            Version::Of10 => (self.current.kbps(), self.supported.kbps()),
            _ => (reader.u32()?, reader.u32()?),
        };
        Ok(())
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        let start = writer.len();
        encode_identity(self.port, self.address, version, writer);
        writer.string(&self.name, NAME_LEN).u32((self.config & PortConfig::defined(version)).bits());
        writer.u32((self.state & PortState::defined(version)).bits());
        if version < Version::Of14 {
            self.encode_link(version, writer);
        } else {
            property(writer, ETHERNET_PROPERTY, |writer| self.encode_link(version, writer.zeros(4)));
            writer.set_length(start + 4, start);
        }
    }

    fn encode_link<'a>(&self, version: Version, writer: &'a mut Writer) -> &'a mut Writer {
        for features in [self.current, self.advertised, self.supported, self.peer] {
            writer.u32(features.to_wire(version));
        }
        if version == Version::Of10 { writer } else { writer.u32(self.current_kbps).u32(self.max_kbps) }
    }
}

impl PortReason {
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let [reason, ..] = reader.array::<8>()?;
        numbered(&[Self::Add, Self::Delete, Self::Modify], reason, Error::NXBRC_BAD_REASON)
    }
}

impl PortMod {
    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let (port, address) = decode_identity(reader, version)?;
        let (config, mask) = (PortConfig::decode(reader, version)?, PortConfig::decode(reader, version)?);
        let mut advertise = PortFeatures::empty();
        if version < Version::Of14 {
            advertise = PortFeatures::decode(reader, version)?;
        } else {
            properties(reader, |kind, payload| match kind {
                ETHERNET_PROPERTY => PortFeatures::decode(payload, version).map(|features| advertise = features),
                _ => Err(unknown_property(kind)),
            })?;
        }
        Ok(Self { port, address, config: config & mask, mask, advertise })
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        encode_identity(self.port, self.address, version, writer);
        let defined = PortConfig::defined(version);
        writer.u32((self.config & defined).bits()).u32((self.mask & defined).bits());
        if version < Version::Of14 {
            writer.u32(self.advertise.to_wire(version)).zeros(4);
        } else if !self.advertise.is_empty() {
            property(writer, ETHERNET_PROPERTY, |writer| writer.u32(self.advertise.bits()));
        }
    }
}
