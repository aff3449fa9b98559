//! `compose-packet`, which makes a frame from a flow.

use std::io::{IsTerminal, Write};
use std::time::{SystemTime, UNIX_EPOCH};

use openflow::message::hex_dump;
use openflow::text::parse_hex_bytes;
use openflow::{Flow, Names, TlvTable};
use packet::protocol::{ether_type, ip_protocol};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use serde_json::json;

use super::Context;
use crate::bail;
use crate::common::{self, Result, Stdout};

/// The longest payload that fits an IP packet with room for any headers.
const MAX_PAYLOAD_LEN: usize = 64_000;
/// Where an IPv4 header has its checksum.
const CHECKSUM_OFFSET: usize = 10;

#[derive(Debug)]
pub struct ComposeOptions {
    pub pcap: bool,
    pub bare: bool,
    pub bad_checksum: bool,
}

pub fn packet(context: &Context<'_>, words: &[&str]) -> Result<()> {
    use ip_protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
    let (options, key) = (&context.settings.compose, Flow::parse(words[0], &Names::default(), &TlvTable::new())?.key);
    let takes_payload =
        ether_type::is_ip(key.eth_type()) && [TCP, UDP, SCTP, ICMP, ICMPV6].contains(&key.ip_protocol());
    let mut frame = match words.get(1).map(|digits| parse_hex_bytes(digits)).transpose()? {
        Some(payload) if payload.len() > MAX_PAYLOAD_LEN => bail!("the payload is over {MAX_PAYLOAD_LEN} bytes long"),
        Some(payload) if takes_payload => packet::compose_with(&key, &payload),
        Some(_) => {
            common::warn("the payload is left out: only TCP, UDP, SCTP and ICMP carry one");
            packet::compose(&key, None)
        }
        None => packet::compose(&key, None),
    };
    if options.bad_checksum && key.eth_type() == ether_type::IPV4 {
        let at = usize::from(packet::parse(&frame).1.l3) + CHECKSUM_OFFSET;
        frame.get_mut(at).into_iter().for_each(|byte| *byte ^= 1);
    }
    if options.pcap {
        return write_capture(&frame);
    }
    let digits: String = frame.iter().map(|byte| format!("{byte:02x}")).collect();
    if context.settings.common.json {
        return common::print_json(&json!({"packet": digits}));
    }
    let mut dump = String::new();
    hex_dump(&mut dump, &frame, false);
    common::print(&if options.bare { digits + "\n" } else { dump })
}

fn write_capture(frame: &[u8]) -> Result<()> {
    if std::io::stdout().is_terminal() {
        bail!("a capture is binary: send the output to a file or a pipe");
    }
    let header = PcapHeader { endianness: pcap_file::Endianness::native(), ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(Stdout::default(), header)?;
    let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    writer.write_packet(&PcapPacket::new(time, frame.len().try_into().unwrap_or(u32::MAX), frame))?;
    Ok(writer.into_writer().flush()?)
}
