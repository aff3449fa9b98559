//! What the protocols share for reading and building control frames.

use std::time::Instant;

use packet::MacAddr;

/// A control frame that is too short or breaks its protocol's rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub(crate) &'static str);

/// A bounded big-endian reader.
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Starts after the Ethernet header and any VLAN tags; also returns the type or length field.
    pub fn after_ethernet(frame: &'a [u8]) -> Result<(Self, u16), Malformed> {
        let mut reader = Self(frame);
        reader.take(12)?;
        loop {
            match reader.u16()? {
                0x8100 | 0x88a8 => reader.take(2)?,
                ethertype => return Ok((reader, ethertype)),
            };
        }
    }

    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed("the frame is too short"))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let mut bytes = [0; N];
        bytes.copy_from_slice(self.take(N)?);
        Ok(bytes)
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }
}

/// An Ethernet header, to which the caller appends the rest.
pub(crate) fn ethernet(destination: MacAddr, source: MacAddr, ethertype: u16) -> Vec<u8> {
    let mut frame = Vec::with_capacity(128);
    frame.extend(destination.0);
    frame.extend(source.0);
    frame.extend(ethertype.to_be_bytes());
    frame
}

/// Whether frames to this address belong to one link and a bridge should not pass them on: the IEEE
/// 802.1D block and the Extreme and Cisco discovery protocols.
pub fn is_reserved_address(address: MacAddr) -> bool {
    matches!(
        address.0,
        [0x01, 0x80, 0xc2, 0, 0, 0x00..=0x0f]
            | [0x00, 0xe0, 0x2b, 0, 0, 0 | 4 | 6]
            | [0x01, 0x00, 0x0c, 0, 0, 0]
            | [0x01, 0x00, 0x0c, 0xcc, 0xcc, 0xc0..=0xcf]
            | [0x01, 0x00, 0x0c, 0xcd, 0xcd, 0xcd]
    )
}

/// Milliseconds from `now` to `then`, negative for the past.
pub(crate) fn milliseconds_until(then: Instant, now: Instant) -> i128 {
    let milliseconds = |later: Instant, earlier| later.saturating_duration_since(earlier).as_millis().cast_signed();
    milliseconds(then, now) - milliseconds(now, then)
}

/// `bit` if `set`, else nothing.
pub(crate) fn flag(set: bool, bit: u8) -> u8 {
    if set { bit } else { 0 }
}
