//! NetFlow v5. Megaflows' counters add up to one record for each IPv4 conversation, so every packet is
//! counted and none visits the control thread.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use openflow::PortNo;
use parking_lot::Mutex;

use super::{Collectors, Forwarding, unix_time, wrapped};

/// A conversation that has been silent for this long is over.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
const SCAN_PERIOD: Duration = Duration::from_secs(1);
/// With this many records, all are exported at once.
const EARLY_EXPORT: usize = 1 << 16;
/// Should the control thread fall behind until there are this many, new conversations go uncounted.
const MAX_RECORDS: usize = 1 << 20;
const RECORD_LENGTH: usize = 48;
const RECORDS_PER_DATAGRAM: usize = 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NetflowConfig {
    /// Both default to a number that is unique to the bridge.
    pub engine_type: Option<u8>,
    pub engine_id: Option<u8>,
    /// How often a conversation that goes on is reported.
    pub active_timeout: Option<Duration>,
    pub add_id_to_interface: bool,
}

/// What a megaflow's packets have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Conversation {
    pub input: PortNo,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub protocol: u8,
    pub ports: (u16, u16),
    pub tos: u8,
    pub tcp_flags: u8,
}

struct Record {
    forwarding: Forwarding,
    tcp_flags: u8,
    packets: u64,
    bytes: u64,
    first: Instant,
    last: Instant,
}

/// The open records, which any thread may add to. Their keys have no TCP flags.
pub struct ConversationTable {
    /// Called when the exporter's deadline has moved.
    wake: Box<dyn Fn() + Send + Sync>,
    records: Mutex<HashMap<Conversation, Record>>,
}

impl ConversationTable {
    pub fn add(&self, conversation: Conversation, forwarding: Forwarding, packets: u64, bytes: u64, used: Instant) {
        let key = Conversation { tcp_flags: 0, ..conversation };
        let mut records = self.records.lock();
        let count = records.len();
        if packets == 0 || (count >= MAX_RECORDS && !records.contains_key(&key)) {
            return;
        }
        let record = records.entry(key).or_insert(Record {
            forwarding,
            tcp_flags: 0,
            packets: 0,
            bytes: 0,
            first: used,
            last: used,
        });
        record.forwarding = forwarding;
        record.tcp_flags |= conversation.tcp_flags;
        record.packets += packets;
        record.bytes += bytes;
        (record.first, record.last) = (record.first.min(used), record.last.max(used));
        drop(records);
        if count == 0 || count == EARLY_EXPORT {
            (self.wake)();
        }
    }
}

/// One bridge's NetFlow exporter.
pub struct Netflow {
    config: NetflowConfig,
    bridge: u32,
    collectors: Box<dyn Collectors>,
    table: Arc<ConversationTable>,
    started: Instant,
    last_scan: Instant,
    sequence: u32,
}

impl Netflow {
    pub fn new(
        config: NetflowConfig,
        collectors: Box<dyn Collectors>,
        bridge: u32,
        wake: Box<dyn Fn() + Send + Sync>,
        now: Instant,
    ) -> Self {
        let table = Arc::new(ConversationTable { wake, records: Mutex::default() });
        Self { config, bridge, collectors, table, started: now, last_scan: now, sequence: 0 }
    }

    /// Open records, the uptime and the sequence numbers go on.
    pub fn reconfigure(&mut self, config: NetflowConfig, collectors: Box<dyn Collectors>) {
        (self.config, self.collectors) = (config, collectors);
    }

    /// Its type and its ID.
    fn engine(&self) -> [u8; 2] {
        [self.config.engine_type, self.config.engine_id].map(|number| number.unwrap_or(self.bridge.to_le_bytes()[0]))
    }

    pub fn table(&self) -> Arc<ConversationTable> {
        self.table.clone()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        match self.table.records.lock().len() {
            0 => None,
            1..=EARLY_EXPORT => Some(self.last_scan + SCAN_PERIOD),
            _ => Some(self.last_scan),
        }
    }

    /// Sends the records that are due, or all of them. The table must have been credited with all traffic so far.
    pub fn export(&mut self, all: bool, now: Instant) {
        self.last_scan = now;
        let mut records = self.table.records.lock();
        let all = all || records.len() > EARLY_EXPORT;
        let overdue = |record: &Record| self.config.active_timeout.is_some_and(|timeout| record.first + timeout <= now);
        let due: Vec<_> =
            records.extract_if(|_, record| all || record.last + IDLE_TIMEOUT <= now || overdue(record)).collect();
        records.shrink_to(1024);
        drop(records);

        let mut body = Vec::new();
        for (conversation, mut record) in due {
            // The counters have 32 bits, so a big conversation takes several records.
            for parts in (1..=record.bytes.max(record.packets).div_ceil(u32::MAX.into())).rev() {
                let (packets, bytes) = (record.packets / parts, record.bytes / parts);
                self.write_record(&mut body, &conversation, &Record { packets, bytes, ..record });
                record.packets -= packets;
                record.bytes -= bytes;
            }
        }
        for records in body.chunks(RECORD_LENGTH * RECORDS_PER_DATAGRAM) {
            self.send(records, now);
        }
    }

    fn uptime(&self, when: Instant) -> u32 {
        wrapped(when.saturating_duration_since(self.started).as_millis())
    }

    fn interface(&self, port: PortNo) -> u16 {
        if self.config.add_id_to_interface { u16::from(self.engine()[1]) << 9 | port.0 & 0x1ff } else { port.0 }
    }

    fn write_record(&self, out: &mut Vec<u8>, conversation: &Conversation, record: &Record) {
        // OVS's numbers for a packet that went nowhere, and to several ports.
        let output = match record.forwarding {
            Forwarding::One(port) => port,
            Forwarding::Dropped => PortNo(0xffff),
            Forwarding::Several(_) => PortNo(0xfffc),
        };
        out.extend(
            [conversation.source, conversation.destination, Ipv4Addr::UNSPECIFIED].iter().flat_map(Ipv4Addr::octets),
        );
        out.extend([conversation.input, output].into_iter().flat_map(|port| self.interface(port).to_be_bytes()));
        let words =
            [wrapped(record.packets), wrapped(record.bytes), self.uptime(record.first), self.uptime(record.last)];
        out.extend(words.into_iter().flat_map(u32::to_be_bytes));
        out.extend([conversation.ports.0, conversation.ports.1].into_iter().flat_map(u16::to_be_bytes));
        out.extend([0, record.tcp_flags, conversation.protocol, conversation.tos]);
        out.extend([0; 8]);
    }

    fn send(&mut self, records: &[u8], now: Instant) {
        let (count, time) = (wrapped((records.len() / RECORD_LENGTH) as u64), unix_time());
        let header = [5 << 16 | count, self.uptime(now), wrapped(time.as_secs()), time.subsec_nanos(), self.sequence];
        let mut datagram: Vec<u8> = header.into_iter().flat_map(u32::to_be_bytes).collect();
        datagram.extend(self.engine());
        datagram.extend([0, 0]);
        datagram.extend(records);
        self.sequence = self.sequence.wrapping_add(count);
        self.collectors.send(&datagram);
    }
}
