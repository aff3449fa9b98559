//! sFlow v5: the headers of sampled packets, and every interface's counters at intervals.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use openflow::PortNo;
use packet::protocol::{ether_type, packet_type};

use super::{Collectors, Forwarding, Interface, MAX_DATAGRAM, Sample, probability, wrapped};

/// Longer headers are cut to this, so that a sample fits a datagram.
const MAX_HEADER: u32 = 1200;
/// How long a sample waits for others to share its datagram.
const LINGER: Duration = Duration::from_millis(100);
/// The value of a 32-bit counter that is not kept.
const UNKNOWN: u32 = u32::MAX;

const FLOW_SAMPLE: u32 = 1;
const COUNTERS_SAMPLE: u32 = 2;
const RAW_HEADER: u32 = 1;
const EXTENDED_SWITCH: u32 = 1001;
const INTERFACE_COUNTERS: u32 = 1;
const PORT_NAME: u32 = 1005;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SflowConfig {
    pub agent: IpAddr,
    /// One packet in this many is sampled; none if 0.
    pub sampling: u32,
    pub header_length: u32,
    /// How often counters are sent.
    pub polling: Option<Duration>,
}

/// Which packets an exporter wants, and how much of each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SflowSampling {
    pub probability: u32,
    pub header_length: u32,
}

/// What an interface has received, or sent.
#[derive(Clone, Copy, Debug)]
pub struct DirectionCounters {
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
    pub errors: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct InterfaceCounters {
    pub rx: DirectionCounters,
    pub tx: DirectionCounters,
    /// These are `None` if the device does not count them.
    pub frame_errors: Option<u64>,
    pub crc_errors: Option<u64>,
    pub collisions: Option<u64>,
}

/// Writes XDR (RFC 4506).
#[derive(Default)]
struct Xdr(Vec<u8>);

impl Xdr {
    fn words(&mut self, words: &[u32]) {
        self.0.extend(words.iter().copied().flat_map(u32::to_be_bytes));
    }

    fn long(&mut self, value: u64) {
        self.0.extend(value.to_be_bytes());
    }

    fn opaque(&mut self, bytes: &[u8]) {
        self.words(&[wrapped(bytes.len() as u64)]);
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    /// A format number, then a length and a body.
    fn record(&mut self, format: u32, write: impl FnOnce(&mut Self)) {
        let mut body = Self::default();
        write(&mut body);
        self.words(&[format]);
        self.opaque(&body.0);
    }
}

/// The samples sent so far about one interface.
#[derive(Default)]
struct Sequences {
    flows: u32,
    counters: u32,
}

/// One bridge's sFlow agent.
pub struct Sflow {
    config: SflowConfig,
    collectors: Box<dyn Collectors>,
    bridge: u32,
    started: Instant,
    datagrams: u32,
    sequences: BTreeMap<PortNo, Sequences>,
    next_poll: Option<Instant>,
    /// Samples that wait to be sent, how many, and until when.
    waiting: Vec<u8>,
    count: u32,
    send_at: Option<Instant>,
}

impl Sflow {
    pub fn new(config: SflowConfig, collectors: Box<dyn Collectors>, bridge: u32, now: Instant) -> Self {
        Self {
            config,
            collectors,
            bridge,
            started: now,
            datagrams: 0,
            sequences: BTreeMap::new(),
            next_poll: config.polling.map(|period| now + period.min(Duration::from_secs(1))),
            waiting: Vec::new(),
            count: 0,
            send_at: None,
        }
    }

    /// Sends what is held to the old collectors. The uptime and sequence numbers go on.
    pub fn reconfigure(&mut self, config: SflowConfig, collectors: Box<dyn Collectors>, now: Instant) {
        self.flush(now);
        let (started, datagrams, sequences) = (self.started, self.datagrams, std::mem::take(&mut self.sequences));
        *self = Self { started, datagrams, sequences, ..Self::new(config, collectors, self.bridge, now) };
    }

    pub fn sampling(&self) -> SflowSampling {
        let probability = if self.config.sampling == 0 { 0 } else { probability(self.config.sampling) };
        SflowSampling { probability, header_length: self.config.header_length.clamp(1, MAX_HEADER) }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.next_poll.into_iter().chain(self.send_at).min()
    }

    /// `counters` gives each interface with what it has received and sent, and is called only when a poll is due.
    pub fn run<'a>(
        &mut self,
        counters: impl FnOnce() -> Vec<(Interface<'a>, Option<InterfaceCounters>)>,
        now: Instant,
    ) {
        if self.next_poll.is_some_and(|due| due <= now) {
            self.next_poll = self.config.polling.map(|period| now + period);
            let mut sequences = std::mem::take(&mut self.sequences);
            for (interface, counters) in counters() {
                self.sequences.extend(sequences.remove_entry(&interface.number));
                if let Some(counters) = counters {
                    self.poll(interface, counters, now);
                }
            }
            self.flush(now);
        } else if self.send_at.is_some_and(|due| due <= now) {
            self.flush(now);
        }
    }

    pub fn sample(&mut self, sample: &Sample<'_>, forwarding: Forwarding, now: Instant) {
        let Some((input, source)) = sample.input.map(|input| (input.number, self.index(input))) else { return };
        let output = match forwarding {
            Forwarding::One(_) => sample.output.map_or(0, |interface| self.index(interface)),
            // Format 1 is "discarded", with reason 256 "unknown"; format 2 is a count of ports.
            Forwarding::Dropped => 1 << 30 | 256,
            Forwarding::Several(count) => 2 << 30 | count,
        };
        // An Ethernet frame is reported with the check sequence that it had on the wire.
        let (protocol, stripped) = match sample.key.packet_type() {
            packet_type::ETHERNET => (1, 4),
            bare if bare == packet_type::bare(ether_type::IPV4) => (11, 0),
            bare if bare == packet_type::bare(ether_type::IPV6) => (12, 0),
            _ => return,
        };
        let sequence = &mut self.sequences.entry(input).or_default().flows;
        *sequence = sequence.wrapping_add(1);
        let (sequence, rate, tci) = (*sequence, self.config.sampling, u32::from(sample.key.vlan_tci()));
        let mut out = Xdr::default();
        out.record(FLOW_SAMPLE, |out| {
            out.words(&[sequence, source, rate, sequence.wrapping_mul(rate), 0, source, output, 2]);
            out.record(EXTENDED_SWITCH, |record| record.words(&[tci & 0xfff, tci >> 13, tci & 0xfff, tci >> 13]));
            out.record(RAW_HEADER, |record| {
                record.words(&[protocol, wrapped(sample.original_len as u64) + stripped, stripped]);
                record.opaque(sample.packet);
            });
        });
        self.queue(&out.0, now);
    }

    fn poll(&mut self, interface: Interface<'_>, counters: InterfaceCounters, now: Instant) {
        const ETHERNET: u32 = 6;
        const ETHERNET_COUNTERS: u32 = 2;
        let InterfaceCounters { rx, tx, .. } = counters;
        // Unknown, full or half.
        let duplex = if interface.speed == 0 { 0 } else { 1 + u32::from(interface.half_duplex) };
        let source = self.index(interface);
        let sequence = &mut self.sequences.entry(interface.number).or_default().counters;
        *sequence = sequence.wrapping_add(1);
        let mut sample = Xdr::default();
        sample.record(COUNTERS_SAMPLE, |sample| {
            sample.words(&[*sequence, source, 3]);
            sample.record(INTERFACE_COUNTERS, |record| {
                record.words(&[source, ETHERNET]);
                record.long(interface.speed);
                record.words(&[duplex, u32::from(interface.admin_up) | u32::from(interface.carrier) << 1]);
                record.long(rx.bytes);
                record.words(&[wrapped(rx.packets), UNKNOWN, UNKNOWN]);
                record.words(&[wrapped(rx.dropped), wrapped(rx.errors), UNKNOWN]);
                record.long(tx.bytes);
                record.words(&[wrapped(tx.packets), UNKNOWN, UNKNOWN]);
                record.words(&[wrapped(tx.dropped), wrapped(tx.errors), 0]);
            });
            sample.record(ETHERNET_COUNTERS, |record| {
                // Alignment errors, FCS errors and excessive collisions, in the order of RFC 2358.
                let mut counts = [None; 13];
                (counts[0], counts[1], counts[7]) = (counters.frame_errors, counters.crc_errors, counters.collisions);
                record.words(&counts.map(|count| count.map_or(UNKNOWN, wrapped)));
            });
            let name = interface.name.as_bytes();
            sample.record(PORT_NAME, |record| record.opaque(&name[..name.len().min(128)]));
        });
        self.queue(&sample.0, now);
    }

    /// The kernel's index, or else a number above any of those that fits a source identifier's 24 bits.
    fn index(&self, interface: Interface<'_>) -> u32 {
        match interface.ifindex {
            1..0x80_0000 => interface.ifindex,
            _ => 0x80_0000 | (self.bridge & 0x7f) << 16 | u32::from(interface.number.0),
        }
    }

    fn queue(&mut self, sample: &[u8], now: Instant) {
        const LONGEST_HEADER: usize = 40;
        if LONGEST_HEADER + self.waiting.len() + sample.len() > MAX_DATAGRAM {
            self.flush(now);
        }
        self.waiting.extend(sample);
        self.count += 1;
        self.send_at.get_or_insert(now + LINGER);
    }

    pub fn flush(&mut self, now: Instant) {
        if self.send_at.take().is_none() {
            return;
        }
        let mut datagram = Xdr::default();
        datagram.words(&[5, if self.config.agent.is_ipv4() { 1 } else { 2 }]);
        match self.config.agent {
            IpAddr::V4(address) => datagram.0.extend(address.octets()),
            IpAddr::V6(address) => datagram.0.extend(address.octets()),
        }
        self.datagrams = self.datagrams.wrapping_add(1);
        let uptime = wrapped(now.saturating_duration_since(self.started).as_millis());
        datagram.words(&[self.bridge, self.datagrams, uptime, std::mem::take(&mut self.count)]);
        datagram.0.append(&mut self.waiting);
        self.collectors.send(&datagram.0);
    }
}
