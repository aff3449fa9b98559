//! Controllers' roles: requests, replies and notices of a change.

use super::parts::numbered;
use crate::{Error, Reader, Writer};

/// A controller's standing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    NoChange,
    #[default]
    Equal,
    Primary,
    Secondary,
}

/// A role request or its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RoleMessage {
    pub role: Role,
    pub generation_id: Option<u64>,
    /// The Nicira form, which has no generation. A reply takes its request's form.
    pub nicira: bool,
}

/// Why a role changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoleReason {
    PrimaryRequest,
    Config,
    Experimenter,
}

/// Tells a controller of its new role. Needs OpenFlow 1.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoleStatus {
    pub role: Role,
    pub reason: RoleReason,
    pub generation_id: Option<u64>,
}

const ROLES: [Role; 4] = [Role::NoChange, Role::Equal, Role::Primary, Role::Secondary];

fn decode_generation(reader: &mut Reader<'_>) -> Result<Option<u64>, Error> {
    Ok(Some(reader.u64()?).filter(|&generation| generation != u64::MAX))
}

impl RoleMessage {
    pub(super) fn decode_nicira(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let role = numbered(&ROLES[1..], reader.u32()?, Error::OFPRRFC_BAD_ROLE)?;
        Ok(Self { role, generation_id: None, nicira: true })
    }

    pub(super) fn decode(reader: &mut Reader<'_>, request: bool) -> Result<Self, Error> {
        let role = numbered(&ROLES, reader.u32()?, Error::OFPRRFC_BAD_ROLE)?;
        reader.skip(4)?;
        let generation_id = if request {
            Some(reader.u64()?).filter(|_| matches!(role, Role::Primary | Role::Secondary))
        } else {
            decode_generation(reader)?
        };
        Ok(Self { role, generation_id, nicira: false })
    }

    pub(super) fn encode(self, writer: &mut Writer) {
        if self.nicira {
            writer.u32((self.role as u32).saturating_sub(1));
        } else {
            writer.u32(self.role as u32).zeros(4).u64(self.generation_id.unwrap_or(u64::MAX));
        }
    }
}

impl RoleStatus {
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        const REASONS: [RoleReason; 3] = [RoleReason::PrimaryRequest, RoleReason::Config, RoleReason::Experimenter];
        let role = numbered(&ROLES, reader.u32()?, Error::OFPRRFC_BAD_ROLE)?;
        let reason = numbered(&REASONS, reader.u8()?, Error::NXBRC_BAD_REASON)?;
        reader.skip(3)?;
        Ok(Self { role, reason, generation_id: decode_generation(reader)? })
    }

    pub(super) fn encode(self, writer: &mut Writer) {
        writer.u32(self.role as u32).u8(self.reason as u8).zeros(3).u64(self.generation_id.unwrap_or(u64::MAX));
    }
}

carry::choice!(Role { 0 = NoChange, 1 = Equal, 2 = Primary, 3 = Secondary });
