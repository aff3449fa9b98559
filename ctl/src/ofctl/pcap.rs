//! Packet captures: `ofp-parse-pcap` prints the OpenFlow messages in their TCP streams, and `parse-pcap` their headers.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hashbrown::HashMap;
use openflow::message::{print_message, split_messages};
use openflow::text::parse_number;
use openflow::{Flow, PortNo, Reader, Style, TlvTable};
use packet::protocol::packet_type;
use packet::{FlowKey, MAX_VLANS};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use serde_json::json;

use super::text_file::read_bytes;
use super::{Context, json, monitor};
use crate::bail;
use crate::common::{self, Error, Result, Stdout};

const DEFAULT_PORTS: [u16; 2] = [6633, 6653];
const SYN: u8 = 2;

struct Segment<'a> {
    ends: (SocketAddr, SocketAddr),
    sequence: u32,
    opens: bool,
    payload: &'a [u8],
}

impl<'a> Segment<'a> {
    /// The TCP segment in an IP packet, if that is whole and holds one.
    fn parse(packet: &'a [u8]) -> Option<Self> {
        let word = |at| Some(usize::from(u16::from_be_bytes(*packet.get(at..)?.first_chunk()?)));
        let (addresses, start, end): ([IpAddr; 2], _, _) = match packet.first()? >> 4 {
            4 if *packet.get(9)? == 6 && word(6)? & 0x3fff == 0 => {
                let address = |at| Some(Ipv4Addr::from(*packet.get(at..)?.first_chunk::<4>()?).into());
                ([address(12)?, address(16)?], usize::from(packet[0] & 15) * 4, word(2)?)
            }
            6 if *packet.get(6)? == 6 => {
                let address = |at| Some(Ipv6Addr::from(*packet.get(at..)?.first_chunk::<16>()?).into());
                ([address(8)?, address(24)?], 40, 40 + word(4)?)
            }
            _ => return None,
        };
        // A sender that leaves segmentation to its NIC may capture packets with no length.
        let tcp = packet.get(start..if end == 0 { packet.len() } else { end })?;
        let mut reader = Reader::new(tcp);
        let ends = ((addresses[0], reader.u16().ok()?).into(), (addresses[1], reader.u16().ok()?).into());
        let sequence = reader.u32().ok()?;
        let [.., offset, flags] = reader.array::<6>().ok()?;
        Some(Self { ends, sequence, opens: flags & SYN != 0, payload: tcp.get(usize::from(offset >> 4) * 4..)? })
    }
}

/// What follows a frame's link layer.
fn network_layer(link: DataLink, frame: &[u8]) -> Result<Option<&[u8]>> {
    let start = match link {
        DataLink::ETHERNET => packet::parse(frame).1.l3.into(),
        DataLink::LINUX_SLL => 16,
        DataLink::LINUX_SLL2 => 20,
        DataLink::NULL | DataLink::LOOP => 4,
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => 0,
        other => bail!("the capture's link type is {other:?}: capture on an Ethernet interface or on \"any\""),
    };
    Ok(frame.get(start..))
}

/// One direction of a connection.
#[derive(Default)]
struct Stream {
    first_sequence: Option<u32>,
    /// How many bytes have arrived in order.
    received: u64,
    /// Segments that came early, by their offset in the stream.
    early: BTreeMap<u64, Vec<u8>>,
    /// Bytes that are not yet a whole message.
    pending: Vec<u8>,
}

impl Stream {
    fn add(&mut self, segment: &Segment<'_>) {
        let sequence = segment.sequence.wrapping_add(segment.opens.into());
        if segment.opens && self.first_sequence != Some(sequence) {
            *self = Self::default();
        }
        let expected = self.first_sequence.get_or_insert(sequence).wrapping_add((self.received & 0xffff_ffff) as u32);
        let Some(offset) = self.received.checked_add_signed(sequence.wrapping_sub(expected).cast_signed().into())
        else {
            return;
        };
        let slot = self.early.entry(offset).or_default();
        if segment.payload.len() > slot.len() {
            *slot = segment.payload.to_vec();
        }
        while let Some(next) = self.early.first_entry().filter(|next| *next.key() <= self.received) {
            let (offset, bytes) = next.remove_entry();
            let fresh =
                usize::try_from(self.received - offset).ok().and_then(|seen| bytes.get(seen..)).unwrap_or_default();
            self.pending.extend(fresh);
            self.received += fresh.len() as u64;
        }
    }
}

/// Calls `visit` with the link type, time and bytes of each frame of a pcap or pcapng file.
fn frames(bytes: &[u8], mut visit: impl FnMut(DataLink, Duration, &[u8]) -> Result<()>) -> Result<()> {
    if let Ok(mut reader) = PcapReader::new(bytes) {
        let header = reader.header();
        let tick = if header.ts_resolution == pcap_file::TsResolution::MicroSecond { 1000 } else { 1 };
        while let Some(frame) = reader.next_raw_packet().transpose()? {
            visit(
                header.datalink,
                Duration::new(frame.ts_sec.into(), frame.ts_frac.saturating_mul(tick)),
                &frame.data,
            )?;
        }
        return Ok(());
    }
    let Ok(mut reader) = PcapNgReader::new(bytes) else { bail!("this is not a pcap or pcapng file") };
    let mut links = Vec::new();
    while let Some(block) = reader.next_block().transpose()? {
        match block {
            Block::SectionHeader(_) => links.clear(),
            Block::InterfaceDescription(interface) => {
                let resolution = interface.options.iter().find_map(|option| match option {
                    pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption::IfTsResol(digits) => {
                        Some(*digits)
                    }
                    _ => None,
                });
                links.push((interface.linktype, 10_u32.pow(9_u32.saturating_sub(resolution.unwrap_or(6).into()))));
            }
            Block::EnhancedPacket(frame) => {
                // The library reads every time stamp as nanoseconds.
                if let Some(&(link, tick)) = links.get(frame.interface_id as usize) {
                    visit(link, frame.timestamp.saturating_mul(tick), &frame.data)?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// Prints each frame of the files as a flow. A file that cannot be read is reported, and the rest are still printed.
pub fn print_flows(context: &Context<'_>, files: &[&str]) -> Result<()> {
    let (mut out, mut flows, mut failed) = (Stdout::default(), Vec::new(), false);
    for file in files {
        let mut visit = |link, _, frame: &[u8]| {
            if link != DataLink::ETHERNET {
                bail!("the capture's link type is {link:?}, not Ethernet");
            }
            let (mut key, mut line) = (FlowKey::ZERO, String::new());
            packet::parse_headers(frame, packet_type::ETHERNET, MAX_VLANS, &mut key);
            Flow::new(key, PortNo::ANY).print(&mut line, Style::default(), &TlvTable::new());
            if context.settings.common.json {
                flows.push(line);
                return Ok(());
            }
            Ok(writeln!(out, "{line}")?)
        };
        let in_file = |error| Error::new(format!("{file}: {error}"));
        let outcome = read_bytes(file).and_then(|bytes| frames(&bytes, &mut visit).map_err(in_file));
        out.flush()?;
        failed |= outcome.inspect_err(|error| common::warn(&error.to_string())).is_err();
    }
    if context.settings.common.json {
        common::print_json(&json!({"flows": flows}))?;
    }
    if failed { Err(Error::exit(2)) } else { Ok(()) }
}

pub fn parse(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let settings = context.settings;
    let ports = words[1..].iter().map(|port| parse_number(port, "port")).collect::<Result<Vec<u16>, _>>()?;
    let ports = if ports.is_empty() { DEFAULT_PORTS.to_vec() } else { ports };
    let style = Style { colors: settings.colors.as_ref(), ..Style::default() };
    let (mut streams, mut out, mut values) = (HashMap::<_, Stream>::new(), Stdout::default(), Vec::new());
    let mut gap = "";
    let outcome = frames(&read_bytes(words[0])?, |link, time, frame| {
        let segment = network_layer(link, frame)?.and_then(Segment::parse);
        let wanted = |segment: &Segment<'_>| {
            ports.iter().any(|&port| port == segment.ends.0.port() || port == segment.ends.1.port())
        };
        let Some(segment) = segment.filter(wanted) else { return Ok(()) };
        let ((from, to), stream) = (segment.ends, streams.entry(segment.ends).or_default());
        stream.add(&segment);
        let mut used = 0;
        for message in split_messages(&stream.pending) {
            used += message.len();
            if settings.common.json {
                let (from, to) = (from.to_string(), to.to_string());
                values.push(
                    json!({"time": time.as_secs_f64(), "from": from, "to": to, "message": json::message(message)}),
                );
                continue;
            }
            let stamp = if settings.timestamp { format!("{} ", &monitor::utc(time)[11..]) } else { String::new() };
            let gap = std::mem::replace(&mut gap, "\n");
            let mut text = format!("{gap}{stamp}{}.{} > {}.{}:\n", from.ip(), from.port(), to.ip(), to.port());
            print_message(&mut text, message, style, settings.verbosity + 1);
            out.write_all(text.as_bytes())?;
        }
        stream.pending.drain(..used);
        Ok(())
    });
    out.flush()?;
    outcome.map_err(|error| Error::new(format!("{}: {error}", words[0])))?;
    if settings.common.json { common::print_json(&values.into()) } else { Ok(()) }
}
