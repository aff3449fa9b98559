//! Bridge protocol data units (IEEE 802.1D-2004 clause 9) and the values they carry.

use packet::MacAddr;

use super::Role;
use crate::frame::{Malformed, Reader, ethernet, flag};

/// Where BPDUs are sent.
pub const BPDU_ADDRESS: MacAddr = MacAddr([0x01, 0x80, 0xc2, 0, 0, 0]);
const LLC: [u8; 3] = [0x42, 0x42, 0x03];
/// Times travel in 256ths of a second.
pub(super) const SECOND: u16 = 256;

/// Ordered so that the better bridge is the lesser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BridgeId {
    pub priority: u16,
    pub address: MacAddr,
}

/// A priority vector, ordered so that the better one is the lesser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vector {
    pub root: BridgeId,
    pub cost: u32,
    pub bridge: BridgeId,
    pub port: u16,
}

/// Timer values, in 256ths of a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Times {
    pub message_age: u16,
    pub max_age: u16,
    pub hello: u16,
    pub forward_delay: u16,
}

/// The body of a configuration or RST BPDU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Message {
    pub vector: Vector,
    pub times: Times,
    pub topology_change: bool,
    pub acknowledges_change: bool,
    /// Present in RST BPDUs.
    pub rapid: Option<RapidFlags>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RapidFlags {
    pub role: Role,
    pub proposal: bool,
    pub agreement: bool,
    pub learning: bool,
    pub forwarding: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Bpdu {
    Message(Message),
    ChangeNotification,
}

impl Bpdu {
    /// Reads and validates a frame (9.3.4). An MSTP BPDU reads as the RST BPDU that it starts with.
    pub fn read(frame: &[u8]) -> Result<Self, Malformed> {
        let (mut reader, length) = Reader::after_ethernet(frame)?;
        let mut reader = Reader(reader.take(usize::from(length).min(reader.0.len()))?);
        if reader.array()? != LLC || reader.u16()? != 0 {
            return Err(Malformed("not a spanning tree frame"));
        }
        let is_rapid = match reader.array()? {
            [_, 0x80] => return Ok(Self::ChangeNotification),
            [_, 0] => false,
            [2..=u8::MAX, 2] => true,
            _ => return Err(Malformed("unknown BPDU type")),
        };
        let flags = reader.u8()?;
        let bridge = |reader: &mut Reader| Ok(BridgeId { priority: reader.u16()?, address: MacAddr(reader.array()?) });
        let vector = Vector {
            root: bridge(&mut reader)?,
            cost: reader.u32()?,
            bridge: bridge(&mut reader)?,
            port: reader.u16()?,
        };
        let (message_age, max_age) = (reader.u16()?, reader.u16()?);
        if !is_rapid && message_age >= max_age {
            return Err(Malformed("the BPDU is older than its maximum age"));
        }
        // Whatever a root asks for, timers of zero would make this bridge spin or skip its delays.
        let times =
            Times { message_age, max_age, hello: reader.u16()?.max(SECOND), forward_delay: reader.u16()?.max(SECOND) };
        let bit = |number: u8| flags & (1 << number) != 0;
        let role = [Role::Disabled, Role::Alternate, Role::Root, Role::Designated][usize::from(flags >> 2 & 3)];
        let rapid = is_rapid.then_some(RapidFlags {
            role,
            proposal: bit(1),
            learning: bit(4),
            forwarding: bit(5),
            agreement: bit(6),
        });
        Ok(Self::Message(Message { vector, times, topology_change: bit(0), acknowledges_change: bit(7), rapid }))
    }

    pub fn frame(&self, source: MacAddr) -> Vec<u8> {
        let length = match self {
            Self::ChangeNotification => 7,
            Self::Message(Message { rapid: None, .. }) => 38,
            Self::Message(_) => 39,
        };
        let mut frame = ethernet(BPDU_ADDRESS, source, length);
        frame.extend(LLC);
        frame.extend([0, 0]);
        match self {
            Self::ChangeNotification => frame.extend([0, 0x80]),
            Self::Message(message) => message.write(&mut frame),
        }
        frame.resize(60, 0);
        frame
    }
}

impl Message {
    fn write(&self, frame: &mut Vec<u8>) {
        let mut flags = flag(self.topology_change, 1) | flag(self.acknowledges_change, 0x80);
        if let Some(rapid) = self.rapid {
            let role = match rapid.role {
                Role::Disabled => 0,
                Role::Alternate | Role::Backup => 1,
                Role::Root => 2,
                Role::Designated => 3,
            };
            flags |= flag(rapid.proposal, 2) | role << 2 | flag(rapid.learning, 0x10);
            flags |= flag(rapid.forwarding, 0x20) | flag(rapid.agreement, 0x40);
        }
        let version_and_type = flag(self.rapid.is_some(), 2);
        frame.extend([version_and_type, version_and_type, flags]);
        let Self { vector, times, .. } = self;
        frame.extend(vector.root.priority.to_be_bytes());
        frame.extend(vector.root.address.0);
        frame.extend(vector.cost.to_be_bytes());
        frame.extend(vector.bridge.priority.to_be_bytes());
        frame.extend(vector.bridge.address.0);
        let words = [vector.port, times.message_age, times.max_age, times.hello, times.forward_delay];
        frame.extend(words.into_iter().flat_map(u16::to_be_bytes));
    }
}

carry::record!(BridgeId { priority, address });
carry::record!(Vector { root, cost, bridge, port });
carry::record!(Times { message_age, max_age, hello, forward_delay });
carry::record!(Message { vector, times, topology_change, acknowledges_change, rapid });
carry::record!(RapidFlags { role, proposal, agreement, learning, forwarding });
carry::choice!(Bpdu { 0 = Message(value), 1 = ChangeNotification });
