//! OpenFlow 1.5's extensible statistics (OXS, 7.2.4).

use std::time::Duration;

use crate::{Error, Reader, Writer};

const BASIC_CLASS: u16 = 0x8002;
const DURATION: u8 = 0;
const IDLE_TIME: u8 = 1;
const FLOW_COUNT: u8 = 3;
const PACKET_COUNT: u8 = 4;
const BYTE_COUNT: u8 = 5;

/// An `ofp_stats`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    pub duration: Option<Duration>,
    /// In seconds.
    pub idle_age: Option<u32>,
    pub flow_count: Option<u32>,
    pub packets: Option<u64>,
    pub bytes: Option<u64>,
}

pub(super) fn decode_duration(reader: &mut Reader<'_>) -> Result<Duration, Error> {
    Ok(Duration::new(reader.u32()?.into(), reader.u32()?))
}

pub(super) fn encode_duration(writer: &mut Writer, duration: Duration) -> &mut Writer {
    writer.u32(u32::try_from(duration.as_secs()).unwrap_or(u32::MAX)).u32(duration.subsec_nanos())
}

impl Statistics {
    /// Reads the structure and its padding. Unknown statistics are skipped.
    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.skip(2)?;
        let length = usize::from(reader.u16()?);
        let mut entries =
            reader.sub(length.checked_sub(4).ok_or(Error::OFPBMC_BAD_LEN)?)?.with_error(Error::OFPBMC_BAD_LEN);
        reader.skip(length.next_multiple_of(8) - length)?;
        let mut statistics = Self::default();
        while !entries.is_empty() {
            let (class, number, length) = (entries.u16()?, entries.u8()?, entries.u8()?);
            let mut value = entries.sub(length.into())?;
            match (class, number >> 1) {
                (BASIC_CLASS, DURATION) => statistics.duration = Some(decode_duration(&mut value)?),
                (BASIC_CLASS, IDLE_TIME) => statistics.idle_age = Some(value.u32()?),
                (BASIC_CLASS, FLOW_COUNT) => statistics.flow_count = Some(value.u32()?),
                (BASIC_CLASS, PACKET_COUNT) => statistics.packets = Some(value.u64()?),
                (BASIC_CLASS, BYTE_COUNT) => statistics.bytes = Some(value.u64()?),
                _ => {}
            }
        }
        Ok(statistics)
    }

    /// Writes the structure and its padding.
    pub fn encode(&self, writer: &mut Writer) {
        fn entry(writer: &mut Writer, number: u8, length: u8) -> &mut Writer {
            writer.u16(BASIC_CLASS).u8(number << 1).u8(length)
        }
        let start = writer.len();
        writer.u32(0);
        self.duration.map(|duration| encode_duration(entry(writer, DURATION, 8), duration));
        self.idle_age.map(|seconds| entry(writer, IDLE_TIME, 8).u32(seconds).u32(0));
        self.packets.map(|packets| entry(writer, PACKET_COUNT, 8).u64(packets));
        self.bytes.map(|bytes| entry(writer, BYTE_COUNT, 8).u64(bytes));
        self.flow_count.map(|flows| entry(writer, FLOW_COUNT, 4).u32(flows));
        writer.set_length(start + 2, start).align(start);
    }
}
