//! Which unsolicited messages a controller wants.

use super::parts::{properties, property};
use crate::{Error, Reader, Version, Writer};

/// A family of unsolicited messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AsyncKind {
    PacketIn,
    PortStatus,
    FlowRemoved,
    RoleStatus,
    TableStatus,
    /// Reason 0 is a group change and reason 1 a meter change.
    RequestForward,
}

/// For each [`AsyncKind`] (`kind as usize`), the wanted reasons: bit `reason as u8`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AsyncConfig {
    /// For the primary and equal roles.
    pub primary: [u32; 6],
    pub secondary: [u32; 6],
}

/// A change to some masks of an [`AsyncConfig`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AsyncUpdate {
    pub primary: [Option<u32>; 6],
    pub secondary: [Option<u32>; 6],
}

/// The reasons that each kind has.
const VALID: [u32; 6] = [0x3f, 0x07, 0x3f, 0x07, 0x18, 0x03];
/// `Action` and the three packet-in reasons into which OpenFlow 1.4 splits it.
const ACTION_REASONS: u32 = 0x3a;
const ACTION_REASON: u32 = 0x02;

impl AsyncConfig {
    /// What a controller receives until it asks for something else.
    pub fn initial(version: Version) -> Self {
        let removed = match version {
            Version::Of10 => 0x07,
            Version::Of11 | Version::Of12 | Version::Of13 => 0x0f,
            _ => 0x3f,
        };
        Self { primary: [0x3b, 0x07, removed, 0, 0, 0], secondary: [0, 0x07, 0, 0, 0, 0] }
    }

    /// Whether a controller in the `secondary` role, or another, wants `kind` for `reason`.
    pub fn wants(&self, secondary: bool, kind: AsyncKind, reason: u8) -> bool {
        let masks = if secondary { &self.secondary } else { &self.primary };
        masks[kind as usize].checked_shr(reason.into()).is_some_and(|mask| mask & 1 != 0)
    }

    pub fn apply(&mut self, update: &AsyncUpdate) {
        let masks = self.primary.iter_mut().chain(&mut self.secondary);
        for (mask, new) in masks.zip(update.primary.iter().chain(&update.secondary)) {
            *mask = new.unwrap_or(*mask);
        }
    }
}

impl From<AsyncConfig> for AsyncUpdate {
    fn from(config: AsyncConfig) -> Self {
        Self { primary: config.primary.map(Some), secondary: config.secondary.map(Some) }
    }
}

impl From<AsyncUpdate> for AsyncConfig {
    /// What the update leaves alone is off.
    fn from(update: AsyncUpdate) -> Self {
        let mut config = Self::default();
        config.apply(&update);
        config
    }
}

/// The reasons of kind `index` that `version` can name.
pub(super) fn valid_reasons(index: usize, version: Version) -> u32 {
    if index == AsyncKind::PacketIn as usize && version < Version::Of14 { 0x07 } else { VALID[index] }
}

fn from_wire(mask: u32, index: usize, version: Version) -> u32 {
    let split = index == AsyncKind::PacketIn as usize && version < Version::Of14 && mask & ACTION_REASON != 0;
    mask & valid_reasons(index, version) | if split { ACTION_REASONS } else { 0 }
}

impl AsyncUpdate {
    /// The fixed form, which has the first three kinds.
    pub(super) fn decode_masks(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let mut update = Self::default();
        for index in 0..3 {
            update.primary[index] = Some(from_wire(reader.u32()?, index, version));
            update.secondary[index] = Some(from_wire(reader.u32()?, index, version));
        }
        Ok(update)
    }

    /// Whether the fixed form says exactly this.
    pub(super) fn fits_masks(&self) -> bool {
        (0..6).all(|index| [self.primary[index], self.secondary[index]].map(|mask| mask.is_some()) == [index < 3; 2])
    }

    pub(super) fn encode_masks(&self, version: Version, writer: &mut Writer) {
        for index in 0..3 {
            for masks in [&self.primary, &self.secondary] {
                writer.u32(masks[index].unwrap_or(0) & valid_reasons(index, version));
            }
        }
    }

    /// Unknown properties and reasons are an error only if `strict`.
    pub(super) fn decode_properties(reader: &mut Reader<'_>, version: Version, strict: bool) -> Result<Self, Error> {
        let mut update = Self::default();
        properties(reader, |kind, payload| {
            let masks = if kind % 2 == 1 { &mut update.primary } else { &mut update.secondary };
            let index = usize::from(kind / 2);
            let Some(slot) = masks.get_mut(index) else {
                return if strict { Err(Error::OFPACFC_UNSUPPORTED) } else { Ok(()) };
            };
            let mask = payload.u32()?;
            if strict && mask & !valid_reasons(index, version) != 0 {
                return Err(Error::OFPACFC_INVALID);
            }
            *slot = Some(from_wire(mask, index, version));
            payload.finish()
        })?;
        Ok(update)
    }

    pub(super) fn encode_properties(&self, version: Version, writer: &mut Writer) {
        let masks = (0..6).flat_map(|index| [(index, self.secondary[index]), (index, self.primary[index])]);
        for (kind, (index, mask)) in (0..).zip(masks) {
            if let Some(mask) = mask {
                property(writer, kind, |writer| writer.u32(mask & valid_reasons(index, version)));
            }
        }
    }
}

carry::record!(AsyncConfig { primary, secondary });
