//! Packs records into IPFIX messages. Each message carries the templates that it uses, so a collector
//! can decode it however late it started and whatever was lost before.

use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::record::Record;
use crate::{Collectors, Delivery, MAX_DATAGRAM, unix_time, wrapped};

const HEADER_LENGTH: usize = 16;
const TEMPLATE_SET: u16 = 2;
const OPTIONS_TEMPLATE_SET: u16 = 3;
const FIRST_TEMPLATE: u16 = 256;
const STATISTICS_TEMPLATE: u16 = u16::MAX;
const EXPORTING_PROCESS_ID: u16 = 144;
const NOT_SENT_FLOW_TOTAL_COUNT: u16 = 166;
/// Templates are sent on their own to this many observation domains. The rest get them only with their records.
const MAX_REFRESHED_DOMAINS: usize = 256;
/// How long a record waits for others to share its message.
const LINGER: Duration = Duration::from_millis(50);
/// With messages open for this many observation domains, all are sent.
const MAX_OPEN_MESSAGES: usize = 64;
/// Sequence numbers are kept for this many domains; beyond it they all restart.
const MAX_DOMAINS: usize = 1 << 16;

/// The records of one template.
struct DataSet {
    id: u16,
    template: Vec<u8>,
    data: Vec<u8>,
}

#[derive(Default)]
struct Message {
    sets: Vec<DataSet>,
    records: u32,
}

impl Message {
    fn len(&self) -> usize {
        HEADER_LENGTH + 4 + self.sets.iter().map(|set| set.template.len() + 4 + set.data.len()).sum::<usize>()
    }
}

pub struct Sender {
    pub collectors: Box<dyn Collectors>,
    /// Identifiers by field specifiers. Records have fewer than a thousand shapes.
    templates: HashMap<Vec<u8>, u16>,
    /// Each template as it is sent, in the order of their identifiers.
    template_records: Vec<Vec<u8>>,
    /// Records that did not reach the socket of every collector.
    not_sent: u64,
    /// By observation domain.
    open: HashMap<u32, Message>,
    sequences: HashMap<u32, u32>,
    send_at: Option<Instant>,
    pub delivery: Delivery,
}

impl Sender {
    pub fn new(collectors: Box<dyn Collectors>) -> Self {
        let (templates, template_records, not_sent, open, sequences) = Default::default();
        Self {
            collectors,
            templates,
            template_records,
            not_sent,
            open,
            sequences,
            send_at: None,
            delivery: Delivery::default(),
        }
    }

    pub fn queue(&mut self, domain: u32, record: Record, now: Instant) {
        let next = FIRST_TEMPLATE.saturating_add(length(self.templates.len()));
        let id = *self.templates.entry_ref(record.template.as_slice()).or_insert(next);
        let overflows = |message: &Message| {
            let template = if message.sets.iter().any(|set| set.id == id) { 0 } else { 8 + record.template.len() };
            message.len() + template + record.data.len() > MAX_DATAGRAM
        };
        if self.open.len() >= MAX_OPEN_MESSAGES || self.open.get(&domain).is_some_and(overflows) {
            self.flush();
        }
        let message = self.open.entry(domain).or_default();
        message.records += 1;
        match message.sets.iter_mut().find(|set| set.id == id) {
            Some(set) => set.data.extend(record.data),
            None => {
                let template = [&id.to_be_bytes(), &record.field_count.to_be_bytes(), &record.template[..]].concat();
                if id == next {
                    self.template_records.push(template.clone());
                }
                message.sets.push(DataSet { id, template, data: record.data });
            }
        }
        self.send_at.get_or_insert(now + LINGER);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.send_at
    }

    pub fn flush(&mut self) {
        self.send_at = None;
        if self.sequences.len() >= MAX_DOMAINS {
            self.sequences.clear();
        }
        for (domain, message) in std::mem::take(&mut self.open) {
            let templates: Vec<u8> = message.sets.iter().flat_map(|set| &set.template).copied().collect();
            let data = message.sets.iter().map(|set| (set.id, &set.data[..]));
            let sets: Vec<_> = std::iter::once((TEMPLATE_SET, &templates[..])).chain(data).collect();
            if !self.send(domain, &sets, message.records) {
                self.not_sent += u64::from(message.records);
            }
        }
    }

    /// Sends the templates that have been used to the domains that have, so that an idle collector keeps them.
    pub fn send_templates(&mut self) {
        let mut sets: Vec<Vec<u8>> = Vec::new();
        for record in &self.template_records {
            match sets.last_mut() {
                Some(set) if HEADER_LENGTH + 4 + set.len() + record.len() <= MAX_DATAGRAM => set.extend(record),
                _ => sets.push(record.clone()),
            }
        }
        for domain in self.sequences.keys().copied().take(MAX_REFRESHED_DOMAINS).collect::<Vec<_>>() {
            sets.iter().for_each(|set| _ = self.send(domain, &[(TEMPLATE_SET, set)], 0));
        }
    }

    /// The exporting process's reliability statistics (RFC 7011, 4.3), in domain 0 since they concern all domains.
    pub fn send_statistics(&mut self) {
        // Two fields, of which the first is the scope.
        let template = [STATISTICS_TEMPLATE, 2, 1, EXPORTING_PROCESS_ID, 4, NOT_SENT_FLOW_TOTAL_COUNT, 8];
        let template = template.map(u16::to_be_bytes).concat();
        let record = [&std::process::id().to_be_bytes()[..], &self.not_sent.to_be_bytes()].concat();
        self.send(0, &[(OPTIONS_TEMPLATE_SET, &template), (STATISTICS_TEMPLATE, &record)], 1);
    }

    /// Sends one message of these sets, which hold so many data records. False if a socket refused it.
    fn send(&mut self, domain: u32, sets: &[(u16, &[u8])], records: u32) -> bool {
        let total = HEADER_LENGTH + sets.iter().map(|(_, body)| 4 + body.len()).sum::<usize>();
        let (sequence, mut datagram) = (self.sequences.entry(domain).or_default(), Vec::with_capacity(total));
        datagram.extend([10, length(total)].into_iter().flat_map(u16::to_be_bytes));
        datagram.extend([wrapped(unix_time().as_secs()), *sequence, domain].into_iter().flat_map(u32::to_be_bytes));
        *sequence = sequence.wrapping_add(records);
        for &(id, body) in sets {
            datagram.extend([id, length(4 + body.len())].into_iter().flat_map(u16::to_be_bytes));
            datagram.extend(body);
        }
        let delivery = self.collectors.send(&datagram);
        self.delivery.sent += delivery.sent;
        self.delivery.failed += delivery.failed;
        delivery.failed == 0
    }
}

fn length(bytes: usize) -> u16 {
    u16::try_from(bytes).unwrap_or(u16::MAX)
}
