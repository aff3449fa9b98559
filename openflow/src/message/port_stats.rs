//! Port counters.

use std::time::Duration;

use super::parts::{EXPERIMENTER_PROPERTY, decode_duration, encode_duration, entry, properties, property};
use crate::{Error, PortNo, Reader, Version, Writer};

/// The value of a counter that is not kept.
pub const UNKNOWN_COUNT: u64 = u64::MAX;

/// A port's counters. The default has them all unknown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortStats {
    pub port: PortNo,
    pub rx_packets: u64,
    pub tx_packets: u64,
    pub rx_bytes: u64,
    pub tx_bytes: u64,
    pub rx_dropped: u64,
    pub tx_dropped: u64,
    pub rx_errors: u64,
    pub tx_errors: u64,
    pub rx_frame_errors: u64,
    pub rx_over_errors: u64,
    pub rx_crc_errors: u64,
    pub collisions: u64,
    /// Needs OpenFlow 1.3.
    pub duration: Option<Duration>,
    /// RFC 2819 counters, in the order of [`RFC2819_NAMES`]. They need OpenFlow 1.4.
    pub rfc2819: [u64; 21],
    /// The driver's own counters. They need OpenFlow 1.4.
    pub custom: Vec<(String, u64)>,
}

/// The RFC 2819 counters in their wire order, named as in the database's `statistics` column.
pub const RFC2819_NAMES: [&str; 21] = [
    "rx_1_to_64_packets",
    "rx_65_to_127_packets",
    "rx_128_to_255_packets",
    "rx_256_to_511_packets",
    "rx_512_to_1023_packets",
    "rx_1024_to_1522_packets",
    "rx_1523_to_max_packets",
    "tx_1_to_64_packets",
    "tx_65_to_127_packets",
    "tx_128_to_255_packets",
    "tx_256_to_511_packets",
    "tx_512_to_1023_packets",
    "tx_1024_to_1522_packets",
    "tx_1523_to_max_packets",
    "tx_multicast_packets",
    "rx_broadcast_packets",
    "tx_broadcast_packets",
    "rx_undersized_errors",
    "rx_oversize_errors",
    "rx_fragmented_errors",
    "rx_jabber_errors",
];

const ETHERNET_PROPERTY: u16 = 0;
const INTEL_VENDOR: u32 = 0xaa01;
const RFC2819_SUBTYPE: u32 = 1;
const CUSTOM_SUBTYPE: u32 = 2;
/// Further custom counters are left out, so that a port's entry fits a message.
const MAX_CUSTOM_COUNTERS: u16 = 800;
/// A custom counter's name is cut to this many bytes.
const MAX_CUSTOM_NAME: u8 = 63;

impl Default for PortStats {
    fn default() -> Self {
        Self::from_counters(PortNo::default(), [UNKNOWN_COUNT; 12])
    }
}

impl PortStats {
    fn from_counters(port: PortNo, counters: [u64; 12]) -> Self {
        let [rx_packets, tx_packets, rx_bytes, tx_bytes, rx_dropped, tx_dropped, rx_errors, tx_errors, ..] = counters;
        let [.., rx_frame_errors, rx_over_errors, rx_crc_errors, collisions] = counters;
        Self {
            port,
            rx_packets,
            tx_packets,
            rx_bytes,
            tx_bytes,
            rx_dropped,
            tx_dropped,
            rx_errors,
            tx_errors,
            rx_frame_errors,
            rx_over_errors,
            rx_crc_errors,
            collisions,
            duration: None,
            rfc2819: [UNKNOWN_COUNT; 21],
            custom: Vec::new(),
        }
    }

    /// The twelve standard counters with their names, in wire order.
    pub fn counters(&self) -> [(&'static str, u64); 12] {
        [
            ("rx_packets", self.rx_packets),
            ("tx_packets", self.tx_packets),
            ("rx_bytes", self.rx_bytes),
            ("tx_bytes", self.tx_bytes),
            ("rx_dropped", self.rx_dropped),
            ("tx_dropped", self.tx_dropped),
            ("rx_errors", self.rx_errors),
            ("tx_errors", self.tx_errors),
            ("rx_frame_errors", self.rx_frame_errors),
            ("rx_over_errors", self.rx_over_errors),
            ("rx_crc_errors", self.rx_crc_errors),
            ("collisions", self.collisions),
        ]
    }

    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        if version >= Version::Of14 {
            return Self::decode_extensible(&mut entry(reader, 0)?);
        }
        let port = PortNo::decode(&mut reader.sub(8)?, version)?;
        let mut counters = [0; 12];
        read_counters(reader, &mut counters)?;
        let duration = if version == Version::Of13 { decode_duration(reader)? } else { None };
        Ok(Self { duration, ..Self::from_counters(port, counters) })
    }

    fn decode_extensible(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.skip(4)?;
        let (port, duration) = (PortNo::from_u32(reader.u32()?)?, decode_duration(reader)?);
        let (mut counters, mut rfc2819, mut custom) = ([UNKNOWN_COUNT; 12], [UNKNOWN_COUNT; 21], Vec::new());
        read_counters(reader, &mut counters[..8])?;
        properties(reader, |kind, payload| match kind {
            ETHERNET_PROPERTY => payload.skip(4).and_then(|()| read_counters(payload, &mut counters[8..])),
            EXPERIMENTER_PROPERTY => match (payload.u32()?, payload.u32()?) {
                (INTEL_VENDOR, RFC2819_SUBTYPE) => payload.skip(4).and_then(|()| read_counters(payload, &mut rfc2819)),
                (INTEL_VENDOR, CUSTOM_SUBTYPE) => (0..payload.u32()? & 0xffff).try_for_each(|_| {
                    let length = payload.u8()?;
                    custom.push((payload.string(length.into())?, payload.u64()?));
                    Ok(())
                }),
                _ => Ok(()),
            },
            _ => Ok(()),
        })?;
        Ok(Self { duration, rfc2819, custom, ..Self::from_counters(port, counters) })
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        let (start, counters) = (writer.len(), self.counters().map(|(_, value)| value));
        if version < Version::Of14 {
            self.port.encode(writer, version);
            write_counters(writer.align(start), &counters);
            if version == Version::Of13 {
                encode_duration(writer, self.duration);
            }
            return;
        }
        encode_duration(writer.zeros(4).u32(self.port.to_u32()), self.duration);
        write_counters(writer, &counters[..8]);
        property(writer, ETHERNET_PROPERTY, |writer| write_counters(writer.zeros(4), &counters[8..]));
        property(writer, EXPERIMENTER_PROPERTY, |writer| {
            write_counters(writer.u32(INTEL_VENDOR).u32(RFC2819_SUBTYPE).zeros(4), &self.rfc2819)
        });
        if !self.custom.is_empty() {
            property(writer, EXPERIMENTER_PROPERTY, |writer| self.encode_custom(writer));
        }
        writer.set_length(start, start);
    }

    fn encode_custom<'a>(&self, writer: &'a mut Writer) -> &'a mut Writer {
        let count = u16::try_from(self.custom.len()).unwrap_or(u16::MAX).min(MAX_CUSTOM_COUNTERS);
        writer.u32(INTEL_VENDOR).u32(CUSTOM_SUBTYPE).u32(count.into());
        for (name, value) in &self.custom[..count.into()] {
            let length = u8::try_from(name.len()).unwrap_or(u8::MAX).min(MAX_CUSTOM_NAME);
            writer.u8(length).bytes(&name.as_bytes()[..length.into()]).u64(*value);
        }
        writer
    }
}

fn read_counters(reader: &mut Reader<'_>, counters: &mut [u64]) -> Result<(), Error> {
    counters.iter_mut().try_for_each(|counter| reader.u64().map(|value| *counter = value))
}

fn write_counters<'a>(writer: &'a mut Writer, counters: &[u64]) -> &'a mut Writer {
    counters.iter().fold(writer, |writer, &counter| writer.u64(counter))
}
