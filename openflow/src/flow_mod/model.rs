//! The requests and reports that carry flows.

use std::borrow::Cow;
use std::ops::{BitAnd, BitOr, BitOrAssign};
use std::time::Duration;

use crate::{Action, Actions, GroupId, Match, PortNo, TableId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum FlowModCommand {
    #[default]
    Add,
    Modify,
    ModifyStrict,
    Delete,
    DeleteStrict,
}

impl FlowModCommand {
    pub fn is_strict(self) -> bool {
        matches!(self, Self::ModifyStrict | Self::DeleteStrict)
    }

    pub fn is_delete(self) -> bool {
        matches!(self, Self::Delete | Self::DeleteStrict)
    }
}

/// Numbered as in OpenFlow 1.3.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FlowFlags(pub u8);

impl FlowFlags {
    pub const NONE: Self = Self(0);
    pub const SEND_FLOW_REM: Self = Self(1);
    pub const CHECK_OVERLAP: Self = Self(2);
    /// Decoding sets it on every addition in OpenFlow 1.0 and 1.1, which always reset.
    pub const RESET_COUNTS: Self = Self(4);
    pub const NO_PACKET_COUNTS: Self = Self(8);
    pub const NO_BYTE_COUNTS: Self = Self(16);

    pub fn contains(self, flags: Self) -> bool {
        self & flags == flags
    }
}

impl BitOr for FlowFlags {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for FlowFlags {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOrAssign for FlowFlags {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowMod {
    pub command: FlowModCommand,
    /// [`TableId::ALL`] is every table, or for an addition in OpenFlow 1.0 the switch's choice.
    pub table: TableId,
    pub priority: u16,
    pub matching: Match,
    /// With `cookie_mask`, selects the flows to modify or delete.
    pub cookie: u64,
    pub cookie_mask: u64,
    /// The cookie of a flow that this adds. A modification without one adds nothing.
    pub new_cookie: Option<u64>,
    /// Whether modified flows take `new_cookie` too, as in OpenFlow 1.0.
    pub modify_cookie: bool,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub importance: u16,
    pub buffer_id: Option<u32>,
    /// A deletion takes only flows that output here, unless it is [`PortNo::ANY`].
    pub out_port: PortNo,
    pub out_group: GroupId,
    pub flags: FlowFlags,
    pub actions: Actions,
}

impl FlowMod {
    pub const DEFAULT_PRIORITY: u16 = 0x8000;

    /// Whether this modification adds its flow when it finds none, as it does before OpenFlow 1.2.
    pub fn adds_if_missing(&self) -> bool {
        self.cookie_mask == 0 && self.new_cookie.is_some()
    }
}

impl Default for FlowMod {
    /// Adds a flow to table 0 that drops everything.
    fn default() -> Self {
        Self {
            command: FlowModCommand::Add,
            table: TableId(0),
            priority: Self::DEFAULT_PRIORITY,
            matching: Match::default(),
            cookie: 0,
            cookie_mask: 0,
            new_cookie: None,
            modify_cookie: false,
            idle_timeout: 0,
            hard_timeout: 0,
            importance: 0,
            buffer_id: None,
            out_port: PortNo::ANY,
            out_group: GroupId::ANY,
            flags: FlowFlags::NONE,
            actions: Actions::default(),
        }
    }
}

/// Selects flows, for a dump or for aggregate statistics. The default selects all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowStatsRequest {
    pub table: TableId,
    pub matching: Match,
    pub cookie: u64,
    pub cookie_mask: u64,
    pub out_port: PortNo,
    pub out_group: GroupId,
}

impl Default for FlowStatsRequest {
    fn default() -> Self {
        let (table, out_port, out_group) = (TableId::ALL, PortNo::ANY, GroupId::ANY);
        Self { table, matching: Match::default(), cookie: 0, cookie_mask: 0, out_port, out_group }
    }
}

/// One flow of a dump. A switch lends it the match and the actions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlowStats<'a> {
    pub table: TableId,
    pub priority: u16,
    pub matching: Cow<'a, Match>,
    pub cookie: u64,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub importance: u16,
    pub flags: FlowFlags,
    pub duration: Duration,
    /// Seconds since the last packet, where the protocol says.
    pub idle_age: Option<u32>,
    /// Seconds since the last modification, where the protocol says.
    pub hard_age: Option<u32>,
    /// `u64::MAX` stands for unknown.
    pub packets: u64,
    pub bytes: u64,
    pub actions: Cow<'a, [Action]>,
}

/// Numbered as in OpenFlow 1.4; encoding reports the later reasons as `Delete` to versions that lack them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum FlowRemovedReason {
    IdleTimeout,
    HardTimeout,
    #[default]
    Delete,
    GroupDelete,
    MeterDelete,
    Eviction,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlowRemoved {
    pub reason: FlowRemovedReason,
    /// [`TableId::ALL`] if the protocol does not say.
    pub table: TableId,
    pub priority: u16,
    pub matching: Match,
    pub cookie: u64,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub duration: Duration,
    pub packets: u64,
    pub bytes: u64,
}
