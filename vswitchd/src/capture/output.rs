//! A capture as pcapng, on its way to the reader.

use std::io::{self, ErrorKind, Write};
use std::time::{Duration, SystemTime};

use datapath::{Event, PortId};
use hashbrown::HashMap;
use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption};
use pcap_file::pcapng::blocks::interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption};
use pcap_file::pcapng::{Block, PcapNgWriter};

use super::tap::{Packet, Point, Sighting};

/// The direction bits of `epb_flags`.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;
/// The `if_tsresol` of nanoseconds, in which the writer counts.
const NANOSECONDS: u8 = 9;
/// The first interface of a capture on all ports. It has the packets of no known port, such as a controller's.
const NO_PORT: &str = "none";
/// Names are truncated to this many bytes, as an option's length must fit 16 bits.
const MAX_NAME: usize = 1024;

pub(super) struct Output {
    writer: PcapNgWriter<Vec<u8>>,
    snap_len: u32,
    /// For a capture on all ports, the interfaces described after the first.
    interfaces: Option<HashMap<String, u32>>,
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

fn shortened(text: &str) -> &str {
    (0..=text.len().min(MAX_NAME)).rev().find_map(|end| text.get(..end)).unwrap_or_default()
}

impl Output {
    pub(super) fn new(port: Option<&str>, snap_len: u32) -> io::Result<Self> {
        let writer = PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?;
        let mut output = Self { writer, snap_len, interfaces: port.is_none().then(HashMap::new) };
        output.describe(port.unwrap_or(NO_PORT)).map(|()| output)
    }

    fn write(&mut self, block: &Block) -> io::Result<()> {
        self.writer.write_block(block).map(drop).map_err(io::Error::other)
    }

    fn describe(&mut self, name: &str) -> io::Result<()> {
        let options = vec![
            InterfaceDescriptionOption::IfName(shortened(name).into()),
            InterfaceDescriptionOption::IfTsResol(NANOSECONDS),
        ];
        let (linktype, snaplen) = (DataLink::ETHERNET, self.snap_len);
        self.write(&Block::InterfaceDescription(InterfaceDescriptionBlock { linktype, snaplen, options }))
    }

    /// The interface of a packet, which is described when its first packet comes.
    fn interface(&mut self, point: Point, name_of: impl FnOnce(PortId) -> Option<String>) -> io::Result<u32> {
        let (Some(interfaces), Point::Device(port)) = (&mut self.interfaces, point) else { return Ok(0) };
        let Some(name) = name_of(port) else { return Ok(0) };
        if let Some(&known) = interfaces.get(&name) {
            return Ok(known);
        }
        let next = u32::try_from(interfaces.len() + 1).map_err(io::Error::other)?;
        interfaces.insert(name.clone(), next);
        self.describe(&name).map(|()| next)
    }

    pub(super) fn add(&mut self, packet: &Packet, name_of: impl FnOnce(PortId) -> Option<String>) -> io::Result<()> {
        let option = match packet.event {
            Sighting::Datapath(Event::Received) => EnhancedPacketOption::Flags(INBOUND),
            Sighting::Datapath(Event::Sent) => EnhancedPacketOption::Flags(OUTBOUND),
            Sighting::Sampled(sample) => EnhancedPacketOption::Comment(format!("sample: {sample}").into()),
            Sighting::Datapath(Event::Dropped(reason)) => {
                EnhancedPacketOption::Comment(format!("{}: {}", reason.name(), reason.description()).into())
            }
        };
        let interface_id = self.interface(packet.point, name_of)?;
        self.write(&Block::EnhancedPacket(EnhancedPacketBlock {
            interface_id,
            timestamp: since_epoch(packet.time),
            original_len: u32::try_from(packet.original_len).unwrap_or(u32::MAX),
            data: packet.bytes[..].into(),
            options: vec![option],
        }))
    }

    /// Adds the last block. `reason` says why the capture ended, if the reader did not ask for that.
    pub(super) fn finish(&mut self, lost: u64, reason: Option<String>) -> io::Result<()> {
        let comment = reason.as_deref().map(|text| InterfaceStatisticsOption::Comment(shortened(text).into()));
        // pcap-file writes this field as one number, where the format has its high half first.
        let nanoseconds = u64::try_from(since_epoch(SystemTime::now()).as_nanos()).unwrap_or(0);
        let timestamp = if cfg!(target_endian = "little") { nanoseconds.rotate_left(32) } else { nanoseconds };
        let options = comment.into_iter().chain([InterfaceStatisticsOption::IsbIfDrop(lost)]).collect();
        self.write(&Block::InterfaceStatistics(InterfaceStatisticsBlock { interface_id: 0, timestamp, options }))
    }

    /// The bytes that wait.
    pub(super) fn len(&self) -> usize {
        self.writer.get_ref().len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Writes as much as the socket takes.
    pub(super) fn write_to(&mut self, socket: &mut impl Write) -> io::Result<()> {
        let waiting = self.writer.get_mut();
        while !waiting.is_empty() {
            match socket.write(waiting) {
                Ok(count) => drop(waiting.drain(..count)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
